"""Turn the cells of a file into quadrilaterals or hexahedra.

A cell is cut at the centres of its edges and faces and at its own, into one child for each corner. Neighbours cut
their shared face alike, so a mixed mesh stays conforming provided that all its cells are cut.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from parmfmfe.formats.meshes.shapes import (
    ABSENT,
    CORNER_COUNTS,
    DIMENSIONS,
    FACES,
    MOST_FACES,
    RING_ORDER,
    Shape,
    label_rows,
    neighbouring_corners,
    shapes_among,
    vertex_sets,
)


@dataclass(frozen=True, eq=False)
class SplitMesh:
    """Quadrilaterals or hexahedra, and where they came from. Children are in the order of their parents.

    points: (vertices, dimension), the given ones first. cells: (cells, 2^dimension), x fastest. parents: (cells,).
    face_children: (parents, MOST_FACES, pieces), the pieces of each face in FACES, as 2 * dimension * cell + face,
    or ABSENT.
    """

    points: np.ndarray
    cells: np.ndarray
    parents: np.ndarray
    face_children: np.ndarray


def split_cells(points: np.ndarray, shapes: np.ndarray, corners: np.ndarray) -> SplitMesh:
    """Split all cells, unless all are quadrilaterals or hexahedra already. There must be no pyramids.

    points: (vertices, dimension). shapes: (cells,). corners: (cells, 8), in VTK's order.
    """
    dimension, count = points.shape[1], len(shapes)
    if (CORNER_COUNTS[shapes] == 2**dimension).all():
        face_children = np.full((count, MOST_FACES, 1), ABSENT)
        face_children[:, : 2 * dimension, 0] = np.arange(2 * dimension * count).reshape(count, -1)
        return SplitMesh(points, corners[:, RING_ORDER[: 2**dimension]], np.arange(count), face_children)

    first_children = np.cumsum(CORNER_COUNTS[shapes]) - CORNER_COUNTS[shapes]
    members = {shape: np.flatnonzero(shapes == shape) for shape in shapes_among(shapes)}
    points, centres = _add_centres(points, corners, members)
    cells = np.empty((CORNER_COUNTS[shapes].sum(), 2**dimension), np.int64)
    face_children = np.full((count, MOST_FACES, 2 ** (dimension - 1)), ABSENT)
    for shape, parents in members.items():
        for corner, spans in enumerate(_child_spans(shape)):
            children = first_children[parents] + corner
            cells[children] = np.stack([centres[shape, span] for span in spans], axis=1)
            for axis in range(dimension):
                # The child's near face along an axis lies in the parent's face that the other axes span.
                face = [frozenset(ring) for ring in FACES[shape]].index(spans[-1 - 2**axis])
                piece = FACES[shape][face].index(corner)
                face_children[parents, face, piece] = 2 * dimension * children + 2 * axis
    return SplitMesh(points, cells, np.repeat(np.arange(count), CORNER_COUNTS[shapes]), face_children)


@cache
def _child_spans(shape: Shape) -> list[list[frozenset[int]]]:
    """For each corner of each child cell, return the parent's corners whose centroid it is."""
    whole = frozenset(range(CORNER_COUNTS[shape]))
    children = []
    for corner in sorted(whole):
        neighbours = neighbouring_corners(shape, corner)
        spans = []
        for bits in range(2 ** DIMENSIONS[shape]):
            span = frozenset([corner, *(other for axis, other in enumerate(neighbours) if bits >> axis & 1)])
            if len(span) > 2:
                span = next((frozenset(ring) for ring in FACES[shape] if span <= set(ring)), whole)
            spans.append(span)
        children.append(spans)
    return children


def _add_centres(
    points: np.ndarray, corners: np.ndarray, members: dict[Shape, np.ndarray]
) -> tuple[np.ndarray, dict[tuple[Shape, frozenset[int]], np.ndarray]]:
    """Append a vertex at the centroid of each edge, face and cell.

    Also returns, for each set of corners from `_child_spans`, the vertex at its centroid in every cell of that shape.
    """
    spans = list(dict.fromkeys((shape, span) for shape in members for child in _child_spans(shape) for span in child))
    centres: dict[tuple[Shape, frozenset[int]], np.ndarray] = {}
    for size in sorted({len(span) for _, span in spans}):
        chosen = [(shape, span) for shape, span in spans if len(span) == size]
        rows = [corners[members[shape]][:, sorted(span)] for shape, span in chosen]
        vertices = np.sort(np.concatenate(rows), axis=1)
        if size == 1:
            numbers = vertices[:, 0]
        else:
            labels, first = label_rows(vertices)
            numbers = len(points) + labels
            ends = points[vertices[first]]
            points = np.concatenate([points, ends[:, 0] + (ends - ends[:, :1]).mean(axis=1)])
        centres.update(zip(chosen, np.split(numbers, np.cumsum([len(row) for row in rows])[:-1]), strict=True))
    return points, centres


def reduce_collapsed_cells(shapes: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give cells that repeat vertices the shape that they really have. Any that has none is left as it is.

    shapes: (cells,). corners: (cells, 8). Returns new arrays of the same form.
    """
    distinct = (vertex_sets(corners) != ABSENT).sum(axis=1)
    collapsed = np.flatnonzero((distinct < CORNER_COUNTS[shapes]) & (shapes != Shape.PYRAMID))
    if not collapsed.size:
        return shapes, corners
    shapes, corners = shapes.copy(), corners.copy()
    patterns = (corners[collapsed, :, None] == corners[collapsed, None, :]).argmax(axis=2)
    labels, first = label_rows(np.column_stack([shapes[collapsed], patterns]))
    for label, row in enumerate(first):
        reduced = _reduced_shape(Shape(shapes[collapsed[row]]), patterns[row].tolist())
        if reduced:
            cells = collapsed[labels == label]
            shapes[cells], kept = reduced
            corners[cells, : len(kept)] = corners[cells][:, kept]
            corners[cells, len(kept) :] = ABSENT
    return shapes, corners


def _reduced_shape(shape: Shape, pattern: list[int]) -> tuple[Shape, list[int]] | None:
    """Return the shape, and its corners, that is left when each corner is replaced by pattern[corner]."""
    kept = sorted(set(pattern[: CORNER_COUNTS[shape]]))
    rings = [{pattern[corner] for corner in ring} for ring in FACES[shape]]
    sizes = sorted(len(ring) for ring in rings if len(ring) >= DIMENSIONS[shape])
    if len(kept) == 3 and sizes == [2, 2, 2]:
        return Shape.TRIANGLE, kept
    if len(kept) == 4 and sizes == [3, 3, 3, 3]:
        return Shape.TETRAHEDRON, kept
    if len(kept) == 5 and sizes == [3, 3, 3, 3, 4]:
        return Shape.PYRAMID, kept
    if len(kept) == 6 and sizes == [3, 3, 4, 4, 4]:
        bottom, top = (ring for ring in rings if len(ring) == 3)
        edges = {(pattern[a], pattern[b]) for a in range(len(pattern)) for b in neighbouring_corners(shape, a)}
        above = [b for a in sorted(bottom) for b in top if (a, b) in edges]
        if sorted(above) == sorted(top) and not bottom & top:
            return Shape.WEDGE, sorted(bottom) + above
    return None
