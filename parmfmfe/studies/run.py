"""Solving a case: the flow, steady or transient, and then all that the case asks of it."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.model.plausibility import missed_fluxes, missed_sources, refuse_markers
from parmfmfe.output.fault_faces import fault_faces
from parmfmfe.output.heads import HEADS_FILE, Heads
from parmfmfe.output.outcome import Outcome, layer_data, rock_data
from parmfmfe.progress import Progress
from parmfmfe.results.connections import connection_readings
from parmfmfe.results.near_wells import screen_errors
from parmfmfe.results.readings import Probes
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import make_solver
from parmfmfe.studies.drawdown import DrawdownStudy
from parmfmfe.studies.sensitivity import check_sensitivities
from parmfmfe.studies.steady import SteadyStudy

if TYPE_CHECKING:
    from parmfmfe.studies.transient import TransientStudy

# A well whose drawdown is likely off by more than this share gets a warning.
SCREEN_ERROR = 0.02


def _judge_input(problem: Problem, progress: Progress) -> None:
    """Refuse markers for missing data, and warn of what the mesh is too coarse to see. Collective."""
    case, rock = problem.case, problem.rock
    refuse_markers(rock, source=rock.source, storage=rock.storage if case.time else None, initial_state=problem.initial)
    progress.warn(*missed_sources(rock, problem.rules.source, case.time.end if case.time else 0.0))
    progress.warn(*missed_fluxes(problem.boundaries))
    for name, share in screen_errors(problem).items():
        if share > SCREEN_ERROR:
            progress.warn(
                f'Well "{name}" ends inside the rock, and its cells are too wide to show the flow to its ends. Its '
                f"drawdown for a given rate is likely about {100 * share:.0f}% too large. Make the cells at its ends "
                "narrower than its length, or use --accuracy."
            )


def choose_solver(problem: Problem, progress: Progress) -> FlowSolver:
    """Assemble a problem in the kind of solver that it needs. Collective."""
    if problem.case.simulation:
        from parmfmfe.solvers.simulation import SimulationSolver

        return SimulationSolver(problem, problem.case.solver, progress)
    return make_solver(problem, problem.case.solver, progress)


class Run:
    """A case that is ready to solve. All is collective.

    Making it does all that comes before the first iteration, so it refuses whatever input the solve would.
    solver: one that has this problem assembled already. keep: leave its preconditioner for the caller to free.
    """

    def __init__(
        self, problem: Problem, progress: Progress, solver: FlowSolver | None = None, keep: bool = False
    ) -> None:
        self.keep = keep
        case, probes = problem.case, Probes(problem)
        _judge_input(problem, progress)
        check_sensitivities(problem)
        self.drawdown = DrawdownStudy(problem) if case.output.drawdown and case.output.fields else None
        self.transport = None
        if case.transport:
            from parmfmfe.studies.transport import TransportStudy

            self.transport = TransportStudy(problem, progress)
        self.solver = solver or choose_solver(problem, progress)
        self.flow: SteadyStudy | TransientStudy
        if case.time:
            from parmfmfe.studies import transient

            self.flow = transient.TransientStudy(self.solver, probes, progress)
        else:
            self.flow = SteadyStudy(self.solver, probes, progress, keep)

    def solve(self, folder: Path | None = None, resume: bool = False, guess: np.ndarray | None = None) -> Outcome:
        """A transient run keeps its checkpoints in `folder`, if any. A steady one may start from a `guess`."""
        with nullcontext() if self.keep else self.solver:
            flow = self.flow
            outcome = flow.solve(guess) if isinstance(flow, SteadyStudy) else flow.solve(folder, resume)
        rock = outcome.solution.problem.rock
        if any(map(rock.fields.uses_functions, rock.permeability.pieces)):  # A function may answer otherwise later.
            with rock.mesh.comm.together():
                outcome.cell_data.update(rock_data(outcome.solution))
        if self.solver.problem.case.simulation and isinstance(flow, SteadyStudy):
            heads = Heads(self.solver.problem)
            outcome.files[HEADS_FILE] = heads.writer(heads.of_step(0, outcome.solution.flow))
        if outcome.solution.problem.case.output.fields:
            outcome.cell_data.update(layer_data(rock.mesh) | fault_faces(outcome.solution.problem))
        if outcome.solution.problem.wells:
            outcome.summary["connections"] = connection_readings(outcome.solution.problem, outcome.solution.flow)
        if self.drawdown:
            self.drawdown.add_to(outcome, lambda *given: Run(*given).solve())
        if self.transport:
            self.transport.add_to(outcome)
        return outcome


def run_case(problem: Problem, progress: Progress, folder: Path | None = None, resume: bool = False) -> Outcome:
    """Prepare and solve a problem, as `Run` does, on a mesh refined to any accuracy that its case asks. Collective."""
    if problem.case.accuracy is None:
        return Run(problem, progress).solve(folder, resume)
    from parmfmfe.studies.adaptive.flow import refine_flow

    # Bad input is refused before the first round. Warnings wait for the last mesh, on which they may not hold.
    refined, solver, accuracy = refine_flow(Run(problem, Progress()).solver, choose_solver, progress)
    outcome = Run(refined.problem, progress, solver).solve(folder, resume, refined.pressure)
    outcome.summary["accuracy"] = accuracy
    return outcome
