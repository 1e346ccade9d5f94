"""Lagrange and Legendre bases on [0, 1], and their tensor products. Basis functions run x fastest."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.polynomial import legendre


def legendre_line(degree: int, points: np.ndarray, derivative: bool = False) -> np.ndarray:
    """Return the Legendre polynomials up to `degree`, or their slopes, at `points`: (points, degree + 1)."""
    if not derivative:
        return legendre.legvander(2 * points - 1, degree)
    slopes = legendre.legder(np.eye(degree + 1), scl=2)
    return legendre.legvander(2 * points - 1, len(slopes) - 1) @ slopes


def lagrange_line(nodes: np.ndarray, points: np.ndarray, derivative: bool = False) -> np.ndarray:
    """Return the Lagrange basis of `nodes`, or its slopes, at `points`: (points, nodes)."""
    degree = len(nodes) - 1
    return legendre_line(degree, points, derivative) @ np.linalg.inv(legendre_line(degree, nodes))


def _pointwise_product(factors: Sequence[np.ndarray]) -> np.ndarray:
    def outer(fast: np.ndarray, slow: np.ndarray) -> np.ndarray:
        return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), slow.shape[1] * fast.shape[1])

    return reduce(outer, factors)


def legendre_basis(degree: int, points: np.ndarray, along: int | None = None) -> np.ndarray:
    """Return the tensor Legendre basis at (points, d), or its derivative `along` an axis: (points, functions)."""
    return _pointwise_product([legendre_line(degree, line, axis == along) for axis, line in enumerate(points.T)])


def lagrange_basis(nodes: np.ndarray, points: np.ndarray, along: int | None = None) -> np.ndarray:
    """Return the tensor Lagrange basis at (points, d), or its derivative `along` an axis: (points, functions)."""
    return _pointwise_product([lagrange_line(nodes, line, axis == along) for axis, line in enumerate(points.T)])


def kronecker(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the matrix that applies factors[a] along axis a of values that run x fastest."""
    return reduce(lambda fast, slow: np.kron(slow, fast), factors)


def apply_along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply (new, old) `matrix` along a reference axis of `values`, whose last array axes are (z, y, x)."""
    return np.moveaxis(np.tensordot(values, matrix, (-1 - axis, 1)), -1, -1 - axis)
