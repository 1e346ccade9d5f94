"""Checking that the Jacobian determinant keeps its sign in a cell, so that the cell map can be inverted."""

from functools import cache

import numpy as np

from parmfmfe.element.geometry import jacobians
from parmfmfe.element.matrices import determinants
from parmfmfe.element.quadrature import lattice

# A Jacobian, as a share of the product of the cell's edge lengths, at or below which the cell is flat there.
FLAT = 1e-12


def classify_cells(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each cell is tangled or flat, at a corner or within, and whether it is right-handed."""
    dimension = corners.shape[-1]
    # The determinant has degree dimension - 1 along each axis, so these points fix it.
    jacobian = jacobians(corners, lattice(np.linspace(0, 1, dimension), dimension))
    determinant = determinants(jacobian)
    right_handed = determinant[:, 0] > 0
    determinant[~right_handed] *= -1
    # Far from the origin, rounding the coordinates gives even a flat cell some thickness.
    lengths = np.linalg.norm(jacobian[:, [0, -1]], axis=2).max(axis=1)
    rounding = 2 * np.spacing(np.abs(corners[:, 0]).max(axis=1))
    areas = sum(np.delete(lengths, axis, axis=1).prod(axis=1) for axis in range(dimension))
    excess = determinant - (FLAT * lengths.prod(axis=1) + rounding * areas)[:, None]
    tangled = ~(excess > 0).all(axis=1)
    if dimension == 3:
        # A polynomial is no less than its least Bernstein coefficient. Where that proves nothing, look closely.
        coefficients = excess @ np.linalg.inv(_bernstein_values(3))
        doubtful = np.flatnonzero(~tangled & (coefficients <= 0).any(axis=1))
        if doubtful.size:
            tangled[doubtful] = (coefficients[doubtful] @ _bernstein_values(13) <= 0).any(axis=1)
    return tangled, right_handed


@cache
def _bernstein_values(count: int) -> np.ndarray:
    """Return the (27, count^3) values of the triquadratic Bernstein polynomials on an even lattice."""
    t = np.linspace(0, 1, count)
    line = np.array([(1 - t) ** 2, 2 * t * (1 - t), t**2])
    return np.kron(line, np.kron(line, line))
