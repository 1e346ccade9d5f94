"""Meshes whose faces do not match."""

import numpy as np

from tests.support.cases import LEFT_TO_RIGHT, as_meshio, rough_grid

LAYERS = [200, 5, 50, 1, 400, 20]


def block(shape, low, high, roughness=0.0, seed=0):
    """Return the points and cells of a box. Rough vertices stay in the sides that they lie in."""
    points, cells = rough_grid(shape, seed, roughness)
    return low + points * np.subtract(high, low), cells


def together(*blocks, merged=False):
    """Put blocks in one mesh, with vertices of their own unless those that coincide are `merged`."""
    starts = np.cumsum([0, *(len(points) for points, _ in blocks)])
    points = np.concatenate([points for points, _ in blocks])
    cells = np.concatenate([cells + start for (_, cells), start in zip(blocks, starts, strict=False)])
    if merged:
        _, first, same = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
        points, cells = points[first], same.ravel()[cells]
    return points, cells


def halves(dimension, count=1, roughness=0.0, ratio=(2, 3), merged=False):
    """The unit box in two halves, with cell counts in a ratio, that meet in a slanted plane."""
    parts = [
        block(
            [n * count, *[n * count] * (dimension - 1)],
            [side / 2, 0, 0][:dimension],
            [side / 2 + 0.5, 1, 1][:dimension],
            roughness,
            side,
        )
        for side, n in enumerate(ratio)
    ]
    points, cells = together(*parts, merged=merged)
    points[:, 0] += 0.2 * (1 - np.abs(2 * points[:, 0] - 1)) * (points[:, 1:].mean(axis=1) - 0.5)
    return as_meshio(points, cells)


def two_blocks(order=2, **mesh):
    """Six layers, raised by 3.2 beyond a fault. The flow per unit width tends to 5.998."""
    points, cells = together(block([10, 6], [0, 0], [100, 12]), block([10, 6], [100, 3.2], [200, 15.2]))
    return {
        "order": order,
        "mesh": {"file": as_meshio(points, cells), "faults": "open", **mesh},
        "medium": {"permeability": np.tile(np.repeat(LAYERS, 10), 2).astype(float), "porosity": 0.2},
        "boundary": LEFT_TO_RIGHT,
    }
