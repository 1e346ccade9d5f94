"""Choosing between PETSc and the embedded backend, which is SciPy with PyAMG."""

from collections.abc import Callable

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import backend
from parmfmfe.parallel.memory import release_free_memory
from parmfmfe.solvers import petsc
from parmfmfe.solvers.linear import Apply, Krylov, Preconditioner, SparseInverse

# With more rows than this on a rank, freed memory is worth returning, though touching it again takes time.
LARGE = 200_000


def make_inverse(
    comm: Communicator,
    make_rows: Callable[[], SparseRows],
    method: str,
    is_even: bool,
    symmetric: bool = True,
    is_lean: bool = False,
) -> SparseInverse:
    """Set up a multigrid cycle or a factorisation. Collective.

    make_rows: returns this rank's rows, with global columns. They are freed before the set-up, which is the peak of
        a run's memory.
    method: "cholesky", "lu", "pyamg", or the type of a PETSc preconditioner.
    is_even: whether smoothed aggregation suits.
    symmetric: false for an M-matrix that is not.
    is_lean: coarsen aggressively, which saves set-up and memory, and takes twice the iterations at half their cost.
    """
    if backend() == "embedded":
        from parmfmfe.solvers.embedded import EmbeddedInverse

        return EmbeddedInverse(make_rows(), method)
    matrix = petsc.sparse_matrix(comm, make_rows(), symmetric)
    is_large = matrix.getSize()[0] > LARGE * comm.size
    if is_large:
        release_free_memory()
    inverse = petsc.PetscInverse(matrix, method, is_even, is_lean)
    if is_large:
        release_free_memory()
    return inverse


def make_krylov(
    comm: Communicator, starts: np.ndarray, apply: Apply, preconditioner: Preconditioner, symmetric: bool = True
) -> Krylov:
    """Set up CG, or GMRES if the operator is not `symmetric`. Collective.

    starts: (ranks + 1,), each rank's first unknown.
    """
    if backend() == "embedded":
        from parmfmfe.solvers.embedded import EmbeddedCG, EmbeddedGMRES

        return (EmbeddedCG if symmetric else EmbeddedGMRES)(apply, preconditioner)
    return petsc.PetscKrylov(comm, starts, apply, preconditioner, symmetric)
