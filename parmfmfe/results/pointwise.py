"""The integrands of the postprocessing and of the error estimate, at quadrature points, one point in each SIMD lane.

With K / viscosity = L L^T, the reference velocity v and the cell map's DF, J and adj = J DF^-1, the Piola map gives
u = DF v / (thickness |J|), and a gradient is adj^T / J times the reference one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import jacobians
from parmfmfe.kernels.cache import Kernel
from parmfmfe.kernels.simd import LANES, gather, load, reciprocal, store, zeros
from parmfmfe.model.rock import Rock


@cache
def point_kernel(d: int) -> Kernel:
    """Return the kernel for a dimension. Its arrays are (entries, points), with matrices row by row."""
    adjugate, lower, flux, other = (LANES * d * d * n for n in range(4))  # Places in `work`.

    def at_points(
        jacobian: np.ndarray,
        factor: np.ndarray,
        factor_rows: np.ndarray,
        velocity: np.ndarray,
        work: np.ndarray,
        result: np.ndarray,
    ) -> None:
        """Fill `result` as `fit_terms` needs it, or if it has 1 + d rows, as `whitened_velocity` does."""
        n = jacobian.shape[1]
        for p in range(0, n, LANES):
            determinant = zeros()
            for i in range(d):
                for j in range(d):
                    if d == 2:
                        entry = load(jacobian, (2 * (1 - i) + 1 - j) * n + p)
                        entry = entry if i == j else zeros() - entry
                    else:
                        a, b, c, e = 3 * ((i + 1) % 3), 3 * ((i + 2) % 3), (j + 1) % 3, (j + 2) % 3
                        entry = load(jacobian, (a + c) * n + p) * load(jacobian, (b + e) * n + p)
                        entry = entry - load(jacobian, (a + e) * n + p) * load(jacobian, (b + c) * n + p)
                    store(work, adjugate + LANES * (d * j + i), entry)
                    if i == 0:
                        determinant = determinant + entry * load(jacobian, j * n + p)
                    if j <= i:
                        entry = gather(factor, (d * i + j) * factor.shape[1], factor_rows, p)
                        store(work, lower + LANES * (d * i + j), entry)
            inverse = reciprocal(determinant)

            for i in range(d):  # flux = L^-1 DF v
                total = zeros()
                for j in range(d):
                    total = total + load(jacobian, (d * i + j) * n + p) * load(velocity, j * n + p)
                    if j < i:
                        total = total - load(work, lower + LANES * (d * i + j)) * load(work, flux + LANES * j)
                store(work, flux + LANES * i, total * reciprocal(load(work, lower + LANES * (d + 1) * i)))

            store(result, p, determinant)
            if len(result) == 1 + d:
                for i in range(d):
                    store(result, (1 + i) * n + p, load(work, flux + LANES * i) * inverse)
                continue

            for i in range(d - 1, -1, -1):  # other = L^-T flux
                total = load(work, flux + LANES * i)
                for j in range(i + 1, d):
                    total = total - load(work, lower + LANES * (d * j + i)) * load(work, other + LANES * j)
                store(work, other + LANES * i, total * reciprocal(load(work, lower + LANES * (d + 1) * i)))
            for i in range(d):
                weighted_drag = drag = zeros()
                for j in range(d):
                    weighted_drag = weighted_drag + load(work, adjugate + LANES * (d * i + j)) * load(
                        work, other + LANES * j
                    )
                    drag = drag + load(jacobian, (d * j + i) * n + p) * load(work, other + LANES * j)
                    total = zeros()
                    for c in range(d):
                        entry = load(work, adjugate + LANES * (d * i + c))
                        total = total + entry * load(work, adjugate + LANES * (d * j + c))
                    store(result, (1 + 2 * d + d * i + j) * n + p, total * inverse)
                store(result, (1 + i) * n + p, drag * inverse)
                store(result, (1 + d + i) * n + p, weighted_drag * inverse)

    signature = "void(f8[:, ::1], f8[:, ::1], u4[::1], f8[:, ::1], f8[::1], f8[:, ::1])"
    return Kernel(at_points, signature, f"_{d}")


def full_chunks(cells: np.ndarray, points: int) -> Iterator[np.ndarray]:
    """Yield the cells in chunks whose points fill whole lanes. The last cell is repeated to that end."""
    batches = np.pad(cells, (0, -len(cells) % LANES), mode="edge").reshape(-1, LANES) if len(cells) else cells
    for chunk in chunks(len(batches), LANES * points):
        yield batches[chunk].ravel()


def _by_entry(stack: np.ndarray) -> np.ndarray:
    """Turn (cells, points, ...) into (entries, cells * points). An `empty_stack` needs no copy."""
    moved = stack.transpose(*range(2, stack.ndim), 0, 1)
    return np.ascontiguousarray(moved).reshape(-1, stack.shape[0] * stack.shape[1])


def _run(rock: Rock, cells: np.ndarray, points: np.ndarray, velocity: np.ndarray, count: int) -> np.ndarray:
    d, factor = points.shape[1], rock.mobility_factor(cells, points)
    rows = np.arange(factor.shape[0] * factor.shape[1], dtype=np.uint32).repeat(len(points) // factor.shape[1])
    jacobian = jacobians(rock.mesh.cells.corners[cells], points)
    result = np.empty((count, len(rows)))
    point_kernel(d)(
        _by_entry(jacobian), _by_entry(factor), rows, _by_entry(velocity), np.empty(4 * LANES * d * d), result
    )
    return result.reshape(count, len(cells), len(points))


@dataclass(frozen=True, eq=False)
class FitTerms:
    """The integrands of the local problems that give the postprocessed pressure.

    volume: (cells, points), J.
    metric: (cells, points, d, d), J DF^-1 DF^-T, the metric of the product of two reference gradients.
    drag: (cells, points, d), DF^T (L L^T)^-1 DF v / J. By Darcy's law, `scale` times this is minus the reference
        gradient of the pressure.
    weighted_drag: metric @ drag, the integrand of the right-hand side.
    scale: (cells, 1), the sign of J over the thickness.
    """

    volume: np.ndarray
    metric: np.ndarray
    drag: np.ndarray
    weighted_drag: np.ndarray
    scale: np.ndarray


def fit_terms(rock: Rock, cells: np.ndarray, points: np.ndarray, velocity: np.ndarray) -> FitTerms:
    """Evaluate the integrands in one of the `full_chunks` of cells. velocity: v at the points, (cells, points, d)."""
    d = points.shape[1]
    result = _run(rock, cells, points, velocity, (1 + d) ** 2).transpose(1, 2, 0)
    volume, metric = result[..., 0], result[..., 1 + 2 * d :].reshape(*result.shape[:2], d, d)
    scale = np.sign(volume[:, :1]) / rock.thickness
    return FitTerms(volume, metric, result[..., 1 : 1 + d], result[..., 1 + d : 1 + 2 * d], scale)


def whitened_velocity(rock: Rock, cells: np.ndarray, points: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return J, and then the components of L^-1 u times the thickness and the sign of J: (1 + d, cells, points)."""
    return _run(rock, cells, points, velocity, 1 + points.shape[1])
