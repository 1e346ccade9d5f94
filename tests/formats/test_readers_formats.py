"""Each format gives back the mesh, the names and the data that were written."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.reading import read_mesh
from tests.support.mesh_files import (
    TEXT_WRITERS,
    WRITERS,
    Model,
    face_points,
    grid,
    rows,
    volume,
    write_exodus,
    write_with_meshio,
)

models = st.builds(
    lambda counts, seed: Model(*counts, seed=seed), st.lists(st.integers(1, 3), min_size=2, max_size=3), st.integers(0)
)


@pytest.mark.parametrize("name", WRITERS)
@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(model=models)
def test_what_is_written_is_read(name, model, tmp_path_factory):
    path = tmp_path_factory.mktemp("mesh") / name
    WRITERS[name](path, model)
    model.assert_read_as(read_mesh(path), has_regions=path.suffix != ".su2")


@pytest.mark.parametrize("name", TEXT_WRITERS)
@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r"), ("utf-8", " \t\n")]
)
def test_text_as_people_save_it(name, encoding, line_end, tmp_path):
    path, model = tmp_path / f"forêt 1 {name.upper()}", Model(2, 2)
    WRITERS[name](tmp_path / name, model)
    path.write_bytes((tmp_path / name).read_text().replace("\n", line_end).encode(encoding))
    model.assert_read_as(read_mesh(path), has_regions=not name.endswith(".su2"))


@pytest.mark.parametrize("name", ["2.2.msh", "parts.inp", "text.vtk", "classic.exo"])
def test_contents_tell_the_format_when_the_suffix_does_not(name, tmp_path):
    model = Model(2, 1)
    WRITERS[name](tmp_path / "mesh.txt", model)
    model.assert_read_as(read_mesh(tmp_path / "mesh.txt"))


@pytest.mark.parametrize(
    ("name", "meshio_format"),
    [(f"a.{suffix}", None) for suffix in ("vtk", "vtu", "xdmf", "med")] + [("a.msh", "gmsh22")],
)
def test_cell_data_follows_the_cells_and_not_the_faces(name, meshio_format, tmp_path):
    model = Model(3, 2)
    source = model.meshio()
    values = np.linspace(0.5, 3, 6)
    source.cell_data["PERMX"] = [np.zeros(model.slab), values]
    write_with_meshio(tmp_path / name, source, meshio_format)
    np.testing.assert_array_equal(read_mesh(tmp_path / name).cell_data["PERMX"], values)


def test_faces_may_be_labelled_by_an_array_of_their_own():
    model = Model(2, 2)
    source = model.meshio("boundary_id")
    source.cell_data["MaterialID"] = [np.zeros(model.slab), model.labels]
    model.assert_read_as(read_mesh(source))


@pytest.mark.parametrize(("kind", "side"), [("SHELL4", 6), ("QUAD4", 6), ("QUAD4", 4)])
def test_exodus_sides_of_surface_elements_in_space(kind, side, tmp_path):
    model = Model(2, 2)
    write_exodus(tmp_path / "a.exo", model, "NETCDF3_CLASSIC", kind, side)
    model.assert_read_as(read_mesh(tmp_path / "a.exo"))


@pytest.mark.parametrize("normal", [0, 1, 2])
def test_plane_mesh_in_any_coordinate_plane(normal):
    points, cells = grid(3, 2)
    mesh = read_mesh(meshio.Mesh(np.insert(points, normal, 6e6, axis=1), [("quad", cells)]), unit=0.3048)
    np.testing.assert_array_equal(mesh.points, 0.3048 * points)
    assert any("plane" in note for note in mesh.notes) == (normal != 2)


def test_sloping_surface_is_refused():
    points, cells = grid(3, 2)
    with pytest.raises(ParmfmfeError, match="coordinate plane"):
        read_mesh(meshio.Mesh(np.column_stack([points, points[:, 0]]), [("quad", cells)]))


def test_nothing_is_left_out_in_silence():
    points, cells = grid(2, 1, 1)
    blocks = [("hexahedron", cells[:1]), ("quad", cells[1:, :4]), ("line", cells[:1, :2])]
    mesh = read_mesh(meshio.Mesh(points, blocks, cell_sets={"roof": [[], [0], []], "well": [[], [], [0]]}))
    assert "'roof' are no face of any cell" in " ".join(mesh.warnings)
    for remark in ("well", "line elements (1)", "No element uses 2 of the file's 12 nodes"):
        assert remark in " ".join(mesh.notes)


def test_one_partition_of_a_gmsh_mesh_draws_a_warning(tmp_path):
    points, cells = grid(1, 1)
    (tmp_path / "a.msh").write_text(
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 0 2 0\n"
        "2 2 1 1 1 0 0 0 1 1 0 0 0\n3 2 1 1 2 1 0 0 2 1 0 0 0\n$EndPartitionedEntities\n"
        f"$Nodes\n1 4 1 4\n2 2 0 4\n1\n2\n3\n4\n{rows(points, 0)}$EndNodes\n"
        f"$Elements\n1 1 1 1\n2 2 3 1\n{rows(1, cells + 1)}$EndElements\n"
    )
    assert "only 1 of the mesh's 2 partitions" in read_mesh(tmp_path / "a.msh").warnings[0]


def test_gmsh_view_may_cover_more_elements_but_not_other_ones(tmp_path):
    WRITERS["2.2.msh"](tmp_path / "a.msh", Model(1, 1))
    with (tmp_path / "a.msh").open("a") as file:
        for name, numbers in (("more", [9, 2, 1]), ("other", [0, 1])):
            file.write(f'$ElementData\n1\n"{name}"\n0\n3\n0\n1\n{len(numbers)}\n')
            file.write(f"{rows(numbers, np.array(numbers) / 4)}$EndElementData\n")
    mesh = read_mesh(tmp_path / "a.msh")
    assert {name: values.tolist() for name, values in mesh.cell_data.items()} == {"more": [0.25]}
    assert "'other' is left out" in mesh.warnings[0]


def test_abaqus_instances_are_placed_named_and_joined(tmp_path):
    points, cells = grid(2, 1, 1)
    (tmp_path / "nodes.inp").write_text(rows(1 + np.arange(len(points)), points, separator=","))
    (tmp_path / "a.inp").write_text(
        f"*PART, NAME=bar\n*NODE\n*INCLUDE, INPUT=nodes.inp\n*ELEMENT, TYPE=DC3D8\n"
        f"{rows([1, 2], cells + 1, separator=',')}*SURFACE, NAME=end\n2, S4\n*END PART\n*PART, NAME=spare\n*END PART\n"
        "*ASSEMBLY\n*INSTANCE, NAME=east, PART=bar\n*END INSTANCE\n"
        "*INSTANCE, NAME=north, PART=bar\n0, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*END INSTANCE\n*END ASSEMBLY\n"
    )
    mesh = read_mesh(tmp_path / "a.inp")
    assert [volume(mesh, name) for name in ("east", "north")] == pytest.approx([2, 2])
    assert len(mesh.points) == 20
    np.testing.assert_allclose(face_points(mesh, "east.end")[..., 0], 2)
    np.testing.assert_allclose(face_points(mesh, "north.end")[..., 1], 2)
    assert "'spare' has no instance" in mesh.warnings[0]


def test_xdmf_tags_in_a_second_grid(tmp_path):
    model = Model(2, 2)

    def item(values):
        return f'<DataItem Dimensions="{" ".join(map(str, values.shape))}" Format="XML">{rows(values)}</DataItem>'

    def tags(kind, nodes, values):
        return (
            '<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'<Topology TopologyType="{kind}">{item(nodes)}</Topology>'
            f'<Attribute Name="{kind}" Center="Cell">{item(values)}</Attribute></Grid>'
        )

    (tmp_path / "a.xdmf").write_text(
        '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid>'
        f'<Topology TopologyType="Quadrilateral">{item(model.cells)}</Topology>'
        f'<Geometry GeometryType="XY">{item(model.points)}</Geometry></Grid>'
        + tags("Quadrilateral", model.cells[::-1], model.labels[::-1])
        + tags("PolyLine", model.faces, np.full(2, 3))
        + "</Domain></Xdmf>"
    )
    model.assert_read_as(read_mesh(tmp_path / "a.xdmf"))


@pytest.mark.parametrize(
    "settings",
    [
        ["SetDataModeToAscii"],
        ["SetDataModeToBinary", "SetCompressorTypeToNone"],
        ["SetDataModeToBinary", "SetHeaderTypeToUInt64", "SetByteOrderToBigEndian"],
        ["SetDataModeToAppended", "SetCompressorTypeToLZMA"],
        ["SetDataModeToAppended", "EncodeAppendedDataOff", "SetCompressorTypeToNone"],
        ["SetFileTypeToASCII"],
        ["SetFileTypeToBinary"],
    ],
    ids="-".join,
)
def test_files_that_vtk_writes(settings, tmp_path):
    xml, legacy = (pytest.importorskip(f"vtkmodules.vtkIO{name}") for name in ("XML", "Legacy"))
    model = Model(2, 2, 2)
    WRITERS["zlib.vtu"](tmp_path / "source.vtu", model)
    reader = xml.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "source.vtu"))
    is_legacy = "FileType" in settings[0]
    writer = legacy.vtkUnstructuredGridWriter() if is_legacy else xml.vtkXMLUnstructuredGridWriter()
    path = tmp_path / ("a.vtk" if is_legacy else "a.vtu")
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(path))
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()
    model.assert_read_as(read_mesh(path))


def test_map_coordinates_keep_their_digits_though_declared_single(tmp_path):
    points, _ = grid(1, 1)
    points = points[[0, 2, 1, 3]] * 0.1 + 6e6
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\ntitle\nASCII\nDATASET STRUCTURED_GRID\nDIMENSIONS 2 2 1\n"
        f"POINTS 4 float\n{rows(points, 0)}"
    )
    np.testing.assert_array_equal(read_mesh(tmp_path / "a.vtk").points, points)


def test_gmsh_needs_no_heavy_library(tmp_path):
    WRITERS["2.2.msh"](tmp_path / "a.msh", Model(3, 2, 2))
    script = (
        "import sys; from parmfmfe.mesh.reading import read_mesh; read_mesh(sys.argv[1]);"
        "sys.exit(' '.join({'meshio', 'scipy', 'h5py', 'numba', 'xml'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.msh"], check=True)
