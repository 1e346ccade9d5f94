"""Find which points lie in which boxes, with a k-d tree that is built and searched a level at a time.

Boxes, unlike the balls of a nearest-neighbour search, stay selective for cells that are far wider than thick.
"""

from collections.abc import Iterator

import numpy as np

LEAF_SIZE = 4
PAIRS_AT_ONCE = 100_000


def points_in_boxes(
    points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, the box and the point of every pair in which the closed box holds the point.

    points: (points, dimension). lower, upper: (boxes, dimension).
    """
    if not len(points) or not len(lower):
        return
    depth = ((len(points) - 1) // LEAF_SIZE).bit_length()
    order, bounds = build_tree(points, depth)
    leaf_starts = node_starts(len(points), depth)
    pending = [(0, np.arange(len(lower)), np.zeros(len(lower), np.int64))]
    while pending:
        level, boxes, nodes = pending.pop()
        if len(boxes) > PAIRS_AT_ONCE:
            half = len(boxes) // 2
            pending += [(level, boxes[half:], nodes[half:]), (level, boxes[:half], nodes[:half])]
            continue
        for axis, (least, most) in enumerate(zip(*bounds[level], strict=True)):
            meets = (least[nodes] <= upper[boxes, axis]) & (most[nodes] >= lower[boxes, axis])
            boxes, nodes = boxes[meets], nodes[meets]
        if level < depth:
            pending.append((level + 1, np.repeat(boxes, 2), (2 * nodes[:, None] + np.arange(2)).ravel()))
            continue
        pairs, offsets = np.nonzero(np.arange(LEAF_SIZE) < np.diff(leaf_starts)[nodes, None])
        boxes, found = boxes[pairs], order[leaf_starts[nodes[pairs]] + offsets]
        inside = ((points[found] >= lower[boxes]) & (points[found] <= upper[boxes])).all(axis=1)
        yield boxes[inside], found[inside]


def meeting_boxes(
    lower: np.ndarray, upper: np.ndarray, other_lower: np.ndarray, other_upper: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, every pair of one of the first closed boxes and one of the others that meet."""
    # As points of twice the dimension, the other boxes make the tree a bounding volume hierarchy.
    far = np.full(lower.shape, np.inf)
    return points_in_boxes(np.hstack([other_lower, other_upper]), np.hstack([-far, lower]), np.hstack([upper, far]))


def node_starts(count: int, level: int) -> np.ndarray:
    """Return where each node of a level starts among the ordered points."""
    return (np.arange(2**level + 1) * count) >> level


def build_tree(points: np.ndarray, depth: int) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Return the order of the points, and for each level the (dimension, nodes) lower and upper bounds."""
    count = len(points)
    # Nodes are halved where their points' ranks spread most, which no stretching of an axis can mislead.
    ranks = np.stack([np.searchsorted(np.sort(column), column) for column in points.T], axis=1)
    order = np.arange(count)
    bounds = []
    for level in range(depth + 1):
        starts = node_starts(count, level)
        ordered = points[order]
        bounds.append((np.minimum.reduceat(ordered, starts[:-1]).T, np.maximum.reduceat(ordered, starts[:-1]).T))
        if level < depth:
            ordered = ranks[order]
            spread = np.maximum.reduceat(ordered, starts[:-1]) - np.minimum.reduceat(ordered, starts[:-1])
            nodes = np.repeat(np.arange(2**level), np.diff(starts))
            order = order[np.argsort(nodes * count + ranks[order, spread.argmax(axis=1)[nodes]])]
    return order, bounds
