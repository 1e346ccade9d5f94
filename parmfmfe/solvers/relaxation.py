"""Keeping Newton's steps within reach of their linearisation, point by point."""

import numpy as np

from parmfmfe.discretisation.couplings.base import NonlinearCoupling
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem

# A cell with none below it loses at most this share of its water in one step, until it is as thin as THIN.
MOST_LOST = 0.9
THIN = 1e-3
# A head that turns back has its steps cut by this factor, which grows back while it keeps its direction.
DAMPING, RECOVERY = 0.6, 1.3


class Relaxation:
    """Shortens the steps of one solve. stores: whether there is unconfined storage."""

    def __init__(self, problem: Problem, stores: bool) -> None:
        self.problem, self.stores = problem, stores
        self._weights = np.ones(problem.numbering.shape)
        self._last = np.zeros(problem.numbering.shape)
        self._best, self._setbacks = np.inf, 0

    def restrain(self, flow: Flow, change: np.ndarray, norm: float) -> None:
        """Shorten, in place, a change of the heads, (owned, pressures). norm: of the flow's residual."""
        if norm < 0.5 * self._best:
            self._best, self._setbacks = norm, 0
        else:
            self._setbacks += 1
        turns = (change * self._last < 0) & (np.abs(change) > 0.3 * np.abs(self._last)) & (self._setbacks > 1)
        self._weights = np.where(turns, DAMPING * self._weights, np.minimum(RECOVERY * self._weights, 1.0))
        self._last = change.copy()
        change *= self._weights
        for name, coupling in self.problem.couplings.items():
            if isinstance(coupling, NonlinearCoupling):
                coupling.limit(flow.pressure, change, flow.controls[name])
        if table := self.problem.water_table:
            level = table.level(flow.pressure)
            lowest = np.where(
                table.is_lowest[:, None] & (level > THIN), (1 - MOST_LOST) * np.minimum(level, 1), -np.inf
            )
            highest = np.where((table.is_lowest[:, None] | self.stores) & (level < THIN), 0.1, np.inf)
            if self.stores:
                lowest = np.where(level > 1, 1 - THIN, lowest)
            bounds = [(each - level) * table.thickness for each in (lowest, highest)]
            np.copyto(change, np.clip(change, *bounds), where=table.is_unconfined[:, None])
