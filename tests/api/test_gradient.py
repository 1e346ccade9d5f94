"""Gradients against central differences, and a model that is solved again."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe.case.load import example_path
from tests.support.cases import LEFT_TO_RIGHT, TENSORS, as_meshio, rough_grid, rough_mesh
from tests.support.modflow import written
from tests.support.pictures import drawn, solve_into
from tests.support.solution_file import read_vtkhdf

STEP = 1e-4
TIGHT = {"tolerance": 1e-13}


def read(summary, path):
    for key in path.split("."):
        summary = summary[key]
    return summary


def assert_gradients_hold(case, rock, paths, word="permeability"):
    """Check each output along one random direction, and a weighted sum of them all."""
    random = np.random.default_rng(1)
    direction = random.normal(size=len(rock))
    with parmfmfe.Model(case | {"solver": TIGHT | case.get("solver", {})}) as model:
        plus, minus = (model.solve(**{word: (rock.T * np.exp(step * direction)).T}) for step in (STEP, -STEP))
        result = model.solve(**{word: rock})
        expected = {path: (read(plus.summary, path) - read(minus.summary, path)) / (2 * STEP) for path in paths}
        assert {path: result.gradient({path: 1}) @ direction for path in paths} == pytest.approx(expected, 1e-5, 0)
        weights = {path: random.uniform(1, 2) / slope for path, slope in expected.items()}
        total = sum(weights[path] * expected[path] for path in paths)
        assert result.gradient(weights) @ direction == pytest.approx(total, 1e-5)


def random_tensors(count, dimension):
    random = np.random.default_rng(0)
    stretch = np.exp(0.3 * random.normal(size=(count, dimension)))
    return stretch[:, :, None] * TENSORS[dimension] * stretch[:, None]


def random_rock(count):
    return np.exp(np.random.default_rng(0).normal(size=count))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("shape", [(6, 5), (4, 3, 3)])
def test_full_tensor_with_both_kinds_of_well(any_comm, shape, order):
    d = len(shape)
    place = {"at": [0.68, 0.41]} if d == 2 else {"path": [[0.6, 0.3, 0.9], [0.7, 0.5, 0.2]]}
    case = {
        "order": order,
        "mesh": {"file": rough_mesh(shape)},
        "fluid": {"viscosity": 2, "density": 1, "gravity": [0, 0, -1][-d:]},
        "medium": {"permeability": 1, "source": "x"},
        "boundary": {"xmin": {"pressure": "1 + y"}, "xmax": {"pressure": 0, "conductance": 3}, "ymin": {"flux": -0.3}},
        "well": {"I": {"at": [0.31, 0.62], "radius": 1e-3, "rate": 1}, "P": place | {"radius": 1e-3, "pressure": -1}},
        "output": {"probes": {"a": [0.36, 0.55, 0.4][:d], "b": [0.9, 0.9, 0.1][:d]}},
    }
    paths = ["probes.a.pressure", "probes.b.pressure", "wells.I.pressure", "wells.P.rate", "boundary_flux.xmax"]
    assert_gradients_hold(case, random_tensors(np.prod(shape), d), [*paths, "budget.xmin.in"])


@pytest.mark.parametrize("refine", [0, 1])
def test_closed_domain_with_wells_on_faces(any_comm, refine):
    wells = {"I": {"at": [0.25, 0.25], "radius": 1e-3, "rate": 1}, "P": {"at": [0.75, 0.6], "radius": 1e-3, "rate": -1}}
    case = {"mesh": {"cells": [4, 4], "refine": refine}, "medium": {"permeability": 1}, "well": wells}
    case["output"] = {"probes": {"a": [0.3, 0.33]}}
    assert_gradients_hold(case, random_tensors(16, 2), ["probes.a.pressure", "wells.I.pressure", "wells.P.pressure"])


def two_blocks(dimension):
    """Two unit blocks side by side, whose cells do not match."""
    (left, first), (right, second) = (rough_grid((3, n, 2)[:dimension], roughness=0) for n in (3, 4))
    points = np.vstack([left, right + np.eye(dimension)[0]])
    return {"file": as_meshio(points, np.vstack([first, second + len(left)])), "faults": "open"}, len(first) + len(
        second
    )


@pytest.mark.parametrize(("dimension", "order"), [(2, 1), (2, 2), (2, 3), (3, 2)])
def test_faults_barriers_and_multipliers(any_comm, dimension, order):
    mesh, count = two_blocks(dimension)
    interfaces = {
        "wall": {"where": "abs(x - 1/3) < 0.01", "conductance": 2},
        "tight": {"where": "abs(x - 1) < 0.01 and y < 0.5", "multiplier": 0.1},
        "open": {"where": "abs(x - 5/3) < 0.01", "multiplier": 3},
    }
    case = {"order": order, "mesh": mesh, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT}
    case |= {"interface": interfaces, "output": {"probes": {"a": [1.1, 0.4, 0.3][:dimension]}}}
    assert_gradients_hold(case, random_tensors(count, dimension), ["probes.a.pressure", "boundary_flux.xmax"])


@pytest.mark.parametrize(("order", "water_table"), [(1, True), (2, True), (3, True), (2, False)])
def test_water_table_with_a_river_a_drain_and_wells(any_comm, order, water_table):
    case = {
        "order": order,
        "mesh": {"cells": [5, 4, 2], "size": [500, 400, 20]},
        "medium": {"conductivity": 1, "water_table": water_table},
        "boundary": {"xmin": {"head": 16}},
        "recharge": {"rain": {"rate": 2e-8}},
        "river": {"main": {"where": "x > 400", "stage": 14, "bottom": 11, "conductance": 1e-6}},
        "drain": {"ditch": {"where": "y < 100 and x < 200", "elevation": 13, "conductance": 1e-7}},
        "well": {
            "w": {"at": [260, 240], "radius": 0.1, "rate": -2e-3},
            "v": {"at": [130, 330], "radius": 0.1, "head": 13},
        },
        "output": {"probes": {"a": [280, 170, 5]}},
    }
    paths = [
        "probes.a.head",
        "wells.w.head",
        "wells.v.rate",
        "boundary_flux.xmin",
        "budget.main.out",
        "budget.ditch.out",
    ]
    assert_gradients_hold(case, 1e-4 * random_rock(40) ** 0.5, paths, "conductivity")


@pytest.mark.parametrize("order", [1, 2])
def test_a_thin_film_down_a_slope_and_across_a_fault(any_comm, order):
    mesh, count = two_blocks(2)
    case = {"order": order, "mesh": mesh | {"map": ["100*x", "10*y - 15*x"]}, "recharge": {"rain": {"rate": 1e-7}}}
    case |= {"medium": {"conductivity": 1, "water_table": True}, "boundary": {"xmax": {"head": -26}}}
    case["output"] = {"probes": {"a": [45, -6]}}
    assert_gradients_hold(case, 1e-4 * random_rock(count) ** 0.3, ["probes.a.head"], "conductivity")


def test_a_faulted_deck(any_comm):
    case = {"model": str(example_path("example1").with_name("FAULTED.DATA")), "transport": {"time_of_flight": False}}
    assert_gradients_hold(case, 2e-13 * random_rock(15 * 12 * 5) ** 0.5, ["wells.I1.rate", "wells.P1.pressure"])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["confined", "unconfined"])
def test_a_modflow_model(any_comm, common_path, name, order):
    case = {"model": str(written(name, common_path, any_comm)), "output": {"probes": {"a": [330, 140, 15]}}}
    assert_gradients_hold(case | {"order": order}, 1e-4 * random_rock(90) ** 0.5, ["probes.a.head"], "conductivity")


def test_a_sensitivity_map_is_written_and_drawn(tmp_path):
    layers = np.array([1.0, 2, 5])
    case = {"mesh": {"cells": [4, 3]}, "medium": {"permeability": layers.repeat(4)}, "boundary": LEFT_TO_RIGHT}
    solve_into(tmp_path, case | {"output": {"sensitivity": ["boundary_flux.xmax"]}})
    cells = read_vtkhdf(tmp_path / "solution.vtkhdf").cell_data
    # Under a unit gradient, a cell's share of the flow's energy is its permeability times its area.
    np.testing.assert_allclose(cells["sensitivity_boundary_flux_xmax"], layers[cells["field_row"] // 4] / 12, 1e-7)
    assert "sensitivity_boundary_flux_xmax" in drawn(tmp_path)


def test_a_total_flow_is_homogeneous_in_the_rock_and_older_results_keep_their_gradient(any_comm):
    case, rock = {"mesh": {"cells": [8, 6]}, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT}, random_rock(48)
    rock[20] = 0
    with parmfmfe.Model(case) as model:
        older = model.solve(permeability=rock.reshape(6, 8))
        model.solve()
    alone = parmfmfe.solve(case | {"medium": {"permeability": rock}})
    for result in (older, alone):
        gradient = result.gradient({"boundary_flux.xmax": 1})
        assert gradient.sum() == pytest.approx(result.summary["boundary_flux"]["xmax"])  # Euler's theorem.
        assert gradient[20] == 0 and np.delete(gradient, 20).min() > 0


def test_the_preconditioner_is_kept_while_it_serves(any_comm, monkeypatch):
    from parmfmfe.solvers import flow

    built, make = [], flow.make_preconditioner
    monkeypatch.setattr(flow, "make_preconditioner", lambda *given: built.append(1) or make(*given))
    case = {"mesh": {"cells": [8, 6]}, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT}
    with parmfmfe.Model(case) as model:
        for power, count in ((1, 1), (1.02, 1), (2, 2)):
            layers = random_rock(6) ** power
            result = model.solve(permeability=layers.repeat(8))
            result.gradient({"boundary_flux.xmax": 1})
            assert (result.summary["boundary_flux"]["xmax"], len(built)) == (pytest.approx(layers.mean(), 1e-9), count)


def test_what_has_no_gradient_is_refused(any_comm):
    case = {"mesh": {"cells": [3, 3]}, "medium": {"permeability": 1, "storage": 1}, "boundary": LEFT_TO_RIGHT}
    model = parmfmfe.Model(case)
    for weights, message in (({"boundary_flux.xmx": 1}, "boundary_flux.xmax"), (["volume"], "give a dict")):
        with pytest.raises(parmfmfe.ParmfmfeError, match=message):
            model.solve().gradient(weights)
    with pytest.raises(parmfmfe.ParmfmfeError, match="Pass permeability="):
        model.solve(conductivity=np.ones(9))
    model.close()
    with pytest.raises(parmfmfe.ParmfmfeError, match="needs steady flow"):
        parmfmfe.solve(case | {"time": {"end": 1, "steps": 1, "initial": 0}}).gradient({"boundary_flux.xmax": 1})
