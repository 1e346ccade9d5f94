"""Recognise the hexahedra, wedges, tetrahedra and pyramids among cells that a file lists by their faces."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.formats.meshes.contents import Elements, damaged, unsupported
from parmfmfe.formats.meshes.shapes import ABSENT, CORNER_COUNTS, MOST_FACES, Shape, vertex_sets

# By the number of triangles and of quadrilaterals among the faces.
_SHAPES = {(4, 0): Shape.TETRAHEDRON, (4, 1): Shape.PYRAMID, (2, 3): Shape.WEDGE, (0, 6): Shape.HEXAHEDRON}
_MOST_LISTED_FACES = 64


@dataclass(frozen=True, eq=False)
class Polyhedra:
    """Cells as lists of faces. Face f, of all cells in turn, is the ring nodes[starts[f] : starts[f] + sizes[f]].

    counts: (cells,), the faces of each.
    """

    counts: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    nodes: np.ndarray

    def rings(self, numbers: np.ndarray) -> np.ndarray:
        """Return the faces, (cells, MOST_FACES, 4), padded with ABSENT. numbers: (cells,), for messages."""
        if ((self.sizes < 1) | (self.starts < 0) | (self.starts + self.sizes > len(self.nodes))).any():
            raise damaged("a polyhedron has a face whose nodes are missing")
        # Some programs close a ring by repeating its first node.
        sizes = self.sizes - (self.nodes[self.starts] == self.nodes[self.starts + self.sizes - 1])
        cell = np.repeat(np.arange(len(self.counts)), self.counts)
        _refuse(numbers, (self.counts > MOST_FACES) | (np.bincount(cell, sizes > 4, len(self.counts)) > 0), self.counts)
        face = np.arange(len(cell)) - (np.cumsum(self.counts) - self.counts)[cell]
        rings = np.full((len(self.counts), MOST_FACES, 4), ABSENT)
        for corner in range(4):
            present = sizes > corner
            rings[cell[present], face[present], corner] = self.nodes[self.starts[present] + corner]
        return rings


def walk_faces(values: np.ndarray, starts: np.ndarray) -> tuple[Polyhedra, np.ndarray]:
    """Read records of a count of faces, and for each face a count and its nodes. Also return where each record ends."""
    counts = np.clip(values[starts], 0, _MOST_LISTED_FACES)
    places, ends = np.zeros((len(starts), counts.max(initial=0)), np.int64), starts + 1
    for face in range(places.shape[1]):
        places[:, face] = np.minimum(ends, len(values) - 1)
        ends = ends + (face < counts) * (1 + np.clip(values[places[:, face]], 0, len(values)))
    places = places[np.arange(places.shape[1]) < counts[:, None]]
    return Polyhedra(counts, places + 1, values[places], values), ends


def polyhedron_elements(polyhedra: Polyhedra, numbers: np.ndarray) -> Elements:
    """Return the cells by their corners. Their faces may come in any order and run either way."""
    rings = polyhedra.rings(numbers)
    sizes = (rings != ABSENT).sum(axis=2)
    shapes, corners = np.full(len(rings), ABSENT, np.int8), np.full((len(rings), 8), ABSENT)
    for (triangles, quadrilaterals), shape in _SHAPES.items():
        cells = np.flatnonzero(((sizes == 3).sum(axis=1) == triangles) & ((sizes == 4).sum(axis=1) == quadrilaterals))
        width = 3 if shape in (Shape.TETRAHEDRON, Shape.WEDGE) else 4
        base = rings[cells, (sizes[cells] == width).argmax(axis=1), :width]
        corners[cells, : CORNER_COUNTS[shape]] = np.hstack([base, _across(base, rings[cells])])[
            :, : CORNER_COUNTS[shape]
        ]
        shapes[cells] = shape
    listed, found = ((vertex_sets(rows) != ABSENT).sum(axis=1) for rows in (rings.reshape(-1, 24), corners))
    is_whole = (listed == found) & (found == CORNER_COUNTS[shapes])
    _refuse(numbers, (shapes == ABSENT) | ~is_whole, polyhedra.counts)
    return Elements(shapes, corners, numbers, np.zeros(len(shapes), bool))


def separate_points(elements: Elements, point_count: int) -> np.ndarray | None:
    """Return `Contents.parts` that join polyhedra which each have points of their own, as FloPy's do."""
    used = elements.corners[elements.corners >= 0]
    return np.arange(point_count) if len(elements) > 1 and len(np.unique(used)) == len(used) else None


def _across(base: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Return for each corner of a face, (cells, corners), the other end of the edge that leaves the face there."""
    following = np.roll(rings, -1, axis=2)
    following = np.where(following == ABSENT, rings[..., :1], following)
    tails, heads = (
        np.hstack([a.reshape(-1, 24), b.reshape(-1, 24)]) for a, b in ((rings, following), (following, rings))
    )
    leaves = (heads != ABSENT) & (heads[..., None] != base[:, None]).all(axis=2)
    return np.take_along_axis(heads, ((tails[:, None] == base[..., None]) & leaves[:, None]).argmax(axis=2), axis=1)


def _refuse(numbers: np.ndarray, is_other: np.ndarray, counts: np.ndarray) -> None:
    if is_other.any():
        cell = is_other.argmax()
        raise unsupported(f"polyhedra of other shapes, such as cell {numbers[cell]} with {counts[cell]} faces")
