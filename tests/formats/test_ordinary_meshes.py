"""Meshes as other programs write them: polyhedra, VTK's grids, hidden cells, tensors and layers that pinch out."""

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.reading import read_mesh
from tests.support.cases import LEFT_TO_RIGHT, RING, rough_grid, summary

vtk = pytest.importorskip("vtk")
from vtk.util.numpy_support import numpy_to_vtk  # noqa: E402

# 4 x 3 x 2 unit bricks, with a permeability of 1, 1, 3, 3 along x.
SHAPE = (4, 3, 2)
POINTS, CELLS = rough_grid(SHAPE, roughness=0)
POINTS = POINTS * SHAPE
K = np.tile([1.0, 1, 3, 3], 6)
FLOW = 6 / (2 / 1 + 2 / 3)
FACES = [[4, 5, 7, 6], [0, 2, 3, 1], [0, 1, 5, 4], [3, 1, 5, 7], [2, 3, 7, 6], [4, 0, 2, 6]]


def flow(mesh, permeability=None, boundary=LEFT_TO_RIGHT):
    result = summary(mesh=mesh, medium={"permeability": permeability or {"cell_data": "k"}}, boundary=boundary)
    return result["boundary_flux"][list(boundary)[-1]]


def add_array(data, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    data.AddArray(array)
    return array


def with_points(grid, points):
    held = vtk.vtkPoints()
    held.SetData(numpy_to_vtk(np.ascontiguousarray(points), deep=True))
    grid.SetPoints(held)
    return grid


def save(grid, path):
    add_array(grid.GetCellData(), "k", K)
    writer = vtk.vtkDataSetWriter() if path.suffix == ".vtk" else vtk.vtkXMLDataSetWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def structured(kind):
    if kind == "vts":
        grid = with_points(vtk.vtkStructuredGrid(), POINTS)
    elif kind == "vtr":
        grid = vtk.vtkRectilinearGrid()
        for axis, count in zip("XYZ", SHAPE, strict=True):
            getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(count + 1.0), deep=True))
    else:
        grid = vtk.vtkImageData()
    grid.SetDimensions(*(count + 1 for count in SHAPE))
    return grid


@pytest.mark.parametrize("kind", ["vts", "vtr", "vti"])
@pytest.mark.parametrize("pieces", [1, 3])
def test_xml_grids(tmp_path, kind, pieces):
    grid = structured(kind)
    path = save(grid, tmp_path / f"grid.{kind}")
    if pieces > 1:
        name = grid.GetClassName()[3:]
        reader, writer = getattr(vtk, f"vtkXML{name}Reader")(), getattr(vtk, f"vtkXMLP{name}Writer")()
        reader.SetFileName(str(path))
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(str(path := tmp_path / f"split.p{kind}"))
        writer.SetNumberOfPieces(pieces)
        writer.SetEndPiece(pieces - 1)
        writer.Write()
    np.testing.assert_array_equal(read_mesh(path).cell_data["k"], K)
    assert flow(path) == pytest.approx(FLOW)


def test_an_image_keeps_its_origin_extent_and_direction(tmp_path):
    grid = vtk.vtkImageData()
    grid.SetExtent(2, 6, 0, 3, -1, 1)
    grid.SetOrigin(10, 20, 30)
    grid.SetSpacing(2, 3, 4)
    grid.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    expected = [grid.GetPoint(number) for number in range(grid.GetNumberOfPoints())]
    np.testing.assert_allclose(read_mesh(save(grid, tmp_path / "grid.vti")).points, expected)


@pytest.mark.parametrize("suffix", ["vtk", "vtu"])
@pytest.mark.parametrize("shared", [True, False])
def test_bricks_stored_as_polyhedra(tmp_path, suffix, shared):
    cells = CELLS if shared else np.arange(CELLS.size).reshape(-1, 8)
    grid = with_points(vtk.vtkUnstructuredGrid(), POINTS if shared else POINTS[CELLS.ravel()])
    for number, cell in enumerate(cells):
        stream = vtk.vtkIdList()
        for entry in (6, *(entry for face in np.roll(FACES, number, axis=0) for entry in (4, *cell[face]))):
            stream.InsertNextId(entry)
        grid.InsertNextCell(vtk.VTK_POLYHEDRON, stream)
    assert flow(save(grid, tmp_path / f"grid.{suffix}")) == pytest.approx(FLOW)


def test_polyhedra_from_meshio(tmp_path):
    mesh = meshio.Mesh(POINTS, [("polyhedron8", [list(cell[FACES]) for cell in CELLS])], cell_data={"k": [K]})
    assert flow(mesh) == pytest.approx(FLOW)
    meshio.write(tmp_path / "grid.vtu", mesh)
    assert flow(tmp_path / "grid.vtu") == pytest.approx(FLOW)


def test_polyhedra_of_other_shapes():
    prism = [[0, 1, 5], [20, 21, 25], [0, 1, 21, 20], [1, 5, 25, 21], [5, 0, 20, 25]]
    assert len(read_mesh(meshio.Mesh(POINTS, [("polyhedron6", [prism])])).cells) == 6
    with pytest.raises(ParmfmfeError, match="polyhedra of other shapes, such as cell 0 with 7 faces"):
        read_mesh(meshio.Mesh(POINTS, [("polyhedron6", [[*prism, *prism[:2]]])]))


def test_polyhedra_in_exodus_keep_their_side_sets(tmp_path):
    arrays = {
        **{f"coord{axis}": values for axis, values in zip("xyz", POINTS.T, strict=True)},
        "fbconn1": CELLS[:, FACES].ravel() + 1,
        "fbepecnt1": np.full(6 * 24, 4),
        "facconn1": np.arange(6 * 24) + 1,
        "ebepecnt1": np.full(24, 6),
        "ss_prop1": [7],
        "elem_ss1": np.arange(4, 25, 4),
        "side_ss1": np.full(6, 4),
    }
    with netcdf_file(tmp_path / "grid.exo", "w") as file:
        for name, values in arrays.items():
            file.createDimension(name + "_count", len(values))
            file.createVariable(name, "d" if name[0] == "c" else "i", (name + "_count",))[:] = values
        file.variables["facconn1"].elem_type = "nfaced"
    assert flow(tmp_path / "grid.exo", 1, {"xmin": {"pressure": 1}, "7": {"pressure": 0}}) == pytest.approx(6 / 4)


def test_polyhedra_and_symmetric_tensors_in_xdmf(tmp_path):
    stream = [entry for cell in CELLS for entry in (16, 6, *(n for face in FACES for n in (4, *cell[face])))]
    with h5py.File(tmp_path / "grid.h5", "w") as store:
        store.update(cells=stream, points=POINTS, k=np.tile([4.0, 1, 2, 5, 3, 6], (24, 1)))
    item = '<DataItem Format="HDF">grid.h5:/{}</DataItem>'.format
    (tmp_path / "grid.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology Type="Mixed">{item("cells")}</Topology><Geometry>{item("points")}</Geometry>'
        f'<Attribute Name="k" Center="Cell" AttributeType="Tensor6">{item("k")}</Attribute></Grid></Domain></Xdmf>'
    )
    with h5py.File(tmp_path / "grid.h5", "r", locking=False):
        np.testing.assert_array_equal(read_mesh(tmp_path / "grid.xdmf").cell_data["k"], [[4, 5, 6, 1, 3, 2]] * 24)


@pytest.mark.parametrize("suffix", ["vtk", "xml"])
@pytest.mark.parametrize("how", ["hidden cells", "hidden points", "empty cells"])
def test_hidden_cells_are_left_out_but_keep_their_rows(tmp_path, suffix, how):
    is_hidden = POINTS[CELLS[:, 0], 1] == 2
    grid = structured("vts")
    if how == "hidden cells":
        add_array(grid.GetCellData(), "vtkGhostType", (32 * is_hidden).astype(np.uint8))
    elif how == "hidden points":
        add_array(grid.GetPointData(), "vtkGhostType", (2 * (POINTS[:, 1] == 3)).astype(np.uint8))
    else:
        grid = with_points(vtk.vtkUnstructuredGrid(), POINTS)
        for cell, hidden in zip(CELLS[:, RING].tolist(), is_hidden, strict=True):
            grid.InsertNextCell(*((0, 0, []) if hidden else (12, 8, cell)))
    path = save(grid, tmp_path / f"grid.{suffix}")
    assert flow(path) == pytest.approx(FLOW * 2 / 3)
    assert flow(path, {"values": np.where(is_hidden, np.nan, K)}) == pytest.approx(FLOW * 2 / 3)


def test_a_flag_of_inactive_cells_is_reported():
    mesh = meshio.Mesh(POINTS, [("hexahedron", CELLS[:, RING])], cell_data={"ACTNUM": [(K > 1).astype(int)]})
    assert '"ACTNUM" marks 12 cells' in read_mesh(mesh).warnings[0]


@pytest.mark.parametrize("tensor", [[4, 5, 6], [4, 5, 6, 0, 0, 0], [4, 0, 0, 0, 5, 0, 0, 0, 6]])
@pytest.mark.parametrize(("plane", "expected"), [([0, 1], [4, 5]), ([0, 2], [4, 6]), ([1, 2], [5, 6])])
def test_3d_tensors_on_a_flat_mesh(tensor, plane, expected):
    flat, cells = rough_grid((2, 2))
    points = np.zeros((len(flat), 3))
    points[:, plane] = flat
    mesh = meshio.Mesh(points, [("quad", cells[:, RING[:4]])], cell_data={"k": [np.tile(tensor, (4, 1))]})
    upwards = {"ymin": {"pressure": 1}, "ymax": {"pressure": 0}}
    assert [flow(mesh), flow(mesh, boundary=upwards)] == pytest.approx(expected)


def layers(shape, merged, keep_flat=True):
    """Return a unit cube in three layers, of which the second ends at x = 0.5, and the first at y = 1."""
    plan, quadrilaterals = rough_grid((4, 2), roughness=0)
    rings = quadrilaterals[:, RING[:4]]
    rings = rings if shape == "hexahedron" else np.concatenate([rings[:, :3], rings[:, [0, 2, 3]]])
    first = 0.4 * (1 - plan[:, 1])
    heights = np.stack([0 * first, first, first + np.maximum(0.5 - plan[:, 0], 0) * 0.8, 0 * first + 1])
    points = np.column_stack([np.tile(plan, (4, 1)), heights.ravel()])
    cells = np.concatenate([np.hstack([rings, rings + len(plan)]) + layer * len(plan) for layer in range(3)])
    layer = np.repeat([0, 1, 2], len(rings))
    kept = keep_flat | np.subtract(*np.split(points[cells, 2], 2, axis=1)).any(axis=1)
    if merged:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    outlet = {"outlet": np.flatnonzero(points[:, 0] == 1)}
    return meshio.Mesh(points, [(shape, cells[kept])], point_sets=outlet, cell_data={"material": [layer[kept]]})


@pytest.mark.parametrize("shape", ["wedge", "hexahedron"])
@pytest.mark.parametrize(("merged", "keep_flat"), [(True, True), (True, False), (False, True)])
def test_layers_that_pinch_out(shape, merged, keep_flat):
    mesh = layers(shape, merged, keep_flat)
    assert flow(mesh, 1, {"xmin": {"pressure": 1}, "outlet": {"pressure": 0}}) == pytest.approx(1, rel=1e-6)
    assert flow(mesh, 1, {"zmin": {"pressure": 1}, "zmax": {"pressure": 0}}) == pytest.approx(1, rel=1e-4)
    whole = read_mesh(mesh)
    assert whole.origin_count == len(mesh.cells[0].data)
    for name, cells in whole.regions.items():
        assert (whole.cell_data["material"][whole.origin[cells]] == int(name)).all()


OPENGEOSYS = """#FEM_MSH
 $PCS_TYPE
  GROUNDWATER_FLOW
 $NODES
  5
0 0 0 0
1 1 0 0 $AREA 1
2 1 2 0
3 0 2 0
4 2 1 0
 $ELEMENTS
  2
0 0 quad 0 1 2 3
1 3 -1 tri 1 4 2
#STOP
"""


def test_opengeosys_5(tmp_path):
    (tmp_path / "plan.msh").write_text(OPENGEOSYS)
    assert {name: len(cells) for name, cells in read_mesh(tmp_path / "plan.msh").regions.items()} == {"0": 4, "3": 3}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", OPENGEOSYS.replace(" $NODES", " $AXISYMMETRY\n $NODES"), "axisymmetric"),
        ("a.inp", "*Node\n1, 1, 0\n2, 2, 0\n3, 2, 1\n*Element, type=CAX3\n1, 1, 2, 3\n", "CAX3, so it is axisymmetric"),
        ("a.inp", "*Node\n1, 1, 0\n2, 2, 0\n3, 2, 1\n*Element, type=DCAX3\n1, 1, 2, 3\n", "axisymmetric"),
        ("a.msh", '(0 "Grid")\n(2 2)\n(10 (0 1 4 0 2))\n', "Fluent"),
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "MFEM"),
        ("a.mesh", "100079 1000 4 UTM-32\n1 0 0 0 1\n", "does not start as a Medit file does"),
        ("a.vtk", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("a.vtm", '<VTKFile type="vtkMultiBlockDataSet"></VTKFile>', "not one grid"),
    ],
)
def test_whole_files_that_cannot_be_used_are_not_called_damaged(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ParmfmfeError, match=cause) as caught:
        read_mesh(tmp_path / name)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
