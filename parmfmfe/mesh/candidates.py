"""Finding the few cells that may hold each of some points, by a compiled search of the points' k-d tree.

A thin cell that dips has a bounding box far larger than itself. So a cell is bounded along its own axes too.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.kernels.cache import inlined, kernel
from parmfmfe.mesh import measures
from parmfmfe.mesh.measures import Vector, cell_edges, cross, dot, tangent
from parmfmfe.mesh.search import LEAF_SIZE, build_tree, node_starts

PAIRS_AT_ONCE = 100_000
Slab = tuple[Vector, float, float]


class PointTree(NamedTuple):
    """A k-d tree in which node n has the children 2n and 2n + 1, and the root is 1.

    points: (points, d), in the order of the leaves. leaf_starts: (leaves + 1,).
    lower, upper: (2 leaves, d), the bounds of each node's points.
    """

    points: Annotated[np.ndarray, "f8[:, ::1]"]
    leaf_starts: Annotated[np.ndarray, "i8[::1]"]
    lower: Annotated[np.ndarray, "f8[:, ::1]"]
    upper: Annotated[np.ndarray, "f8[:, ::1]"]


@inlined
def _offset(row: np.ndarray, origin: Vector) -> Vector:
    return row[0] - origin[0], row[1] - origin[1], row[2] - origin[2] if len(row) == 3 else 0.0


@inlined
def _slab(corners: np.ndarray, origin: Vector, normal: Vector, slack: Vector) -> Slab:
    """Return the planes with a given normal that enclose a cell and all within `slack` of it."""
    low = high = 0.0
    for corner in range(1, len(corners)):
        height = dot(normal, _offset(corners[corner], origin))
        low, high = min(low, height), max(high, height)
    margin = abs(normal[0]) * slack[0] + abs(normal[1]) * slack[1] + abs(normal[2]) * slack[2]
    return normal, low - margin, high + margin


@inlined
def _meets(slabs: tuple[Slab, ...], lower: Vector, upper: Vector) -> bool:
    """Tell whether a box reaches into each of some slabs."""
    for normal, low, high in slabs:
        least = most = 0.0
        for axis in range(3):
            one, other = normal[axis] * lower[axis], normal[axis] * upper[axis]
            least, most = least + min(one, other), most + max(one, other)
        if least > high or most < low:
            return False
    return True


@inlined
def _box_meets_node(boxes: np.ndarray, cell: int, tree: PointTree, node: int) -> bool:
    for axis in range(boxes.shape[2]):
        if boxes[0, cell, axis] > tree.upper[node, axis] or boxes[1, cell, axis] < tree.lower[node, axis]:
            return False
    return True


@kernel("UniTuple(i8, 2)(Array(f8, 3, 'C', readonly=True), f8[:, :, ::1], PointTree, i8, i8[:, ::1])", "", (measures,))
def search_kernel(
    corners: np.ndarray, boxes: np.ndarray, tree: PointTree, first: int, pairs: np.ndarray
) -> tuple[int, int]:
    """Fill `pairs` with cells, from `first` on, and their points. Return the next cell and the number of pairs.

    boxes: (3, cells, d), the lower and the upper bounds of each cell with its slack, and that slack.
    """
    points, leaf_starts, lower, upper = tree
    leaves, used = len(leaf_starts) - 1, 0
    for cell in range(first, len(corners)):
        if used + len(points) > len(pairs):
            return cell, used
        if not _box_meets_node(boxes, cell, tree, 1):
            continue
        own = corners[cell]
        origin, slack = _offset(own[0], (0.0, 0.0, 0.0)), _offset(boxes[2, cell], (0.0, 0.0, 0.0))
        x, y, z = cell_edges(corners, cell, corners.shape[2])
        u, v, w = tangent(x, 0.5, 0.5), tangent(y, 0.5, 0.5), tangent(z, 0.5, 0.5)
        slabs = (
            _slab(own, origin, cross(u, v), slack),
            _slab(own, origin, cross(w, u), slack),
            _slab(own, origin, cross(v, w), slack),
        )
        node = 1
        while node:
            is_near = _box_meets_node(boxes, cell, tree, node)
            if is_near and _meets(slabs, _offset(lower[node], origin), _offset(upper[node], origin)):
                if node < leaves:
                    node *= 2
                    continue
                for point in range(leaf_starts[node - leaves], leaf_starts[node - leaves + 1]):
                    offset = _offset(points[point], origin)
                    if _meets(slabs, offset, offset):
                        pairs[used, 0], pairs[used, 1] = cell, point
                        used += 1
            while node & 1:  # Climb to the first ancestor that has a later sibling.
                node >>= 1
            node += node > 0
    return len(corners), used


def candidate_pairs(
    points: np.ndarray, corners: np.ndarray, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, cells and points. Among them is every pair that is within the cell's `slack` along each axis.

    points: (points, d), finite. lower, upper, slack: (cells, d), the cells' bounding boxes and their slack.
    """
    if not len(points):
        return
    depth = ((len(points) - 1) // LEAF_SIZE).bit_length()
    order, bounds = build_tree(points, depth)
    limits = [np.ascontiguousarray(np.hstack([side[0], *side]).T) for side in zip(*bounds, strict=True)]
    tree = PointTree(np.ascontiguousarray(points[order]), node_starts(len(points), depth), *limits)
    boxes, pairs = np.stack([lower - slack, upper + slack, slack]), np.empty((len(points) + PAIRS_AT_ONCE, 2), np.int64)
    cell, corners = 0, np.ascontiguousarray(corners)
    while cell < len(corners):
        cell, used = search_kernel(corners, boxes, tree, cell, pairs)
        yield pairs[:used, 0].copy(), order[pairs[:used, 1]]
