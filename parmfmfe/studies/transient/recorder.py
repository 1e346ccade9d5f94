"""What a transient run keeps in its folder while it works: the fields so far, and checkpoints."""

import signal
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from parmfmfe.discretisation.problem import Problem
from parmfmfe.output.history import History
from parmfmfe.output.outcome import Outcome, rock_data
from parmfmfe.output.series import Series
from parmfmfe.progress import Progress
from parmfmfe.results.solution import Solution
from parmfmfe.studies.transient.checkpoint import Checkpoint, CheckpointFile
from parmfmfe.studies.transient.fingerprint import Fingerprint
from parmfmfe.studies.transient.stepping import State

# Seconds between checkpoints, unless the case gives a number of steps.
CHECKPOINT_INTERVAL = 180.0
_STOP_SIGNALS = ("SIGTERM", "SIGUSR1")


class Recorder:
    """All is collective. Steps are taken inside `recording`."""

    def __init__(self, folder: Path, problem: Problem, fingerprint: Fingerprint, progress: Progress) -> None:
        self.comm, self.progress, case = problem.comm, progress, problem.case
        assert case.time is not None
        self.time, self.output = case.time, case.output
        self._file, self._series = CheckpointFile(folder, problem, fingerprint), Series(problem, folder)
        self._saved_step, self._saved_at = 0, time.monotonic()
        self._signal = 0
        self._is_published = False

    def begin(self, resume: bool) -> Checkpoint | None:
        """Return the checkpoint to go on from, if there is one."""
        progress, series = self.progress, self._series
        if not resume:
            if self._file.is_unfinished():
                progress.note(f"{self._file.path} is of an unfinished run, and will be replaced. --resume would go on.")
            return None
        if not self._file.exists():
            progress.note(f"There is no checkpoint in {self._file.path.parent} yet, so the run starts at t = 0.")
            return None
        checkpoint = self._file.read()
        self._saved_step = step = checkpoint.state.step
        progress.warn(*checkpoint.warnings)
        if step == self.time.steps:
            progress.note(f"The checkpoint is at the last step, {step}, so no step is left to take.")
            self._is_published = self.comm.broadcast(self.comm.rank == 0 and series.is_published(checkpoint.parts))
        else:
            progress.note(f"Resumed after step {step} of {self.time.steps}.")
        if self._is_published:
            series.parts = checkpoint.parts
        elif series.take_over(checkpoint.parts) and self.output.fields:
            progress.warn(f"Files are missing from {series.folder}, so {series.result.name} lacks some earlier steps.")
        return checkpoint

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Take note of a scheduler's signals, for `after_step` to act on."""

        def handle(number: int, _: object) -> None:
            self._signal = number

        with self._series, ExitStack() as handlers:
            for name in _STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
                if number := getattr(signal, name, None):  # Windows has no SIGUSR1.
                    handlers.callback(signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL)
            yield

    def after_step(self, state: State, solution: Solution, history: History) -> None:
        """Write what is due. After a signal to any rank, that is a checkpoint, and SystemExit follows on all."""
        step, steps, every = state.step, self.time.steps, self.time.checkpoint_every
        is_written = step in self.time.written if self.time.written else step % self.output.every == 0
        if self.output.fields and (is_written or step == steps or step in self.time.reports):
            self._series.add(self.time.step_end(step), solution)
        is_late = time.monotonic() - self._saved_at > CHECKPOINT_INTERVAL
        stop, is_due = self.comm.max([self._signal, step % every == 0 if every else is_late]).tolist()
        if stop or is_due or step == steps:
            self.save(state, history)
        if stop and step < steps:
            self.progress.show(
                f"stopped by {signal.Signals(stop).name} after step {step} of {steps}, with a checkpoint in "
                f"{self._file.path}. Add --resume to go on."
            )
            raise SystemExit(128 + stop)

    def save(self, state: State, history: History) -> None:
        """Write a checkpoint, unless the folder has this one."""
        if state.step > self._saved_step:
            self._series.close_part()
            self._file.write(Checkpoint(state, history, self._series.parts, self.progress.warnings))
            self._series.delete_other_parts()
            self._saved_step, self._saved_at = state.step, time.monotonic()

    def add_series(self, outcome: Outcome) -> None:
        """Make the series the outcome's result file. Its parts go with the outcome, if they are published by then."""
        series = self._series
        # The writers must not hold the outcome itself: a cycle would put off its end.
        solution, point_data, cell_data = outcome.solution, outcome.point_data, outcome.cell_data
        if self._is_published:
            outcome.files[series.result.name] = series.keep_result
        elif self.output.fields and series.times[-1:] == [self.time.end]:
            outcome.files[series.result.name] = lambda path: series.join(
                path, point_data, rock_data(solution) | cell_data
            )
        weakref.finalize(outcome, series.delete_published_parts)
