import signal

import numpy as np
import pytest

import parmfmfe
from parmfmfe.errors import NotConvergedError
from parmfmfe.progress import Progress
from tests.support.aquifers import HILL, imbalance, strip
from tests.support.cases import as_meshio, rough_grid
from tests.support.transient import run


def plan(head, **tables):
    """A plan view 100 by 10 that conducts so well that its head is nearly that of its side."""
    sides = {} if head is None else {"xmin": {"head": head}}
    return {"mesh": {"cells": [5, 2], "size": [100, 10]}, "medium": {"conductivity": 1e9}, "boundary": sides} | tables


def net(case, name):
    summary = parmfmfe.solve(case).summary
    assert not any(line["in"] > 1e-15 for line in summary["budget"].values()) or imbalance(summary) < 1e-8
    return summary["budget"][name]["in"] - summary["budget"][name]["out"]


@pytest.mark.parametrize(("head", "rate"), [(12, -2), (9.5, 0.5), (9, 1), (5, 1), (-50, 1)])
def test_a_rivers_leak_stops_growing_below_its_bed(head, rate):
    river = {"r": {"stage": 10, "bottom": 9, "conductance": 1e-3}}
    assert net(plan(head, river=river), "r") == pytest.approx(rate, rel=1e-5)


@pytest.mark.parametrize(("head", "rate"), [(21, -2), (19, -4 / 3), (17, 0), (10, 0)])
def test_evapotranspiration_fades_with_depth(head, rate):
    grass = {"g": {"rate": 2e-3, "surface": 20, "depth": 3}}
    assert net(plan(head, evapotranspiration=grass), "g") == pytest.approx(rate, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_drain_never_injects(order):
    case = plan(10, drain={"d": {"elevation": "5 + x / 8", "conductance": 1e-3}}, order=order)
    line = parmfmfe.solve(case).summary["budget"]["d"]
    assert line == pytest.approx({"in": 0, "out": 1e-3 * 10 * 5 * 40 / 2}, rel=1e-5, abs=0)


def test_a_leaky_aquifer_decays_exponentially():
    case = plan(1, river={"r": {"stage": 0, "conductance": 0.01}}, order=3) | {"medium": {"conductivity": 4}}
    assert net(case, "r") == pytest.approx(-10 * 4 / 20 * np.tanh(5), rel=1e-4)


@pytest.mark.parametrize("outlet", ["drain", "evapotranspiration"])
def test_an_outlet_alone_fixes_the_head(outlet):
    tables = {
        "drain": {"elevation": 7, "conductance": 1e-3},
        "evapotranspiration": {"rate": 2e-3, "surface": 9, "depth": 2},
    }
    case = plan(None, recharge={"rain": {"rate": 1e-3}}) | {
        outlet: {"out": tables[outlet]},
        "medium": {"conductivity": 5},
    }
    assert parmfmfe.solve(case).pressure([[50, 5]])[0] == pytest.approx(8)


def test_a_well_that_outruns_its_river_does_not_converge():
    case = plan(None, river={"r": {"stage": 10, "bottom": 9, "conductance": 1e-3}}) | {"medium": {"conductivity": 5}}
    case |= {"well": {"w": {"at": [50, 5], "radius": 0.1, "rate": -2}}, "solver": {"max_newton_steps": 10}}
    with pytest.raises(NotConvergedError, match="no more water is taken out"):
        parmfmfe.solve(case)


@pytest.mark.parametrize("roughness", [0, 0.2])
def test_recharge_falls_once_on_the_plan_of_any_mesh(roughness):
    points, cells = rough_grid((3, 3, 3), roughness=roughness)
    points[:, 2] *= 1 + points[:, 0]
    case = {"mesh": as_meshio(points, cells), "medium": {"conductivity": 1}, "recharge": {"rain": {"rate": "2 * x"}}}
    assert net(case | {"boundary": {"b": {"where": "z < 1e-9", "head": 9}}}, "rain") == pytest.approx(
        1, rel=0.05 * roughness + 1e-9
    )


def test_a_river_acts_in_the_layer_of_its_bed_and_over_its_own_area():
    case = {"mesh": {"cells": [4, 4, 3], "size": [100, 100, 30]}, "medium": {"conductivity": [1e9, 1e9, 1e-12]}}
    case["boundary"] = {"xmin": {"head": "where(10 < z < 20, 40, 50)"}}
    river = {"line": [[0, 0], [60, 80], [100, 80]], "width": 2, "stage": 45, "bottom": 15, "conductance": 0.1}
    assert net(case | {"river": {"r": river}}, "r") == pytest.approx(140 * 2 * 0.1 * 5, rel=1e-5)


def test_a_particle_ends_in_the_river_that_takes_it():
    case = plan(10, river={"r": {"where": "x > 80", "stage": 5, "conductance": 1}}, transport={"particles": [[5, 3]]})
    case["medium"] = {"conductivity": 1, "porosity": 0.2}
    assert parmfmfe.solve(case).summary["transport"]["particles"][0]["exit"] == "r"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"river": {"r": {"stage": 1, "bottom": 2, "conductance": 1}}}, "river.r.bottom: in cell 1 .* above the stage"),
        ({"drain": {"d": {"elevation": 1, "conductance": "x - 50"}}}, "conductance is negative"),
        ({"drain": {"d": {"elevation": 1, "conductance": 1, "where": "x > 500"}}}, "holds no cell"),
        ({"drain": {"d": {"elevation": 1, "conductance": 1, "line": [[0, 0], [9, 9]]}}}, "go together"),
        ({"evapotranspiration": {"e": {"rate": 1, "surface": 1, "depth": 0}}}, "depth is not above zero"),
        ({"medium": {"conductivity": 1, "specific_yield": 0.1}}, "Add water_table = true"),
        (
            {"medium": {"conductivity": 1, "water_table": True}, "time": {"end": 1, "steps": 1, "initial": 1}},
            "has no specific_yield",
        ),
    ],
)
def test_bad_input_is_refused(tables, message):
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        parmfmfe.solve(plan(1) | tables)


SEASONS = HILL | {
    "time": {"end": 400, "steps": 4, "initial": "steady"},
    "recharge": {"rain": {"rate": "where(100 < t <= 300, 0, 5e-4)"}},
    "transport": {"particles": [[1200, 300, 20], [400, 1000, 15]]},
}


def test_the_budget_of_a_site_closes_in_every_step():
    history = parmfmfe.solve(SEASONS).history()
    gains, losses = (sum(values for name, values in history.items() if name.endswith(key)) for key in (".in", ".out"))
    np.testing.assert_allclose(gains, losses, rtol=1e-8)
    np.testing.assert_allclose(history["budget.rain.in"], [900, 0, 0, 900], rtol=1e-12)
    assert not history["budget.ditch.in"].any()
    assert history["budget.ditch.out"].all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("drain.ditch.where='y > 600'", 'drain "ditch"'),
        ("river.main.width=11", 'river "main"'),
        ("medium.specific_yield=0.2", "storage|specific yield"),
        ("time.report=[200]", "times to report"),
    ],
)
def test_a_checkpoint_knows_its_rivers_and_drains(finished, change, message):
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        run(SEASONS, change, folder=finished, resume=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("seasons")
    run(SEASONS, folder=folder)
    return folder


def readings(summary):
    rates = [rate for line in summary["budget"].values() for rate in line.values()]
    times = [particle["time"] for particle in summary["transport"]["particles"]]
    return [summary["probes"]["a"]["head"], summary["wells"]["pump"]["head"], *rates, *times]


class Interrupter(Progress):
    def status(self, text):
        if text.startswith("step 2 "):
            signal.raise_signal(signal.SIGUSR1)


@pytest.mark.mpi
def test_ranks_agree_and_one_resumes_their_run(comm, common_path):
    expected = readings(run(SEASONS).summary)
    np.testing.assert_allclose(readings(run(SEASONS, comm=comm).summary), expected, rtol=1e-7)
    with pytest.raises(SystemExit):
        run(SEASONS, folder=common_path, comm=comm, progress=Interrupter())
    if comm.rank == 0:
        summary = run(SEASONS, folder=common_path, resume=True).summary
        assert "Resumed after step 2 of 4." in summary["notes"]
        np.testing.assert_allclose(readings(summary), expected, rtol=1e-7)
    comm.barrier()


@pytest.mark.mpi
@pytest.mark.parametrize("mesh", [{"cells": [2, 1]}, {"cells": [9, 3], "periodic": ["x"]}])
def test_ranks_agree_with_overlaps_or_without_cells(comm, mesh):
    case = strip(**mesh) | {"recharge": {"rain": {"rate": 0.002}}, "output": {"probes": {"a": [950, 5]}}}
    case["drain"] = {"d": {"where": "x < 300", "elevation": 12, "conductance": 0.01}}
    heads = [run(case, comm=each).summary["probes"]["a"]["head"] for each in (comm, None)]
    assert heads[0] == pytest.approx(heads[1], rel=1e-8)
