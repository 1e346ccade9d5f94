"""Water that non-neighbour connections carry: it leaves one cell as if by a sink, and enters another as a source."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.mesh.cell_groups import CellGroups


@dataclass(frozen=True, eq=False)
class Transfers:
    """groups: as in `LinkCoupling`. weights: (members, points), which add up to 1 over an end.

    rates: (links,), from the first end to the second. gains, losses: (members, points), never negative.
    """

    groups: CellGroups
    weights: np.ndarray
    rates: np.ndarray
    gains: np.ndarray
    losses: np.ndarray

    @classmethod
    def of(cls, groups: CellGroups, weights: np.ndarray, rates: np.ndarray) -> "Transfers":
        """Collective."""
        gains, losses = (groups.scatter(_arriving(sign * rates).ravel())[:, None] * weights for sign in (1, -1))
        return cls(groups, weights, rates, gains, losses)

    @property
    def cells(self) -> np.ndarray:
        """The owned cell of each member."""
        return self.groups.members

    def reversed(self) -> "Transfers":
        return replace(self, rates=-self.rates, gains=self.losses, losses=self.gains)

    def carried(self, values: np.ndarray) -> np.ndarray:
        """Given a quantity in each cell's sinks, return how much of it arrives, (members, points). Collective."""
        upstream = self.groups.gather(values[self.cells] * self.weights.sum(axis=1)).reshape(-1, 2)[:, ::-1]
        return self.groups.scatter((_arriving(self.rates) * upstream).ravel())[:, None] * self.weights


def _arriving(rates: np.ndarray) -> np.ndarray:
    """Return the rate that arrives at either end of each link, (links, 2)."""
    return np.maximum(np.outer(rates, [-1.0, 1.0]), 0)
