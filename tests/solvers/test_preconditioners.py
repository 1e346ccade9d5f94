"""The preconditioners' kernels against plain versions, and each preconditioner against what it is for."""

import numpy as np
import pytest
from scipy import linalg, sparse

from parmfmfe.discretisation.numbering import Entries
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.solvers.pace import Pace
from parmfmfe.solvers.preconditioners import block_smoother, choice, coarse, direct, graph, two_level
from parmfmfe.solvers.preconditioners.full_subgrid import full_subgrid_rows
from parmfmfe.solvers.preconditioners.skyline import Skyline, solve_kernel
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder
from parmfmfe.solvers.preconditioners.survey import Ingredients, take_survey
from tests.support.cases import LEFT_TO_RIGHT, as_meshio, field_with_flat_corners, problem_of, rough_grid, summary

WELL = {"w": {"at": [0.4, 0.6], "radius": 1e-3, "rate": 1}}


def ingredients(case):
    problem = problem_of(case)
    subgrid, numbering = SubgridBuilder(problem.element, len(problem.mesh.cells)), problem.numbering
    system = assemble_system(problem, subgrid)
    entries = [each.sparse_entries(numbering, numbering.own_numbers(name)) for name, each in problem.couplings.items()]
    given = Ingredients(system, subgrid, np.zeros(numbering.shape), Entries.join(entries), 1.0)
    return take_survey(problem, system.conductances, problem.case.solver), given


def dense(apply, size):
    matrix = np.empty((size, size))
    for unit, column in zip(np.eye(size), matrix, strict=True):
        apply(unit, column)
    return matrix


def graph_matrix(edges):
    size = len(edges.grounds)
    links = np.zeros((size, size))
    np.add.at(links, (np.arange(size)[:, None], edges.columns), edges.weights)
    if len(edges.starts):
        np.add.at(links, (np.repeat(np.arange(size), np.diff(edges.starts)), edges.more_columns), edges.more_weights)
    return np.diag(edges.grounds + links.sum(axis=1)) - links


def turned_box(shape, order):
    """Rectangular cells, each with its own choice of axes."""
    points, cells = rough_grid(shape, roughness=0)
    random, d = np.random.default_rng(0), len(shape)
    for corners in cells:
        cube = corners.reshape((2,) * d).transpose(random.permutation(d))
        corners[:] = np.flip(cube, np.flatnonzero(random.random(d) < 0.5)).ravel()
    boundary = {"xmin": {"pressure": 1}, "ymax": {"pressure": 0, "conductance": 3}}
    medium = {"permeability": [1, 5, 2][:d]}
    return {"order": order, "mesh": {"file": as_meshio(points**1.5, cells)}, "medium": medium, "boundary": boundary}


@pytest.mark.parametrize(("order", "bound"), [(1, 1 + 1e-5), (2, 1.6), (3, 1.9)])
def test_subgrid_matrices_bound_the_spectrum_on_rectangles(order, bound):
    _, given = ingredients(turned_box((3, 3), order))
    matrix, rows = dense(given.system.apply, 9 * order**2), full_subgrid_rows(given.problem)
    full = sparse.csr_matrix((rows.values, rows.columns, rows.starts)).toarray()
    for near, slack in ((graph_matrix(graph.make_graph(given).edges), 1), (full, 1.6)):
        spectrum = linalg.eigvalsh(matrix, near)
        assert spectrum[-1] / spectrum[0] < bound * slack


def test_subcells_meet_those_that_they_face_on_turned_hexahedra():
    _, given = ingredients(turned_box((2, 2, 2), 3))
    corners, points = given.problem.mesh.cells.corners, given.problem.element.gauss.points
    centres = (corners[:, :1] + points @ (corners[:, [1, 2, 4]] - corners[:, :1])).reshape(-1, 3)
    rows, columns = np.nonzero(np.triu(graph_matrix(graph.make_graph(given).edges), 1))
    assert len(rows) == 3 * 5 * 6 * 6
    assert ((np.abs(centres[rows] - centres[columns]) > 1e-12).sum(axis=1) == 1).all()


@pytest.mark.parametrize("action", [two_level.FORWARD, two_level.BACKWARD])
@pytest.mark.parametrize("shape", [(3, 2), (2, 2, 2)])
def test_gauss_seidel_matches_triangular_solves(shape, action):
    edges = graph.make_graph(ingredients(turned_box(shape, 2) | {"well": WELL})[1]).edges
    matrix, kernel, turns = graph_matrix(edges), two_level.gauss_seidel_kernel(len(shape)), np.uint32([0, 3, 1, 2])
    size = len(matrix)
    right, x = np.random.default_rng(0).normal(size=(2, size))
    order = (np.arange(0, size, 4)[:: 1 if action == two_level.FORWARD else -1, None] + turns).ravel()
    order = order[order < size]
    lower = np.tril(matrix[np.ix_(order, order)], -1) + np.diag(matrix.diagonal()[order] / 1.25)
    expected, left = x.copy(), np.empty(size)
    expected[order] += np.linalg.solve(lower, (right - matrix @ x)[order])
    kernel(edges, right, x, 1.25 / matrix.diagonal(), turns, action)
    np.testing.assert_allclose(x, expected, atol=1e-11)
    kernel(edges, right, x, left, turns, two_level.STORE)
    np.testing.assert_allclose(left, right - matrix @ x, atol=1e-11)


def test_coarse_level_is_the_galerkin_projection(monkeypatch):
    survey, given = ingredients(turned_box((2, 2, 2), 2) | {"well": WELL})
    make = coarse.make_inverse
    monkeypatch.setattr(coarse, "make_inverse", lambda comm, rows, *_, **__: make(comm, rows, "cholesky", False))
    merged = np.random.default_rng(0).random((8, 3)) < 0.5
    level, matrix = coarse.CoarseLevel(survey, given, merged, True), graph_matrix(graph.make_graph(given).edges)
    assert level.count == 1 + (2 ** (~merged).sum(axis=1)).sum()
    prolong, right, found = np.eye(level.count)[level.aggregate], np.sin(np.arange(65.0)), np.zeros(65)
    level.correct(right, found)
    level.inverse.close()
    np.testing.assert_allclose(found, prolong @ np.linalg.solve(prolong.T @ matrix @ prolong, prolong.T @ right), 1e-9)


def test_skyline_solves_as_a_dense_matrix_does():
    random, size = np.random.default_rng(0), 30
    widths = np.minimum(random.integers(0, 9, size), np.arange(size))
    lower = (
        random.normal(size=(size, size)) * np.tri(size, k=-1) * (np.arange(size) >= (np.arange(size) - widths)[:, None])
    )
    matrix, order, right = lower + lower.T + 12 * np.eye(size), random.permutation(size), random.normal(size=size)
    skyline, (rows, columns), found = Skyline(widths), np.nonzero(matrix), np.ones(size)
    skyline.add(rows, columns, matrix[rows, columns].reshape(-1, 1, 1))
    solve_kernel(skyline.factorise(order), right, np.empty(size), 2.0, found)
    np.testing.assert_allclose(found[order], 1 + 2 * np.linalg.solve(matrix, right[order]), atol=1e-6)


@pytest.mark.parametrize("make", [two_level.TwoLevel, block_smoother.BlockSmoother, direct.build])
def test_preconditioners_are_symmetric_positive_definite(make):
    case = field_with_flat_corners((4, 3, 2), share=0.1) | {"well": {"w": {"at": [260, 140], "radius": 0.1, "rate": 1}}}
    survey, given = ingredients(case)
    preconditioner = make(survey, given)
    matrix = dense(preconditioner.apply, given.problem.numbering.size)
    preconditioner.inverse.close()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-7 * matrix.max())
    assert linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize("margin", [1e-2, 1e-3, 1e-5])
def test_fields_with_nearly_flat_corners_take_few_iterations(any_comm, margin):
    assert summary(**field_with_flat_corners((16, 16, 4), margin=margin))["solver"]["iterations"] <= 100


@pytest.mark.parametrize(("rate", "is_too_slow"), [(0.9, False), (0.97, True), (1.0, True)])
def test_pace_extrapolates_the_rate(rate, is_too_slow):
    pace = Pace(1e-10, 500)  # These rates need 219 iterations, 756, and no end of them.
    for iteration in range(51):
        pace.add(iteration, rate**iteration)
    assert pace.is_too_slow == is_too_slow


class Identity:
    """No preconditioner at all."""

    matrix = name = "none"

    def __init__(self, survey, given):
        self.inverse, self.options = self, {}

    def apply(self, residual, result):
        result[:] = residual

    def close(self):
        pass


@pytest.mark.parametrize(
    ("first", "matrix", "note"), [(0, "column blocks", "exact solves"), (1, "exact", "factorisation")]
)
def test_a_slow_solve_goes_on_to_a_stronger_method(any_comm, monkeypatch, first, matrix, note):
    monkeypatch.setattr(choice, "PRECONDITIONERS", [Identity])
    monkeypatch.setattr(
        choice,
        "STRONGER",
        [(name, build if n >= first else lambda *_: None) for n, (name, build) in enumerate(choice.STRONGER)],
    )
    layers = np.logspace(0, 8, 24)
    result = summary(mesh={"cells": [24, 24]}, medium={"permeability": layers.repeat(24)}, boundary=LEFT_TO_RIGHT)
    assert result["solver"]["matrix"] == matrix
    assert note in result["notes"][-1]
    assert result["boundary_flux"]["xmax"] == pytest.approx(layers.mean(), rel=1e-8)
