"""The estimate of memory against a measured peak, and against the arrays that it counts."""

import json
import sys

import pytest

from parmfmfe.discretisation.system import assemble_system
from parmfmfe.studies.memory import _block_entries
from tests.support.cases import TENSORS, problem_of
from tests.support.launch import run_parmfmfe


@pytest.mark.parametrize(("cells", "order"), [([60, 60], 1), ([40, 40], 3), ([16, 16, 16], 2)])
def test_the_count_of_block_entries_is_that_of_a_large_box(cells, order):
    medium = {"permeability": TENSORS[len(cells)]}
    problem = problem_of({"order": order, "mesh": {"cells": cells}, "medium": medium})
    stored = assemble_system(problem).operator.inverses.size / problem.mesh.owned
    assert stored == pytest.approx(_block_entries(len(cells), order), rel=0.1)  # The boundary has other blocks.


@pytest.mark.skipif(sys.platform != "linux", reason="the estimate is fitted to Linux's allocator")
def test_check_foresees_the_peak_of_a_solve(tmp_path):
    def run(command, refine):
        options = ["--order", "2", "--refine", str(refine), "--set", "output.fields=false", "--json"]
        return json.loads(run_parmfmfe(*command, "example2", *options).stdout)

    solve = ["--output", str(tmp_path)]
    run(solve, 1)  # Compiling takes memory of its own.
    peak = run(solve, 3)["peak_memory"]["sum"] - run(solve, 1)["peak_memory"]["sum"]
    assert run(["check"], 3)["memory_needed"] == pytest.approx(peak, rel=0.2)
