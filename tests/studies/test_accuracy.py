"""Adaptive refinement against problems with known answers."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe.case.load import load_case
from parmfmfe.progress import Progress
from parmfmfe.studies.adaptive.upscaling import upscale_accurately
from parmfmfe.studies.preparation import build_grid
from tests.support import known_answers as known
from tests.support.cases import LEFT_TO_RIGHT, summary
from tests.support.shared import shared_path
from tests.support.transient import run


def refined(problem, comm=None, **keys):
    return run(problem.case | {"accuracy": problem.target} | keys, comm=comm).summary


def spe10_patch():
    rock = np.load(shared_path("data/spe10/model2_permeability.npz"))["kx"][84, 60:92, 10:26].ravel()
    boundary = {"ymin": {"pressure": 1}, "ymax": {"pressure": 0}}
    return known.through(known.square(rock, (16, 32)) | {"boundary": boundary}, 0.01, 271.4, "ymax")


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (lambda: known.sheet_pile(1e-3), 3000),
        (lambda: known.sheet_pile(1e-3, (16, 4, 1)), 12_000),
        (lambda: known.checkerboard(10, 1e-3), 3000),
        (lambda: known.checkerboard(100, 0.02), 15_000),
        (lambda: known.two_blocks(1e-3), 20_000),
        (spe10_patch, 40_000),
    ],
    ids=["sheet pile", "sheet pile in 3D", "checkerboard 10", "checkerboard 100", "two blocks", "SPE10 patch"],
)
def test_the_target_is_met_with_few_unknowns(make, most):
    found = refined(problem := make())
    assert found["accuracy"]["reached"] and problem.error(found) < problem.target
    assert found["pressure_unknowns"] <= most and found["mass_balance"] < 1e-8


def test_the_estimate_is_safe_and_sharp_over_varied_problems():
    ratios = []
    for name, problem in known.catalogue().items():
        found = refined(problem)
        ratios.append(found["accuracy"]["estimated"] / problem.error(found))
        assert problem.error(found) < problem.target or not found["accuracy"]["reached"], name
    assert min(ratios) > 0.5 and np.mean(np.greater_equal(ratios, 1)) >= 0.9 and np.median(ratios) < 4


def test_a_short_screen_is_refined_until_the_well_model_holds():
    problem = known.short_screen(0.06)
    problem.case["mesh"]["cells"] = [5, 5, 5]
    found = refined(problem)
    assert found["accuracy"]["reached"] and problem.error(found) < 0.06


@pytest.mark.mpi
@pytest.mark.parametrize(
    "problem", [known.checkerboard(10, 0.01, (2, 2)), known.wells(0.02, [[23.0, 31.0]], [1.0], cells=3)]
)
def test_ranks_agree(comm, problem):
    together, alone = refined(problem, comm), refined(problem)
    assert together["cells"] == alone["cells"] and together["mass_balance"] < 1e-8
    assert problem.error(together) == pytest.approx(problem.error(alone), abs=1e-6)


def test_a_smooth_problem_that_is_accurate_stops_within_two_rounds():
    assert refined(known.harmonic(1, 0.01, {"cells": [8, 8]}))["accuracy"]["rounds"] <= 2


def test_it_stops_at_max_cells_with_the_best_result_and_a_warning():
    problem = known.checkerboard(100, 0.01)
    found = summary(**problem.case, accuracy="1%", max_cells=60)
    assert 16 < found["cells"] <= 60 and not found["accuracy"]["reached"] and "max_cells" in found["warnings"][0]
    assert 0.8 < found["accuracy"]["estimated"] / (1 - found["boundary_flux"]["xmax"] / 10) < 4


def test_children_keep_the_region_of_their_parent():
    # The test holds at the centres of the two cells on the diagonal, but at hardly any of their children's.
    case = known.square(1, (2, 2)) | {"region": {"diagonal": {"where": "abs(x - y) < 0.01", "permeability": 10}}}
    found = summary(**case, boundary=LEFT_TO_RIGHT, accuracy=0.01)
    assert found["boundary_flux"]["xmax"] == pytest.approx(10**0.5, rel=0.01)


def test_a_water_table_is_refined_to_dupuits_flow():
    case = {"mesh": {"cells": [2, 1, 1], "size": [1e4, 1, 12]}, "medium": {"conductivity": 1, "water_table": True}}
    found = summary(**case, boundary={"xmin": {"head": 10}, "xmax": {"head": 2}}, accuracy=1e-3, max_cells=500)
    assert found["boundary_flux"]["xmax"] == pytest.approx(0.0048, rel=1e-3)


def test_a_transient_case_is_refined_for_its_largest_rates_without_a_promise():
    case = known.square(1) | {"well": {"w": {"at": [0.3, 0.4], "radius": 1e-3, "rate": "where(t > 1, -1, 0)"}}}
    case["medium"]["storage"] = 1
    found = summary(**case, time={"end": 2, "steps": 2, "initial": 0}, accuracy=0.02)
    assert found["cells"] > 16 and not found["accuracy"]["reached"]
    assert any("not assured" in text for text in found["warnings"])
    assert found["total_volume"]["storage"] == pytest.approx(-1)


@pytest.mark.parametrize(("conditions", "counts"), [("fixed", (2, 1)), ("periodic", None)])
def test_upscaling_finds_the_geometric_mean_of_a_checkerboard(any_comm, conditions, counts):
    case, progress = load_case(known.checkerboard(10, 0).case | {"accuracy": "2%"}), Progress()
    (whole, _, _), accuracy = upscale_accurately(
        build_grid(any_comm, case, progress), case, conditions, counts, progress
    )
    assert accuracy["reached"]
    np.testing.assert_allclose(whole.along_axes, 10**0.5, rtol=0.02)


@pytest.mark.parametrize(
    "keys", [{"accuracy": 1}, {"accuracy": "0%"}, {"accuracy": "%"}, {"accuracy": 0.1, "scheme": "two-point"}]
)
def test_a_wrong_accuracy_is_refused(keys):
    with pytest.raises(parmfmfe.ParmfmfeError, match="accuracy"):
        load_case(known.square(1) | keys)
