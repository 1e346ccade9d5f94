import itertools

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from parmfmfe.case.load import load_case
from parmfmfe.element.geometry import reference_coordinates
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.wells.paths import cut_wells, find_contacts
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case
from tests.support.shared import shared_path

BORE = 0.1
REACH = 200
EVEN = np.linspace(-REACH, REACH, 21).tolist()
FINE_AT_THE_WELL = [-200, -140, -95, -65, -45, *range(-30, 31, 10), 45, 65, 95, 140, 200]
ROTATED = [[7.75, 3.897], [3.897, 3.25]]  # 10:1 at 30 degrees
SIDES = "max(abs(x), abs(y)) > 199"
ALONE = Communicator()


def make_problem(case, comm=ALONE):
    case, progress = load_case(case), Progress()
    return build_problem(build_grid(comm, case, progress), case, progress)


def solve(case, comm=ALONE):
    return run_case(make_problem(case, comm), Progress()).summary


def thiem(centre, tensor=((1, 0), (0, 1)), axes="xy"):
    """Return the pressure around a line that injects 1 per length, as a formula, and its value in the bore."""
    mobility = np.sqrt(np.linalg.det(tensor))
    metric = np.linalg.inv(tensor) * mobility
    u, v = (f"({axis} - ({at}))" for axis, at in zip(axes, centre, strict=True))
    square = f"{metric[0, 0]} * {u}^2 + ({2 * metric[0, 1]}) * {u} * {v} + {metric[1, 1]} * {v}^2"
    bore = BORE * np.sqrt(np.linalg.eigvalsh(metric)).mean()
    return f"-log(({square}) / {REACH**2}) / {4 * np.pi * mobility}", np.log(REACH / bore) / (2 * np.pi * mobility)


def aquifer(mesh, permeability, pressure, where="x < 1e9", order=2, **well):
    return {
        "order": order,
        "mesh": mesh,
        "medium": {"permeability": permeability},
        "boundary": {"far": {"where": where, "pressure": pressure}},
        "well": {"w": {"radius": BORE, **well}},
    }


def well_pressure(case):
    return solve(case)["wells"]["w"]["pressure"]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("tensor", [[[1, 0], [0, 1]], [[1, 0], [0, 10]], ROTATED], ids=["even", "tenfold", "rotated"])
@pytest.mark.parametrize("at", [[10, 5], [0, 5], [10, 0], [0, 0]], ids=["centre", "x face", "y face", "vertex"])
def test_thiem_on_stretched_cells(order, tensor, at):
    far, expected = thiem(at, tensor)
    case = aquifer({"axes": [EVEN, np.linspace(-REACH, REACH, 41).tolist()]}, tensor, far, order=order, at=at, rate=1)
    assert well_pressure(case) == pytest.approx(expected, rel=1e-3 if order == 1 else 4e-3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("at", "share"), [([0, 10], 1 / 2), ([0, 0], 1 / 2), ([0, 0], 1 / 4)])
def test_a_well_on_a_closed_boundary_is_a_share_of_a_whole_one(order, at, share):
    far, expected = thiem(at, [[10, 0], [0, 1]])
    axes, where = ([EVEN[10:], EVEN], "x > 0") if share == 1 / 2 else ([EVEN[10:]] * 2, "x > 0 and y > 0")
    case = aquifer({"axes": axes}, [10, 1], far, where, order, at=at, rate=share)
    assert well_pressure(case) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("on_vertex", [False, True])
def test_thiem_on_split_triangles(on_vertex):
    points = np.stack(np.meshgrid(EVEN, EVEN), axis=-1).reshape(-1, 2)
    points += (abs(points) < REACH) * np.random.default_rng(0).uniform(-6, 6, points.shape)
    at = points[220].tolist() if on_vertex else [3, 8]
    far, expected = thiem(at, ROTATED)
    mesh = {"file": meshio.Mesh(points, [("triangle", Delaunay(points).simplices)])}
    assert well_pressure(aquifer(mesh, ROTATED, far, at=at, rate=1)) == pytest.approx(expected, rel=4e-3)


def test_thiem_along_the_edges_of_split_tetrahedra():
    axis = [-200, -120, -70, -40, -20, 0, 20, 40, 70, 120, 200]
    points = np.array(list(itertools.product(axis, axis, [0, 20, 40])), float)
    cubes = np.arange(len(points)).reshape(11, 11, 3)[:-1, :-1, :-1].reshape(-1, 1)
    cells = np.vstack([cubes + np.cumsum([0, *strides]) for strides in itertools.permutations([33, 3, 1])])
    far, expected = thiem([0, 0])
    case = aquifer({"file": meshio.Mesh(points, [("tetra", cells)])}, 1, far, SIDES, at=[0, 0], rate=40)
    assert well_pressure(case) == pytest.approx(expected, rel=1e-2)


def test_a_well_between_two_rocks():
    far, expected = thiem([0, 10])
    case = aquifer({"axes": [EVEN, EVEN]}, "where(x < 0, 1, 999)", far, at=[0, 10], rate=500)
    assert well_pressure(case) == pytest.approx(expected, rel=1e-3)


def test_skin_thickness_viscosity_and_map_coordinates():
    at = [6e5 + 10, 6e6]
    far, expected = thiem(at)
    mesh = {"axes": [(np.array(EVEN) + shift).tolist() for shift in (6e5, 6e6)], "thickness": 7}
    case = aquifer(mesh, 2e-13, f"3e7 - 1e5 * ({far})", at=at, skin=3, rate=-1e5 * 7 * 2e-13 / 5e-3)
    drawdown = 3e7 - well_pressure(case | {"fluid": {"viscosity": 5e-3}})
    assert drawdown == pytest.approx(1e5 * (expected + 3 / (2 * np.pi)), rel=1e-3)


def test_groundwater_form():
    far, expected = thiem([0, 0])
    case = aquifer({"axes": [EVEN, EVEN], "thickness": 10}, None, None, at=[0, 0], rate=-1e-3)
    case |= {"medium": {"conductivity": 1e-4}, "boundary": {"far": {"where": "x < 1e9", "head": f"-({far})"}}}
    assert solve(case)["wells"]["w"]["head"] == pytest.approx(-expected, rel=1e-3)


@pytest.mark.parametrize(
    ("position", "datum"),
    [({"at": [5, 0]}, 10), ({"path": [[5, 0, 0], [5, 0, 5], [5, 0, 10]]}, 0), ({"path": [[5, 0, 99], [5, 0, -9]]}, 99)],
)
def test_layers_under_gravity(position, datum):
    far, expected = thiem([5, 0])
    mesh = {"axes": [FINE_AT_THE_WELL, FINE_AT_THE_WELL, [0, 2, 2.00001, 10]]}
    case = aquifer(mesh, "where(z < 2, 50, 1)", f"{far} - 3 * z", SIDES, rate=50 * 2 + 8, **position)
    case["fluid"] = {"density": 1, "gravity": [0, 0, -3]}
    assert well_pressure(case) + 3 * datum == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("centre", [[10, 10], [0, 0]])
def test_horizontal_well(centre):
    far, expected = thiem(centre, [[10, 0], [0, 1]], "xz")
    path = [[centre[0], y, centre[1]] for y in (0, 30)]
    case = aquifer({"axes": [EVEN, [0, 10, 30], EVEN]}, [10, 4, 1], far, "y > 0 and y < 30", path=path, rate=30)
    assert well_pressure(case) == pytest.approx(expected, rel=2e-3)


def slanted_bore_pressure(top, bottom, vertical):
    """Solve for a unit rate from a line at one pressure, between closed planes at its ends, by images."""
    stretch = np.array([1, 1, vertical**-0.5])
    sine = np.linalg.norm((top - bottom)[:2]) / np.linalg.norm(top - bottom)
    bore = BORE * (1 + (1 - sine**2 + vertical * sine**2) ** -0.5) / 2
    ends = (bottom + (top - bottom) * (1 - np.cos(np.linspace(0, np.pi, 25)))[:, None] / 2) * stretch
    height, lengths = ends[-1, 2], np.linalg.norm(np.diff(ends, axis=0), axis=1)
    points = np.vstack([(ends[1:] + ends[:-1]) / 2, ends.mean(axis=0) + np.array([0, 20 * height, 0])])
    shifts = 2 * height * np.arange(-500, 501)[:, None, None] * [0, 0, 1]
    images = np.vstack([ends + shifts, ends * [1, 1, -1] + shifts])
    distances = np.sqrt(((points[:, None, None] - images) ** 2).sum(axis=-1) + bore**2)
    sums = distances[..., 1:] + distances[..., :-1]
    influence = np.log((sums + lengths) / (sums - lengths)).sum(axis=1) / (4 * np.pi * lengths)
    influence = influence[:-1] - influence[-1] + np.log(REACH / (20 * height)) / (2 * np.pi * height)
    return stretch[2] / np.linalg.solve(influence, np.ones(len(lengths))).sum()


@pytest.mark.parametrize("vertical", [1, 0.1])
@pytest.mark.parametrize(
    "ends", [[[-20, 5], [20, 5]], [[-15, 5], [25, 5]], [[-18, -13], [22, 17]], [[-20, 0], [20, 0]]]
)
def test_slanted_well(ends, vertical):
    path = np.column_stack([ends, [40, 0]])
    far, _ = thiem(path.mean(axis=0)[:2])
    mesh = {"axes": [FINE_AT_THE_WELL, FINE_AT_THE_WELL, [0, 10, 20, 30, 40]]}
    case = aquifer(mesh, [1, 1, vertical], far, SIDES, path=path.tolist(), rate=40)
    assert well_pressure(case) == pytest.approx(40 * slanted_bore_pressure(*path, vertical), rel=1e-2)


def warped_field(**wells):
    bump = "0.5 * sin(pi * x / 6) * sin(pi * y / 6) * sin(pi * z / 3)"
    return {
        "mesh": {"cells": [6, 6, 3], "size": [6, 6, 3], "map": [f"x + {bump}", f"y - {bump}", f"z + {bump}"]},
        "medium": {"permeability": ["exp(sin(x + y))", 2, 0.3]},
        "fluid": {"density": 1, "gravity": [0, 0, -1]},
        "well": {name: {"radius": 0.001, **well} for name, well in wells.items()},
    }


CROOKED = [[0.3, 0.2, 3], [2, 3, 1], [5.5, 5.1, 0.4]]


def test_pieces_cover_a_path_and_stay_in_their_cells():
    paths = np.random.default_rng(0).uniform(0, [6, 6, 3], (20, 3, 3))
    problem = make_problem(
        warped_field(**{f"w{i}": {"path": path.tolist(), "rate": 0} for i, path in enumerate(paths)})
    )
    pieces = cut_wells(problem.mesh, problem.wells.wells, 1)
    contacts = find_contacts(problem.mesh, problem.topology, pieces)
    assert set(contacts.piece) == set(range(len(pieces.well)))
    lengths = np.linalg.norm(np.diff(paths, axis=1), axis=2).sum(axis=1)
    np.testing.assert_allclose(np.bincount(pieces.well, pieces.length), lengths)
    for share in (-0.49, 0.49):
        points = pieces.middle + share * pieces.length[:, None] * pieces.direction
        reference = reference_coordinates(problem.mesh.cells.corners[contacts.cell], points[contacts.piece])
        assert np.abs(reference - 0.5).max() < 0.503


def test_a_well_on_a_pressure_gives_back_its_rate(any_comm):
    other = {"at": [5, 1], "pressure": 10}
    pressure = solve(warped_field(w={"path": CROOKED, "rate": 3}, other=other), any_comm)["wells"]["w"]["pressure"]
    wells = solve(warped_field(w={"path": CROOKED, "pressure": pressure}, other=other), any_comm)["wells"]
    assert [wells["w"]["rate"], wells["other"]["rate"]] == pytest.approx([3, -3], rel=1e-7)


def test_a_closed_five_spot_is_symmetric(any_comm):
    corners = {f"p{x}{y}": {"at": [x, y], "radius": 0.001, "rate": -0.25} for x in (0, 1) for y in (0, 1)}
    wells = corners | {"in": {"at": [0.5, 0.5], "radius": 0.001, "rate": 1}}
    summary = solve({"mesh": {"cells": [8, 8]}, "medium": {"permeability": 1}, "well": wells}, any_comm)
    # Muskat's drop, which holds from the injector to each producer, is q / pi (ln(distance / radius) - 0.619).
    half_drop = (np.log(np.sqrt(0.5) / 0.001) - 0.619) / (2 * np.pi)
    pressures = [summary["wells"][name]["pressure"] for name in wells]
    assert pressures[-1] == pytest.approx(half_drop, rel=2e-3)
    assert pressures[:4] == pytest.approx([-pressures[-1]] * 4, rel=1e-7)
    assert summary["mass_balance"] < 1e-8


@pytest.mark.mpi
@pytest.mark.parametrize("cells", [[6, 6, 3], [2, 1, 1]])
def test_the_partition_does_not_matter(comm, cells):
    case = warped_field(
        crooked={"path": CROOKED, "rate": 3},
        vertex={"at": [3, 3], "rate": -1},
        wall={"at": [3, 0], "pressure": 1},
        edge={"path": [[0, 6, 3], [6, 6, 3]], "pressure": 2},
    )
    case["mesh"]["cells"] = cells
    together, alone = solve(case, comm)["wells"], solve(case)["wells"]
    for name in alone:
        assert together[name] == pytest.approx(alone[name], rel=1e-7)


@pytest.mark.parametrize("deck", ["pinchout/FIVE_PINCH.DATA", "spe9/SPE9_CP.DATA"])
def test_a_well_meets_every_layer_of_a_corner_point_grid(deck):
    case = {"mesh": {"file": str(shared_path(f"data/grdecl/{deck}"))}, "medium": {"permeability": 1}}
    corners = make_problem(case).mesh.cells.corners
    at = corners[0].mean(axis=0)[:2]
    problem = make_problem(case | {"well": {"w": {"at": at.tolist(), "radius": 1e-3, "rate": 0}}})
    column = np.flatnonzero(np.isclose(corners.mean(axis=1)[:, :2], at).all(axis=1))
    assert sorted(problem.wells.connections.cell) == column.tolist()
    assert problem.wells.connections.datum[0, 2] == pytest.approx(corners[column, :, 2].reshape(-1, 4).mean(1).max())


@pytest.mark.parametrize(
    ("dimension", "well", "message"),
    [
        (2, {"at": [4.1, 1]}, r"at \(4.1, 1\) lies outside the mesh.* span \(1, 0\) to \(4, 4\)"),
        (2, {"at": [0.5, 1]}, "have no permeability"),
        (3, {"at": [1, -1]}, "outside the mesh"),
        (3, {"path": [[2, 2, 4], [2, 2, 1e12]]}, r"from \(2, 2, 4\) to \(2, 2, 1e\+12\) lies outside"),
        (2, {"at": [3.5, 3.5], "radius": 0.88}, r"too large for its cell at \(3.5, 3.5\).* over 2 times as wide"),
        (3, {"at": [3.5, 3.5], "skin": -4}, "too large for its cell"),
        (2, {"path": [[1, 1], [2, 2]]}, "needs a 3D mesh"),
        (3, {"path": [[1, 1], [2, 2]]}, "has 2 coordinates"),
        (3, {"at": [1, 1, 1]}, "`at` has 3 coordinates"),
    ],
)
def test_refusals(any_comm, dimension, well, message):
    case = {
        "mesh": {"cells": [4] * dimension, "size": [4] * dimension},
        "medium": {"permeability": "where(x < 1, 0, 1)"},
        "well": {"P1": {"radius": 0.01, "pressure": 0, **well}},
    }
    with pytest.raises(ParmfmfeError, match=f"well.P1.*{message}"):
        make_problem(case, any_comm)
