"""Two-point flux against MODFLOW 6.8.1's own heads and budgets."""

import json

import numpy as np
import pytest

from tests.support.modflow import TWO_POINT, rates, run, written
from tests.support.modflow_models import ANSWERS, MODELS
from tests.support.shared import shared_path

# Smooth curves are followed by ramps, and the parts of a polygon are tied by a finite conductance.
APPROXIMATE = ("auto_flow_reduce", "drain_depth", "drain_depth_newton", "hexagons", "mixed_polygons")


def assert_agrees(outcome, heads, expected, budget, tolerance):
    is_wet = np.abs(expected) < 1e29
    np.testing.assert_array_equal(heads[~is_wet], expected[~is_wet])
    np.testing.assert_allclose(heads[is_wet], expected[is_wet], rtol=0, atol=tolerance * np.ptp(expected[is_wet]))
    total = sum(gain for gain, _ in budget.values())
    for name, line in budget.items():
        np.testing.assert_allclose(rates(outcome, name), line, rtol=0, atol=tolerance * total, err_msg=name)
    assert set(outcome.summary["budget"]) <= set(budget)


def check_model(name, folder, comm=None):
    with np.load(ANSWERS) as answers:
        budget = {key.split("/")[2]: answers[key][-1] for key in answers if key.startswith(f"{name}/budget")}
        expected = answers[f"{name}/heads"]
    outcome, heads = run(written(name, folder, comm), folder / "out", TWO_POINT, comm=comm)
    assert_agrees(outcome, heads, expected, budget, 1e-4 if name in APPROXIMATE else 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_each_option_gives_modflows_answer(name, tmp_path):
    check_model(name, tmp_path)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["dry_cells", "rewet", "passed_through", "changing_heads", "quadtree_barrier"])
def test_any_number_of_ranks_gives_modflows_answer(name, comm, common_path):
    check_model(name, common_path, comm)


@pytest.mark.parametrize(
    "name",
    [
        *("confined_passthrough", "confined_all_packages", "confined_transient", "freyberg", "mp7_p01"),
        *("mp7_p02_quadtree", "twri_hfb", "tidal", "newton_recharge"),
    ],
)
def test_published_models_give_modflows_answer(name, tmp_path):
    folder, budget = shared_path(f"data/modflow/{name}"), {}
    outcome, heads = run(folder / "mfsim.nam", tmp_path, TWO_POINT)
    for key, line in json.loads((folder / "reference.json").read_text())["budget_rate_last_step"].items():
        package = key.lower().partition("(")[2].rstrip(")")
        budget[package] = budget.get(package, 0) + np.array([line["in"], line["out"]])
    by_period = folder / "heads_by_period.npy"
    expected = np.load(by_period if by_period.exists() else folder / "heads.npy").reshape(heads.shape)
    assert_agrees(outcome, heads, expected, budget, 1e-6)


def test_order_2_moves_freybergs_heads_as_refining_modflow_does(tmp_path):
    folder = shared_path("data/modflow/freyberg")
    heads, refined = run(folder / "mfsim.nam", tmp_path)[1][0], np.load(folder / "heads_refined_7.npy").ravel()
    assert np.abs(heads - refined)[heads < 1e29].max() < 0.25
