"""Running on an MPI communicator that a user's program supplies."""

from functools import cache
from typing import Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import backend, find_world, start_petsc_on, why_embedded


@cache
def _copy_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _private_copy(mpi: Any) -> Any:
    """Return our duplicate of a communicator, on which no message of the user's can be taken for one of ours.

    It is made once, and kept after the original is freed, since a result may still need it.
    """
    if mpi.Get_attr(_copy_key()) is None:
        mpi.Set_attr(_copy_key(), mpi.Dup())
    return mpi.Get_attr(_copy_key())


def borrow(mpi: Any) -> Communicator:
    """Wrap a duplicate of an mpi4py communicator, or all ranks for None, and start the backend on it. Collective."""
    if mpi is None and (mpi := find_world().mpi) is None:
        return Communicator()
    if not hasattr(mpi, "Dup") or not mpi:
        raise ParmfmfeError(f"`comm` must be an mpi4py communicator that this rank belongs to, or None, not {mpi!r}.")
    if backend() == "petsc":
        start_petsc_on(mpi)
    elif mpi.size > 1:
        raise ParmfmfeError(f"Solving on {mpi.size} ranks needs PETSc, but {why_embedded()}")
    return Communicator(_private_copy(mpi) if mpi.size > 1 else None)
