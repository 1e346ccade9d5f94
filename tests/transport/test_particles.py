"""Particles, against exact paths and times."""

import json

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from parmfmfe.element.quadrature import lattice
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.outcome import write_outcome
from parmfmfe.parallel.communicator import Communicator
from tests.support.launch import run_parmfmfe
from tests.support.transport import along_x, particle_ends, radial, rough_mesh, solve


def track(comm, case, points, **settings):
    return particle_ends(solve(comm, case | {"transport": {"particles": np.array(points).tolist(), **settings}}))


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_oblique_uniform_flow_on_a_rough_mesh_is_exact(any_comm, dimension, direction):
    mesh, velocity = rough_mesh(4, dimension), np.array([1, 0.37, -0.21][:dimension])
    pressure = "-x - 0.37 * y" + " + 0.21 * z" * (dimension == 3)
    case = along_x([1]) | {"mesh": {"file": mesh}, "boundary": {}, "exact": {"pressure": pressure}}
    corners = mesh.points[mesh.cells[0].data]
    on_edges, on_faces = corners[:, :2].mean(axis=1), corners[:, :4].mean(axis=1)
    points = np.vstack([np.random.default_rng(0).uniform(size=(50, dimension)), mesh.points, on_edges, on_faces])
    ends, times, exits = track(any_comm, case, points, direction=direction)

    velocity *= 1 if direction == "forward" else -1
    to_sides = ((velocity > 0) - points) / velocity
    np.testing.assert_allclose(times, 0.2 * to_sides.min(axis=1), atol=1e-8)
    np.testing.assert_allclose(ends, points + to_sides.min(axis=1)[:, None] * velocity, atol=1e-7)
    assert exits[:50] == ["xyz"[a] + ("max" if velocity[a] > 0 else "min") for a in to_sides[:50].argmin(axis=1)]


@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 2), (3, 2)])
def test_particles_on_faces_edges_and_walls_slide_along_them(any_comm, dimension, order):
    points = lattice(np.linspace(0, 1, 7), dimension)
    ends, times, exits = track(any_comm, along_x([3] * dimension, order), points)
    assert set(exits) == {"xmax"}
    np.testing.assert_allclose(times, 0.2 * (1 - points[:, 0]), atol=1e-8)
    np.testing.assert_allclose(ends[:, 1:], points[:, 1:], atol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_radial_flow_converges_at_the_order(order):
    points = np.random.default_rng(0).uniform(1, 1.5, (100, 2))
    exact = 2 * points / points.max(axis=1, keepdims=True)
    exact_times = 0.2 * ((exact**2).sum(axis=1) - (points**2).sum(axis=1)) / 2
    errors = []
    for count in (3, 12):
        ends, times, _ = track(Communicator(), radial(order, count), points)
        errors.append([np.abs(ends - exact).mean(), np.abs(times - exact_times).mean()])
    assert (np.log2(np.divide(*errors)) / 2 > order - 0.1).all()


@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 3), (3, 2)])
def test_kernel_follows_the_reported_velocity(dimension, order):
    case = along_x([1] * dimension, order) | {"boundary": {}}
    case["exact"] = {"pressure": "-x - sin(2 * x * y) / 3" + " + exp(x * z * y) / 4" * (dimension == 3)}
    start = [0.1, 0.3, 0.6][:dimension]
    outcome = solve(Communicator(), case | {"transport": {"particles": [start], "max_time": 0.1}})

    def speed(_, point):
        return outcome.solution.velocity(np.array([0]), point[None, None])[0, 0] / 0.2

    ends, times, exits = particle_ends(outcome)
    assert (times[0], exits[0]) == (0.1, "max_time")
    np.testing.assert_allclose(ends[0], solve_ivp(speed, (0, 0.1), start, rtol=1e-10, atol=1e-12).y[:, -1], atol=1e-7)


def with_well(cells, at, rate):
    return along_x(cells) | {"well": {"W": {"at": at, "radius": 1e-3, "rate": rate}}}


@pytest.mark.parametrize("at", [[0.45, 0.55], [0.5, 0.5], [0.42, 0.5]], ids=["centre", "vertex", "face"])
@pytest.mark.parametrize("rate", [0.04, 0.4], ids=["weak", "strong"])
def test_a_well_takes_the_streamlines_that_carry_its_rate(any_comm, at, rate):
    case = with_well([10, 10], at, -rate)
    case["boundary"]["xmin"] = {"flux": -1}
    ends, _, exits = track(any_comm, case, [[0, y] for y in (np.arange(400) + 0.5) / 400])
    assert set(exits) == {"W", "xmax"}
    assert exits.count("W") == pytest.approx(400 * rate, abs=1)
    assert np.abs(ends[np.array(exits) == "W"] - at).max() < 1e-6


@pytest.mark.parametrize("cells", [[15, 15], [15, 15, 2]])
def test_time_to_a_well_is_that_of_radial_flow(any_comm, cells):
    case = with_well(cells, [0.5, 0.5], -1)
    far = {"pressure": "log(hypot(x - 0.5, y - 0.5)) / (2 * pi)"}
    case["boundary"] = dict.fromkeys(["xmin", "xmax", "ymin", "ymax"], far)
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    points = np.column_stack([0.5 + 0.45 * np.cos(angles), 0.5 + 0.45 * np.sin(angles), 0.3 + 0 * angles])
    ends, times, exits = track(any_comm, case, points[:, : len(cells)])
    assert set(exits) == {"W"}
    np.testing.assert_allclose(times, 0.2 * np.pi * 0.45**2, rtol=0.02)
    np.testing.assert_allclose(ends, np.tile([0.5, 0.5, 0.3][: len(cells)], (16, 1)), atol=1e-6)


def test_particles_at_a_well_leave_it_or_end_there(any_comm):
    case, points = with_well([5, 5], [0.5, 0.5], -0.1), [[0.5, 0.5], [0.501, 0.5005], [0.5, 0.499]]
    assert track(any_comm, case, points)[2] == ["W"] * 3
    assert track(any_comm, case, points, direction="backward")[2] == ["xmin"] * 3


def test_zero_porosity_is_crossed_in_no_time_and_holds_no_particle(any_comm):
    case = along_x([4, 2], porosity="where(abs(x - 0.375) < 0.125, 0, 0.2)")
    _, times, exits = track(any_comm, case, [[0, 0.3], [0.4, 0.3], [0.5, 0.3]])
    assert exits == ["xmax", "zero porosity", "xmax"]
    np.testing.assert_allclose(times, [0.15, 0, 0.1], atol=1e-9)


def test_particles_end_in_the_cell_that_takes_or_gives_all_their_water(any_comm):
    case = along_x([4, 1], source="where(x < 0.25, 4, where(x > 0.75, -4, 0))") | {"boundary": {}}
    for direction, reason, x in (("forward", "sink", 0.75), ("backward", "source", 0.25)):
        ends, times, exits = track(any_comm, case, [[0.5, 0.3]], direction=direction)
        assert exits == [reason]
        np.testing.assert_allclose([*ends[0], *times], [x, 0.3, 0.05], atol=1e-8)


@pytest.mark.parametrize(
    ("point", "message"), [([1.5, 0.5], r"particle 1 at \(1.5, 0.5\) is outside"), ([0.5] * 3, "has 3 coordinates")]
)
def test_a_wrong_point_of_release_is_refused(any_comm, point, message):
    with pytest.raises(ParmfmfeError, match=message):
        track(any_comm, along_x([2, 2]), [point])


def test_vtk_reads_the_paths(any_comm, common_path):
    reading = pytest.importorskip("vtkmodules.vtkIOHDF")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    starts = np.column_stack([np.linspace(0, 1, 2500), np.linspace(0.1, 0.9, 2500)])  # More than one buffer of points.
    write_outcome(common_path, solve(any_comm, along_x([40, 2]) | {"transport": {"particles": starts.tolist()}}))
    reader = reading.vtkHDFReader()
    reader.SetFileName(str(common_path / "paths.vtkhdf"))
    reader.Update()
    grid = reader.GetOutput()
    points, times = vtk_to_numpy(grid.GetPoints().GetData()), vtk_to_numpy(grid.GetPointData().GetArray("time"))
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    assert grid.GetCell(0).GetClassName() == "vtkPolyLine"
    np.testing.assert_allclose(points[offsets[:-1], :2], starts, atol=1e-12)
    np.testing.assert_allclose(points[offsets[1:] - 1, 0], 1)
    np.testing.assert_allclose(times, 0.2 * (points[:, 0] - np.repeat(starts[:, 0], np.diff(offsets))), atol=1e-8)
    with (common_path / "paths.vtkhdf").open("rb") as raw, h5py.File(raw) as file:
        assert file["parmfmfe"].attrs["format_version"] == 1
        assert json.loads(file["parmfmfe"].attrs["exits"]) == ["xmax"]


def test_one_and_five_ranks_agree_on_the_five_spot(tmp_path):
    results = []
    for ranks in (1, 5):
        folder = tmp_path / str(ranks)
        job = run_parmfmfe("five_spot", "--set", "mesh.cells=[24, 24]", "--json", "--output", folder, ranks=ranks)
        assert job.returncode == 0, job.stderr
        with h5py.File(folder / "solution.vtkhdf") as file:
            results.append((json.loads(job.stdout)["transport"], file["VTKHDF/CellData/time_of_flight"][:]))
    (one, one_times), (five, five_times) = results
    np.testing.assert_allclose(five_times, one_times, rtol=1e-6)
    assert five["mean_travel_time"] == pytest.approx(one["mean_travel_time"], rel=1e-8)
    for ours, theirs in zip(one["particles"], five["particles"], strict=True):
        assert ours["exit"] == theirs["exit"] == "producer"
        assert ours["time"] == pytest.approx(theirs["time"], rel=1e-6)
