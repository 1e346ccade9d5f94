"""The reported velocity: the Raviart-Thomas interpolant, which stays sound where layers pinch out."""

import numpy as np
import pytest

from parmfmfe.element.element import make_element
from parmfmfe.element.polynomials import lagrange_basis, legendre_basis
from parmfmfe.element.quadrature import gauss, lattice, lobatto
from parmfmfe.transport.limiter import limited_velocity
from tests.support.cases import as_meshio, rough_grid
from tests.support.shared import shared_path
from tests.support.transient import run


@pytest.mark.parametrize(("order", "dimension"), [(1, 2), (3, 2), (2, 3)])
def test_the_interpolant_is_in_the_raviart_thomas_space_and_keeps_the_divergence(order, dimension):
    element, rule = make_element(order, dimension), gauss(order + 1, dimension)
    dofs = np.random.default_rng(order).normal(size=(1, *element.outward.shape))
    values, degrees = element.raviart_thomas(dofs), lattice(np.arange(order + 1), dimension)
    modes = (
        values[0]
        @ lagrange_basis(element.lobatto.line, rule.points).T
        * rule.weights
        @ legendre_basis(order, rule.points)
    )
    for axis in range(dimension):
        np.testing.assert_allclose(modes[axis, (np.delete(degrees, axis, 1) == order).any(axis=1)], 0, atol=1e-13)
    divergence = sum(
        lagrange_basis(element.lobatto.line, element.gauss.points, a) @ values[0, a] for a in range(dimension)
    )
    np.testing.assert_allclose(divergence * element.gauss.weights, element.divergence_matrix() @ dofs.ravel())
    np.testing.assert_allclose(element.outflows(values), element.outflows(dofs))


def lenses(thickness):
    """Three dipping layers on 4 x 4 columns. The middle one has the `thickness` at each pillar."""
    points, cells = rough_grid((4, 4, 3), roughness=0)
    x, y, level = points.T
    half = (np.tile(thickness.ravel(), 4) + 1e-5) / 2
    z = np.choose(np.rint(3 * level).astype(int), [0, 2 - half, 2 + half, 5]) + 10 * x
    return {
        "mesh": {"file": as_meshio(np.c_[600 * x, 600 * y, z], cells)},
        "medium": {"permeability": np.repeat([1.0, 10, 3], 16)},
    }


@pytest.mark.parametrize(
    "thickness",
    [np.tile([1, 0.5, 0, 0, 1], (5, 1)), np.maximum(np.random.default_rng(1).normal(0.5, 0.7, (5, 5)), 0)],
    ids=["along a line", "at single pillars"],
)
@pytest.mark.parametrize(
    "boundary",
    [
        {"ymin": {"pressure": "1 + x / 600"}, "ymax": {"pressure": 0}},
        {"base": {"where": "z < x / 60 + 1e-3", "pressure": 1}, "top": {"where": "z > x / 60 + 4.999", "pressure": 0}},
    ],
    ids=["along", "across"],
)
def test_no_speed_in_a_pinch_out_exceeds_those_of_a_fine_mesh(thickness, boundary):
    def fastest(*overrides):
        solution = run(lenses(thickness) | {"boundary": boundary}, *overrides).solution
        return np.linalg.norm(solution.velocity(slice(None), lobatto(6, 3).points), axis=2).max()

    assert fastest() < 1.5 * fastest("mesh.refine=1", "order=3")


def test_particles_in_pinched_layers_leave_by_the_outlet():
    particles = run(shared_path("cases/pinch-particles/case.toml")).summary["transport"]["particles"]
    assert [each["exit"] for each in particles] == ["bottom"] * 40


@pytest.mark.parametrize(("order", "dimension"), [(2, 2), (3, 2), (2, 3)])
def test_the_limiter_keeps_the_divergence_and_gives_a_spike_one_sign(order, dimension):
    element = make_element(order, dimension)
    dofs = np.zeros((1, *element.outward.shape))
    dofs[0, 0, 0] = 1  # All the flow enters at one corner.
    limited = limited_velocity(element, dofs, np.zeros((1, 2 * dimension), bool))
    assert element.raviart_thomas(dofs)[0, 0, element.face_nodes[0]].min() < -0.01
    assert limited[0, 0, element.face_nodes[0]].min() > -1e-14
    np.testing.assert_allclose(element.divergence_matrix() @ (limited - dofs).ravel(), 0, atol=1e-14)
    np.testing.assert_allclose(element.outflows(limited), element.outflows(dofs), atol=1e-14)
