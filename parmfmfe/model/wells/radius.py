"""The equivalent radius: the distance from a line source at which the pressure is a connection's mean pressure.

Everything here lies in the plane across the well, stretched so that the rock is isotropic.
"""

import numpy as np

# The geometric mean distance between two points of an a x b rectangle over a + b, within 0.2% at any a / b.
MEAN_DISTANCE = 0.2235
# What order 2 finds in its place, measured on one cell of a uniform grid.
SECOND_ORDER_DISTANCE = 0.220
# Peaceman's radius over the diagonal of a rectangle.
PEACEMAN = np.exp(-np.euler_gamma) / 4
# How the overlap of the gains from doubling both sides grows with -ln(sine of their angle): a fit, down to 10 degrees.
SKEW_OVERLAP = 0.38


def _square_roots(tensors: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(tensors)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)


def isotropic_maps(tensors: np.ndarray) -> np.ndarray:
    """Return the maps, (n, 2, 2), that keep areas and make each permeability isotropic."""
    return np.linalg.inv(_square_roots(tensors)) * np.linalg.det(tensors)[:, None, None] ** 0.25


def mean_distance(covariance: np.ndarray) -> np.ndarray:
    """Return the exact equivalent radius of the rectangle that has a source's second moments, (n, 2, 2)."""
    return MEAN_DISTANCE * np.trace(_square_roots(12 * covariance), axis1=1, axis2=2)


def block_radius(edges: np.ndarray, doubled: np.ndarray | bool = False) -> np.ndarray:
    """Return the same for the shape that the columns of `edges`, (n, 2, m), span. Some may count twice, (n, m)."""
    block = edges * (1 + np.atleast_2d(doubled)[:, None])
    return mean_distance(block @ block.swapaxes(1, 2) / 12)


def mirrored_covariance(mean: np.ndarray, moments: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Return the covariance of a source together with its images in the walls on which the well lies.

    mean: (n, 2), and moments: (n, 2, 2), about the well.
    walls: (n, 2, 2), vectors along two walls, which may be the same one; zero if there are none.
    """
    walled = walls.any(axis=(1, 2))
    first, second = (walls[walled] / np.linalg.norm(walls[walled], axis=2, keepdims=True)).swapaxes(0, 1)

    def with_image(tensors: np.ndarray, wall: np.ndarray) -> np.ndarray:
        mirror = 2 * wall[:, :, None] * wall[:, None] - np.eye(2)
        return (tensors + mirror @ tensors @ mirror) / 2

    mean, moments = mean.copy(), moments.copy()
    # Both orders, so that it does not matter which wall is the first.
    moments[walled] = sum(with_image(with_image(moments[walled], a), b) for a, b in [(first, second), (second, first)])
    moments[walled] /= 2
    # The images are centred on a straight wall, and on the well itself in a corner.
    is_straight = np.abs((first * second).sum(axis=1)) > 0.999
    mean[walled] = first * (is_straight * (mean[walled] * first).sum(axis=1))[:, None]
    return moments - mean[:, :, None] * mean[:, None]


def grid_correction(order: int, edges: np.ndarray, doubled: np.ndarray) -> np.ndarray:
    """Return ln(the method's equivalent radius / the exact one) on an endless grid of parallelograms.

    edges: (n, 2, 2), whose columns are a cell's sides. doubled: (n, 2), whether the source is two cells long.
    """
    if order > 2:
        return np.zeros(len(edges))
    if order == 2:
        return np.log(SECOND_ORDER_DISTANCE / MEAN_DISTANCE) / (1 + doubled).prod(axis=1) ** 2
    # The Green's function of the nine-point stencil gives Peaceman's formula at any skew, and a second cell's gain.
    sides = np.linalg.norm(edges, axis=1)
    ratios = sides[:, ::-1] / sides
    gains = doubled * np.arctan(ratios) / ratios
    skew = np.log(sides.prod(axis=1) / np.abs(np.linalg.det(edges)))
    gain = gains.sum(axis=1) - doubled.all(axis=1) * (gains.sum(axis=1) - 1) / 2 * (1 + SKEW_OVERLAP * skew)
    return np.log(PEACEMAN * np.linalg.norm(sides, axis=1) / block_radius(edges, doubled)) + gain
