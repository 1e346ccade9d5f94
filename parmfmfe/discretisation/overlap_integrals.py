"""The integrals over overlaps that join the trace pressures of two faces.

With t a trace and s a test function on either face, an overlap adds the integral of (t1 - t2)(s1 - s2) / (r1 + r2 + R).
Each r is a resistance per area on one side, and R is a barrier's between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.element import Element
from parmfmfe.element.geometry import face_corners
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.clipping import area_ratios, chart_distortions, face_coordinates, on_faces, overlap_pieces
from parmfmfe.mesh.overlaps import Overlaps

# Gauss points along each axis of a piece, beyond the order, for charts distorted up to each share. The integrand is a
# polynomial only between parallelograms. These keep a linear pressure exact to about 1e-10.
_EXTRA_POINTS = ((1e-3, 2), (0.1, 4), (np.inf, 7))


@dataclass(frozen=True, eq=False)
class OverlapPoints:
    """Quadrature points in pieces of overlaps.

    pairs: (pieces,), the overlap that each piece belongs to.
    reference: (2, pieces, points, d-1), the points' coordinates on either face.
    weights: (2, pieces, points), the share of either reference face that each point stands for.
    """

    pairs: np.ndarray
    reference: np.ndarray
    weights: np.ndarray


def overlap_points(overlaps: Overlaps, order: int) -> Iterator[OverlapPoints]:
    """Yield, in chunks, points that integrate products of functions of degree `order` - 1 on either face."""
    pairs, pieces = overlap_pieces(*overlaps.charts.swapaxes(0, 1))
    distortion = np.maximum(*(chart_distortions(charts) for charts in overlaps.charts.swapaxes(0, 1)))
    grade = np.searchsorted([bound for bound, _ in _EXTRA_POINTS], distortion[pairs] * (order > 1))
    for number, (_, extra) in enumerate(_EXTRA_POINTS):
        rule, rows = gauss(order + extra, pieces.shape[2]), np.flatnonzero(grade == number)
        for chunk in chunks(len(rows), len(rule.weights)):
            # Measured from a corner of their own, small pieces keep their digits.
            origin = pieces[rows[chunk], :1]
            corners, charts = pieces[rows[chunk]] - origin, overlaps.charts[pairs[rows[chunk]]].swapaxes(0, 1) - origin
            points, areas = on_faces(corners, rule.points), area_ratios(corners, rule.points) * rule.weights
            reference = np.array([face_coordinates(each, points) for each in charts])
            weights = np.array([areas / area_ratios(*each) for each in zip(charts, reference, strict=True)])
            yield OverlapPoints(pairs[rows[chunk]], reference, weights)


def _tensor_product(factors: np.ndarray) -> np.ndarray:
    """Turn functions of each coordinate, (k, ..., d-1), into those of the face, (k^(d-1), ...)."""
    if factors.shape[-1] == 1:
        return factors[..., 0]
    return (factors[:, None, ..., 1] * factors[None, ..., 0]).reshape(-1, *factors.shape[1:-1])


def trace_basis(order: int, reference: np.ndarray) -> np.ndarray:
    """Return the Lagrange basis of a face's Gauss points at (..., d-1) points: (k^(d-1), ...)."""
    nodes, factors = gauss(order, 1).line, np.ones((order, *reference.shape))
    for i, j in zip(*np.nonzero(1 - np.eye(order)), strict=True):
        factors[i] *= (reference - nodes[j]) / (nodes[i] - nodes[j])
    return _tensor_product(factors)


def _subfaces(order: int, reference: np.ndarray) -> np.ndarray:
    """Return the Gauss point whose share of the face holds each of (..., d-1) points."""
    return np.searchsorted(np.cumsum(gauss(order, 1).weights)[:-1], reference) @ order ** np.arange(reference.shape[-1])


@dataclass(frozen=True, eq=False)
class OverlapMatrices:
    """Each face has n = k^(d-1) trace values. Those of a pair's first face come before those of its second.

    exact: (pairs, 2n, 2n). Times the traces, it gives the flow into the overlap, tested with each trace function.
    two_point: (pairs, n, n), the conductances between the subfaces of the first face and those of the second.
    """

    exact: np.ndarray
    two_point: np.ndarray


def overlap_matrices(
    element: Element,
    corners: np.ndarray,
    overlaps: Overlaps,
    sides: np.ndarray,
    barriers: np.ndarray,
    by_rock: int | None = None,
) -> OverlapMatrices:
    """Integrate over all overlaps. corners: those of the local cells.

    sides: (pairs, 2), the resistance on either side, as for the flow through a whole face of unit reference area.
    barriers: (pairs,), resistances per area.
    by_rock: a side, 0 or 1. If it is given, return the derivatives by ln K of the cell on that side.
    """
    k, d = element.order, element.dimension
    count, n = len(overlaps), k ** (d - 1)
    exact, two_point = np.zeros((count, 2 * n, 2 * n)), np.zeros(count * n * n)
    for points in overlap_points(overlaps, k):
        pairs, reference, weights = points.pairs, points.reference, points.weights
        faces = corners[overlaps.cells[pairs].T[..., None], face_corners(d)[overlaps.faces[pairs].T]]
        with np.errstate(divide="ignore", invalid="ignore"):
            resistance = (sides[pairs].T[..., None] / weights).sum(axis=0)
            if barriers[pairs].any():
                areas = sum(area_ratios(faces[side], reference[side]) * weights[side] for side in (0, 1)) / 2
                resistance += barriers[pairs, None] / areas
        conductance = np.where(resistance > 0, 1 / resistance, 0.0)
        if by_rock is not None:
            conductance *= conductance * sides[pairs, by_rock, None] / np.where(conductance > 0, weights[by_rock], 1)
        jumps = np.concatenate([trace_basis(k, reference[0]), -trace_basis(k, reference[1])]).swapaxes(0, 1)
        rows, starts = np.unique(pairs, return_index=True)
        exact[rows] += np.add.reduceat(jumps * conductance[:, None] @ jumps.swapaxes(1, 2), starts)
        first, second = _subfaces(k, reference)
        np.add.at(two_point, ((pairs[:, None] * n + first) * n + second).ravel(), conductance.ravel())
    return OverlapMatrices(exact, two_point.reshape(count, n, n))
