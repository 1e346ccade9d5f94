"""Allocation, swept and drained volumes, the Lorenz coefficient, and the rates of connections."""

import json

import numpy as np
import pytest

import parmfmfe
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.transport.diagnostics import mix_bores
from parmfmfe.transport.flight import Flight
from tests.support.cases import LEFT_TO_RIGHT
from tests.support.pictures import solve_into
from tests.support.shared import shared_path

FLIGHT = {"transport": {"time_of_flight": True}, "output": {"fields": False}}


def test_layers_in_parallel(any_comm, common_path):
    """Two equal layers carry 3/4 and 1/4 of the flow, so the F-Phi curve bends at (1/2, 3/4), and Lorenz is 1/4."""
    boundaries = {
        "low": {"where": "x < 1e-9 and y < 0.5", "pressure": 1},
        "high": {"where": "x < 1e-9 and y > 0.5", "pressure": 1},
        "xmax": {"pressure": 0},
    }
    medium = {"permeability": "where(y < 0.5, 3, 1)", "porosity": 0.2}
    case = {"mesh": {"cells": [5, 4]}, "medium": medium, "boundary": boundaries} | FLIGHT
    transport = solve_into(common_path, case, any_comm)["transport"]
    assert transport["allocation"] == {"low": {"xmax": pytest.approx(1.5)}, "high": {"xmax": pytest.approx(0.5)}}
    assert transport["swept_volume"] == pytest.approx({"low": 0.1, "high": 0.1})
    assert transport["drained_volume"] == pytest.approx({"xmax": 0.2})
    assert transport["lorenz"] == pytest.approx(0.25, abs=1e-6)
    assert transport["flow_capacity"][50] == pytest.approx(0.75, abs=1e-5)


def test_uniform_flow_has_no_heterogeneity_and_still_water_no_coefficient():
    case = {"mesh": {"cells": [4, 3]}, "medium": {"permeability": 1, "porosity": 0.2}} | FLIGHT
    assert parmfmfe.solve(case | {"boundary": LEFT_TO_RIGHT}).summary["transport"]["lorenz"] < 1e-6
    still = parmfmfe.solve(case | {"boundary": {"xmin": {"pressure": 1}}}).summary["transport"]
    assert (still["lorenz"], still["allocation"]) == (None, {})


@pytest.mark.parametrize("order", [1, 2])
def test_allocations_add_up_to_the_rates_of_the_wells(order):
    rates = {"I1": 3, "I2": 1, "I3": 2, "P1": -4, "P2": -2}
    places = [[0.1, 0.1], [0.9, 0.2], [0.4, 0.9], [0.5, 0.5], [0.9, 0.8]]
    wells = {name: {"at": at, "rate": rates[name], "radius": 1e-4} for name, at in zip(rates, places, strict=True)}
    medium = {"permeability": "exp(3*sin(7*x)*cos(5*y))", "porosity": 0.2}
    summary = parmfmfe.solve(
        {"order": order, "mesh": {"cells": [11, 11]}, "medium": medium, "well": wells} | FLIGHT
    ).summary
    allocation = np.array([list(row.values()) for row in summary["transport"]["allocation"].values()])
    np.testing.assert_allclose([*allocation.sum(axis=1), *-allocation.sum(axis=0)], list(rates.values()), rtol=1e-5)
    for key in ("swept_volume", "drained_volume"):
        assert sum(summary["transport"][key].values()) == pytest.approx(0.2)


def test_water_that_crosses_a_bore_keeps_its_injector_and_its_age():
    """A gives 3 to the producer P, and B 1. P keeps half, and passes half on through the last cell to Q."""
    shares = list(zip("ABP", np.eye(3), strict=True))
    arrivals = np.array([[0, 0, 3, 0], [0, 0, 1, 0], [0, 0, 0, 2.0]])
    flight = Flight(np.array([1, 5, 0.5]), shares, 1, True, np.arange(3), arrivals, np.array([0, 0, 3 * 1 + 1 * 5, 1]))
    partition = mix_bores(Communicator(), flight, np.ones(4, bool), np.array([3, 5, 1.0]))
    np.testing.assert_allclose(partition.exchange[:2, 2:], [[1.5, 1.5], [0.5, 0.5]])
    np.testing.assert_allclose(partition.volumes, [3.75, 5.25, 0, 0], atol=1e-14)
    np.testing.assert_allclose(partition.times, [1, 5, 2.5])
    assert partition.dominant.tolist() == [0, 1, 0]


def test_connections_share_a_rate_as_their_layers_conduct(any_comm, common_path):
    case = {
        "mesh": {"cells": [5, 5, 2]},
        "medium": {"permeability": "where(z < 0.5, 3, 1)"},
        "boundary": {"xmin": {"pressure": 0}},
        "well": {"W": {"at": [0.7, 0.5], "rate": 8, "radius": 1e-3}},
    }
    upper, lower = solve_into(common_path, case, any_comm)["connections"]["W"]
    assert (upper["cell"], lower["cell"]) == ([4, 3, 2], [4, 3, 1])
    assert [upper["rate"], lower["rate"], *lower["position"]] == pytest.approx([2, 6, 0.7, 0.5, 0.25])


def test_reek_against_an_independent_upwind_solve():
    reference = json.loads(shared_path("data/decks/reek/reference.json").read_text())["REEK.DATA"]
    case = {"model": shared_path("data/decks/reek/REEK.DATA"), "scheme": "two-point"}
    transport = parmfmfe.solve(case).summary["transport"]
    assert transport["lorenz"] == pytest.approx(reference["lorenz_coefficient"], abs=1e-3)
    for injector, row in reference["allocation_injector_to_producer"].items():
        found = {name: 86400 * rate for name, rate in transport["allocation"][injector].items()}
        assert found == pytest.approx(row, abs=1e-3 * reference["total_injection"])
