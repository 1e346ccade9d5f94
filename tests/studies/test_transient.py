"""Transient flow against Theis's solution, manufactured solutions and budgets."""

import numpy as np
import pytest
from scipy.special import erfc, exp1

from parmfmfe.case.load import load_case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.lagrange import lagrange_points
from parmfmfe.progress import Progress
from parmfmfe.results.bounds import BoundedSolution
from parmfmfe.results.solution import Solution
from parmfmfe.studies.transient.schedule import Breaks
from tests.support.transient import history_of, read_history, read_series, run

DAY = 86400.0
UNIT = {"permeability": 1, "storage": 1}
# A closed square of 1e4 m^3 that stores 1e-5 m^3/Pa.
RESERVOIR = {
    "mesh": {"cells": [6, 6], "size": [100, 100]},
    "fluid": {"viscosity": 1e-3},
    "medium": {"permeability": 1e-13, "storage": 1e-9},
    "time": {"end": 1e4, "steps": 8, "initial": 3e7},
    "output": {"probes": {"middle": [50, 50]}},
}


def well(rate):
    return f"well.w={{at=[25,25], radius=0.1, rate='{rate}'}}"


def mean_rise(outcome, initial=3e7):
    problem, gauss = outcome.solution.problem, outcome.solution.problem.element.gauss
    pressures = outcome.solution.flow.pressure + (problem.hydrostatic(slice(None), gauss.points) - initial)
    return (pressures @ gauss.weights).mean()


def test_drawdown_and_recovery_follow_theis():
    history = history_of("pumping_test", "time.steps=40")
    time, transmissivity, storativity, rate = history["time"], 200 / DAY, 4e-4, 1000 / DAY
    for name, radius in (("wells.pump", 0.1), ("probes.near", 25), ("probes.far", 100)):
        delay = radius**2 * storativity / (4 * transmissivity)
        recovery = exp1(delay / np.maximum(time - DAY, 1e-30))
        theis = rate / (4 * np.pi * transmissivity) * (exp1(delay / time) - recovery)
        late = delay / time < 0.25
        assert late.sum() > 15
        np.testing.assert_allclose(50 - history[f"{name}.head"][late], theis[late], rtol=0.01)


@pytest.mark.parametrize("layers", [[], [1]])
def test_a_well_on_a_plain_box_follows_theis_from_the_time_that_the_warning_gives(any_comm, layers):
    case = {
        "mesh": {"cells": [16, 16, *layers], "size": [160, 160, *layers]},
        "medium": {"conductivity": [2, 2, 1e-6][: 2 + len(layers)], "storage": 2},
        "well": {"P": {"at": [80, 80], "radius": 0.1, "rate": 8 * np.pi}},
        "time": {"end": 800, "steps": 10, "initial": 0},
    }
    outcome = run(case, comm=any_comm, progress=(progress := Progress()))
    assert 'well "P" are rough for a time of about 300 after' in progress.warnings[0]
    history = outcome.history.columns()
    errors = np.abs(history["wells.P.head"] / exp1(0.1**2 / (4 * history["time"])) - 1)
    assert errors[0] > 0.01 > errors[history["time"] > 300].max()
    run(case, "time.steps=2", comm=any_comm, progress=(progress := Progress()))
    assert not progress.warnings


@pytest.mark.parametrize("storage", [1, 1e-3, "where(x < 0.5, 0, 1 + y)"])
def test_second_order_in_time_however_stiff(storage):
    case = {
        "mesh": {"cells": [2, 2]},
        "medium": {"permeability": 1, "storage": storage},
        "exact": {"pressure": "(1 + x + x*y) * sin(3*t + 1)"},  # Order 2 has no error in space.
        "time": {"end": 1, "steps": 1},
    }
    coarse, fine = (run(case, f"time.steps={steps}").summary["errors"] for steps in (16, 32))
    for name in ("pressure", "velocity"):
        assert 1.9 < np.log2(coarse[name] / fine[name]) < 2.3


def test_a_mode_decays_at_its_rate_in_three_dimensions():
    case = {
        "mesh": {"cells": [6, 6, 6]},
        "medium": {"permeability": [1, 2, 3], "storage": 6},
        "time": {"end": 0.1, "steps": 8, "growth": 1.2, "initial": "cos(pi*x) * cos(pi*y) * cos(pi*z)"},
        "output": {"probes": {"a": [0.125] * 3}},
    }
    history = history_of(case)
    expected = np.cos(np.pi / 8) ** 3 * np.exp(-(np.pi**2) * history["time"])
    np.testing.assert_allclose(history["probes.a.pressure"], expected, rtol=5e-3)


# The slowest mode decays by exp(-decay) in a step. The scheme alone would overshoot most near 3 and 8.
@pytest.mark.parametrize(("decay", "jump"), [(1, 0), (3, 0), (8, 0), (1000, 0), (3, 1), (3, 1.5), (8, 1.5), (8, 1.97)])
def test_no_overshoot_from_the_third_step_after_a_jump(monkeypatch, decay, jump):
    monkeypatch.setattr(BoundedSolution, "pressure", Solution.pressure)  # The scheme must do it without the bounds.
    step = decay / (2 * np.pi**2)
    case = {
        "mesh": {"cells": [5, 5]},
        "medium": UNIT,
        "boundary": {"all": {"where": "x > -1", "pressure": f"where(t > {jump * step}, 1, 0)"}},
        "time": {"end": 6 * step, "steps": 6, "initial": 0},
        "output": {"probes": {"middle": [0.5, 0.5], "side": [0.5, 0.01], "corner": [0.01, 0.01]}},
    }
    history = history_of(case)
    pressures = np.array([history[f"probes.{name}.pressure"] for name in case["output"]["probes"]])
    assert not pressures[:, : int(jump)].any()
    assert pressures[:, int(jump) + 2 :].min() > 0
    assert 0.99 < pressures[:, int(jump) + 2 :].max() < 1.01


@pytest.mark.parametrize(("order", "weight"), [(1, 0), (2, 0), (2, 3)])
def test_a_front_thinner_than_a_cell_is_reported_within_the_jump(any_comm, common_path, order, weight):
    case = {
        "order": order,
        "mesh": {"cells": [8, 2]},
        "fluid": {"density": weight or 1, "gravity": [0, -1 if weight else 0]},
        "medium": UNIT,
        "boundary": {"xmin": {"pressure": f"6 - {weight} * y"}},
        "time": {"end": 6e-4, "steps": 4, "initial": f"5 - {weight} * y"},
        "output": {"probes": {"a": [0.12, 0]}},
    }
    warnings = run(case, folder=common_path, comm=any_comm).summary["warnings"]
    assert any("thinner than the cells" in each for each in warnings)
    assert read_history(common_path)["probes.a.pressure"].min() >= 5 - 1e-12
    for _, data in read_series(common_path):
        rise = data["pressure"] + weight * data["points"][:, 1] - 5
        assert rise.min() > -1e-12 and 0.5 < rise.max() < 1 + 1e-12


def test_a_resolved_front_follows_the_error_function():
    case = {"mesh": {"cells": [20, 1]}, "medium": UNIT, "boundary": {"xmin": {"pressure": 1}}}
    case |= {"time": {"end": 0.02, "steps": 8, "initial": 0}, "output": {"probes": {"a": [0.11, 0.5]}}}
    history = history_of(case)
    np.testing.assert_allclose(history["probes.a.pressure"], erfc(0.055 / np.sqrt(history["time"])), atol=3e-3)


@pytest.mark.parametrize(
    "change",
    [
        "boundary.xmin.flux=1e-7",
        "boundary.ymax.flux=-1e-7",
        "medium.source='1e-9 * (x - 30)'",
        "boundary.xmin={pressure='3e7 + 1e3 * sin(y / 25)', conductance=1e-9}",
        "well.w={at=[25,25], radius=0.1, pressure=2e7}",
        well("where(t < 3000, 1e-4, 0)"),
        "time.initial='3e7 + 1e3 * cos(pi * x / 100)'",
    ],
)
def test_the_bounds_leave_a_resolved_pressure_alone(change):
    solution, points = run(RESERVOIR, "time.steps=4", change).solution, lagrange_points(2, 2)
    uncut = Solution.pressure(solution, slice(None), points)
    assert np.ptp(uncut) > 0
    np.testing.assert_array_equal(solution.pressure(slice(None), points), uncut)


@pytest.mark.parametrize(
    ("rate", "seconds_on"),
    [
        ("where(t < 5000, 1, 0)", 5000),  # It stops at a step's end.
        ("t <= 3333", 3333),
        ("t > 100 and t < 100.5", 0.5),
        ("t % 1000 < 100", 1000),
        ("floor(t / 3000)", 12000),
        ("max(0, 1 - t / 2000)", 1000),
    ],
)
def test_a_closed_reservoir_holds_all_that_a_schedule_pumps(rate, seconds_on):
    outcome = run(RESERVOIR, well(f"1e-9 * ({rate})"))
    assert outcome.summary["total_volume"]["wells"] == pytest.approx(1e-9 * seconds_on, rel=1e-8, abs=0)
    assert mean_rise(outcome) == pytest.approx(1e-4 * seconds_on, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["medium.storage='where(x < 50, 0, 1e-9)'"],
        ["medium.storage=0"],
        ["time.growth=1000"],
        ["time.growth=0.1"],
        ["time.end=1e9"],
        ["fluid.density=1000", "fluid.gravity=[0, -9.81]"],
    ],
)
def test_storage_wells_and_boundaries_balance_in_each_step(changes):
    history = history_of(
        RESERVOIR,
        well("-1e-4 * (2 + sin(t / 3e3))"),
        "boundary.xmin={pressure='3e7 + 1e5 * (t > 4000)', conductance=1e-11}",
        "boundary.xmax.flux='1e-7 * cos(t / 1e3)'",
        "medium.source='1e-10 * x * exp(-t / 1e4)'",
        *changes,
    )
    outflow = sum(history[f"boundary_flux.{side}"] for side in ("xmin", "xmax", "ymin", "ymax"))
    rates = [-history["total_rate.storage"], history["wells.w.rate"], -outflow, 5e-5 * np.exp(-history["time"] / 1e4)]
    signs = {"storage": -1, "wells": 1, "outflow": -1, "sources": 1}
    volumes = [sign * np.diff(history[f"total_volume.{name}"], prepend=0) for name, sign in signs.items()]
    for terms in (rates, volumes):
        assert (np.abs(np.sum(terms, axis=0)) <= 1e-8 * np.abs(terms).sum(axis=0)).all()
    assert history["mass_balance"].max() < 1e-8


def test_the_stored_volume_is_that_of_the_pressures():
    outcome = run(RESERVOIR, "boundary.xmin.pressure='3e7 + sin(t / 3e3)'")
    assert -outcome.summary["total_volume"]["outflow"] == pytest.approx(1e-5 * mean_rise(outcome), rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("changes", "level"),
    [
        (["boundary.xmin.pressure=30000001", "time.end=1e14", "time.steps=30"], 30000001),
        (["boundary.xmin.pressure='where(t > 0, 4e7, 3e7)'", "time.end=1e9"], 4e7),
        (["time.initial='3e7 + x'", "time.end=1e8"], 30000050),
        (["medium.storage=0"], 3e7),
    ],
)
def test_equilibrium_is_reached_and_kept(changes, level):
    outcome = run(RESERVOIR, *changes)
    assert outcome.solution.pressure(slice(None), lagrange_points(2, 2)) == pytest.approx(level, rel=0, abs=1e-6)
    assert outcome.summary["mass_balance"] < 1e-8


def test_a_hydrostatic_fluid_stays_at_rest():
    history = history_of(RESERVOIR, "fluid.density=1000", "fluid.gravity=[0, -9.81]", "time.initial='3e7 - 9810*y'")
    assert not history["probes.middle.velocity_y"].any()
    np.testing.assert_allclose(history["probes.middle.pressure"], 3e7 - 9810 * 50, rtol=1e-14)


def test_a_steady_start_is_that_of_the_conditions_at_time_zero():
    sides = ["boundary.xmin.pressure=2e7", "boundary.xmax.pressure=3e7"]
    history = history_of(RESERVOIR, "time.initial='steady'", *sides, well("-1e-3 * (t > 5000)"))
    np.testing.assert_allclose(history["probes.middle.pressure"][:4], 2.5e7, rtol=1e-10)
    assert (np.diff(history["probes.middle.pressure"][3:]) < 0).all()


def test_steps_grow_and_reach_the_end():
    time = load_case(RESERVOIR, ["time.growth=1.2"]).time
    ends = np.array([time.step_end(step) for step in range(9)])
    assert (ends[0], ends[-1]) == (0, 1e4)
    np.testing.assert_allclose(np.diff(ends)[1:] / np.diff(ends)[:-1], 1.2, rtol=1e-12)


def test_breaks_are_found_in_formulas_of_space_too():
    breaks = Breaks(load_case(RESERVOIR, ["medium.source='where(x < t and t / 7 > 3, abs(t - 40), x > 3)'"]))
    assert breaks.between(0, 100, 9)[0] == pytest.approx([21, 40], rel=1e-14)
    assert breaks.between(21, 40, 9) == ([], True)


def test_too_many_breaks_draw_a_warning():
    progress = Progress()
    run(RESERVOIR, well("1e-9 * floor(t)"), "time.steps=1", progress=progress)
    assert "Take more steps" in progress.warnings[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["medium.storage='1e-9 * (x - 10)'"], r"medium\.storage.*negative.*cell \d+ at"),
        (["medium={permeability=1}", "region.a={where='x < 50', storage=1}"], "has no storage"),
        (["medium.storage=0", well("1")], "do not balance"),
        ([well("sqrt(5000 - t)")], "not a finite number at t = 5"),
        (["solver.max_iterations=1", well("1")], "did not converge.*step 1 of 8"),
    ],
)
def test_faults_are_explained(changes, message):
    with pytest.raises(ParmfmfeError, match=message):
        run(RESERVOIR, *changes)
