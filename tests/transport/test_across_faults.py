"""Time of flight, particles and face fluxes where faces do not match."""

import numpy as np
import pytest

from parmfmfe.results.faces import face_fluxes
from tests.support.cases import LEFT_TO_RIGHT
from tests.support.decks import corner_depths, corner_point, keyword
from tests.support.faulted import halves, two_blocks
from tests.support.transport import cell_values, particle_ends, solve


def uniform_flow(dimension, order, **transport):
    return {
        "order": order,
        "mesh": {"file": halves(dimension, ratio=(2, 3)), "faults": "open"},
        "medium": {"permeability": 2, "porosity": 0.3},
        "boundary": LEFT_TO_RIGHT,
        "transport": transport,
    }


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_particles_go_straight_through_in_a_uniform_flow(any_comm, dimension, direction):
    starts = np.random.default_rng(0).uniform(0.01, 0.99, (12, dimension))
    starts[:, 0], end = (0.1, 1) if direction == "forward" else (0.9, 0)
    table = uniform_flow(dimension, 2, particles=starts.tolist(), direction=direction, time_of_flight=False)
    ends, times, exits = particle_ends(solve(any_comm, table))
    assert set(exits) == {"xmax" if end else "xmin"}
    np.testing.assert_allclose(ends[:, 1:], starts[:, 1:], atol=1e-6)
    np.testing.assert_allclose(times, 0.9 * 0.3 / 2, rtol=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_time_of_flight_grows_evenly_in_a_uniform_flow(any_comm, dimension):
    outcome = solve(any_comm, uniform_flow(dimension, 2, time_of_flight=True))
    assert outcome.summary["transport"]["mean_travel_time"] == pytest.approx(0.15, rel=1e-8)
    there_and_back = cell_values(outcome, "time_of_flight") + cell_values(outcome, "time_of_flight_backward")
    np.testing.assert_allclose(there_and_back, 0.15, rtol=0.02)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_mean_travel_time_is_pore_volume_over_flow(any_comm, order):
    summary = solve(any_comm, two_blocks(order) | {"transport": {"time_of_flight": True}}).summary
    expected = 0.2 * 200 * 12 / summary["boundary_flux"]["xmax"]
    assert summary["transport"]["mean_travel_time"] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_particles_share_themselves_out_as_the_flow_does(any_comm, order):
    """Each overlap's flow decides where they go, and none is held up where a face of the fault is a wall."""
    faces = face_fluxes(solve(any_comm, two_blocks(order)).solution)
    inflows, outflows = (np.abs(faces.flux[np.isclose(faces.centres[:, 0], x)]) for x in (0, 200))
    heights = np.interp((np.arange(400) + 0.5) / 400, np.cumsum([0, *inflows]) / inflows.sum(), 2.0 * np.arange(7))
    table = two_blocks(order) | {"transport": {"particles": [[0, y] for y in heights], "time_of_flight": False}}
    ends, _, exits = particle_ends(solve(any_comm, table))
    assert set(exits) == {"xmax"}
    leaving = np.histogram(ends[:, 1], 3.2 + 2.0 * np.arange(7))[0] / 400
    np.testing.assert_allclose(leaving, outflows / outflows.sum(), atol=0.01)


@pytest.mark.parametrize("dimension", [2, 3])
def test_face_fluxes_list_each_overlap(any_comm, dimension):
    faces = face_fluxes(solve(any_comm, uniform_flow(dimension, 2, time_of_flight=True)).solution)
    np.testing.assert_allclose(faces.flux, 2 * faces.normals[:, 0], atol=1e-8)
    closure = np.zeros((len(faces.cell_volumes) + 1, dimension))
    np.add.at(closure, faces.cells[:, 0], faces.normals)
    np.add.at(closure, faces.cells[:, 1], -faces.normals)
    np.testing.assert_allclose(closure[:-1], 0, atol=1e-9)


def random_faulted_grid(seed):
    """Return a grid in which most columns are thrown, with pinch-outs, inactive cells and rough rock."""
    random = np.random.default_rng(seed)
    x, y = 50.0 * np.arange(5), 40.0 * np.arange(4)[:, None]
    thickness = random.uniform(-0.5, 4, (4, 4, 5)).clip(0)
    thickness[1] += 1
    depths = corner_depths(1500 + np.cumsum([0 * thickness[0], *thickness], axis=0))
    depths += random.uniform(-1.5, 1.5, (6, 8)) * (random.random((3, 4)) < 0.6).repeat(2, 0).repeat(2, 1)
    active = (random.random((4, 3, 4)) < 0.9) | (np.arange(4) == 1)[:, None, None]
    rock = np.exp(2 * random.normal(size=48))
    arrays = {"ACTNUM": active.astype(int), "PERMX": rock, "PERMY": rock, "PERMZ": rock / 10, "PORO": np.full(48, 0.2)}
    return corner_point(x, y, depths) + "".join(keyword(*item) for item in arrays.items())


@pytest.mark.parametrize("seed", range(4))
def test_a_random_faulted_grid_balances_and_lets_particles_through(any_comm, common_path, seed):
    path = common_path / "grid.grdecl"
    if any_comm.rank == 0:
        path.write_text(random_faulted_grid(seed))
    any_comm.barrier()
    table = {
        "order": 1 + seed % 3,
        "mesh": {"file": str(path)},
        "fluid": {"viscosity": 1e-15},
        "boundary": LEFT_TO_RIGHT,
    }
    faces = face_fluxes(solve(any_comm, table).solution)
    balance = np.zeros(len(faces.cell_volumes) + 1)
    np.add.at(balance, faces.cells, np.outer(faces.flux, [1, -1]))
    inlets = (faces.centres[:, 0] < 1e-9) & (faces.flux < -0.01 * np.abs(faces.flux).max())
    assert np.abs(balance[:-1]).max() < 1e-8 * -faces.flux[inlets].sum()

    summary = solve(
        any_comm, table | {"transport": {"particles": faces.centres[inlets].tolist(), "time_of_flight": True}}
    ).summary
    assert {each["exit"] for each in summary["transport"]["particles"]} == {"xmax"}
    reached = summary["transport"]["mean_travel_time"] * summary["budget"]["xmax"]["out"]
    assert reached == pytest.approx(summary["transport"]["pore_volume"], rel=0.03)
