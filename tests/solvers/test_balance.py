"""A solve that is said to converge balances, and its budget counts everything once."""

import numpy as np
import pytest

import parmfmfe
from tests.support.cases import LEFT_TO_RIGHT, as_meshio, rough_grid, summary


def pond(conductivity, where="x > 50 and 10 < y < 20"):
    return {
        "mesh": {"cells": [6, 4], "size": [60, 40]},
        "medium": {"conductivity": 1e-12},
        "region": {"pond": {"where": where, "conductivity": conductivity}},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
    }


@pytest.mark.parametrize("conductivity", [1e2, 1e4, 1e6])
def test_a_perfect_conductor_on_the_boundary_changes_nothing_more(conductivity):
    rate, found = summary(**pond(1e-4))["boundary_flux"]["xmax"], summary(**pond(conductivity))
    assert found["boundary_flux"]["xmax"] == pytest.approx(rate, rel=1e-6, abs=0)
    assert found["budget"] == {
        "xmin": {"in": pytest.approx(rate, rel=1e-6, abs=0), "out": 0},
        "xmax": {"in": 0, "out": pytest.approx(rate, rel=1e-6, abs=0)},
    }


def test_the_budget_is_gross_and_names_that_clash_get_their_kind():
    found = summary(
        mesh={"cells": [4, 4]},
        medium={"permeability": 1, "source": "where(x < 0.5, 2, -1)"},
        boundary={
            "xmin": {"flux": "where(y < 0.5, -4, 2)"},
            "xmax": {"pressure": 0},
            "source": {"where": "y > 0.99", "flux": 0.25},
        },
        well={"xmax": {"at": [0.6, 0.6], "radius": 1e-3, "rate": 3}},
    )["budget"]
    expected = {
        "xmin": (2, 1),
        "boundary.xmax": (0, 4.25),
        "boundary.source": (0, 0.25),
        "well.xmax": (3, 0),
        "source": (1, 0.5),
    }
    assert {name: (each["in"], each["out"]) for name, each in found.items()} == {
        name: pytest.approx(rates) for name, rates in expected.items()
    }


def test_storage_feeds_a_pump():
    found = summary(
        mesh={"cells": [3, 3]},
        medium={"permeability": 1, "storage": 1},
        well={"pump": {"at": [0.5, 0.5], "radius": 1e-3, "rate": -2}},
        time={"end": 10, "steps": 3, "initial": 0},
    )["budget"]
    assert found == {"pump": {"in": 0, "out": pytest.approx(2)}, "storage": {"in": pytest.approx(2), "out": 0}}


def test_nothing_flows_past_a_leak_that_is_shut():
    boundary = {"xmin": {"pressure": 1}, "xmax": {"pressure": 0, "conductance": 0}}
    found = summary(mesh={"cells": [5, 5]}, medium={"permeability": "exp(3*x*y)"}, boundary=boundary)
    assert found["mass_balance"] < 1e-8 and found["budget"]["xmin"]["in"] < 1e-20


def random_model(seed):
    """Draw layers that may pinch out, with wells, dead cells, and bodies of a contrast up to 1e18."""
    random = np.random.default_rng(seed)
    shape = [(7, 5), (4, 3, 3)][int(random.random() < 0.3)]
    points, cells = rough_grid(shape, seed, 0.2 * random.integers(2))
    if random.random() < 0.5:
        thickness = np.where(random.random((shape[-1], len(points) // (shape[-1] + 1))) < 0.3, 1e-6, 1.0)
        thickness[0] = 1
        points[:, :-1] = rough_grid(shape, 0, 0)[0][:, :-1]
        points[:, -1] = np.vstack([0 * thickness[:1], np.cumsum(thickness, axis=0) / thickness.sum(axis=0)]).ravel()
    values = np.exp(random.normal(size=len(cells)))
    values[random.random(len(cells)) < random.uniform(0, 0.3)] *= 10.0 ** random.uniform(-18, 18)
    values[random.random(len(cells)) < 0.1 * random.integers(2)] = 0
    wells = {
        f"w{n}": {
            "at": random.uniform(0.1, 0.9, 2).tolist(),
            "radius": 1e-4,
            str(random.choice(["rate", "pressure"])): random.normal(),
        }
        for n in range(random.integers(3))
    }
    return {
        "order": int(random.integers(1, 4)),
        "mesh": {"file": as_meshio(points, cells)},
        "medium": {"permeability": {"values": values * 10.0 ** random.uniform(-12, 0)}},
        "boundary": LEFT_TO_RIGHT,
        "well": wells,
        "solver": {"max_iterations": 300},
    }


def test_random_models_balance_or_are_refused_with_a_message():
    solved = 0
    for seed in range(60):
        try:
            result = parmfmfe.solve(random_model(seed))
        except parmfmfe.ParmfmfeError as error:
            assert len(str(error)) > 40
            continue
        solved += 1
        faces, found = result.face_fluxes(), result.summary
        first, second = faces.cells.T
        rates = [each["rate"] for each in found["wells"].values()]
        sides = np.array([found["boundary_flux"][name] for name in LEFT_TO_RIGHT])
        through = (np.abs(sides).sum() + np.abs(rates).sum()) / 2
        noise = 1e-14 * np.abs(faces.flux).max()  # Of this very sum.
        assert abs(faces.flux[second < 0].sum() - sum(rates)) <= 1e-5 * through + noise, seed
        if not rates:
            count = len(faces.cell_rows)
            net = np.bincount(first, faces.flux, count) - np.bincount(
                second[second >= 0], faces.flux[second >= 0], count
            )
            assert np.abs(net).max() <= 1e-5 * through + noise, seed
    assert solved >= 40
