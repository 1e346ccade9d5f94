"""A transient run: storage dp/dt + div u = sources, from the initial state or a checkpoint to the case's end."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.errors import NotConvergedError
from parmfmfe.model.integrals import interpolate
from parmfmfe.output.history import History
from parmfmfe.output.outcome import Outcome
from parmfmfe.output.summary import flow_entries, model_entries
from parmfmfe.progress import Progress
from parmfmfe.results.bounds import THIN_FRONT, BoundedSolution
from parmfmfe.results.errors import error_norms
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.transient.fingerprint import take_fingerprint
from parmfmfe.studies.transient.initial import find_capacity, initial_state
from parmfmfe.studies.transient.periods import PeriodStepper
from parmfmfe.studies.transient.recorder import Recorder
from parmfmfe.studies.transient.stepping import State, Step, Stepper
from parmfmfe.studies.transient.well_lag import warn_of_well_lag

# What the entries of a state's `rates` and `volumes` are called.
_BUDGET = ("storage", "sources", "wells", "outflow")


@dataclass(frozen=True, eq=False)
class TransientOutcome(Outcome):
    """The last step, with the table of all steps."""

    history: History = field(default_factory=History)


class _StepProgress(Progress):
    """Passes on what the solver says, with the step in front of its status."""

    def __init__(self, outer: Progress) -> None:
        super().__init__()
        self.outer, self.heading = outer, ""

    def phase(self, name: str) -> None:
        self.outer.phase(name)

    def warn(self, *texts: str) -> None:
        self.outer.warn(*texts)

    def status(self, text: str) -> None:
        self.outer.status(f"{self.heading}: {text}")


def _budget(state: State) -> dict[str, dict[str, float]]:
    totals = {"total_rate": state.rates + 0.0, "total_volume": state.volumes + 0.0}
    return {key: dict(zip(_BUDGET, values.tolist(), strict=True)) for key, values in totals.items()}


def _row(time: float, step: Step, entries: dict[str, Any], has_exchanges: bool) -> dict[str, Any]:
    return {
        "step": step.state.step,
        "time": time,
        **{key: entries[key] for key in ("probes", "wells", "boundary_flux", *["budget"] * has_exchanges)},
        **_budget(step.state),
        "mass_balance": step.mass_balance,
        "iterations": step.iterations,
    }


def _march(
    stepper: Stepper, state: State, history: History, probes: Probes, recorder: Recorder | None, progress: _StepProgress
) -> tuple[State, Solution]:
    """Take the steps that are left. Return the last state and its flow."""
    problem, conductances, time = stepper.problem, stepper.solver.system.conductances, stepper.time
    if state.step == time.steps:
        return state, BoundedSolution(problem, conductances, stepper.flow_of(state), state.bounds)
    for number in range(state.step + 1, time.steps + 1):
        end = time.step_end(number)
        progress.heading = f"step {number} of {time.steps}, t = {end:.4g}"
        try:
            step = stepper.advance(state)
        except NotConvergedError as error:
            if recorder:
                recorder.save(state, history)
            advice = " Then --resume goes on from the step before." if recorder and state.step else ""
            raise NotConvergedError(f"{error} This was in {progress.heading}.{advice}", error.solver) from None
        progress.phase("output")
        progress.status("recording")
        state, solution = step.state, BoundedSolution(problem, conductances, step.flow, step.state.bounds)
        history.append(_row(end, step, flow_entries(solution, probes), problem.exchanges is not None))
        progress.warn(*solution.warnings())
        if recorder:
            recorder.after_step(state, solution, history)
        if number >= min(3, time.steps) and solution.was_cut_by(0.01):  # Any front is thin at first.
            progress.warn(THIN_FRONT)
    return state, solution


class TransientStudy:
    """Making it refuses a storage or an initial state that is not valid. All is collective."""

    def __init__(self, solver: FlowSolver, probes: Probes, progress: Progress) -> None:
        self.solver, self.probes, self.progress = solver, probes, progress
        problem = solver.problem
        self.capacity = find_capacity(problem)
        if problem.initial is None:
            solver.closed.balance(forcing_at(problem), progress)
        self.given = interpolate(problem.rock.fields, problem.element, problem.initial) if problem.initial else None

    def solve(self, folder: Path | None, resume: bool) -> TransientOutcome:
        """Take every step. Without a folder nothing is written, and the outcome's fields are the last step's alone."""
        solver, problem, probes, progress = self.solver, self.solver.problem, self.probes, self.progress
        time = problem.case.time
        assert time is not None
        recorder = (
            Recorder(folder, problem, take_fingerprint(problem, self.capacity, self.given), progress)
            if folder
            else None
        )
        with recorder.recording() if recorder else nullcontext():
            if recorder and (checkpoint := recorder.begin(resume)):
                state, history = checkpoint.state, checkpoint.history
            else:
                state, history = initial_state(solver, self.given), History()
            warn_of_well_lag(problem, solver.system.conductances, self.capacity, time.step_end(1), progress)
            solver.set_capacity(self.capacity)
            solver.progress = step_progress = _StepProgress(progress)
            stepper = PeriodStepper(solver, folder, state) if problem.case.simulation else Stepper(solver)
            state, solution = _march(stepper, state, history, probes, recorder, step_progress)
        solver.free_preconditioner()

        progress.phase("errors")
        solution.postprocess()
        columns = history.columns()
        summary = model_entries(problem) | {"time": time.end, "steps": state.step}
        summary |= flow_entries(solution, probes) | _budget(state)
        summary["solver"] = solution.flow.solver | {"iterations": int(columns["iterations"].sum())}
        summary["mass_balance"] = float(columns["mass_balance"].max())
        if problem.exact:
            summary["errors"] = error_norms(solution)
        outcome = TransientOutcome(solution, summary, history=history)
        outcome.files["history.csv"] = lambda path: history.write(problem.comm, path)
        if isinstance(stepper, PeriodStepper):
            stepper.saved.add_to(outcome)
        if recorder:
            recorder.add_series(outcome)
        return outcome
