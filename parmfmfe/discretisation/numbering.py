"""The vector of unknowns: on each rank the pressures of the owned cells, and then each coupling's own unknowns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parmfmfe.mesh.distributed import Mesh


@dataclass(frozen=True, eq=False)
class Entries:
    """Entries of a sparse matrix, each array (n,), by global number. Any rank may give any, and repeats add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        none = np.empty(0, np.int64)
        return cls(
            np.concatenate([none, *(each.rows for each in parts)]),
            np.concatenate([none, *(each.columns for each in parts)]),
            np.concatenate([np.empty(0), *(each.values for each in parts)]),
        )

    @classmethod
    def between(cls, first: np.ndarray, second: np.ndarray, conductances: np.ndarray) -> "Entries":
        """Return the matrix of two-point connections between pairs of unknowns."""
        values = np.concatenate([conductances, conductances, -conductances, -conductances])
        return cls(np.concatenate([first, second] * 2), np.concatenate([first, second, second, first]), values)


class Numbering:
    """Where each unknown lies in this rank's vector, and its global number. Making it is collective.

    starts: (ranks + 1,), the global number of each rank's first unknown.
    first_pressures: (local cells,), the global number of each cell's first pressure.
    """

    def __init__(self, mesh: Mesh, pressure_count: int, counts: Mapping[str, int]) -> None:
        self.comm = mesh.comm
        self.shape = (mesh.owned, pressure_count)
        self.size = mesh.owned * pressure_count
        self._ranges = {}
        for name, count in counts.items():
            self._ranges[name] = slice(self.size, self.size + count)
            self.size += count
        self.starts = mesh.comm.starts(self.size)
        self.first_pressures = mesh.halo.extend(self.starts[mesh.comm.rank] + pressure_count * np.arange(mesh.owned))

    def pressures(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of a vector's pressures, (owned, pressures)."""
        return vector[: self.shape[0] * self.shape[1]].reshape(self.shape)

    def own(self, vector: np.ndarray, coupling: str) -> np.ndarray:
        """Return a view of the unknowns that a coupling has on this rank."""
        return vector[self._ranges[coupling]]

    def pressure_numbers(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the global numbers of the pressures of some local cells, (cells, pressures)."""
        return self.first_pressures[cells, None] + np.arange(self.shape[1])

    def own_numbers(self, coupling: str) -> np.ndarray:
        """Return the global numbers of the unknowns that a coupling has on this rank."""
        return self.starts[self.comm.rank] + np.arange(self._ranges[coupling].start, self._ranges[coupling].stop)
