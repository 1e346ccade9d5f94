"""The time of flight and the shares, against exact solutions and the balance of the pore volume."""

import json

import numpy as np
import pytest

from parmfmfe.element.geometry import positions
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from tests.support.shared import shared_path
from tests.support.transport import along_x, cell_values, particle_ends, radial, rough_mesh, solve

FLIGHT = {"transport": {"time_of_flight": True}}


def cell_means(outcome, function):
    problem = outcome.solution.problem
    rule, owned = gauss(6, problem.mesh.dimension), slice(problem.mesh.owned)
    volumes = problem.rock.cell_map(owned, rule.points).volume * rule.weights
    values = function(*np.moveaxis(positions(problem.mesh.cells.corners[owned], rule.points), -1, 0))
    return (values * volumes).sum(axis=1) / volumes.sum(axis=1)


def shares(outcome, prefix):
    names = [name for name in outcome.cell_data if name.startswith(prefix)]
    return {name.removeprefix(prefix): cell_values(outcome, name) for name in names}


def assert_sensible(outcome, rate):
    transport = outcome.summary["transport"]
    assert transport["mean_travel_time"] == pytest.approx(transport["pore_volume"] / rate, rel=1e-7)
    for name, prefix in (("time_of_flight", "share_from_"), ("time_of_flight_backward", "share_to_")):
        assert cell_values(outcome, name).min() >= 0
        each = np.array(list(shares(outcome, prefix).values()))
        assert each.min() >= 0 and each.max() <= 1
        np.testing.assert_allclose(each.sum(axis=0), 1, rtol=1e-12)


@pytest.mark.parametrize(("dimension", "order"), [(2, 2), (2, 3), (3, 2)])
def test_uniform_flow_on_a_rough_mesh_is_exact(any_comm, dimension, order):
    case = along_x([1] * dimension, order) | {"mesh": {"file": rough_mesh(4, dimension)}}
    outcome = solve(any_comm, case | FLIGHT)
    expected = 0.2 * cell_means(outcome, lambda x, *_: x)
    np.testing.assert_allclose(outcome.cell_data["time_of_flight"], expected, atol=1e-8)
    np.testing.assert_allclose(outcome.cell_data["time_of_flight_backward"], 0.2 - expected, atol=1e-8)
    assert_sensible(outcome, 1.0)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_time_of_flight_converges_at_the_order(order):
    # The porosity is u . grad(tau) for u = (x, -y) and the tau below, which vanishes where water enters.
    errors = []
    for count in (8, 16):
        case = radial(order, count) | {"exact": {"pressure": "(y^2 - x^2) / 2"}}
        case["medium"]["porosity"] = "0.1 * (x * exp(x - 1) * (2 - y) + y * (exp(x - 1) - 1))"
        outcome = solve(Communicator(), case | FLIGHT)
        exact = cell_means(outcome, lambda x, y: 0.1 * (np.exp(x - 1) - 1) * (2 - y))
        errors.append(np.abs(outcome.cell_data["time_of_flight"] - exact).mean())
    assert np.log2(errors[0] / errors[1]) > order - 0.2


def test_orders_above_the_highest_of_transport_are_projected():
    outcome = solve(Communicator(), along_x([3, 2], 5, porosity="x^2") | FLIGHT)
    np.testing.assert_allclose(outcome.cell_data["time_of_flight"], cell_means(outcome, lambda x, y: x**3 / 3), 1e-8)


@pytest.mark.parametrize("cells", [np.s_[84], np.s_[35:41, :16, :12]], ids=["layer 85", "block"])
def test_mean_travel_time_on_spe10_is_pore_volume_over_flow(any_comm, cells):
    with np.load(shared_path("data/spe10/model2_permeability.npz")) as file:
        kx, kz = file["kx"][cells], file["kz"][cells]
    porosity = np.load(shared_path("data/spe10/model2_porosity.npz"))["porosity"][cells].astype(float)
    sides = np.array([20.0, 10.0, 2.0][: kx.ndim])
    case = {
        "mesh": {"cells": list(kx.shape[::-1]), "size": (sides * kx.shape[::-1]).tolist()},
        "medium": {"permeability": [each.ravel() for each in (kx, kx, kz)[: kx.ndim]], "porosity": porosity.ravel()},
        "boundary": {"ymin": {"pressure": 1}, "ymax": {"pressure": 0}},
    }
    outcome = solve(any_comm, case | FLIGHT)
    assert outcome.summary["transport"]["pore_volume"] == pytest.approx(porosity.sum() * sides.prod())
    assert_sensible(outcome, outcome.summary["boundary_flux"]["ymax"])


def test_two_inlets_share_the_cells_and_the_case_names_them(any_comm):
    case = along_x([4, 4]) | FLIGHT
    case["boundary"] = {
        "low/1.5": {"where": "x < 0.01 and y < 0.25", "pressure": 1},
        "high": {"where": "x < 0.01 and y > 0.25", "pressure": 1},
        "xmax": {"pressure": 0},
    }
    outcome = solve(any_comm, case)
    found, low = shares(outcome, "share_from_"), np.arange(16) < 4
    assert list(found) == ["low_1_5", "high"]
    np.testing.assert_allclose(found["low_1_5"], low, atol=1e-7)
    assert list(shares(outcome, "share_to_")) == ["xmax"]


def test_symmetric_wells_drain_equal_halves(any_comm):
    wells = {"I": (0.5, 2), "left": (0.1, -1), "right": (0.9, -1)}
    case = along_x([10, 5]) | {"boundary": {}} | FLIGHT
    case["well"] = {name: {"at": [x, 0.5], "radius": 1e-3, "rate": rate} for name, (x, rate) in wells.items()}
    outcome = solve(any_comm, case)
    assert_sensible(outcome, 2.0)
    assert list(shares(outcome, "share_from_")) == ["I"]
    left = shares(outcome, "share_to_")["left"].reshape(5, 10)
    np.testing.assert_allclose(left, np.tile(np.arange(10) < 5, (5, 1)), atol=1e-6)


def test_even_recharge_has_one_mean_age_everywhere(any_comm):
    # Haitjema's result: the mean age under recharge q is porosity / q, whatever the aquifer's shape.
    case = along_x([5, 4], source=4, permeability="1 + 9 * x * y") | {"boundary": {"xmax": {"pressure": 0}}}
    outcome = solve(any_comm, case | FLIGHT)
    np.testing.assert_allclose(cell_values(outcome, "time_of_flight"), 0.2 / 4, rtol=1e-7)
    assert list(shares(outcome, "share_from_")) == ["source"]


def test_a_part_that_nothing_enters_has_no_time(any_comm):
    case = along_x([4, 4], permeability="where(abs(y - 0.625) < 0.1, 0, 1)")
    case["boundary"]["xmin"]["where"] = "y < 0.5"
    outcome = solve(any_comm, case | {"transport": {"time_of_flight": True, "particles": [[0.5, 0.9]]}})
    assert np.isnan(cell_values(outcome, "time_of_flight")).tolist() == [False] * 8 + [True] * 4
    assert shares(outcome, "share_from_")["xmin"].tolist() == [1] * 8 + [0] * 4
    assert outcome.summary["transport"]["mean_travel_time"] == pytest.approx(0.2)
    assert any("4 cells, with 33.3% of the pore volume, are stagnant" in note for note in outcome.summary["notes"])
    assert particle_ends(outcome)[2] == ["stagnant"]


def test_a_fluid_at_rest_gives_valid_json(any_comm):
    case = along_x([2, 2]) | {"boundary": {"xmin": {"pressure": 1}}}
    outcome = solve(any_comm, case | {"transport": {"time_of_flight": True, "particles": [[0.25, 0.5]]}})
    transport = json.loads(json.dumps(outcome.summary["transport"], allow_nan=False))
    assert transport["mean_travel_time"] is None
    assert transport["particles"] == [{"end": [0.25, 0.5], "time": 0, "exit": "stagnant"}]


def test_eddies_of_a_coarse_mesh_settle(any_comm):
    case = along_x([16, 16], 3, permeability=[[587.2, 491.9], [491.9, 413.8]]) | {"boundary": {}}
    case["well"] = {"I": {"at": [0.3, 0.7], "rate": 1}, "P": {"at": [0.7, 0.3], "rate": -1}}
    for well in case["well"].values():
        well["radius"] = 1e-5
    points = np.random.default_rng(0).uniform(size=(30, 2)).tolist()
    outcome = solve(any_comm, case | {"transport": {"time_of_flight": True, "particles": points}})
    assert not outcome.summary["warnings"]
    assert np.nanmin(cell_values(outcome, "time_of_flight")) > 0
    assert outcome.summary["transport"]["mean_travel_time"] == pytest.approx(0.2, rel=0.03)
    assert {"P", "eddy"} <= set(particle_ends(outcome)[2]) <= {"P", "eddy", "stagnant"}


@pytest.mark.parametrize(
    ("porosity", "message"), [(None, "has no porosity"), ("where(x > 0.5, 20, 0.2)", "porosity is 20 in cell")]
)
def test_a_wrong_porosity_is_refused(any_comm, porosity, message):
    case = along_x([2, 2], porosity=porosity) | FLIGHT
    case["medium"] = {key: value for key, value in case["medium"].items() if value is not None}
    with pytest.raises(ParmfmfeError, match=message):
        solve(any_comm, case)


def test_a_transient_case_uses_its_last_step_and_draws_on_storage(any_comm):
    case = along_x([3, 3], storage=1) | {"boundary": {}, "time": {"end": 1, "steps": 2, "initial": 0}}
    case["well"] = {"P": {"at": [0.5, 0.5], "radius": 1e-3, "rate": -0.5}}
    outcome = solve(any_comm, case | FLIGHT)
    assert_sensible(outcome, 0.5)
    assert list(shares(outcome, "share_from_")) == ["storage"]
    assert any("last step" in note for note in outcome.summary["notes"])
