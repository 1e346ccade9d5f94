"""Maps of how much each cell's permeability matters to numbers of the summary."""

import re

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.progress import Progress
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver


def check_sensitivities(problem: Problem) -> None:
    """Refuse a case's `sensitivity` before the solve, if it cannot be had."""
    output = problem.case.output
    if output.sensitivity:
        from parmfmfe.studies.gradient import check_outputs

        check_outputs(problem, output.sensitivity, f"{output.place}.sensitivity")


def sensitivity_maps(
    solver: FlowSolver, solution: Solution, probes: Probes, progress: Progress
) -> dict[str, np.ndarray]:
    """Return the derivatives by ln K that the case asks for, each (owned,), by their names as cell data. Collective."""
    output, maps = solver.problem.case.output, {}
    if output.sensitivity and not output.fields:
        progress.warn("`sensitivity` under [output] is cell data, so with fields = false it is not found.")
    for path in output.sensitivity if output.fields else ():
        from parmfmfe.studies.gradient import cell_gradient

        progress.phase("errors")
        progress.status(f"finding the sensitivity of {path}")
        maps["sensitivity_" + re.sub("[/.]", "_", path)] = cell_gradient(solver, solution, probes, {path: 1.0})
    return maps
