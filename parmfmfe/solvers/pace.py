"""Telling from the rate at which the residual falls whether an iteration will finish in time."""

import math

# The rate is judged after this many iterations, and then at each multiple of it.
INTERVAL = 50


class Pace:
    """Follows one run of a Krylov method that is to reduce its residual by `reduction` within `limit` iterations."""

    def __init__(self, reduction: float, limit: float) -> None:
        self._reduction, self._limit = reduction, limit
        self._least = [1.0]
        self.is_too_slow = False

    def add(self, iteration: int, residual: float) -> None:
        """Record a residual, relative to the first. The rate is that over the second half of the run so far."""
        if iteration:
            self._least.append(min(residual, self._least[-1]))
        if iteration and iteration % INTERVAL == 0 and self._least[-1] > self._reduction:
            rate = math.log(self._least[len(self._least) // 2] / self._least[-1]) / (iteration / 2)
            self.is_too_slow = math.isfinite(self._limit) and rate * (self._limit - iteration) < math.log(
                self._least[-1] / self._reduction
            )
