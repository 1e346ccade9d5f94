"""Compiled geometry of many cells: volumes, distortions, and the integrand of the velocity mass matrix.

`element.geometry` has the plain forms. Here a vector is a tuple of three numbers, and a 2D cell is a prism of height 1.
"""

from functools import cache

import numpy as np

from parmfmfe.kernels.cache import Kernel, inlined, kernel

Vector = tuple[float, float, float]
# The differences between a cell's corners along one reference axis, with the lower of the other axes fastest.
Edges = tuple[Vector, Vector, Vector, Vector]
# A cell is a parallelogram but for round-off if its parallel edges differ by less than this share of their length.
AFFINE = 1e-12
_GAUSS = 0.5 - 0.5 / 3**0.5


@inlined
def _edge(corners: np.ndarray, cell: int, d: int, start: int, bit: int) -> Vector:
    if d == 2:
        start &= 3
        if bit == 4:
            return 0.0, 0.0, 1.0
    end = start + bit
    z = corners[cell, end, 2] - corners[cell, start, 2] if d == 3 else 0.0
    return corners[cell, end, 0] - corners[cell, start, 0], corners[cell, end, 1] - corners[cell, start, 1], z


@inlined
def _edges(corners: np.ndarray, cell: int, d: int, bit: int, fast: int, slow: int) -> Edges:
    first, second = _edge(corners, cell, d, 0, bit), _edge(corners, cell, d, fast, bit)
    return first, second, _edge(corners, cell, d, slow, bit), _edge(corners, cell, d, fast + slow, bit)


@inlined
def cell_edges(corners: np.ndarray, cell: int, d: int) -> tuple[Edges, Edges, Edges]:
    return _edges(corners, cell, d, 1, 2, 4), _edges(corners, cell, d, 2, 1, 4), _edges(corners, cell, d, 4, 1, 2)


@inlined
def _between(u: Vector, v: Vector, share: float) -> Vector:
    rest = 1 - share
    return rest * u[0] + share * v[0], rest * u[1] + share * v[1], rest * u[2] + share * v[2]


@inlined
def tangent(edges: Edges, s: float, t: float) -> Vector:
    """Return the column of DF along some edges, at the coordinates s and t along the other two axes."""
    return _between(_between(edges[0], edges[1], s), _between(edges[2], edges[3], s), t)


@inlined
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inlined
def _squared_distortion(edges: Edges) -> float:
    mean, largest = tangent(edges, 0.5, 0.5), 0.0
    for edge in edges:
        change = edge[0] - mean[0], edge[1] - mean[1], edge[2] - mean[2]
        largest = max(largest, dot(change, change))
    return largest / dot(mean, mean)


@inlined
def _is_brick(x: Edges, y: Edges, z: Edges) -> bool:
    u, v, w = x[0], y[0], z[0]
    uu, vv, ww = dot(u, u), dot(v, v), dot(w, w)
    return max(dot(u, v) ** 2 / (uu * vv), dot(u, w) ** 2 / (uu * ww), dot(v, w) ** 2 / (vv * ww)) <= AFFINE**2


@kernel("void(Array(f8, 3, 'C', readonly=True), f8[::1], f8[::1], f8[:, ::1])")
def _measure(corners: np.ndarray, volumes: np.ndarray, distortions: np.ndarray, sides: np.ndarray) -> None:
    """Fill `distortions`, and each of `volumes` and `sides` that is not empty."""
    for cell in range(corners.shape[0]):
        x, y, z = cell_edges(corners, cell, corners.shape[2])
        square = max(_squared_distortion(x), _squared_distortion(y), _squared_distortion(z))
        distortions[cell] = np.sqrt(square)
        if volumes.size:
            points, total = 8 if square else 1, 0.0
            for point in range(points):
                r, s, t = abs((point & 1) - _GAUSS), abs((point >> 1 & 1) - _GAUSS), abs((point >> 2) - _GAUSS)
                total += dot(tangent(x, s, t), cross(tangent(y, r, t), tangent(z, r, s)))
            volumes[cell] = abs(total) / points
        if sides.size:
            is_brick, edges = square <= AFFINE**2 and _is_brick(x, y, z), (x[0], y[0], z[0])
            for axis in range(sides.shape[1]):
                sides[cell, axis] = dot(edges[axis], edges[axis]) if is_brick else np.nan


def squared_sides(corners: np.ndarray) -> np.ndarray:
    """Return the squared side lengths of each rectangle or brick, and NaN for any other cell: (cells, d)."""
    sides = np.empty((len(corners), corners.shape[2]))
    _measure(np.ascontiguousarray(corners), np.empty(0), np.empty(len(corners)), sides)
    return sides


def cell_volumes(corners: np.ndarray) -> np.ndarray:
    """Return the volume of each cell, or its area in 2D."""
    volumes = np.empty(len(corners))
    _measure(np.ascontiguousarray(corners), volumes, np.empty(len(corners)), np.empty((0, 0)))
    return volumes


def distortions(corners: np.ndarray) -> np.ndarray:
    """Return how far each cell is from a parallelogram: the largest change of an edge, over its mean length."""
    result = np.empty(len(corners))
    _measure(np.ascontiguousarray(corners), np.empty(0), result, np.empty((0, 0)))
    return result


@inlined
def _solve_lower(factor: np.ndarray, inverses: Vector, d: int, v: Vector) -> Vector:
    first = v[0] * inverses[0]
    second = (v[1] - factor[1, 0] * first) * inverses[1]
    return first, second, (v[2] - factor[2, 0] * first - factor[2, 1] * second) * inverses[2] if d == 3 else 0.0


@cache
def resistance_kernel(d: int) -> Kernel:
    @kernel("void(Array(f8, 3, 'C', readonly=True), f8[:, ::1], f8[:, :, :, :], f8, f8[:, :, :, ::1])", f"_{d}d")
    def resistance(
        corners: np.ndarray, points: np.ndarray, factors: np.ndarray, thickness: float, result: np.ndarray
    ) -> None:
        for cell in range(corners.shape[0]):
            x, y, z = cell_edges(corners, cell, d)
            for point in range(points.shape[0]):
                r, s, t = points[point, 0], points[point, 1], points[point, 2] if d == 3 else 0.0
                u, v, w = tangent(x, s, t), tangent(y, r, t), tangent(z, r, s)
                scale = 1 / (thickness * abs(dot(u, cross(v, w))))
                factor = factors[cell, min(point, factors.shape[1] - 1)]
                inverses = 1 / factor[0, 0], 1 / factor[1, 1], 1 / factor[d - 1, d - 1]
                u, v = _solve_lower(factor, inverses, d, u), _solve_lower(factor, inverses, d, v)
                result[cell, point, 0, 0], result[cell, point, 1, 1] = scale * dot(u, u), scale * dot(v, v)
                result[cell, point, 0, 1] = result[cell, point, 1, 0] = scale * dot(u, v)
                if d == 3:
                    w = _solve_lower(factor, inverses, d, w)
                    result[cell, point, 0, 2] = result[cell, point, 2, 0] = scale * dot(u, w)
                    result[cell, point, 1, 2] = result[cell, point, 2, 1] = scale * dot(v, w)
                    result[cell, point, 2, 2] = scale * dot(w, w)

    return resistance


def mass_integrand(corners: np.ndarray, points: np.ndarray, factors: np.ndarray, thickness: float) -> np.ndarray:
    """Return DF^T (L L^T)^-1 DF / (thickness |J|) at (points, d), the same in each cell: (cells, points, d, d).

    factors: (cells, points or 1, d, d), the lower triangular L.
    In parallelograms with one L each, the result is a read-only view that repeats one matrix for each cell.
    """
    count, d = len(points), corners.shape[2]
    is_constant = factors.shape[1] == 1 and all((distortions(each) <= AFFINE).all() for each in (corners[:1], corners))
    points = np.full((1, d), 0.5) if is_constant else np.array(points, float, order="C")
    result = np.empty((len(corners), len(points), d, d))
    resistance_kernel(d)(np.ascontiguousarray(corners), points, factors, float(thickness), result)
    return np.broadcast_to(result, (len(corners), count, d, d)) if is_constant else result


MEASURE_KERNELS = (_measure,)
