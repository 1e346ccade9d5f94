"""The error estimate against true errors, and on the cells and faces that could mislead it."""

import h5py
import numpy as np
import pytest

from parmfmfe.element.matrices import solve_lower
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.corner_point import reader
from parmfmfe.results.fit import GradientFit
from parmfmfe.results.pointwise import fit_terms, whitened_velocity
from tests.support.cases import LEFT_TO_RIGHT, LINEAR, TENSORS, as_meshio, problem_of, rough_grid, rough_mesh
from tests.support.decks import corner_depths, corner_point, keyword, section
from tests.support.energy import energy_error
from tests.support.shared import shared_path
from tests.support.transient import run


def estimate(outcome):
    return outcome.summary["estimate"]["energy_error"]


def random_rock(shape, height=1.0, vertical=1.0):
    rock = np.exp(1.5 * np.random.default_rng(0).normal(size=np.prod(shape)))
    return {
        "mesh": {"cells": list(shape), "size": [1] * (len(shape) - 1) + [height]},
        "medium": {"permeability": [rock] * (len(shape) - 1) + [vertical * rock]},
        "boundary": LEFT_TO_RIGHT,
    }


def l_shape(cells):
    """The square (-1, 1)^2 without its lower right quarter, with the pressure r^(2/3) sin(2 theta / 3)."""
    points, quads = rough_grid((cells, cells), roughness=0)
    centres = points[quads].mean(axis=1)
    mesh = as_meshio(2 * points - 1, quads[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)])
    angle = "(3*pi/4 + 2*atan((-x - y) / (sqrt(2)*hypot(x, y) + y - x)))"
    pressure = f"hypot(x, y)^(2/3) * sin(2/3 * {angle})"
    return {"mesh": {"file": mesh}, "medium": {"permeability": 1}, "exact": {"pressure": pressure}}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("name", ["example1", "example2"])
def test_it_is_near_the_true_error_on_the_examples(name, order):
    outcome = run(name, f"order={order}", "mesh.refine=1")
    assert 0.9 < estimate(outcome) / energy_error(outcome.solution) < 2.5


@pytest.mark.parametrize("order", [1, 2, 3])
def test_it_finds_the_corner_of_an_l_shape(order):
    outcome = run(l_shape(16), f"order={order}")
    assert 0.9 < estimate(outcome) / energy_error(outcome.solution, rule=gauss(30, 2)) < 1.5
    worst = np.argsort(outcome.cell_data["energy_error"])[-2:]
    assert np.abs(outcome.solution.problem.mesh.cells.corners[worst]).sum(axis=2).min(axis=1).max() == 0


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("contrast", [2, 10, 100, 1e6])
def test_it_follows_the_error_of_a_checkerboard_and_stays_under_one(contrast, order):
    # The true flow is the root of the contrast, and falls short by the square of the error.
    rock = {"permeability": f"where((x - 0.5) * (y - 0.5) > 0, {contrast}, 1)"}
    outcome = run({"order": order, "mesh": {"cells": [4, 4]}, "medium": rock, "boundary": LEFT_TO_RIGHT})
    error = np.sqrt(1 - outcome.summary["boundary_flux"]["xmax"] / np.sqrt(contrast))
    assert 0.75 * error < estimate(outcome) < min(1.4 * error, 1)


@pytest.mark.parametrize(("name", "least"), [("estimate-contrast", 0.9), ("estimate-low-flat", 0.2)])
def test_it_neither_reassures_nor_passes_one_on_rough_rock(name, least):
    assert least < estimate(run(shared_path(f"cases/{name}/case.toml"))) < 1


@pytest.mark.parametrize("dimension", [2, 3])
def test_it_vanishes_for_a_linear_pressure_under_gravity(dimension):
    case = {
        "mesh": {"file": rough_mesh((3,) * dimension)} | ({"thickness": 7} if dimension == 2 else {}),
        "fluid": {"viscosity": 3, "density": 2, "gravity": [0] * (dimension - 1) + [-9.81]},
        "medium": {"permeability": TENSORS[dimension]},
        "exact": {"pressure": f"1000 + {LINEAR[dimension]}"},
    }
    assert estimate(run(case)) < 1e-8


def test_a_leaky_boundary_does_not_hold_the_pressure():
    boundary = {"xmin": {"pressure": 1, "conductance": 0.5}, "xmax": {"pressure": 0}}
    assert estimate(run({"mesh": {"cells": [4, 4]}, "medium": {"permeability": 1}, "boundary": boundary})) < 1e-8


@pytest.mark.parametrize("boundary", [{}, {"ymax": {"pressure": 1e5}}])
def test_it_is_zero_where_nothing_flows(boundary):
    case = random_rock((4, 4)) | {"fluid": {"density": 1000, "gravity": [0, -9.81]}, "boundary": boundary}
    outcome = run(case)
    assert estimate(outcome) == 0
    assert not outcome.cell_data["energy_error"].any()


def test_cells_that_touch_at_a_corner_keep_their_own_pressures():
    # Two strips, each with a quadratic pressure, meet at the point (2, 1).
    rock = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])
    boundary = {"ymin": {"pressure": 0}, "ymax": {"pressure": 5}}
    case = {
        "mesh": {"cells": [4, 2], "size": [4, 2]},
        "medium": {"permeability": rock, "source": 1},
        "boundary": boundary,
    }
    assert estimate(run(case)) < 1e-8


def test_a_sealed_gap_parts_the_pressures_on_its_sides(tmp_path):
    # The lower layer's top sags between x = 0 and 2, but shares the vertices at its ends with the upper layer.
    depths = corner_depths(np.arange(3.0)[:, None, None] + np.zeros((3, 2, 3)))
    depths[2:, :, 1:3] += 0.01
    path = tmp_path / "gap.grdecl"
    path.write_text(corner_point([0, 1, 2], [[0], [1]], depths) + keyword("PERMX", [1] * 4))
    boundary = {"xmin": {"flux": "where(z > -1, -1e-15, -5e-15)"}, "xmax": {"pressure": 0}}
    case = {"mesh": {"file": str(path), "faults": "sealed"}, "fluid": {"viscosity": 1}, "boundary": boundary}
    assert estimate(run(case)) < 0.02


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("shape", "height", "vertical"), [((8, 8), 1, 1), ((8, 8), 1e-3, 1), ((4, 4, 4), 1e-2, 1), ((4, 4, 4), 1, 0)]
)
def test_flat_cells_and_barriers_do_not_inflate_it(shape, height, vertical, order):
    case = random_rock(shape, height, vertical)
    outcome = run(case, f"order={order}")
    assert 0.8 < estimate(outcome) / energy_error(outcome.solution, run(case, "order=3").solution) < 3.5


def test_layers_between_barriers_have_next_to_no_error():
    # Each layer is a series of cells, in which the method is exact.
    assert estimate(run(random_rock((8, 8), vertical=0))) < 1e-3


def test_the_padding_of_pinch_outs_does_not_change_it(tmp_path, monkeypatch):
    x = np.linspace(0, 600, 13)
    half = np.maximum(abs(x - 300) - 100, 0) / 200
    path = tmp_path / "lenses.grdecl"
    path.write_text(section(x, [0 * x, 3 - half, 3 + half, 0 * x + 6]) + keyword("PERMX", np.repeat([1, 100, 3], 12)))
    case = {"mesh": {"file": str(path)}, "fluid": {"viscosity": 1}, "boundary": LEFT_TO_RIGHT}
    thin = estimate(run(case))
    monkeypatch.setattr(reader, "PADDING", 10 * reader.PADDING)
    assert estimate(run(case)) == pytest.approx(thin, rel=0.05)


def test_the_result_file_holds_each_cells_share(tmp_path):
    outcome = run("example1", folder=tmp_path)
    with h5py.File(tmp_path / "solution.vtkhdf") as file:
        assert np.linalg.norm(file["VTKHDF/CellData/energy_error"][:]) == pytest.approx(estimate(outcome), rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("case", [random_rock((5, 4, 3), 0.15), random_rock((2, 1)), l_shape(6)])
def test_it_does_not_depend_on_the_partition(comm, case):
    alone, together = run(case), run(case, comm=comm)
    ours, all_cells = (each.solution.problem.mesh for each in (together, alone))
    by_number = alone.cell_data["energy_error"][np.argsort(all_cells.cells.number)]
    np.testing.assert_allclose(
        together.cell_data["energy_error"], by_number[ours.cells.number[: ours.owned]], atol=1e-8
    )
    assert estimate(together) == pytest.approx(estimate(alone), abs=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_point_kernel_matches_plain_algebra(dimension):
    tensor = [[f"{entry} * (1 + x)" for entry in row] for row in TENSORS[dimension]]
    rock = problem_of({"mesh": {"file": rough_mesh((3,) * dimension)}, "medium": {"permeability": tensor}}).rock
    cells, points = np.arange(8), gauss(2, dimension).points
    velocity = np.random.default_rng(0).normal(size=(8, len(points), dimension))
    jacobian, factor = rock.cell_map(cells, points).jacobian, rock.mobility_factor(cells, points)
    inverse, volume = np.linalg.inv(jacobian), np.linalg.det(jacobian)

    terms = fit_terms(rock, cells, points, velocity)
    np.testing.assert_allclose(terms.metric, inverse @ inverse.swapaxes(2, 3) * volume[..., None, None], atol=1e-12)
    np.testing.assert_allclose(terms.drag, (rock.resistance(cells, points) @ velocity[..., None])[..., 0])
    np.testing.assert_allclose(terms.weighted_drag, (terms.metric @ terms.drag[..., None])[..., 0])

    flux = solve_lower(factor, jacobian @ velocity[..., None])[..., 0] / volume[..., None]
    expected = [volume, *np.moveaxis(flux, 2, 0)]
    np.testing.assert_allclose(whitened_velocity(rock, cells, points, velocity), expected, atol=1e-12)


@pytest.mark.parametrize(("order", "dimension"), [(1, 2), (3, 2), (2, 3)])
def test_the_diagonal_fit_matches_the_general_one(order, dimension):
    fit, random = GradientFit(order, rule := gauss(order + 1, dimension)), np.random.default_rng(order)
    diagonal, right = random.uniform(0.1, 10, (5, dimension)), random.normal(size=(5, len(rule.weights) - 1))
    metric = (diagonal[:, None, None] * np.eye(dimension)).repeat(len(rule.weights), axis=1)
    np.testing.assert_allclose(fit.solve_diagonal(diagonal, right), fit.solve(metric, right, rule.weights), atol=1e-12)
