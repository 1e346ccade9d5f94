"""A damaged file gives one clear message, and never a traceback, a hang or a smaller mesh in silence."""

import re
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.reading import read_mesh
from tests.support.mesh_files import TEXT_WRITERS, WRITERS, Model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODEL = Model(2, 2)
WORDS = [b"", b"-1", b"0", b"1.5", b"nan", b"1e400", b"99999999999", b"\n", b"x", b"\xff\xff\xff\x7f", b"\0\0\0\x80"]
# The HDF5 library answers for the inside of its own files.
PARSED = [name for name in WRITERS if name not in ("families.med", "hdf5.exo")]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    for name, write in WRITERS.items():
        write(folder / name, MODEL)
    return folder


def read_changed(originals, name, change):
    """Return the mesh, or the message, for a changed copy of a file."""
    path = originals / f"changed-{name}"
    path.write_bytes(change((originals / name).read_bytes()))
    try:
        return read_mesh(path)
    except ParmfmfeError as error:
        assert str(error).startswith(f"{path}: ")
        assert "\n" not in str(error)
        return str(error)


@pytest.mark.parametrize("name", WRITERS)
def test_empty_file(originals, name):
    assert "empty" in read_changed(originals, name, lambda data: b"")


@pytest.mark.parametrize("name", WRITERS)
def test_file_cut_short_is_refused_or_has_all_its_cells(originals, name):
    for twentieths in range(1, 20):
        result = read_changed(originals, name, lambda data, share=twentieths / 20: data[: int(share * len(data))])
        assert isinstance(result, str) or len(result.cells) == len(MODEL.cells)


@pytest.mark.parametrize("name", TEXT_WRITERS)
def test_absurd_counts_allocate_nothing(originals, name):
    data = (originals / name).read_bytes()
    read_mesh(originals / name)
    tracemalloc.start()
    try:
        for match in re.finditer(rb"(?<![\w.+-])(4|6|9)(?![\w.])", data):
            read_changed(originals, name, lambda data, at=match: data[: at.start()] + b"2000000000" + data[at.end() :])
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", PARSED)
@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 8), st.sampled_from(WORDS)), min_size=1, max_size=3))
def test_any_damage_gives_a_mesh_or_a_message(originals, name, edits):
    def change(data):
        for thousandths, length, word in edits:
            start = len(data) * thousandths // 1000
            data = data[:start] + word + data[start + length :]
        return data

    result = read_changed(originals, name, change)
    assert isinstance(result, str) or 0 <= result.cells.min() <= result.cells.max() < len(result.points)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n1\n1 0 o 0\n$EndNodes\n$Elements\n0\n$EndElements\n",
         "line 6 has 'o'"),
        ("a.inp", "*Include, input=a.inp\n", "include itself"),
        ("a.inp", "*Node\n1, 0, 0\n*Element, type=CPS3\n1, 1, 2, 3\n", "node 2 is used but never defined"),
        ("a.inp", "*Node\n1, 0, 0\n*Elem", r"ends at \*Elem on line 3"),
        ("a.inp", "4 1 0 0 0\n", r"no \*Node"),
        ("a.vtk", "# vtk DataFile\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 99999 99999 9999\nSPACING 1 1 1\n",
         "99999 x 99999 x 9999"),
        ("a.stl", "solid\n", "format of the mesh is not known"),
    ],
)  # fmt: skip
def test_message_names_the_cause(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ParmfmfeError, match=message):
        read_mesh(tmp_path / name)


def test_abaqus_file_that_stops_within_a_set_draws_a_warning(originals):
    mesh = read_changed(originals, "parts.inp", lambda data: data + b"*Elset, elset=some, instance=rock-1\n1.0, 2")
    assert mesh.regions["some"].tolist() == [0, 1]
    assert "may be cut short" in mesh.warnings[0]
