"""A steady solve, with all that its case asks for."""

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import Forcing, forcing_at
from parmfmfe.discretisation.problem import Problem
from parmfmfe.output.outcome import Outcome
from parmfmfe.output.summary import flow_entries, model_entries
from parmfmfe.progress import Progress
from parmfmfe.results.bounds import BoundedSolution, bounds_after
from parmfmfe.results.errors import error_norms
from parmfmfe.results.estimate import estimate_error
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import make_solver
from parmfmfe.studies.sensitivity import sensitivity_maps
from parmfmfe.studies.well_limits import solve_within_limits


def solve_flow(problem: Problem, progress: Progress) -> Solution:
    """Solve for the steady flow alone. Collective."""
    with make_solver(problem, problem.case.solver, progress) as solver:
        flow = solve_from(solver, forcing_at(problem), None, progress)
        return Solution(solver.problem, solver.system.conductances, flow)


def solve_from(solver: FlowSolver, forcing: Forcing, guess: np.ndarray | None, progress: Progress) -> Flow:
    """Return the steady flow, with the wells within their limits. guess: of its pressure. Collective."""
    flow = solver.solve(forcing, guess=guess)
    return solve_within_limits(solver, flow, progress)


class SteadyStudy:
    """Making it refuses sources that cannot balance. All is collective.

    keep: leave the preconditioner in place. Otherwise postprocessing takes its memory.
    """

    def __init__(self, solver: FlowSolver, probes: Probes, progress: Progress, keep: bool = False) -> None:
        self.solver, self.probes, self.progress, self.keep = solver, probes, progress, keep
        self.forcing = solver.closed.balance(forcing_at(solver.problem), progress)

    def solve(self, guess: np.ndarray | None = None) -> Outcome:
        """Return the flow with its readings, its errors if they are known, and their estimate."""
        solver = self.solver
        flow = solve_from(solver, self.forcing, guess, self.progress)
        problem = solver.problem
        solution = BoundedSolution(problem, solver.system.conductances, flow, bounds_after(problem, flow))
        sensitivities = sensitivity_maps(solver, solution, self.probes, self.progress)
        if not self.keep:
            solver.free_preconditioner()
        self.progress.phase("errors")
        self.progress.status("postprocessing")
        solution.postprocess()
        outcome = Outcome(solution, model_entries(problem) | flow_entries(solution, self.probes))
        outcome.cell_data.update(sensitivities)
        self.progress.warn(*solution.warnings())
        if table := problem.water_table:
            outcome.cell_data["saturation"] = table.saturation(flow.pressure) @ problem.element.gauss.weights
        if problem.exact:
            outcome.summary["errors"] = error_norms(solution)
        estimate = estimate_error(solution)
        outcome.summary["estimate"] = {"energy_error": estimate.total}
        outcome.cell_data["energy_error"] = estimate.cells
        return outcome
