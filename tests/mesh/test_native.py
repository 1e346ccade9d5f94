"""Our own HDF5 mesh keeps all that a mesh has, and a damaged one is never taken for whole."""

from dataclasses import fields, replace

import h5py
import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.box import make_box
from parmfmfe.mesh.native import is_native, read_native, write_native
from parmfmfe.mesh.slices import WALL, Cells, share_from_first
from parmfmfe.parallel.communicator import Communicator

ALONE = Communicator()


def full_mesh(shape):
    """Return a box with something in every field, and with vertex numbers and rows of data that no cell uses."""
    box = make_box(ALONE, [np.arange(count + 1.0) ** 1.5 + 6e6 for count in shape], "mesh")
    random, rows = np.random.default_rng(0), 2 * len(box.cells)
    catalogue = replace(
        box.catalogue,
        vertex_bound=2 * box.catalogue.vertex_bound,
        origin_count=rows,
        regions={"grès / 1.a": (1, 2), "empty": ()},
        notes=("split",),
        warnings=("MULTZ is ignored",),
    )
    cells = replace(
        box.cells,
        vertices=2 * box.cells.vertices,
        origin=2 * box.cells.origin,
        tag=random.integers(3, size=len(box.cells), dtype=np.int32),
        face_tags=np.where(box.cells.face_tags == 2, np.int32(WALL), box.cells.face_tags),
    )
    cell_data = {"z/k.x": random.random((rows, 3)), "gaps": np.full((rows, 1), np.nan)}
    rock = {"permeability": random.random((rows, len(shape) ** 2)), "porosity": random.random((rows, 1))}
    return replace(box, catalogue=catalogue, cells=cells, cell_data=cell_data, rock=rock)


def assert_same(comm, piece, whole):
    def joined(rows):
        return np.concatenate(comm.allgather(rows))

    assert vars(piece.catalogue) == vars(whole.catalogue)
    for column in fields(Cells):
        rows, expected = getattr(piece.cells, column.name), getattr(whole.cells, column.name)
        np.testing.assert_array_equal(rows if rows is None else joined(rows), expected, strict=True)
    for read, written in ((piece.cell_data, whole.cell_data), (piece.rock, whole.rock)):
        assert list(read) == list(written)
        for name in written:
            np.testing.assert_array_equal(joined(read[name]), written[name], strict=True)


@pytest.fixture
def path(any_comm, common_path):
    if any_comm.rank == 0:
        write_native(ALONE, common_path / "mesh.h5", full_mesh((4, 3)))
    any_comm.barrier()
    return common_path / "mesh.h5"


@pytest.mark.parametrize("shape", [(1, 1), (5, 4), (2, 3, 4)])
def test_a_mesh_comes_back_in_even_slices_on_any_number_of_ranks(any_comm, common_path, shape):
    whole, path = full_mesh(shape), common_path / "mesh.h5"
    write_native(any_comm, path, share_from_first(any_comm, None if any_comm.rank else whole))
    assert is_native(path)
    piece = read_native(any_comm, path, "mesh")
    assert abs(len(piece.cells) - len(whole.cells) / any_comm.size) < 1
    assert_same(any_comm, piece, whole)
    assert_same(ALONE, read_native(ALONE, path, "mesh"), whole)


def test_a_file_written_as_the_manual_says_is_read(tmp_path):
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file["points"] = [[0.0, 0], [2, 0], [0, 1], [2, 1]]
        file["cells/vertices"], file["cells/origin"] = [[0, 1, 2, 3]], [0]
        file["cells/tag"], file["cells/face_tags"] = [0], [[1, 0, 0, 0]]
        catalogue = b'{"dimension": 2, "origin_count": 1, "boundaries": {"inlet": [1]}}'
        file["catalogue"] = np.frombuffer(catalogue, np.uint8)
        file.attrs.update(format="parmfmfe mesh", format_version=1)
    assert is_native(tmp_path / "own.h5")
    mesh = read_native(ALONE, tmp_path / "own.h5", "own")
    assert mesh.cells.corners.tolist() == [[[0, 0], [2, 0], [0, 1], [2, 1]]]
    assert mesh.catalogue.boundaries == {"inlet": (1,)}


def test_other_files_are_not_ours(tmp_path):
    (tmp_path / "text.h5").write_text("parmfmfe mesh")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["points"] = [1.0]
    assert not any(is_native(tmp_path / name) for name in ("text.h5", "other.h5", "missing.h5", "."))
    with pytest.raises(ParmfmfeError, match="not a parmfmfe mesh"):
        read_native(ALONE, tmp_path / "other.h5", "other")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 3), "format version 3.*Upgrade"),
        (lambda file: file.pop("cells/tag"), "damaged.*tag"),
        (lambda file: file["cells/vertices"].__setitem__((11, 0), 40), "vertices has entries outside 0 to 39"),
        (lambda file: file["points"].__setitem__((38, 0), np.nan), "not finite"),
        (lambda file: file["points"].__setitem__((38, 0), 1.0), "points has changed"),
        (lambda file: file["catalogue"].__setitem__(0, 0), "damaged"),
    ],
)
def test_a_changed_file_is_refused_on_every_rank(any_comm, path, change, message):
    if any_comm.rank == 0:
        with h5py.File(path, "r+") as file:
            change(file)
    any_comm.barrier()
    with pytest.raises(ParmfmfeError, match=f"mesh.h5: .*{message}"):
        read_native(any_comm, path, "mesh")


@pytest.mark.parametrize("share", [0.2, 0.999])
def test_a_file_that_is_cut_short_is_refused(any_comm, path, tmp_path, share):
    data = path.read_bytes()
    (tmp_path / "cut.h5").write_bytes(data[: int(share * len(data))])
    assert is_native(tmp_path / "cut.h5")
    with pytest.raises(ParmfmfeError, match="damaged or cut short"):
        read_native(any_comm, tmp_path / "cut.h5", "mesh")
