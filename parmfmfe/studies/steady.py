"""A steady solve, with all that its case asks for."""

from parmfmfe.discretisation.system import DarcySystem
from parmfmfe.output.outcome import Outcome
from parmfmfe.output.summary import flow_entries, model_entries
from parmfmfe.progress import Progress
from parmfmfe.results.errors import error_norms
from parmfmfe.results.estimate import estimate_error
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver


def solve_flow(system: DarcySystem, progress: Progress) -> Solution:
    """Solve for the steady flow alone. Collective."""
    with FlowSolver(system, progress) as solver:
        return Solution(system, solver.solve(system.forcing()))


def run_steady(system: DarcySystem, progress: Progress) -> Outcome:
    """Collective."""
    probes = Probes(system)
    solution = solve_flow(system, progress)
    progress.phase("errors")
    progress.status("postprocessing")
    solution.postprocess()
    outcome = Outcome(solution, model_entries(system) | flow_entries(solution, probes))
    if system.exact:
        outcome.summary["errors"] = error_norms(solution)
    estimate = estimate_error(solution)
    outcome.summary["estimate"] = {"energy_error": estimate.total}
    outcome.cell_data["energy_error"] = estimate.cells
    return outcome
