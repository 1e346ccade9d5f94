"""Faces that touch others without matching them, each laid in a flat chart of the surface along which they touch.

Faces on opposite sides of one surface overlap where their charts do. So no tolerance on positions is needed once a mesh
is read, and faces may be joined that lie apart: across skew pillars, a vanished layer or a periodic domain.
A face with a patch that nothing overlaps is a wall.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from parmfmfe.element.geometry import corner_points
from parmfmfe.mesh.clipping import on_faces, overlap_areas
from parmfmfe.mesh.search import meeting_boxes
from parmfmfe.parallel.communicator import Communicator


class Contact(IntEnum):
    """Why faces lie on a surface."""

    FAULT = 0  # They touch in the mesh's file, and fluid crosses.
    SEALED = 1  # The same, but they are walls.
    JOINED = 2  # A model or local refinement joins them, whatever `faults` says.
    PERIODIC = 3  # They lie on opposite sides of a periodic domain.


@dataclass(frozen=True, eq=False)
class Patches:
    """A row for each face on each surface. A face may lie on several. Any rank may hold any row.

    cell, face, surface: (n,), int64: a cell's global number, which of its faces, and the number of the surface.
    side: (n,), int64, 0 or 1. contact: (n,), int64, a `Contact`.
    chart: (n, 2^(d-1), d-1), the face's corners in the surface's chart, as in `clipping`.
    """

    cell: np.ndarray
    face: np.ndarray
    surface: np.ndarray
    side: np.ndarray
    contact: np.ndarray
    chart: np.ndarray

    def __len__(self) -> int:
        return len(self.cell)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Patches":
        """Apply a function that picks or moves rows to each array."""
        return Patches(*(function(getattr(self, column.name)) for column in fields(self)))

    def take(self, rows: np.ndarray | slice) -> "Patches":
        return self.map(lambda column: column[rows])

    def with_faults(self, contact: Contact) -> "Patches":
        """Return the table with all faults open, or all sealed."""
        return replace(self, contact=np.where(self.contact <= Contact.SEALED, int(contact), self.contact))

    def of_children(self, numbers: np.ndarray, boxes: np.ndarray) -> "Patches":
        """Return the patches of one child of each row's cell, for those children that reach the row's face.

        numbers: (n,). boxes: (n, 2, d), each child's lower and upper corner in its parent's reference cell.
        """
        axis, far = np.divmod(self.face, 2)
        rows = np.flatnonzero(boxes[np.arange(len(self)), far, axis] == far)
        children = self.take(rows)
        return replace(
            children, cell=numbers[rows], chart=on_faces(children.chart, face_parts(boxes[rows], children.face))
        )

    @staticmethod
    def join(tables: Iterable["Patches | None"], comm: Communicator | None = None) -> "Patches | None":
        """Put tables together, keeping their surfaces apart. Collective if they are distributed over `comm`."""
        kept, unused = [], 0
        for table in tables:
            if table is not None:
                kept.append(replace(table, surface=table.surface + unused))
                unused += (comm or Communicator()).max(int(table.surface.max(initial=-1))) + 1
        if not unused:
            return None
        return Patches(*(np.concatenate([getattr(each, column.name) for each in kept]) for column in fields(Patches)))


def face_axes(faces: np.ndarray, dimension: int) -> np.ndarray:
    """Return the cell's axes along each of some faces, (n, d-1), ascending."""
    steps = np.arange(dimension - 1)
    return steps + (steps >= faces[:, None] // 2)


def in_cells(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Turn a point on each of some faces, (n, d-1), into reference coordinates of its cell, (n, d)."""
    reference = np.repeat(faces[:, None] % 2.0, points.shape[1] + 1, axis=1)
    np.put_along_axis(reference, face_axes(faces, reference.shape[1]), points, axis=1)
    return reference


def face_parts(boxes: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return the corners, (n, 2^(d-1), d-1), of a face of each box, (n, 2, d), in the coordinates along that face."""
    dimension = boxes.shape[2]
    far = corner_points(dimension - 1).astype(np.int64)
    return boxes[np.arange(len(faces))[:, None, None], far, face_axes(faces, dimension)[:, None]]


def paired_faces(
    first: np.ndarray,
    second: np.ndarray,
    first_chart: np.ndarray,
    second_chart: np.ndarray,
    contact: Contact = Contact.JOINED,
) -> Patches:
    """Give each pair of faces, (n, 2) cells and faces on either side, a surface of its own."""
    cell, face = np.concatenate([first, second]).astype(np.int64).T
    side, surface = np.divmod(np.arange(len(cell)), max(len(first), 1))
    chart = np.concatenate([first_chart, second_chart]).astype(float)
    return Patches(cell, face, surface, side, np.full(len(cell), int(contact)), chart)


def joined_faces(first: np.ndarray, second: np.ndarray, dimension: int) -> Patches:
    """Join whole faces, (n, 2) cells and faces on either side, corner to corner."""
    chart = np.tile(corner_points(dimension - 1), (len(first), 1, 1))
    return paired_faces(first, second, chart, chart)


def lone_faces(cells: np.ndarray, faces: np.ndarray, dimension: int) -> Patches:
    """Return patches that nothing overlaps, which makes walls of their faces."""
    zeros, chart = np.zeros(len(cells), np.int64), np.tile(corner_points(dimension - 1), (len(cells), 1, 1))
    return Patches(cells, faces, zeros, zeros, zeros + Contact.JOINED, chart)


def overlapping_rows(patches: Patches) -> np.ndarray:
    """Return the (pairs, 2) rows that overlap, among those on this rank. Side 0 comes first."""
    if not len(patches):
        return np.empty((0, 2), np.int64)
    # With the surfaces laid end to end along every axis, one search serves them all.
    surface = np.unique(patches.surface, return_inverse=True)[1]
    lower, upper = patches.chart.min(axis=1), patches.chart.max(axis=1)
    least, most = np.full((2, surface.max() + 1, lower.shape[1]), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(least, surface, lower)
    np.maximum.at(most, surface, upper)
    placed = [surface[:, None] + (ends - least[surface]) / (2 * (most - least)[surface]) for ends in (lower, upper)]
    near, far = np.flatnonzero(patches.side == 0), np.flatnonzero(patches.side == 1)
    found = [np.empty((0, 2), np.int64)]
    for i, j in meeting_boxes(placed[0][near], placed[1][near], placed[0][far], placed[1][far]):
        i, j = near[i], far[j]
        pairs = np.stack([i, j], axis=1)[((lower[i] < upper[j]) & (lower[j] < upper[i])).all(axis=1)]
        found.append(pairs[overlap_areas(*patches.chart[pairs.T]) > 0])
    return np.concatenate(found)
