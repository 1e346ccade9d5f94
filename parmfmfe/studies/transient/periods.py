"""The stress periods of a MODFLOW simulation: its own steps, steady or by backward Euler, and their saved heads."""

import os
import shutil
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.output.heads import HEADS_FILE, Heads
from parmfmfe.output.outcome import Outcome
from parmfmfe.parallel.files import writing
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import NonlinearSolver
from parmfmfe.studies.transient.stepping import State, Step, Stepper


class SavedHeads:
    """The records of `heads.hds` so far. With a folder they wait beside the checkpoint, so that a resumed run has them.

    All is collective.
    """

    def __init__(self, heads: Heads, folder: Path | None, done: int) -> None:
        """done: the steps that a checkpoint has behind it."""
        self.heads, self.comm, case = heads, heads.problem.comm, heads.problem.case
        self._records, self._path, self.is_whole = bytearray(), None, True
        if folder is None:
            return
        name = f"heads-{heads.simulation.digest[:12]}-{case.scheme}-{case.order}-{heads.problem.mesh.global_count}.part"
        self._path, self._result = folder / "checkpoint.parts" / name, folder / HEADS_FILE
        size = int(heads.simulation.steps.is_saved[:done].sum()) * heads.step_bytes
        with writing(self.comm, self._path):
            if self.comm.rank == 0:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                if done == len(heads.simulation.steps) and not self._path.exists() and self._result.exists():
                    shutil.copyfile(self._result, self._path)
                self._path.touch()
                found = self._path.stat().st_size
                self.is_whole = found >= size
                os.truncate(self._path, min(size, found - found % heads.step_bytes))
        self.is_whole = self.comm.broadcast(self.is_whole)

    def add(self, step: int, flow: Flow) -> None:
        records = self.heads.of_step(step, flow)
        if self._path is None:
            self._records += records
            return
        with writing(self.comm, self._path):
            if self.comm.rank == 0:
                with self._path.open("ab") as file:
                    file.write(records)

    def add_to(self, outcome: Outcome) -> None:
        """Make the records a file of the outcome. Their part goes with it, if they are published by then."""
        if (part := self._path) is None:
            outcome.files[HEADS_FILE] = self.heads.writer(self._records)
            return
        comm, result, written = self.comm, self._result, []

        def write(path: Path) -> None:
            with writing(comm, path):
                if comm.rank == 0:
                    written.append(shutil.copyfile(part, path).stat().st_ino)

        def delete_part() -> None:
            with suppress(OSError):
                if written and result.stat().st_ino in written:
                    for each in part.parent.glob("heads-*-*-*-*.part"):
                        each.unlink()
                    part.parent.rmdir()  # This succeeds only if nothing else is there.

        outcome.files[HEADS_FILE] = write
        weakref.finalize(outcome, delete_part)


class PeriodStepper(Stepper):
    """Takes the steps as MODFLOW does, with every stress constant within a step. All is collective."""

    def __init__(self, solver: FlowSolver, folder: Path | None, state: State) -> None:
        super().__init__(solver)
        case = self.problem.case
        assert case.simulation is not None
        self.steps = case.simulation.steps
        # An extrapolated head could dry a cell for good that MODFLOW keeps wet.
        self._extrapolates = (
            case.simulation.formulation.newton or case.scheme != "two-point" or not case.has_water_table
        )
        self.saved = SavedHeads(Heads(solver.problem), folder, state.step)
        if not self.saved.is_whole:
            solver.progress.warn(f"A file is missing from checkpoint.parts, so {HEADS_FILE} lacks some earlier steps.")

    def _length(self, step: int) -> float:
        return float(self.steps.ends[step] - (self.steps.ends[step - 1] if step else 0.0))

    def _solve_step(self, step: int, start: np.ndarray, guess: np.ndarray) -> Flow:
        solver, is_steady = self.solver, self.steps.is_steady[step]
        assert isinstance(solver, NonlinearSolver)
        if is_steady != (solver.capacity is None):
            solver.set_capacity(None if is_steady else self.capacity)
        forcing = self._forcing = forcing_at(self.problem, float(self.steps.ends[step]), self._forcing)
        return (
            solver.solve(forcing, guess=guess)
            if is_steady
            else solver.solve(forcing, start, 1 / self._length(step), guess=guess)
        )

    def advance(self, state: State) -> Step:
        step, guess = state.step, state.pressure
        length = self._length(step)
        if self._extrapolates and self.steps.number[step] > 1 and not self.steps.is_steady[step]:
            guess = guess + length * state.slope
        flow = self._solve_step(step, state.pressure, guess)
        if self.steps.is_saved[step]:
            self.saved.add(step, flow)
        rates, slope = self._rates(flow), (flow.pressure - state.pressure) / length
        after = State(
            step + 1, 0.0, flow.pressure, slope, rates, state.volumes + length * rates, np.array([-np.inf, np.inf])
        )
        return Step(after, flow, flow.solver["iterations"], flow.mass_balance)

    def flow_of(self, state: State) -> Flow:
        step = state.step - 1
        return self._solve_step(step, state.pressure - self._length(step) * state.slope, state.pressure)
