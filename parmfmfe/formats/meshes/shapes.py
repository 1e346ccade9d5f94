"""The shapes of the elements that mesh files hold, with corners in VTK's order."""

from enum import IntEnum

import numpy as np

ABSENT = -1
"""Pads a row of vertex numbers."""


class Shape(IntEnum):
    POINT = 0
    LINE = 1
    TRIANGLE = 2
    QUADRILATERAL = 3
    TETRAHEDRON = 4
    PYRAMID = 5
    WEDGE = 6
    HEXAHEDRON = 7
    EMPTY = 8  # The place of a cell that is not there. It has a row in the cell data.

    def counted(self, count: int) -> str:
        """Return a phrase such as "1 wedge" or "12 tetrahedra"."""
        name = self.name.lower()
        return f"{count} {name if count == 1 else (name + 's').replace('hedrons', 'hedra')}"


DIMENSIONS = np.array([0, 1, 2, 2, 3, 3, 3, 3, -1])
CORNER_COUNTS = np.array([1, 2, 3, 4, 4, 5, 6, 8, 0])

# Each face is a ring of corners. Quadrilaterals and hexahedra list theirs in the order of WholeMesh.
FACES: dict[Shape, tuple[tuple[int, ...], ...]] = {
    Shape.TRIANGLE: ((0, 1), (1, 2), (2, 0)),
    Shape.QUADRILATERAL: ((0, 3), (1, 2), (0, 1), (3, 2)),
    Shape.TETRAHEDRON: ((0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)),
    Shape.WEDGE: ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    Shape.HEXAHEDRON: ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)),
}
MOST_FACES = 6

# Converts between rings and x-fastest order, in either direction.
RING_ORDER = np.array([0, 1, 3, 2, 4, 5, 7, 6])


def shapes_among(shapes: np.ndarray) -> list[Shape]:
    """Return the distinct shapes in an array of shape codes."""
    return [Shape(code) for code in np.flatnonzero(np.bincount(shapes))]


def neighbouring_corners(shape: Shape, corner: int) -> list[int]:
    """Return the corners that an edge joins to this one."""
    edges = [{ring[i - 1], ring[i]} for ring in FACES[shape] for i in range(len(ring))]
    return sorted({other for edge in edges if corner in edge for other in edge} - {corner})


def vertex_sets(rows: np.ndarray) -> np.ndarray:
    """Return (rows, width) vertex numbers in a form that ignores their order and their repeats."""
    rows = np.sort(rows, axis=1)
    repeats = rows[:, 1:] == rows[:, :-1]
    if repeats.any():
        rows[:, 1:][repeats] = ABSENT
        rows.sort(axis=1)
    return rows


def label_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of a (rows, width) array of vertex numbers, which may be ABSENT.

    Returns each row's label, and for each label the first row that has it.
    """
    # Sorting dominates, so pack as many columns into each key as fit.
    bits = max(int(rows.max(initial=0)) + 1, 1).bit_length()
    keys = []
    for start in range(0, rows.shape[1], 63 // bits):
        key = np.zeros(len(rows), np.int64)
        for column in rows.T[start : start + 63 // bits]:
            key = (key << bits) + (column + 1)
        keys.append(key)
    order = np.lexsort(keys[::-1])
    is_first = np.zeros(len(rows), bool)
    is_first[:1] = True
    for key in keys:
        is_first[1:] |= np.diff(key[order]) != 0
    labels = np.empty(len(rows), np.int64)
    labels[order] = np.cumsum(is_first) - 1
    return labels, order[is_first]
