"""Keeping Newton's steps within reach of their linearisation, point by point."""

import numpy as np

from parmfmfe.discretisation.couplings.base import NonlinearCoupling
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem

# A head may move by about twice its distance from the cell's bottom, plus these shares of the cell's thickness: the
# first as the Jacobian is damped, and the second at most.
NEAR, FAR = 0.003, 0.03
# After this many steps without halving the residual, the iteration is taken to be in a cycle.
PATIENCE = 12
# Then a head that turns back has its steps cut by the first factor. They grow again by the second.
DAMPING, RECOVERY = 0.6, 1.3


class Relaxation:
    """Shortens the steps of one solve. stores: whether there is unconfined storage.

    last: (owned, pressures), the latest step, as Newton's method gave it.
    """

    def __init__(self, problem: Problem, stores: bool) -> None:
        self.problem, self.stores = problem, stores
        self._weights: np.ndarray | float = 1.0
        self.last = np.zeros(problem.numbering.shape)
        self._best, self._setbacks = np.inf, 0

    def inertia(self, flow: Flow, residual: np.ndarray) -> np.ndarray | float:
        """Return a storage term for the Jacobian, with which no imbalance moves its own head out of reach.

        This is pseudo-transient continuation, with a time step for each point. It lets a dry cell with no way out
        fill, and vanishes with the residual, so that convergence stays quadratic.
        """
        if (table := self.problem.water_table) is None:
            return 0.0
        reach = table.thickness * (2 * np.abs(table.level(flow.pressure)) + NEAR)
        return (
            (table.is_lowest & table.is_unconfined)[:, None]
            * np.abs(self.problem.numbering.pressures(residual))
            / reach
        )

    def restrain(self, flow: Flow, change: np.ndarray, norm: float) -> None:
        """Shorten, in place, a change of the heads, (owned, pressures). norm: of the flow's residual."""
        self._best, self._setbacks = (norm, 0) if norm < self._best / 2 else (self._best, self._setbacks + 1)
        turns = (change * self.last < -0.3 * self.last**2) & (self._setbacks > PATIENCE)
        self._weights = np.where(turns, DAMPING * self._weights, np.minimum(RECOVERY * self._weights, 1.0))
        self.last = change.copy()
        change *= self._weights
        for name, coupling in self.problem.couplings.items():
            if isinstance(coupling, NonlinearCoupling):
                coupling.limit(flow.pressure, change, flow.controls[name])
        if table := self.problem.water_table:
            level = table.level(flow.pressure)
            lowest = np.where(table.is_lowest[:, None], 2 * np.minimum(level, 0) - FAR, -np.inf)
            highest = np.where(level < 1, 2 * np.maximum(level, 0) + FAR, np.inf)
            if self.stores:  # Elastic storage says nothing of how far a head will fall once the pores drain.
                lowest = np.where(level > 1, 1 - NEAR, lowest)
            bounds = [(each - level) * table.thickness for each in (lowest, highest)]
            np.copyto(change, np.clip(change, *bounds), where=table.is_unconfined[:, None])
