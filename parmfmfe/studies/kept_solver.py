"""Keeping a solver from one steady solve to the next, and its preconditioner for as long as that serves."""

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.output.outcome import Outcome
from parmfmfe.progress import Progress
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.run import Run, choose_solver, run_case

# A preconditioner serves until the changes of the cells' conductances since it was built spread by this factor.
# CG's iterations grow with the root of the spread at most.
SPREAD = 2.0


class KeptSolver:
    """The solver of the latest steady solve, which `close` frees. All is collective."""

    def __init__(self) -> None:
        self._solver: FlowSolver | None = None
        self._built_for = np.empty(0)
        self._pressure: np.ndarray | None = None

    def close(self) -> None:
        if self._solver is not None:
            self._solver.free_preconditioner()
        self._solver = self._pressure = None

    def solver_of(self, problem: Problem) -> FlowSolver | None:
        """Return the solver, if that is the problem which it has assembled."""
        return self._solver if self._solver is not None and self._solver.problem is problem else None

    def run(self, problem: Problem, progress: Progress) -> Outcome:
        """Solve a problem, from the last one's pressure and with its preconditioner if it has the same unknowns."""
        case, solver = problem.case, self._solver
        if case.time or case.accuracy is not None:
            return run_case(problem, progress)
        try:
            if solver is not None and not case.simulation and _have_same_unknowns(solver.problem, problem):
                solver.progress = progress
                solver.assemble(problem)
                ratios = solver.system.conductances.along_axes / self._built_for
                if problem.comm.max(ratios.max(initial=0)) > SPREAD * problem.comm.min(ratios.min(initial=np.inf)):
                    solver.free_preconditioner()
                    self._built_for = solver.system.conductances.along_axes
            else:
                self.close()
                self._solver = solver = choose_solver(problem, progress)
                self._built_for = solver.system.conductances.along_axes
            outcome = Run(problem, progress, solver, keep=True).solve(guess=self._pressure)
        except BaseException:
            self.close()
            raise
        self._pressure = outcome.solution.flow.pressure
        return outcome


def _have_same_unknowns(one: Problem, other: Problem) -> bool:
    """Tell whether the same cells are alive, and the same wells on a rate."""
    cells = np.array_equal(one.mesh.cells.origin, other.mesh.cells.origin)
    wells = [each.rate is None for each in one.case.wells] == [each.rate is None for each in other.case.wells]
    return not one.comm.any(not (cells and wells and one.numbering.size == other.numbering.size))
