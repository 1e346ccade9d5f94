"""MODFLOW models at higher orders, refined, on several ranks, resumed, and with particles."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from tests.support.modflow import TWO_POINT, rates, run, written
from tests.support.modflow_models import ANSWERS, COLUMNS, ROWS, SHAPE

WIDTH, BREADTH, THICKNESS, CONDUCTIVITY = 100.0, 50.0, 10.0, 4.0


def strip(folder, columns=6, comm=None, **changes):
    """A row of even cells, whose first and last are held at 30 and 25."""
    grid = {"nlay": 1, "nrow": 1, "ncol": columns, "delr": WIDTH, "delc": BREADTH, "top": THICKNESS, "botm": 0.0}
    given = {
        "dis": grid | changes.pop("dis", {}),
        "npf": {"k": CONDUCTIVITY, "k33": CONDUCTIVITY} | changes.pop("npf", {}),
        "chd": {"stress_period_data": [((0, 0, 0), 30.0), ((0, 0, columns - 1), 25.0)]},
        "wel": None,
        "rcha": None,
    }
    return written("confined", folder, comm, **given | changes)


@pytest.mark.parametrize("order", [2, 3])
def test_a_constant_head_holds_throughout_its_cell(order, tmp_path):
    result = parmfmfe.solve({"model": strip(tmp_path), "order": order})
    flow = CONDUCTIVITY * THICKNESS * BREADTH * 5 / (4 * WIDTH)
    assert result.summary["budget"]["chd"] == pytest.approx({"in": flow, "out": flow}, rel=1e-4)
    x = np.array([1.0, 99.0, 150.0, 420.0, 501.0])
    points = np.stack([x, np.full(5, 20.0), np.full(5, 3.0)], axis=1)
    np.testing.assert_allclose(result.pressure(points), np.interp(x, [100, 500], [30, 25]), atol=1e-3)


def test_a_staircase_conducts_by_its_transmissivities_and_stays_where_it_is(tmp_path):
    tops = np.array([[10.0, 25.0, -5.0, 8.0, 3.0, 12.0]])
    thickness = np.array([[10.0, 5.0, 20.0, 8.0, 2.0, 10.0]])
    place = {"xorigin": 4e5, "yorigin": 6e6, "angrot": 90.0, "length_units": "feet"}
    result = parmfmfe.solve({"model": strip(tmp_path, dis={"top": tops, "botm": [tops - thickness], **place})})
    resistances = WIDTH / (CONDUCTIVITY * BREADTH * thickness[0, 1:-1])
    assert result.summary["budget"]["chd"]["in"] == pytest.approx(0.3048**3 * 5 / resistances.sum(), rel=1e-4)
    middle_of_third = 0.3048 * np.array([4e5 - 25, 6e6 + 250, -15])
    drop = 5 * (resistances[0] + resistances[1] / 2) / resistances.sum()
    assert result.pressure([middle_of_third])[0] == pytest.approx(0.3048 * (30 - drop), rel=1e-5)


@pytest.mark.parametrize("changing", [False, True])
def test_a_barrier_adds_its_resistance_at_order_2(changing, tmp_path):
    barrier = [((0, 0, 2), (0, 0, 3), 0.01)]
    periods = {"perioddata": [(1.0, 1, 1.0)] * 2}
    path = strip(tmp_path, tdis=periods, hfb={"stress_period_data": {int(changing): barrier}})
    flow = 5 * THICKNESS * BREADTH / (4 * WIDTH / CONDUCTIVITY + 1 / 0.01)
    assert rates(run(path, tmp_path / "out")[0], "chd") == pytest.approx([flow, flow], rel=1e-4)


@pytest.mark.parametrize("name", ["passed_through", "quadtree", "hexagons"])
def test_order_2_is_much_nearer_than_modflow_to_refined_two_point_flux(name, tmp_path):
    path = written(name, tmp_path)
    coarse, fine = (run(path, tmp_path / "out", TWO_POINT, f"mesh.refine={n}")[1] for n in (1, 2))
    limit, heads = 2 * fine - coarse, run(path, tmp_path / "out")[1]
    with np.load(ANSWERS) as answers:
        modflow = answers[f"{name}/heads"]
    is_active = modflow < 1e29
    assert np.abs(heads - limit)[is_active].max() < np.abs(modflow - limit)[is_active].max() / 3


@pytest.mark.parametrize("name", ["variablecv", "dewatered", "perched"])
def test_flow_straight_down_is_modflows_at_order_2(name, tmp_path):
    """The cells with the boundaries have no resistance. So the head is linear in each, and two-point flux exact."""
    grid = {"nlay": 5, "nrow": 1, "ncol": 1, "delr": WIDTH, "delc": BREADTH, "top": 50.0, "botm": [40, 30, 20, 10, 0]}
    ends = [((0, 0, 0), 48.0, 1e4), ((4, 0, 0), 11.0, 1e4)]
    rock = {"k": 1.0, "k33": [1e4, 0.02, 0.01, 0.01, 1e4]}
    path = written(
        name, tmp_path, dis=grid, npf=rock, ic={"strt": 48.0}, ghb={"stress_period_data": ends}, chd=None, rcha=None
    )
    (expected, two_point), (found, heads) = (run(path, tmp_path / "out", each) for each in (TWO_POINT, "order=2"))
    assert 10 < two_point[0, 3] < 20
    np.testing.assert_allclose(heads, two_point, atol=0.01)
    assert rates(found, "ghb") == pytest.approx(rates(expected, "ghb"), rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["changing_heads", "perched", "quadtree_barrier"])
def test_ranks_agree_at_order_2(name, comm, common_path, tmp_path):
    path = written(name, common_path, comm)
    alone, together = (
        run(path, tmp_path / "alone", comm=Communicator())[1],
        run(path, common_path / "out", comm=comm)[1],
    )
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-7 * np.ptp(alone))


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", [TWO_POINT, "order=2"])
def test_a_rank_may_own_no_cell(scheme, comm, common_path):
    """One cell takes recharge, which the other, held at 30, carries off."""
    wet = {"dis": {"top": 40.0}, "npf": {"icelltype": 1}, "chd": {"stress_period_data": [((0, 0, 0), 30.0)]}}
    path = strip(common_path, 2, comm, rcha={"recharge": 0.01}, **wet)
    outcome, _ = run(path, common_path / "out", scheme, comm=comm)
    assert rates(outcome, "chd") == pytest.approx([0, 0.01 * WIDTH * BREADTH], abs=1e-7)


class _Stopping(Progress):
    def status(self, text):
        if text.startswith("step 5"):
            raise NotConvergedError("Stopped.")


@pytest.mark.parametrize("scheme", [TWO_POINT, "order=2"])
def test_a_resumed_run_writes_the_same_heads(scheme, any_comm, common_path):
    path, folder = written("time_series", common_path, any_comm), common_path / "out"
    options = {"comm": any_comm, "output": {}, "time": {"checkpoint_every": 2}}
    whole = run(path, common_path / "whole", scheme, **options)[1]
    with pytest.raises(NotConvergedError):
        run(path, folder, scheme, progress=_Stopping(), **options)
    for _ in range(2):  # The second time no step is left.
        outcome, heads = run(path, folder, scheme, resume=True, **options)
        np.testing.assert_allclose(heads, whole, rtol=0, atol=1e-7)
        assert not outcome.summary["warnings"]
        del outcome
        any_comm.barrier()
        assert not (folder / "checkpoint.parts").exists()


def test_resuming_refuses_another_stress_in_a_later_period(tmp_path):
    run(written("storage", tmp_path), tmp_path / "out", TWO_POINT)
    wells = {"stress_period_data": {1: [((1, 2, 4), -900.0)], 2: [((0, 1, 2), 401.0)]}}
    with pytest.raises(ParmfmfeError, match=r"differs .* in the MODFLOW model"):
        run(written("storage", tmp_path, wel=wells), tmp_path / "out", TWO_POINT, resume=True)


def test_the_head_file_has_modflows_steps_times_and_shape(tmp_path):
    from flopy.utils import HeadFile

    run(written("feet_and_years", tmp_path), tmp_path / "out", TWO_POINT)
    with HeadFile(tmp_path / "out" / "heads.hds") as file:
        assert file.precision == "double"
        assert file.get_data().shape == SHAPE
        assert file.get_kstpkper() == [(0, 0), (0, 1), (1, 1), (0, 2)]
        assert file.get_times() == pytest.approx([1, 16, 31, 40])
        assert file.recordarray["pertim"][::3] == pytest.approx([1, 15, 30, 9])


def test_head_observations_become_probes(tmp_path):
    observed = {"continuous": {"heads.csv": [("Deep", "head", (2, 2, 4)), ("q", "flow-ja-face", (0, 0, 0), (0, 0, 1))]}}
    outcome, _ = run(written("storage", tmp_path, obs=observed), tmp_path / "out", TWO_POINT)
    with np.load(ANSWERS) as answers:
        expected = answers["storage/heads"][:, (2 * ROWS + 2) * COLUMNS + 4]
    np.testing.assert_allclose(outcome.history.columns()["probes.deep.head"], expected, atol=1e-6)
    assert any("1 observations are of flows" in note for note in outcome.summary["notes"])


@pytest.mark.parametrize(("scheme", "length"), [(TWO_POINT, 5), ("order=2", 4)])
def test_a_particle_follows_the_steps_of_a_staircase(scheme, length, tmp_path):
    tops = np.array([[10.0, 25.0, -5.0, 8.0, 3.0, 12.0]])
    path = strip(tmp_path, dis={"top": tops, "botm": [tops - THICKNESS]})
    tables = {"medium": {"porosity": 0.25}, "transport": {"particles": [[150.0, 25.0, 17.0]], "max_time": 300 * length}}
    particle = run(path, tmp_path / "out", scheme, **tables)[0].summary["transport"]["particles"][0]
    speed = CONDUCTIVITY * 5 / (length * WIDTH) / 0.25
    assert particle["end"] == pytest.approx([150 + speed * 300 * length, 25.0, 8 - 8], abs=0.01)


def test_a_case_may_replace_the_conductivity(tmp_path):
    outcome, _ = run(strip(tmp_path), tmp_path / "out", TWO_POINT, medium={"conductivity": 7.0})
    assert rates(outcome, "chd")[0] == pytest.approx(7.0 * THICKNESS * BREADTH * 5 / (5 * WIDTH))


@pytest.mark.parametrize("name", ["confined", "unconfined"])
def test_a_well_of_the_case_takes_what_a_wel_would(name, any_comm, common_path):
    options, bore = {"comm": any_comm}, {"at": [300.0, 200.0], "screen": [3.0, 7.0], "radius": 0.1}
    path = written(name, common_path, any_comm, wel=None)
    found, heads = run(path, common_path / "out", TWO_POINT, well={"bore": bore | {"head": 20.0}}, **options)
    rate, cell = found.summary["wells"]["bore"]["rate"], np.unravel_index(heads.argmin(), SHAPE)
    on_rate = run(path, common_path / "out", TWO_POINT, well={"bore": bore | {"rate": rate}}, **options)[0]
    assert on_rate.summary["wells"]["bore"]["head"] == pytest.approx(20.0)
    path = written(name, common_path, any_comm, wel={"stress_period_data": [(cell, rate)]})
    np.testing.assert_allclose(run(path, common_path / "out", TWO_POINT, **options)[1], heads, atol=1e-6)


def test_pumping_more_than_a_newton_model_can_give_fails_with_the_place(tmp_path):
    path = strip(
        tmp_path,
        chd=None,
        gwf={"newtonoptions": "newton"},
        wel={"stress_period_data": [((0, 0, 3), -5.0)]},
        riv={"stress_period_data": [((0, 0, 0), 9.0, 1.0, 8.0)]},
        npf={"icelltype": 1},
    )
    with pytest.raises(NotConvergedError, match=r"did not converge.* worst in cell \d"):
        run(path, tmp_path / "out", TWO_POINT, "solver.max_newton_steps=20")
