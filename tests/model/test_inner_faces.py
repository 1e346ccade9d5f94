"""Walls, barriers, multipliers and conditions on the faces between cells."""

import numpy as np
import pytest

from parmfmfe.case.load import load_case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.progress import Progress
from parmfmfe.studies.convert import convert_mesh
from tests.support.cases import LEFT_TO_RIGHT, as_meshio, problem_of, rough_grid
from tests.support.decks import corner_depths, corner_point, keyword
from tests.support.faulted import block, together, two_blocks
from tests.support.transient import run
from tests.support.transport import solve

MIDDLE = "abs(x - 2) < 1e-9"


def strip(kind, order=2, refine=0, **tables):
    """A strip 4 by 1, whose cells on the two sides of x = 2 are 1 long and have permeabilities of 1 and 4."""
    points, cells = together(block([2, 2], 0, [2, 1]), block([2, 2 if kind == "shared" else 3], [2, 0], [4, 1]))
    return {
        "order": order,
        "mesh": {"file": as_meshio(points, cells), "faults": "open", "refine": refine, "thickness": 3},
        "fluid": {"viscosity": 2},
        "medium": {"permeability": 1},
        "region": {"right": {"where": "x > 2", "permeability": 4}},
        "boundary": LEFT_TO_RIGHT,
        **tables,
    }


def flow(comm, table):
    return solve(comm, table).summary["boundary_flux"]["xmax"]


def square_with_river():
    mesh = as_meshio(*rough_grid([2, 2], roughness=0))
    mesh.cells.append(type(mesh.cells[0])("line", np.array([[1, 4], [4, 7]])))
    mesh.cell_sets["river"] = [np.empty(0, int), np.arange(2)]
    return mesh


both_kinds = pytest.mark.parametrize("kind", ["shared", "overlapping"])


@both_kinds
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("place", [{"where": MIDDLE}, {"line": [[2.1, -1], [1.9, 2]]}])
def test_a_barrier_is_a_resistance_in_series(any_comm, kind, order, place):
    table = strip(kind, order, interface={"wall": {"conductance": 0.1, **place}})
    assert flow(any_comm, table) == pytest.approx(3 / (2 * 2.5 + 10), rel=1e-9)


@both_kinds
@pytest.mark.parametrize(("order", "refine"), [(1, 0), (2, 0), (3, 0), (2, 2)])
@pytest.mark.parametrize("multiplier", [0.01, 50])
def test_a_multiplier_scales_the_unrefined_cells_transmissibility(any_comm, kind, order, refine, multiplier):
    table = strip(kind, order, refine, interface={"fault": {"where": MIDDLE, "multiplier": multiplier}})
    between_centres = 0.5 + 0.5 / 4
    assert flow(any_comm, table) == pytest.approx(3 / 2 / (2.5 + (1 / multiplier - 1) * between_centres), rel=1e-9)


@both_kinds
def test_a_sealed_interface_parts_the_domain(any_comm, kind):
    outcome = solve(any_comm, strip(kind, interface={"wall": {"where": MIDDLE, "sealed": True}}))
    assert outcome.solution.problem.parts.count == 2
    assert outcome.summary["boundary_flux"]["xmax"] == 0


def test_a_sheet_pile_through_half_of_a_layer_lets_half_through(comm):
    table = {
        "order": 4,
        "mesh": {"cells": [16, 4], "size": [8, 1], "origin": [-4, 0]},
        "medium": {"conductivity": 1},
        "interface": {"pile": {"line": [[0, 0.5], [0, 1]], "sealed": True}},
        "boundary": {
            "up": {"where": "y > 0.99 and x < 0", "head": 1},
            "down": {"where": "y > 0.99 and x > 0", "head": 0},
        },
    }
    assert solve(comm, table).summary["boundary_flux"]["down"] == pytest.approx(0.5, rel=0.015)


@both_kinds
def test_a_condition_on_an_inner_line_holds_on_both_sides(any_comm, kind):
    boundaries = {"river": {"line": [[2, 0], [2, 1]], "pressure": 1}, "xmin": {"pressure": 0}, "xmax": {"pressure": 0}}
    fluxes = solve(any_comm, strip(kind, boundary=boundaries)).summary["boundary_flux"]
    assert [fluxes[name] for name in ("xmin", "xmax", "river")] == pytest.approx([0.75, 3, -3.75], rel=1e-9)


@pytest.mark.parametrize(
    ("table", "expected"),
    [({"boundary": {"river": {"pressure": 1}}}, 2), ({"interface": {"river": {"conductance": 1}}}, 0.5)],
)
def test_a_group_of_the_mesh_may_lie_inside_it(any_comm, table, expected):
    table = {"mesh": {"file": square_with_river(), "refine": 1}, "medium": {"permeability": 1}, **table}
    table["boundary"] = LEFT_TO_RIGHT | table.get("boundary", {})
    assert flow(any_comm, table) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("interface", "message"),
    [
        ({"sealed": True}, 'no group of faces "wall"'),
        ({"sealed": True, "where": "x > 9"}, "holds no face between two cells"),
        ({"sealed": True, "line": [[9, 0], [9, 1]]}, "crosses no cells"),
        ({"where": MIDDLE}, "does nothing"),
        ({"where": MIDDLE, "multiplier": -1}, "0 or more"),
        ({"where": MIDDLE, "conductance": "y - 0.5"}, "negative"),
        ({"where": MIDDLE, "conductance": 1, "multiplier": 1}, "multiplier"),
    ],
)
def test_a_wrong_interface_is_explained(any_comm, interface, message):
    with pytest.raises(ParmfmfeError, match=message):
        problem_of(strip("shared", interface={"wall": interface}), any_comm)


def test_dead_cells_take_their_overlaps_with_them(any_comm):
    table = strip("overlapping", region={"dead": {"where": "x > 2 and y > 0.4", "permeability": 0}})
    outcome = solve(any_comm, table)
    assert any_comm.sum(outcome.solution.problem.traces.owned) == 2
    assert 3 / 2 / (2 * 3 + 2 * 3) < outcome.summary["boundary_flux"]["xmax"] < 3 / 2 / (2 + 2 * 3)


@pytest.mark.parametrize(("dead", "side"), [("x < 0.5", "xmax"), ("x > 0.5", "xmin")])
def test_an_inner_condition_outlasts_the_cells_on_either_side(any_comm, dead, side):
    table = {
        "mesh": {"file": square_with_river()},
        "medium": {"permeability": 1},
        "region": {"dead": {"where": dead, "permeability": 0}},
        "boundary": {"river": {"pressure": 1}, side: {"pressure": 0}},
    }
    assert solve(any_comm, table).summary["boundary_flux"][side] == pytest.approx(2)


@pytest.fixture
def faulted_grid(any_comm, common_path):
    """Dipping layers on leaning pillars, with a fault whose throw varies."""
    x, y = 100.0 * np.arange(5), 80.0 * np.arange(3)[:, None]
    depths = corner_depths(2000 + 5 * np.arange(4.0)[:, None, None] + 0.05 * x + 0.02 * y)
    depths[:, :, 4:] += np.array([0, 4, 4, 9])[:, None]
    text = corner_point(x, y, depths) + keyword("PERMX", np.arange(1.0, 25)) + keyword("PORO", np.full(24, 0.2))
    if any_comm.rank == 0:
        (common_path / "faulted.grdecl").write_text(text + "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n")
    any_comm.barrier()
    return {"mesh": {"file": str(common_path / "faulted.grdecl")}, "fluid": {"viscosity": "1 cP"}}


def test_water_at_rest_on_a_faulted_grid_does_not_flow(any_comm, faulted_grid):
    fluid = {"viscosity": "1 cP", "density": 1000, "gravity": [0, 0, -9.81]}
    at_rest = {"pressure": "1e5 - 9810*z"}
    outcome = solve(any_comm, faulted_grid | {"fluid": fluid, "boundary": {"xmin": at_rest, "xmax": at_rest}})
    assert outcome.solution.problem.traces is not None
    assert not outcome.solution.flow.velocity.any()


def test_a_converted_mesh_keeps_its_faults(any_comm, faulted_grid, common_path):
    table = faulted_grid | {"boundary": LEFT_TO_RIGHT}
    refined = table | {"mesh": table["mesh"] | {"refine": 1}}
    sealed = table | {"mesh": refined["mesh"] | {"faults": "sealed"}}
    convert_mesh(any_comm, load_case(sealed), common_path / "mesh.h5", Progress())
    converted = {"file": str(common_path / "mesh.h5")}
    assert flow(any_comm, table | {"mesh": converted}) == pytest.approx(flow(any_comm, sealed), rel=1e-8, abs=0)
    opened = flow(any_comm, table | {"mesh": converted | {"faults": "open"}})
    assert opened == pytest.approx(flow(any_comm, refined), rel=1e-8, abs=0)
    assert opened > 0


def test_gravity_drives_a_flow_around_a_periodic_domain(any_comm):
    table = {
        "mesh": {"cells": [2, 3], "size": [5, 7], "periodic": ["y"]},
        "fluid": {"density": 2, "gravity": [0, -3]},
        "medium": {"permeability": 4},
        "output": {"probes": {"low": [1, 0.1], "high": [1, 6.9]}},
    }
    probes = solve(any_comm, table).summary["probes"]
    assert probes["low"]["velocity"] == pytest.approx([0, -24], abs=1e-7)
    assert probes["low"]["pressure"] == pytest.approx(probes["high"]["pressure"], abs=1e-8)


def test_a_well_on_a_fault_is_as_on_any_face(comm):
    def rate(**mesh):
        well = {"at": [0.5, 0.5], "radius": 1e-3, "pressure": 1}
        sides = {side: {"pressure": 0} for side in LEFT_TO_RIGHT}
        table = {"mesh": mesh, "medium": {"permeability": 1}, "well": {"a": well}, "boundary": sides}
        return solve(comm, table).summary["wells"]["a"]["rate"]

    mesh = as_meshio(*together(block([4, 7], 0, [0.5, 1]), block([5, 9], [0.5, 0], [1, 1])))
    assert rate(file=mesh, faults="open") == pytest.approx(rate(cells=[21, 21]), rel=0.01)


def test_a_transient_flow_crosses_a_fault_and_resumes(any_comm, common_path):
    table = two_blocks() | {"time": {"end": 3000, "steps": 6, "growth": 2, "initial": 0}}
    table["medium"]["storage"] = 0.1
    summary = run(table, folder=common_path, comm=any_comm).summary
    assert summary["boundary_flux"]["xmax"] == pytest.approx(5.71862, rel=1e-4)
    resumed = run(table, folder=common_path, resume=True, comm=any_comm).summary
    assert resumed["boundary_flux"] == pytest.approx(summary["boundary_flux"], rel=1e-8)
    with pytest.raises(ParmfmfeError, match="in the faults and interfaces"):
        interface = {"fault": {"where": "abs(x - 100) < 1", "multiplier": 0.5}}
        run(table | {"interface": interface}, folder=common_path, resume=True, comm=any_comm)
