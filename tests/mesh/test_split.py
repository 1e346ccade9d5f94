"""Splitting keeps volumes, names and conformity."""

import itertools

import meshio
import numpy as np
import pytest

from parmfmfe.element.geometry import face_corners
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.reading import read_mesh
from tests.support.mesh_files import face_points, grid, volume


def outer_face_count(mesh):
    faces = np.sort(mesh.cells[:, face_corners(mesh.dimension)].reshape(-1, 2 ** (mesh.dimension - 1)), axis=1)
    return np.count_nonzero(np.unique(faces, axis=0, return_counts=True)[1] == 1)


def test_triangles_beside_a_quadrilateral():
    points, (square, other) = grid(2, 1)
    blocks = [("quad", [square]), ("triangle", other[[[0, 1, 2], [0, 3, 2]]]), ("line", [other[1:3]])]
    mesh = read_mesh(meshio.Mesh(points, blocks, cell_sets={"east": [[], [0, 1], [0]]}))
    assert np.bincount(mesh.origin).tolist() == [4, 3, 3]
    assert (volume(mesh), volume(mesh, "east")) == pytest.approx((2, 1))
    assert outer_face_count(mesh) == 12
    assert face_points(mesh, "east")[..., 0].tolist() == [[2, 2], [2, 2]]
    assert "2 triangles and 1 quadrilateral were split into 10 quadrilaterals" in mesh.notes[0]


def test_tetrahedron_on_wedges_beside_a_hexahedron():
    points, (cube, other) = grid(2, 1, 1)
    wedges = other[[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]
    blocks = [("hexahedron", [cube]), ("wedge", wedges), ("tetra", [[*wedges[0, 3:], len(points)]])]
    mesh = read_mesh(meshio.Mesh(np.vstack([points, [2, 0, 2]]), blocks))
    assert np.bincount(mesh.origin).tolist() == [8, 6, 6, 4]
    assert volume(mesh) == pytest.approx(2 + 1 / 6)
    assert outer_face_count(mesh) == 4 * 8 + 3 * 6


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::5])
def test_tetrahedron_in_any_corner_order(order):
    points = np.vstack([np.zeros(3), np.eye(3)])
    blocks = [("tetra", [order]), ("triangle", [[0, 2, 1]])]
    mesh = read_mesh(meshio.Mesh(points, blocks, cell_sets={"floor": [[], [0]]}))
    assert volume(mesh) == pytest.approx(1 / 6)
    np.testing.assert_array_equal(face_points(mesh, "floor")[..., 2], np.zeros((3, 4)))


@pytest.mark.parametrize(
    ("corners", "children", "expected"), [([0, 1, 2, 2, 4, 5, 6, 6], 6, 1 / 2), ([0, 1, 2, 2, 4, 4, 4, 4], 4, 1 / 6)]
)
def test_collapsed_hexahedron_is_taken_for_what_it_is(corners, children, expected):
    points, cells = grid(1, 1, 1)
    mesh = read_mesh(meshio.Mesh(points, [("hexahedron", cells[:, corners])]))
    assert (len(mesh.cells), volume(mesh)) == pytest.approx((children, expected))


def test_second_order_cell_keeps_its_corners():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, -0.1], [0.6, 0.6], [0, 0.5]])
    mesh = read_mesh(meshio.Mesh(points, [("triangle6", [range(6)])]))
    assert volume(mesh) == pytest.approx(0.5)
    assert "second-order" in mesh.notes[0]


def test_pyramid_is_refused_by_name():
    points, cells = grid(1, 1, 1)
    with pytest.raises(ParmfmfeError, match=r"cell 0 at .* is a pyramid"):
        read_mesh(meshio.Mesh(points, [("pyramid", cells[:, :5])]))
