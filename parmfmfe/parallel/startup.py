"""Starting a job so that a fault on any one rank, however early, ends all of them with one message."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from parmfmfe.parallel.failure import run_guarded
from parmfmfe.parallel.launch import find_world, launched_size, petsc_fault, start_mpi, world


def _joined_world() -> Any:
    """Start MPI and return its world, or None if this is the only rank or MPI cannot join the others."""
    if launched_size() == 1:
        return None
    petsc_fault()  # PETSc's library must be loaded first, if it can be.
    mpi = start_mpi()
    return mpi.COMM_WORLD if mpi and mpi.COMM_WORLD.size > 1 else None


def run_on_world(job: Callable[[Any], None], petsc_args: Sequence[str] = ()) -> int:
    """Start MPI and PETSc, call `job` with the Communicator of all ranks, and return the exit status. Collective."""
    from parmfmfe.parallel.communicator import Communicator

    mpi = _joined_world()
    return run_guarded(Communicator(mpi), lambda: job(world(petsc_args) if mpi is None else find_world(petsc_args)))


def fail_on_world(error: BaseException) -> int | None:
    """Stand in for `run_on_world` on a rank that failed before it, while others may be waiting there. Collective.

    Return the exit status once the failure is reported, or None if MPI cannot reach the other ranks.
    """
    if (mpi := _joined_world()) is None:
        return None
    from parmfmfe.parallel.communicator import Communicator

    def fail() -> None:
        raise error

    return run_guarded(Communicator(mpi), fail)


def abort_through_launcher(status: int) -> None:
    """Have a PMI launcher end the job, if MPI never started here. MPICH's would leave the other ranks waiting."""
    if "mpi4py.MPI" not in sys.modules and launched_size() > 1:
        with suppress(KeyError, ValueError, OSError):
            launcher = int(os.environ["PMI_FD"])
            os.write(launcher, b"cmd=init pmi_version=1 pmi_subversion=1\n")
            os.read(launcher, 1024)
            os.write(launcher, f"cmd=abort exitcode={status}\n".encode())
