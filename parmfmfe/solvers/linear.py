"""What the solver needs of a backend: a Krylov method, and an approximate inverse of a sparse matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

# The iterations after which GMRES starts anew.
RESTART = 100
# Sets its second argument to a matrix times its first. Both are flat over this rank's unknowns.
Apply = Callable[[np.ndarray, np.ndarray], None]
# Hears the number of each iteration and the norm of its residual, and returns whether to go on.
Monitor = Callable[[int, float], bool]


class SparseInverse(Protocol):
    """A multigrid cycle or a factorisation, set up for one matrix. Every method is collective.

    name, options: what the summary says of it.
    """

    name: str
    options: dict[str, str]

    def apply(self, right: np.ndarray) -> np.ndarray:
        """Return the approximate solution, which the next call may overwrite."""

    def view(self, viewer: Any) -> None:
        """Describe itself, for PETSc's -ksp_view."""

    def close(self) -> None:
        """Free the memory."""


class Preconditioner(Protocol):
    """A symmetric positive definite approximation to the inverse of the pressure system.

    matrix: the summary's name for the sparse matrix that it is built on. inverse: what inverts that matrix.
    """

    matrix: str
    inverse: SparseInverse

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        """Set `result` to the correction for a residual. Collective."""


@dataclass(eq=False)
class OneLevel:
    """A `Preconditioner` that hands the whole of a sparse matrix to the backend."""

    matrix: str
    inverse: SparseInverse

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        result[:] = self.inverse.apply(residual)


class Krylov(Protocol):
    """Preconditioned CG, or GMRES where the matrix is not symmetric. Every method is collective."""

    options: dict[str, str]

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        """Iterate from zero until the residual has fallen by `reduction`, or for `limit` iterations.

        Return the solution so far, and the number of iterations.
        """

    def close(self) -> None:
        """Free the memory."""
