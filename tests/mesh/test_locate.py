from dataclasses import replace

import numpy as np
import pytest

from parmfmfe.element.geometry import positions
from parmfmfe.mesh.box import make_box
from parmfmfe.mesh.distributed import distribute
from parmfmfe.mesh.locate import locate
from parmfmfe.parallel.communicator import Communicator


def box(axes, move=lambda points: points, comm=None):
    comm = comm or Communicator()
    mesh = make_box(comm, [np.asarray(axis, float) for axis in axes], "box")
    return distribute(comm, replace(mesh, cells=replace(mesh.cells, corners=move(mesh.cells.corners))))


def warp(points):
    return points + 0.04 * np.sin(7 * np.roll(points, 1, axis=-1)) * np.cos(5 * points)


def thin_dome_on_a_map(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return np.stack([6e5 + 900 * x + 300 * y, 6e6 + 900 * y, -2000 + 80 * np.sin(3 * x * y) + 0.01 * z], axis=-1)


def numbers(mesh, points):
    """Return the number of each point's cell, or -1, checking that one rank alone answers."""
    found = locate(mesh, points)
    result = np.zeros((2, len(points)), np.int64)
    result[0, found.rows], result[1, found.rows] = 1, mesh.cells.number[found.cells]
    answers, result = mesh.comm.sum(result)
    assert answers.max() <= 1
    assert np.flatnonzero(answers == 0).tolist() == found.missing.tolist()
    return np.where(answers, result, -1).tolist()


@pytest.mark.parametrize(("dimension", "move"), [(2, warp), (3, warp), (3, thin_dome_on_a_map)])
def test_points_are_found_where_they_were_put(dimension, move):
    mesh = box([np.linspace(0, 1, 6)] * dimension, move)
    random = np.random.default_rng(0)
    cells = random.integers(mesh.owned, size=2000)
    reference = random.uniform(0.001, 0.999, (len(cells), dimension))
    found = locate(mesh, positions(mesh.cells.corners[cells], reference[:, None])[:, 0])
    np.testing.assert_array_equal(found.cells, cells)
    np.testing.assert_allclose(found.reference, reference, atol=1e-6)


@pytest.mark.parametrize(("dimension", "move"), [(2, warp), (3, warp), (3, thin_dome_on_a_map)])
def test_a_vertex_goes_to_the_lowest_cell_that_has_it(dimension, move):
    mesh = box([np.linspace(0, 1, 6)] * dimension, move)
    vertices = mesh.cells.vertices
    lowest = np.full(vertices.max() + 1, mesh.owned)
    np.minimum.at(lowest, vertices, mesh.cells.number[:, None])
    assert numbers(mesh, mesh.cells.corners.reshape(-1, dimension)) == lowest[vertices.ravel()].tolist()


def test_typed_digits_reach_the_boundary_but_do_not_cross_a_face():
    mesh = box([[0, 1 / 3, 2 / 3], [0, 1 / 3, 2 / 3]])
    points = [[0.66667, 0.66667], [0.33334, 0.1], [0.33334, 0.66667], [0.667, 0.1], [np.nan, 0], [0, np.inf]]
    assert numbers(mesh, points) == [3, 1, 3, -1, -1, -1]
    np.testing.assert_array_equal(locate(mesh, points).reference[0], [1, 1])


def test_a_small_cell_in_a_large_mesh_has_a_short_reach():
    mesh = box([np.geomspace(0.1, 1e4, 20), [0, 1]])
    assert numbers(mesh, [[0.05, 0.5], [0.0999, 0.5]]) == [-1, 0]


def test_no_points():
    found = locate(box([[0, 1], [0, 1]]), np.empty((0, 2)))
    assert (found.rows.shape, found.reference.shape, found.missing.shape) == ((0,), (0, 2), (0,))


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [(1, 1), (6, 6)])
def test_the_partition_does_not_matter(cells):
    from mpi4py import MPI

    axes = [np.linspace(0, 1, count + 1) for count in cells]
    points = np.random.default_rng(0).integers(-1, 14, (300, 2)) / 12
    assert numbers(box(axes, comm=Communicator(MPI.COMM_WORLD)), points) == numbers(box(axes), points)
