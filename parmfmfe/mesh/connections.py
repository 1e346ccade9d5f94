"""What a simulator's model says of the flow between pairs of cells: multipliers, barriers and transmissibilities.

Cells are named by their `origin`, so refining, partitioning or dropping cells leaves the table as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route

# The kinds of connection: cells that share or overlap a face, and a non-neighbour connection with no geometry.
TOUCHING, DISTANT = 0, 1


@dataclass(frozen=True, eq=False)
class Connections:
    """A row for each pair of cells, and no pair twice. Any rank may hold any row. All but `origins` are (n,).

    origins: (n, 2), int64, the lower first. kind: int8, TOUCHING or DISTANT.
    multiplier: M, the transmissibility over that which the geometry and the rock give. It is 0 for a DISTANT pair.
    barrier: the resistance per area that has the effect of M under 1, in 1/m, without the viscosity. It is
        infinite where M is 0, and 0 where M is 1 or more.
    transmissibility: the simulator's own, in m^3, without the viscosity, or NaN if the geometry is to give it.
    """

    origins: np.ndarray
    kind: np.ndarray
    multiplier: np.ndarray
    barrier: np.ndarray
    transmissibility: np.ndarray

    def __len__(self) -> int:
        return len(self.origins)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Connections":
        """Apply a function that picks or moves rows to each array."""
        return Connections(*(function(getattr(self, column.name)) for column in fields(self)))

    def take(self, rows: np.ndarray | slice) -> "Connections":
        return self.map(lambda column: column[rows])

    def by_geometry(self) -> "Connections":
        """Leave the transmissibilities of touching cells to the geometry, as once the cells or their rock change."""
        return replace(self, transmissibility=np.where(self.kind == DISTANT, self.transmissibility, np.nan))


def plain_connections(origins: np.ndarray) -> Connections:
    """Return rows for the pairs `origins`, (n, 2), that change nothing."""
    count = len(origins)
    return Connections(origins, np.zeros(count, np.int8), np.ones(count), np.zeros(count), np.full(count, np.nan))


def find_pairs(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the row of `table`, (n, 2), that equals each row of `wanted`, (m, 2), or -1."""
    if not len(table):
        return np.full(len(wanted), -1)
    bound = max(int(table.max()), int(wanted.max(initial=0))) + 1
    keys, sought = table[:, 0] * bound + table[:, 1], wanted[:, 0] * bound + wanted[:, 1]
    order = np.argsort(keys, kind="stable")
    rows = order[np.searchsorted(keys[order], sought).clip(max=len(keys) - 1)]
    return np.where(keys[rows] == sought, rows, -1)


def look_up(comm: Communicator, connections: Connections | None, first: np.ndarray, second: np.ndarray) -> Connections:
    """Return the row of each pair of origins, (n,) each and in either order. Collective.

    A pair that the table lacks gets a row that changes nothing.
    """
    wanted = np.stack([np.minimum(first, second), np.maximum(first, second)], axis=1).astype(np.int64)
    if connections is None:
        return plain_connections(wanted)
    table = connections.map(Route(comm, connections.origins[:, 0] % comm.size).send)
    asking = Route(comm, wanted[:, 0] % comm.size)
    answers = plain_connections(asking.send(wanted))
    rows = find_pairs(table.origins, answers.origins)
    for column in fields(answers)[1:]:
        getattr(answers, column.name)[rows >= 0] = getattr(table, column.name)[rows[rows >= 0]]
    return answers.map(asking.reply)
