import numpy as np
import pytest

from parmfmfe import solve
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.errors import NotConvergedError
from parmfmfe.progress import Progress
from parmfmfe.solvers.nonlinear import make_solver
from tests.support.aquifers import HILL, dupuit, dupuit_head, imbalance, strip
from tests.support.cases import as_meshio, problem_of, rough_grid, turned_cells


@pytest.mark.parametrize(("dimension", "layers"), [(2, 1), (3, 1), (2, 6)])
def test_dupuits_flow_between_two_rivers(dimension, layers):
    result = solve(dupuit(dimension, layers))
    x = np.linspace(0, 1000, 41)
    points = np.column_stack([x, *[0.5 + 0 * x] * (dimension - 2), 5 + 0 * x])
    np.testing.assert_allclose(result.pressure(points), dupuit_head(x), rtol=1e-3)
    fluxes = result.summary["boundary_flux"]
    np.testing.assert_allclose([fluxes["xmin"], fluxes["xmax"]], [-0.5, 2.5], rtol=2e-3 if layers > 1 else 1e-4)
    assert imbalance(result.summary) < 1e-9


def test_rivers_with_very_open_beds_hold_the_head_at_their_stage():
    beds = {"a": ("x < 0", 20), "b": ("x > 1000", 10)}
    case = strip(cells=[22, 1], size=[1100, 30], origin=[-50, 0])
    case["river"] = {
        name: {"where": at, "stage": h, "bottom": h - 1, "conductance": 1e6} for name, (at, h) in beds.items()
    }
    summary = solve(case | {"recharge": {"rain": {"rate": 0.002, "where": "0 < x < 1000"}}}).summary
    assert summary["budget"]["b"]["out"] == pytest.approx(2.5, rel=0.01)
    assert imbalance(summary) < 1e-9


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_head_converges_at_the_order_of_confined_flow(order):
    x = np.linspace(1, 999, 400)
    errors = []
    for cells in (10, 20):
        case = dupuit() | {"order": order, "mesh": {"cells": [cells, 1], "size": [1000, 30]}}
        errors.append(np.linalg.norm(solve(case).pressure(np.column_stack([x, 5 + 0 * x])) - dupuit_head(x)))
    assert np.log2(errors[0] / errors[1]) > order + 0.6


@pytest.mark.parametrize("weighting", ["upstream", "harmonic"])
def test_order_one_has_modflows_conductances(weighting):
    edges = np.array([0, 100, 400, 500, 1000.0])
    case = dupuit() | {"order": 1, "mesh": {"axes": [edges.tolist(), [0, 30]]}, "solver": {"weighting": weighting}}
    result, widths = solve(case), np.diff(edges)
    heads = result.pressure(np.column_stack([edges[:-1] + widths / 2, [5] * 4]))
    halves = widths / 2 / 10
    if weighting == "harmonic":
        conductances = 1 / (halves[:-1] / heads[:-1] + halves[1:] / heads[1:])
    else:
        conductances = np.maximum(heads[:-1], heads[1:]) / (halves[:-1] + halves[1:])
    flows = 0.002 * edges[1:-1] - result.summary["boundary_flux"]["xmin"]
    np.testing.assert_allclose(-conductances * np.diff(heads), flows, rtol=1e-5)


def test_cells_may_be_turned_any_way():
    shape = (8, 2, 3)
    points = rough_grid(shape, roughness=0)[0] * [1000, 1, 30]
    turned = as_meshio(points, turned_cells(shape, np.random.default_rng(0)))
    plain = dupuit(3) | {"mesh": {"cells": shape, "size": [1000, 1, 30]}}
    ends = {"xmin": {"where": "x < 1e-6", "head": 20}, "xmax": {"where": "x > 1000 - 1e-6", "head": "10 + y"}}
    fluxes = [solve(plain | {"boundary": ends} | more).summary["boundary_flux"] for more in ({}, {"mesh": turned})]
    assert fluxes[1]["xmax"] == pytest.approx(fluxes[0]["xmax"], rel=1e-8)


def test_a_periodic_strip_drains_through_its_overlapping_faces():
    case = strip(cells=[20, 1], periodic=["x"]) | {"recharge": {"rain": {"rate": 0.002}}}
    case["river"] = {"r": {"where": "250 < x < 300", "stage": 10, "conductance": 1e3}}
    heads = solve(case).pressure([[775, 5], [25, 5], [525, 5]])
    distances = np.array([475, 225, 225])
    np.testing.assert_allclose(heads**2, 100 + 0.0002 * distances * (950 - distances), rtol=0.03)
    assert heads[1] == pytest.approx(heads[2], rel=1e-3)


def thiem(rate, order=2):
    far = f"sqrt(400 + {-rate} / (10 * pi) * log(hypot(x - 3, y + 5) / 500))"
    return {
        "order": order,
        "mesh": {"cells": [11, 11, 1], "size": [1000, 1000, 30], "origin": [-500, -500, 0]},
        "medium": {"conductivity": 10, "water_table": True},
        "boundary": {side: {"head": far} for side in ("xmin", "xmax", "ymin", "ymax")},
        "well": {"w": {"at": [3, -5], "radius": 0.2, "rate": rate}},
    }


@pytest.mark.parametrize("order", [1, 2])
def test_a_wells_drawdown_follows_dupuit_and_thiem(order):
    head = np.sqrt(400 + 1400 / (10 * np.pi) * np.log(0.2 / 500))
    case = thiem(-1400, order)
    assert 20 - solve(case).summary["wells"]["w"]["head"] == pytest.approx(20 - head, rel=0.005)
    case["well"]["w"] = {"at": [3, -5], "radius": 0.2, "head": head}
    assert solve(case).summary["wells"]["w"]["rate"] == pytest.approx(-1400, rel=0.005)


def test_probes_beside_a_well_follow_dupuit_and_thiem():
    radii = np.array([1, 10, 40, 100, 300])
    case = thiem(-1400) | {"output": {"probes": {f"r{r}": [3 + r, -5, 2] for r in radii.tolist()}}}
    heads = np.array([probe["head"] for probe in solve(case).summary["probes"].values()])
    np.testing.assert_allclose(20 - heads, 20 - np.sqrt(400 + 1400 / (10 * np.pi) * np.log(radii / 500)), rtol=0.02)


def test_a_well_that_runs_dry_gives_what_the_aquifer_yields():
    case = thiem(-5000) | {"boundary": {side: {"head": 20} for side in ("xmin", "xmax", "ymin", "ymax")}}
    summary = solve(case).summary
    # A square of side a draws as a circle of radius 0.5394 a.
    assert summary["wells"]["w"] == pytest.approx({"rate": -4000 * np.pi / np.log(539.4 / 0.2), "head": 0}, 0.01, 1e-6)
    assert any('Well "w" runs dry' in warning for warning in summary["warnings"])


@pytest.mark.parametrize("order", [1, 2])
def test_a_shore_is_dry_above_the_water(order):
    case = strip(cells=[20, 1], size=[1000, 1], map=["x", "(1 - y) * 0.03 * x + 40 * y"]) | {"order": order}
    case |= {"boundary": {"xmin": {"head": 12}}, "region": {"marsh": {"where": "x < 50", "source": -1e-6}}}
    result = solve(case)
    np.testing.assert_allclose(result.pressure([[200, 7], [350, 11]]), 12, atol=1e-3)
    assert np.abs(result.velocity([[600, 20], [900, 30]])).max() < 1e-9


@pytest.mark.parametrize("order", [1, 2])
def test_a_thin_film_runs_down_a_slope(order):
    case = strip(cells=[20, 1], size=[1000, 1], map=["x", "0.05 * x + 4 * y"]) | {"order": order}
    result = solve(case | {"boundary": {"xmin": {"head": 1}}, "recharge": {"rain": {"rate": 1e-4}}})
    # Gravity alone carries the flow: K b slope = R (L - x).
    assert result.pressure([[525, 28.25]])[0] - 0.05 * 525 == pytest.approx(1e-4 * 475 / 0.5, rel=0.08)


@pytest.mark.parametrize("layers", [1, 3])
def test_an_aquifer_dries_and_wets_again_by_its_specific_yield(layers):
    case = strip(cells=[6, layers], size=[60, 30]) | {"time": {"end": 20, "steps": 10, "initial": 25}}
    case["medium"] |= {"conductivity": 1e5, "specific_yield": 0.2}
    case |= {"recharge": {"rain": {"rate": "where(t <= 10, -0.4, 0.44)"}}, "output": {"probes": {"a": [30, 1]}}}
    history = solve(case).history()
    expected = np.where(history["time"] <= 10, 25 - 2 * history["time"], 5 + 2.2 * (history["time"] - 10))
    np.testing.assert_allclose(history["probes.a.head"], expected, atol=1e-3)


def test_a_full_aquifer_turns_from_elastic_storage_to_its_specific_yield():
    case = strip(cells=[2, 1], size=[10, 30]) | {"time": {"end": 1, "steps": 3, "initial": 40}}
    case["medium"] |= {"specific_yield": 0.1, "storage": 1e-3}
    # From 40 to 30 it gives 1e-3 * 30 * 10, and on to 20 another 0.1 * 10 + 1e-3 * (30^2 - 20^2) / 2.
    result = solve(case | {"recharge": {"loss": {"rate": -1.55}}})
    assert result.pressure([[5, 5]])[0] == pytest.approx(20, rel=1e-9)


def test_boussinesqs_recession():
    # His separable solution has h = h0 / (1 + 1.115 K h0 t / (Sy L^2)) at the divide.
    case = strip(cells=[20, 1], size=[100, 30]) | {"boundary": {"xmin": {"head": 0}}}
    case["medium"] |= {"specific_yield": 0.1}
    case |= {"time": {"end": 100, "steps": 25, "initial": "10 * sqrt(x / 100)"}, "output": {"probes": {"a": [100, 1]}}}
    history = solve(case).history()
    slopes = np.diff(1 / history["probes.a.head"][-5:]) / 4
    np.testing.assert_allclose(slopes, 1.115 * 10 / (0.1 * 100**2), rtol=0.02)


@pytest.mark.parametrize("order", [1, 2])
def test_a_hillside_drains_dry_in_long_steps_and_keeps_its_budget(order):
    case = strip(cells=[12, 1], size=[1000, 1], map=["x", "(1 - y) * 0.03 * x + 40 * y"]) | {"order": order}
    case["medium"] |= {"specific_yield": 0.1}
    case |= {"boundary": {"xmin": {"head": 15}}, "time": {"end": 2e4, "steps": 12, "growth": 1.5, "initial": 35}}
    result = solve(case)
    history = result.history()
    assert np.abs(history["total_rate.storage"] + history["total_rate.outflow"]).max() < 1e-8
    assert result.summary["total_volume"]["outflow"] == pytest.approx(0.1 * (20 * 1000 - 15 * 500 / 2), rel=0.005)


def test_too_great_a_loss_ends_with_the_place():
    case = dupuit() | {"recharge": {"loss": {"rate": -1, "where": "500 < x < 550"}}, "solver": {"max_newton_steps": 30}}
    # The steps diverge, so round-off decides between the cell with the loss and its neighbour.
    with pytest.raises(NotConvergedError, match=r"still moves most in cell (11 at \(525|12 at \(575), 15\)") as caught:
        solve(case)
    assert caught.value.exit_status == 3


def test_a_confined_model_warns_where_the_head_is_below_its_top():
    case = dupuit(3)
    assert solve(case).summary["warnings"] == []
    case["medium"] = {"conductivity": 10}
    assert "below the top of confined cells, by as much as 19." in solve(case).summary["warnings"][0]
    case["boundary"] = {"xmin": {"head": 40}, "xmax": {"head": 31}}
    assert solve(case).summary["warnings"] == []


def test_a_region_can_be_confined():
    case = dupuit() | {"recharge": {}, "region": {"deep": {"where": "x < 500", "water_table": False}}}
    # With h at x = 500, the flow is both 300 (20 - h) / 500 and 5 (h^2 - 100) / 500.
    head = -30 + np.sqrt(900 + 1300)
    assert solve(case).summary["boundary_flux"]["xmax"] == pytest.approx(0.6 * (20 - head), rel=0.01)


@pytest.mark.parametrize("weighting", ["central", "harmonic"])
def test_the_jacobian_and_its_transpose(weighting):
    problem = problem_of(HILL | {"solver": {"weighting": weighting}})
    random, table = np.random.default_rng(0), problem.water_table
    solver = make_solver(problem, problem.case.solver, Progress())
    along_axes, forcing = solver.system.conductances.along_axes, forcing_at(problem)
    heads = table.bottom + table.thickness * random.uniform(0.02, 0.9, table.bottom.shape)
    saturated = solver.system.operator.velocity(heads, forcing.load)
    wetting = table.wet(heads, saturated, None, 0.0, along_axes)[2]
    assert 0 < len(wetting.limited.places) < len(wetting.shares)

    rise, push, weights = random.normal(size=heads.shape), *random.normal(size=(2, *saturated.shape))
    ends = [table.wet(heads + h * rise, saturated + h * push, None, 0.0, along_axes)[0] for h in (1e-7, -1e-7)]
    change = push.copy()
    table.change(wetting, rise, change, None)
    np.testing.assert_allclose(change, (ends[0] - ends[1]) / 2e-7, atol=1e-5 * np.abs(change).max())

    pulled = weights.copy()
    on_heads = table.change_transposed(wetting, pulled, None)
    assert np.vdot(on_heads, rise) + np.vdot(pulled, push) == pytest.approx(np.vdot(weights, change), rel=1e-10)


@pytest.mark.parametrize(("dimension", "layers"), [(2, 1), (3, 3)])
def test_water_ages_with_depth_as_vogel_found(dimension, layers):
    # The water table is nearly level at 15, so the age at height z is porosity * 15 / recharge * log(15 / z).
    case = dupuit(dimension, layers) | {"boundary": {"xmax": {"head": 15}}}
    case["medium"] |= {"conductivity": 1e6, "porosity": 0.2}
    across = [0.5] * (dimension - 2)
    case["transport"] = {"particles": [[800, *across, 6]], "direction": "backward", "time_of_flight": True}
    transport = solve(case).summary["transport"]
    (particle,) = transport["particles"]
    assert particle["exit"] == "rain"
    assert particle["time"] == pytest.approx(0.2 * 15 / 0.002 * np.log(15 / 6), rel=2e-3)
    assert particle["end"] == pytest.approx([800 * 6 / 15, *across, 15], rel=2e-3)
    assert transport["pore_volume"] == pytest.approx(0.2 * 15 * 1000, rel=1e-3)
    case["transport"] = {"particles": [[320, *across, 29]]}
    (particle,) = solve(case).summary["transport"]["particles"]
    assert particle["end"] == pytest.approx([1000, *across, 15 * 0.32], rel=1e-2)
