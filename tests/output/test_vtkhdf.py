"""VTK's own reader gives back the fields that were written."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOHDF import vtkHDFReader

from parmfmfe.element.geometry import cell_volumes, positions
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.box import make_box
from parmfmfe.mesh.distributed import distribute
from parmfmfe.output.lagrange import lagrange_points
from parmfmfe.output.vtkhdf import write_vtkhdf
from parmfmfe.parallel.communicator import Communicator
from tests.support.solution_file import read_vtkhdf

ALONE = Communicator()


def distorted_box(comm, dimension, side):
    """Return slices of a box with no parallel edges, in which every other cell is left-handed."""
    box = make_box(comm, [np.linspace(0, 1, side + 1)] * dimension, "box")
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, (box.catalogue.vertex_bound, dimension)) / side
    order = np.arange(2**dimension) ^ (2 * (box.cells.number[:, None] % 2))
    vertices = np.take_along_axis(box.cells.vertices, order, axis=1)
    corners = np.take_along_axis(box.cells.corners, order[..., None], axis=1) + shifts[vertices]
    return replace(box, cells=replace(box.cells, vertices=vertices, corners=corners))


def pressure(points, numbers, degree):
    """A polynomial of the full degree, with a jump between cells."""
    return (points @ np.array([1.0, -2.0, 0.7])[: points.shape[-1]]) ** degree + numbers


def write(comm, path, dimension, degree, side=2):
    mesh = distribute(comm, distorted_box(comm, dimension, side))
    numbers = mesh.cells.number[: mesh.owned]

    def place(cells, points):
        return positions(mesh.cells.corners[cells], points)

    point_data = {
        "pressure": lambda cells, points: pressure(place(cells, points), numbers[cells, None], degree),
        "velocity": lambda cells, points: -place(cells, points),
    }
    cell_data = {"number": numbers, "k.x/y": np.outer(numbers, [1.0, 2.0])}
    write_vtkhdf(path, mesh, degree, point_data, cell_data, {"case": "Müller"})


def read_with_vtk(path):
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_sampling_inside_distorted_cells_gives_the_fields(tmp_path, dimension, degree):
    write(ALONE, tmp_path / "solution.vtkhdf", dimension, degree)
    grid = read_with_vtk(tmp_path / "solution.vtkhdf")
    fields = {name: vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("pressure", "velocity")}
    assert vtk_to_numpy(grid.GetCellData().GetArray("k_x_y"))[:, 1].tolist() == list(range(0, 2 * 2**dimension, 2))
    corners = distorted_box(ALONE, dimension, 2).cells.corners
    for number in range(2**dimension):
        cell = grid.GetCell(number)
        nodes = [cell.GetPointId(node) for node in range(cell.GetNumberOfPoints())]
        for inside in np.random.default_rng(number).uniform(0, 1, (3, 3)):
            point, weights = np.zeros(3), np.zeros(len(nodes))
            cell.EvaluateLocation(reference(0), inside, point, weights)
            # A left-handed cell is stored mirrored along its first axis.
            ours = np.array([[1 - inside[0] if number % 2 else inside[0], *inside[1:dimension]]])
            np.testing.assert_allclose(point[:dimension], positions(corners, ours)[number, 0], atol=1e-12)
            assert weights @ fields["pressure"][nodes] == pytest.approx(pressure(point, number, degree), abs=1e-11)
            np.testing.assert_allclose(weights @ fields["velocity"][nodes], -point, atol=1e-12)


def test_left_handed_cells_have_their_volume_in_vtk(tmp_path):
    write(ALONE, tmp_path / "solution.vtkhdf", 3, 4)
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(read_with_vtk(tmp_path / "solution.vtkhdf"))
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    # VTK measures tetrahedra, which only come near the warped faces.
    np.testing.assert_allclose(volumes, cell_volumes(distorted_box(ALONE, 3, 2).cells.corners), rtol=0.05)


@pytest.mark.parametrize(("dimension", "side"), [(2, 1), (2, 9), (3, 4)])
def test_our_reader_gives_cells_by_number_and_nodes_x_fastest(any_comm, common_path, dimension, side):
    write(any_comm, common_path / "solution.vtkhdf", dimension, 2, side)
    stored = read_vtkhdf(common_path / "solution.vtkhdf")
    cells = distorted_box(ALONE, dimension, side).cells
    points = positions(cells.corners, lagrange_points(2, dimension))
    np.testing.assert_allclose(stored.points, points, atol=1e-14)
    np.testing.assert_allclose(stored.point_data["velocity"], -points, atol=1e-14)
    np.testing.assert_allclose(stored.point_data["pressure"], pressure(points, cells.number[:, None], 2), atol=1e-13)
    np.testing.assert_array_equal(stored.cell_data["number"], cells.number)
    assert (stored.degree, stored.attributes["case"], stored.attributes["format_version"]) == (2, "Müller", 1)


@pytest.mark.mpi
def test_the_cells_do_not_depend_on_the_partition(comm, common_path, tmp_path):
    write(comm, common_path / "all.vtkhdf", 3, 2, 3)
    write(ALONE, tmp_path / "one.vtkhdf", 3, 2, 3)
    with h5py.File(common_path / "all.vtkhdf") as together, h5py.File(tmp_path / "one.vtkhdf") as alone:
        for name in ("Connectivity", "Offsets", "Types", "NumberOfCells", "NumberOfPoints", "NumberOfConnectivityIds"):
            np.testing.assert_array_equal(together["VTKHDF"][name], alone["VTKHDF"][name])


def test_a_result_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "solution.vtkhdf"
    write(ALONE, path, 2, 1)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ParmfmfeError, match="damaged or cut short"):
        read_vtkhdf(path)
