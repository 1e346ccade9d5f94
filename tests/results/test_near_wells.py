"""Probes, particles and short screens beside wells, against radial flow."""

import numpy as np
import pytest

from tests.support.cases import summary
from tests.support.shared import shared_path
from tests.support.transient import run

SIDES = ("xmin", "xmax", "ymin", "ymax")
PLACES = np.array([[15, 0], [-15, 0], [-5, 0], [0.6, 0.8], [9, 12], [20, 25]])


def thiem(at, ky=1.0, rate=1.0):
    return f"-{rate}*log(hypot(x - {at[0]}, (y - {at[1]}) / {ky**0.5}) / 200) / (2*pi*{ky**0.5})"


def plane(at, pressure, sides=SIDES, **well):
    return {
        "mesh": {"cells": [20, 20], "size": [400, 400]},
        "medium": {"permeability": 1, "porosity": 0.2},
        "boundary": {side: {"pressure": pressure} for side in sides},
        "well": {"w": {"at": at, "radius": 0.1, "rate": 1} | well},
    }


def probes(comm, case, points):
    case["output"] = {"probes": {str(n): point for n, point in enumerate(points.tolist())}}
    found = run(case, comm=comm).summary["probes"].values()
    return np.array([each["pressure"] for each in found]), np.array([each["velocity"] for each in found])


@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.1), (2, 0.02), (3, 0.01)])
@pytest.mark.parametrize(("at", "ky"), [([203, 204], 1), ([200, 200], 1), ([203, 204], 2)])
def test_probes_read_thiems_flow(any_comm, at, ky, order, tolerance):
    case = plane(at, thiem(at, ky)) | {"order": order, "medium": {"permeability": [1, ky]}}
    pressures, velocities = probes(any_comm, case, at + PLACES)
    squares = PLACES**2 @ [1, 1 / ky]
    np.testing.assert_allclose(pressures, -np.log(squares / 200**2) / (4 * np.pi * ky**0.5), tolerance)
    exact = PLACES / squares[:, None] / (2 * np.pi * ky**0.5)
    assert (
        order == 1
        or (np.linalg.norm(velocities - exact, axis=1) < 12 * tolerance * np.linalg.norm(exact, axis=1)).all()
    )


@pytest.mark.parametrize(("at", "sides", "rate"), [([0, 204], SIDES[1:], 0.5), ([0, 0], SIDES[1::2], 0.25)])
def test_probes_beside_a_well_on_the_boundary(at, sides, rate):
    pressures, _ = probes(None, plane(at, thiem(at), sides, rate=rate), at + np.abs(PLACES))
    np.testing.assert_allclose(pressures, -np.log(np.hypot(*PLACES.T) / 200) / (2 * np.pi), 0.02)


def test_probes_in_layers(any_comm):
    case = plane([203, 204], thiem([203, 204]), rate=3 * 1 + 3 * 10)
    case |= {"mesh": {"cells": [20, 20, 2], "size": [400, 400, 6]}, "medium": {"permeability": "where(z < 3, 1, 10)"}}
    pressures, _ = probes(any_comm, case, np.c_[np.add(PLACES, [203, 204]), np.linspace(0, 6, 6)])
    np.testing.assert_allclose(pressures, -np.log(np.hypot(*PLACES.T) / 200) / (2 * np.pi), 0.02)


def assert_all_round(particles, centre, radius):
    ends = np.array([each["end"][:2] for each in particles]) - centre
    bearings = np.sort(np.degrees(np.arctan2(*ends.T)))
    assert np.diff(bearings, append=bearings[0] + 360).max() < 2.2 * 360 / len(ends)
    np.testing.assert_allclose(np.hypot(*ends.T), radius, 0.1)


@pytest.mark.parametrize("name", ["slanted", "tets"])
def test_a_backward_ring_ends_all_round_a_well_in_3d(any_comm, name):
    found = run(shared_path(f"cases/capture-ring/{name}.toml"), comm=any_comm).summary
    assert_all_round(found["transport"]["particles"], [213, 187], 100)


@pytest.mark.parametrize("at", [[200.3, 211], [210, 210], [218, 183]])
def test_a_forward_ring_ends_all_round_a_well_anywhere_in_its_cell(any_comm, at):
    ring = at + np.exp(2j * np.pi * (np.arange(24) + 0.3) / 24).view(float).reshape(-1, 2)
    case = plane(at, thiem(at)) | {"transport": {"particles": ring.tolist(), "max_time": 0.2 * np.pi * 150**2}}
    assert_all_round(run(case, comm=any_comm).summary["transport"]["particles"], at, 150)


@pytest.mark.parametrize(("bottom", "is_short"), [(16, True), (0, False)])
def test_a_short_screen_gets_a_warning_with_its_error(bottom, is_short):
    case = plane([210, 210], thiem([210, 210], rate=1 / 20)) | {"mesh": {"cells": [21, 21, 5], "size": [420, 420, 20]}}
    case["well"]["w"] = {"path": [[210, 210, 20], [210, 210, bottom]], "radius": 0.1, "rate": 1}
    found = summary(**case)
    assert len(found["warnings"]) == is_short
    if is_short:  # Hantush's series for a uniform inflow gives 0.175.
        stated = float(found["warnings"][0].partition("about ")[2].partition("%")[0]) / 100
        assert stated == pytest.approx(found["wells"]["w"]["pressure"] / 0.175 - 1, rel=0.25)
