"""Finding, over all ranks, the pairs of faces that overlap, and handing each pair to the owners of its two cells."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from parmfmfe.mesh.clipping import face_coordinates, on_faces, overlap_pieces
from parmfmfe.mesh.patches import Contact, Patches, overlapping_rows
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of, number_distinct


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The pairs of overlapping faces of which this rank owns a cell. Two ranks hold a pair in the same order.

    cells, faces: (pairs, 2). The cells are local: a partner is a ghost, even if it shares no vertex.
    charts: (pairs, 2, 2^(d-1), d-1), as in `clipping`. contact: (pairs,), a `Contact`.
    """

    cells: np.ndarray
    faces: np.ndarray
    charts: np.ndarray
    contact: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Overlaps":
        """Apply a function that picks or moves rows to each array."""
        return Overlaps(*(function(getattr(self, column.name)) for column in fields(self)))

    def take(self, rows: np.ndarray | slice) -> "Overlaps":
        return self.map(lambda column: column[rows])

    def centres(self) -> np.ndarray:
        """Return a point well inside each overlap, in the reference coordinates of both faces: (pairs, 2, d-1)."""
        first, second = self.charts.swapaxes(0, 1)
        pairs, pieces = overlap_pieces(first, second)
        middles = on_faces(pieces, np.full((1, pieces.shape[2]), 0.5))
        points = np.zeros((len(self), *middles.shape[1:]))
        np.add.at(points, pairs, middles / np.bincount(pairs)[pairs, None, None])
        return np.concatenate([face_coordinates(first, points), face_coordinates(second, points)], axis=1)


def no_overlaps(dimension: int) -> Overlaps:
    none = np.empty((0, 2), np.int64)
    return Overlaps(none, none, np.empty((0, 2, 2 ** (dimension - 1), dimension - 1)), none[:, 0])


def owners_of(comm: Communicator, owned_numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the rank that owns each of the `wanted` cells, by global number. Collective."""
    if comm.size == 1:
        return np.zeros(len(wanted), np.int64)
    starts = comm.even_starts(comm.sum(len(owned_numbers)))
    route = Route(comm, holder_of(starts, owned_numbers))
    owners = np.empty(starts[comm.rank + 1] - starts[comm.rank], np.int64)
    owners[route.send(owned_numbers) - starts[comm.rank]] = route.senders
    return fetch_rows(comm, owners, wanted)


def find_overlaps(comm: Communicator, patches: Patches) -> tuple[Overlaps, np.ndarray]:
    """Return this rank's overlaps, with global cell numbers, and the owners of their cells, (pairs, 2). Collective.

    patches: those of the cells that this rank owns. Each surface has a home rank, which clips its faces.
    """
    patches = patches.take(patches.contact != Contact.SEALED)
    to_home = Route(comm, patches.surface % comm.size)
    patches = patches.map(to_home.send)
    rows = overlapping_rows(patches)
    owners = to_home.senders[rows]
    pairs, sides = np.nonzero(np.stack([np.ones(len(rows), bool), owners[:, 0] != owners[:, 1]], axis=1))
    to_owners, rows = Route(comm, owners[pairs, sides]), rows[pairs]
    found = Overlaps(patches.cell[rows], patches.face[rows], patches.chart[rows], patches.contact[rows[:, 0]])
    found, owners = found.map(to_owners.send), to_owners.send(owners[pairs])
    # Two faces may meet on several surfaces. Sorting also frees the order from the number of ranks.
    distinct = np.unique(number_distinct(np.hstack([found.cells, found.faces]))[0], return_index=True)[1]
    return found.take(distinct), owners[distinct]
