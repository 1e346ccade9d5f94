"""What the flow solver needs of a backend."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

# Sets its second argument to the operator times its first. Both are flat over the owned pressures.
Apply = Callable[[np.ndarray, np.ndarray], None]
# Hears the number of each iteration, and the norm of its residual if that is known.
Monitor = Callable[[int, float | None], None]


class LinearSolver(Protocol):
    """A Krylov method with its preconditioner set up. Every method is collective."""

    preconditioner: str
    options: dict[str, str]

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        """Iterate from zero until the residual has fallen by `reduction`, or for `limit` iterations.

        Return the solution so far, and the number of iterations.
        """

    def close(self) -> None:
        """Free the memory."""
