"""Ending a job with one message and one exit status, whichever of its ranks fail."""

import math
import os
import platform
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from parmfmfe.errors import ParmfmfeError

if TYPE_CHECKING:
    from parmfmfe.parallel.communicator import Communicator

# Seconds for which a failed rank waits for the others to end, and then for rival claims to report the failure.
_WAIT_FOR_ALL = 2.0
_WAIT_FOR_RIVALS = 0.5
_WAIT_FOR_ABORT = 20.0
_PETSC_OUT_OF_MEMORY = 55
_BROKEN_PIPE_STATUS = 141  # What a shell reports for a program that SIGPIPE ended.


class _Failure(NamedTuple):
    status: int
    message: str = ""


def run_guarded(comm: "Communicator", job: Callable[[], None]) -> int:
    """Run `job` and return the exit status, having reported any failure once. Collective.

    If some ranks fail while others go on, the whole job is aborted with that status instead.
    """
    # The job's own communicator may be left in the middle of a collective call.
    private = comm.mpi.Dup() if comm.size > 1 else None
    failure = None
    try:
        job()
        sys.stdout.flush()
    except BaseException as error:
        failure = _describe(error, f" on rank {comm.rank}" if private else "")
    if private:
        return _agree(private, failure)
    return _report(failure) if failure else 0


def _describe(error: BaseException, place: str) -> _Failure:
    if isinstance(error, ParmfmfeError):
        return _Failure(error.exit_status, f"parmfmfe: error: {error}")
    if isinstance(error, KeyboardInterrupt):
        return _Failure(128 + signal.SIGINT, "parmfmfe: interrupted")
    if isinstance(error, SystemExit):
        return _Failure(error.code or 0) if isinstance(error.code, int | None) else _Failure(1, str(error.code))
    if isinstance(error, BrokenPipeError):
        # Python flushes standard output once more as it exits, and would complain.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _Failure(_BROKEN_PIPE_STATUS)
    if isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_OUT_OF_MEMORY:
        return _Failure(
            ParmfmfeError.exit_status,
            f"parmfmfe: error: The memory ran out{place}. Lower the order or the refinement, or use more nodes.",
        )
    # PETSc and numba wrap what is raised while they run.
    if isinstance(error.__cause__, ParmfmfeError | KeyboardInterrupt | MemoryError):
        return _describe(error.__cause__, place)
    trace = "".join(traceback.format_exception(error))
    return _Failure(1, f"{trace}parmfmfe: this is a defect of parmfmfe{place}. Please report it, with the lines above.")


def _report(failure: _Failure) -> int:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    if failure.message:
        with suppress(OSError, ValueError):
            sys.stderr.write(failure.message + "\n")  # One write, so that a launcher cannot split it.
            sys.stderr.flush()
    return failure.status


def _wait_until(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    pause = 1e-4
    while not condition():
        if time.monotonic() > deadline:
            return False
        with suppress(KeyboardInterrupt):  # The job is ending already.
            time.sleep(pause)
        pause = min(1.2 * pause, 0.01)
    return True


def _agree(mpi: Any, failure: _Failure | None) -> int:
    """Wait for all ranks to end, and return the exit status of the lowest that failed. Abort if some never end."""
    all_ended = mpi.Ibarrier()
    if failure is None:
        _wait_until(all_ended.Test, math.inf)
    else:
        _abort_unless(mpi, all_ended.Test, failure)
    statuses = mpi.allgather(failure.status if failure else 0)
    first = next((rank for rank, status in enumerate(statuses) if status), 0)
    if failure and mpi.rank == first:
        _report(failure)
    mpi.Barrier()  # No rank may exit, and so have the launcher end the others, before the report is out.
    mpi.Free()
    return statuses[first]


def _abort_unless(mpi: Any, all_ended: Callable[[], bool], failure: _Failure) -> None:
    """Return if all ranks end soon. Otherwise the failed ranks choose one of themselves to report and abort.

    A rank claims that task by a message to all others, unless it has heard a claim. The lowest claimant wins.
    """
    # Higher ranks wait longer, so that a thousand failed ranks do not all write to each other.
    _wait_until(lambda: all_ended() or mpi.Iprobe(), _WAIT_FOR_ALL + 0.1 * math.log2(mpi.rank + 1))
    if all_ended():
        return
    chosen = not mpi.Iprobe()
    if chosen:
        for rank in range(mpi.size):
            if rank != mpi.rank:
                mpi.Isend(b"", rank).Free()
        chosen = not _wait_until(lambda: any(mpi.Iprobe(rank) for rank in range(mpi.rank)), _WAIT_FOR_RIVALS)
    if _wait_until(all_ended, 0 if chosen else _WAIT_FOR_ABORT):
        return
    if failure.status == 0:
        failure = _Failure(1, f"parmfmfe: error: Rank {mpi.rank} exited while others were still at work.")
    elif failure.status == ParmfmfeError.exit_status:
        place = f"rank {mpi.rank}, in {os.path.realpath('.')} on {platform.node()}"
        failure = _Failure(failure.status, f"{failure.message}\nparmfmfe: that was on {place}, and not on all ranks.")
    status = _report(failure)
    _silence_open_mpi()
    mpi.Abort(status)


def _silence_open_mpi() -> None:
    """Suppress Open MPI 4's banner about MPI_Abort. Its own setting for this would hide all its other warnings too."""
    import ctypes

    with suppress(OSError, ValueError):  # Another MPI.
        ctypes.c_bool.in_dll(ctypes.CDLL(sys.modules["mpi4py.MPI"].__file__), "orte_execute_quiet").value = True
