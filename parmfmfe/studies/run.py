"""Solving a case: the flow, steady or transient, and then all that the case asks of it."""

from pathlib import Path
from typing import TYPE_CHECKING

from parmfmfe.discretisation.problem import Problem
from parmfmfe.output.outcome import Outcome
from parmfmfe.progress import Progress
from parmfmfe.results.readings import Probes
from parmfmfe.solvers.nonlinear import make_solver
from parmfmfe.studies.steady import SteadyStudy

if TYPE_CHECKING:
    from parmfmfe.studies.transient import TransientStudy


class Run:
    """A case that is ready to solve. All is collective.

    Making it does all that comes before the first iteration, so it refuses whatever input the solve would.
    """

    def __init__(self, problem: Problem, progress: Progress) -> None:
        case, probes = problem.case, Probes(problem)
        self.transport = None
        if case.transport:
            from parmfmfe.studies.transport import TransportStudy

            self.transport = TransportStudy(problem, progress)
        self.solver = make_solver(problem, case.solver, progress)
        self.flow: SteadyStudy | TransientStudy
        if case.time:
            from parmfmfe.studies import transient

            self.flow = transient.TransientStudy(self.solver, probes, progress)
        else:
            self.flow = SteadyStudy(self.solver, probes, progress)

    def solve(self, folder: Path | None = None, resume: bool = False) -> Outcome:
        """A transient run keeps its checkpoints in `folder`, if there is one; nothing else is written."""
        with self.solver:
            flow = self.flow
            outcome = flow.solve() if isinstance(flow, SteadyStudy) else flow.solve(folder, resume)
        if self.transport:
            self.transport.add_to(outcome)
        return outcome


def run_case(problem: Problem, progress: Progress, folder: Path | None = None, resume: bool = False) -> Outcome:
    """Prepare and solve a problem, as `Run` does. Collective."""
    return Run(problem, progress).solve(folder, resume)
