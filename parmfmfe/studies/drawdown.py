"""The undisturbed pressure, from which drawdown is measured: at t = 0, or in a steady case without its wells."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.outcome import Outcome
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_problem


class DrawdownStudy:
    """Made before the solve, so that a case which has no drawdown costs no time. All is collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, case = problem, problem.case
        self.undisturbed = None
        if case.time and problem.initial:
            return
        if not case.time and not case.wells:
            raise ParmfmfeError(
                f"{case.output.place}: a steady case has no drawdown without a [well]. Remove `drawdown`."
            )
        steady = replace(case, wells=case.wells if case.time else (), time=None, transport=None)
        steady = replace(steady, output=replace(case.output, drawdown=False, probes={}))
        self.undisturbed = build_problem(problem.grid, steady, Progress())
        if not case.time and not self.undisturbed.levels.is_anchored.all():
            raise ParmfmfeError(
                f"{case.output.place}: without its wells nothing fixes the {case.pressure_word}, so the case has no "
                "drawdown. Remove `drawdown`, or add a boundary that holds one."
            )

    def add_to(self, outcome: Outcome, solve: Callable[[Problem, Progress], Outcome]) -> None:
        """Add the drawdown of a steady run, or the initial pressure, which serves every step of a transient one."""
        problem, solution = self.problem, outcome.solution

        def given(cells: Any, reference: np.ndarray) -> np.ndarray:
            assert problem.initial is not None
            values = problem.rock.fields.sample_pieces(problem.initial, cells, reference)[..., 0]
            return np.broadcast_to(values, (len(values), len(reference)))

        before = solve(self.undisturbed, Progress()).solution.pressure if self.undisturbed else given
        if problem.case.time:
            outcome.point_data[f"initial_{problem.case.pressure_word}"] = before
        else:
            outcome.point_data["drawdown"] = lambda cells, points: (
                before(cells, points) - solution.pressure(cells, points)
            )
