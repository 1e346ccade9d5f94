"""The reference element against the definition of the enhanced Raviart-Thomas space."""

import numpy as np
import pytest

from parmfmfe.element.element import make_element
from parmfmfe.element.geometry import cell_volumes, corner_points, points_on_face, positions, reference_coordinates
from parmfmfe.element.polynomials import lagrange_basis, legendre_basis
from parmfmfe.element.quadrature import gauss, lattice, lobatto

ELEMENTS = [(1, 2), (2, 2), (3, 2), (5, 2), (1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize("count", [2, 3, 6, 11])
def test_rules_integrate_powers_up_to_their_degree(count):
    for rule, degree in ((gauss(count, 1), 2 * count - 1), (lobatto(count, 1), 2 * count - 3)):
        powers = np.arange(degree + 1)
        np.testing.assert_allclose(rule.weights @ rule.points**powers, 1 / (powers + 1), rtol=1e-13)


@pytest.mark.parametrize(("order", "dimension"), ELEMENTS)
def test_basis_is_nodal(order, dimension):
    element = make_element(order, dimension)
    values = element.velocity_basis(element.lobatto.points).swapaxes(0, 1).reshape(element.outward.size, -1)
    np.testing.assert_allclose(values, np.eye(len(values)), atol=1e-12)


@pytest.mark.parametrize(("order", "dimension"), ELEMENTS)
def test_divergence_lies_in_the_pressure_space(order, dimension):
    element, random = make_element(order, dimension), np.random.default_rng(order)
    dofs, points = random.normal(size=(1, *element.outward.shape)), random.random((20, dimension))
    modes = element.velocity_modes(dofs)[0]
    divergence = sum(legendre_basis(order + 1, points, axis) @ modes[axis] for axis in range(dimension))
    at_gauss_points = element.divergence_matrix() @ dofs.ravel() / element.gauss.weights
    np.testing.assert_allclose(divergence, element.pressure_basis(points) @ at_gauss_points, atol=1e-9)


@pytest.mark.parametrize(("order", "dimension"), ELEMENTS)
def test_normal_flow_depends_on_its_own_face_alone(order, dimension):
    element, random = make_element(order, dimension), np.random.default_rng(order)
    dofs, points = random.normal(size=element.outward.shape), random.random((9, dimension - 1))
    for face, nodes in enumerate(element.face_nodes):
        normal = dofs.ravel() @ element.velocity_basis(points_on_face(face, points))[face // 2]
        np.testing.assert_allclose(normal, lagrange_basis(element.lobatto.line, points) @ dofs[face // 2, nodes])


@pytest.mark.parametrize(("order", "dimension"), ELEMENTS)
def test_raviart_thomas_fields_are_reproduced(order, dimension):
    element, random = make_element(order, dimension), np.random.default_rng(order)
    powers = lattice(np.arange(order + 1), dimension)
    weights = [random.normal(size=len(powers)) * (np.delete(powers, a, 1) < order).all(1) for a in range(dimension)]

    def field(points):
        return np.array(weights) @ (points[:, None] ** powers).prod(axis=2).T

    points = random.random((15, dimension))
    found = field(element.lobatto.points).ravel() @ element.velocity_basis(points)
    np.testing.assert_allclose(found, field(points), atol=1e-11)


@pytest.mark.parametrize("dimension", [2, 3])
def test_map_is_inverted_far_from_the_origin(dimension):
    random = np.random.default_rng(dimension)
    corners = 6e6 + corner_points(dimension) + random.uniform(-0.2, 0.2, (30, 2**dimension, dimension))
    reference = random.random((30, 1, dimension))
    found = reference_coordinates(corners, positions(corners, reference)[:, 0])
    np.testing.assert_allclose(found, reference[:, 0], atol=1e-8)


def test_volume_of_a_frustum():
    corners = corner_points(3) * (1 + corner_points(3)[:, 2:] * [1, 1, 0])
    assert cell_volumes(corners[None]) == pytest.approx(7 / 3)
