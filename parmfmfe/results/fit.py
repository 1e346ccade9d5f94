"""The kernel of the postprocessing: in each cell, the polynomial whose gradient is nearest to a given field."""

import numpy as np

from parmfmfe.darcy.blocks import aligned_zeros
from parmfmfe.darcy.compiled import kernel
from parmfmfe.darcy.lanes import LANES, load, reciprocal, spread, store, zeros
from parmfmfe.element.polynomials import kronecker, legendre_line
from parmfmfe.element.quadrature import Rule, lattice


@kernel("void(f8[:, :, ::1], f8[:, :, ::1], i8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1])")
def fit_kernel(
    metric: np.ndarray,
    tables: np.ndarray,
    kinds: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    half: np.ndarray,
    factor: np.ndarray,
    modes: np.ndarray,
) -> None:
    """Sum each cell's stiffness matrix an axis at a time, and solve with it, LANES cells at once.

    metric: (batches, terms, points * LANES). kinds: (terms, d), the table that each term uses along each axis.
    tables: (4, pairs, points along an axis), products of two polynomials or their slopes.
    places: entry (i, j) of the matrix is half[places[i] * degree + places[j]] plus the same for (j, i).
    modes: (batches, unknowns * LANES), the right-hand sides on entry and the solutions on return.
    """
    pairs, line, count = tables.shape[1], tables.shape[2], places.size
    for batch in range(metric.shape[0]):
        for term in range(kinds.shape[0]):
            source, outer, inner = metric[batch, term], metric.shape[2] // LANES // line, LANES
            for axis in range(kinds.shape[1]):
                is_last = axis == kinds.shape[1] - 1
                target = half if is_last else work[axis * work.size // 2 :]
                table = tables[kinds[term, axis]]
                for o in range(outer):
                    for pair in range(pairs):
                        for i in range(0, inner, LANES):
                            at = (o * pairs + pair) * inner + i
                            total = load(target, at) if is_last and term else zeros()
                            for point in range(line):
                                total = total + spread(table[pair, point]) * load(
                                    source, (o * line + point) * inner + i
                                )
                            store(target, at, total)
                source, outer, inner = target, outer // line, inner * pairs

        # L D L^T, a row at a time, with 1 / D on the diagonal. `work` holds the row times D.
        right = modes[batch]
        for i in range(count):
            row = LANES * (i * (i + 1) // 2)
            solved = load(right, LANES * i)
            for j in range(i + 1):
                other = LANES * (j * (j + 1) // 2)
                value = load(half, places[i] * line + places[j]) + load(half, places[j] * line + places[i])
                for n in range(0, LANES * j, LANES):
                    value = value - load(work, n) * load(factor, other + n)
                if j < i:
                    store(work, LANES * j, value)
                    value = value * load(factor, other + LANES * j)
                    solved = solved - value * load(right, LANES * j)
                store(factor, row + LANES * j, value if j < i else reciprocal(value))
            store(right, LANES * i, solved)
        for i in range(count - 1, -1, -1):
            value = load(right, LANES * i) * load(factor, LANES * (i * (i + 3) // 2))
            for j in range(i + 1, count):
                value = value - load(factor, LANES * (j * (j + 1) // 2 + i)) * load(right, LANES * j)
            store(right, LANES * i, value)


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """Turn (cells, n) into (batches, n, LANES). The last cell fills the empty lanes."""
    if spare := -len(values) % LANES:
        values = np.concatenate([values, values[-1:].repeat(spare, axis=0)])
    return values.reshape(-1, LANES, values.shape[1]).swapaxes(1, 2)


class GradientFit:
    """Solves sum_points grad q . metric grad p = right(q), for the Legendre polynomials of a degree but the constant.

    rule: it must have degree + 1 points along an axis.
    """

    def __init__(self, degree: int, rule: Rule) -> None:
        line, dimension = degree + 1, rule.points.shape[1]
        bases = [legendre_line(degree, rule.line, derivative).T for derivative in (False, True)]
        self._terms = [(a, b) for a in range(dimension) for b in range(a + 1)]
        size = LANES * line ** (2 * dimension)
        self._arguments = (
            np.array([(one[:, None] * other).reshape(-1, line) for one in bases for other in bases]).copy(),
            np.array([[2 * (a == axis) + (b == axis) for axis in range(dimension)] for a, b in self._terms]),
            LANES * lattice(np.arange(line), dimension)[1:] @ line ** (2 * np.arange(dimension)),
            aligned_zeros(2 * size // line),
            aligned_zeros(size),
            aligned_zeros(size // 2),
        )
        # Along one axis, the polynomials that are orthonormal, and whose slopes are orthogonal. The constant is first.
        weights = rule.weights.reshape(-1, line).sum(axis=0)
        scales = np.diag(1 / np.sqrt(bases[0] ** 2 @ weights))
        slopes = (scales @ bases[1])[1:]
        stiffness, turned = np.linalg.eigh(slopes * weights @ slopes.T)
        scales[1:, 1:] = scales[1:, 1:] @ turned
        self._eigenvectors = kronecker([scales] * dimension)[1:, 1:]
        self._eigenvalues = lattice(np.r_[0, stiffness], dimension)[1:].T

    def solve_diagonal(self, metric: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve far faster for a diagonal metric, (cells, d), that is the same at all points but for the weights."""
        return (right @ self._eigenvectors / (metric @ self._eigenvalues)) @ self._eigenvectors.T

    def solve(self, metric: np.ndarray, right: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """metric: (cells, points, d, d), and the points' weights. right and the result: (cells, (degree + 1)^d - 1)."""
        modes = _in_lanes(right).copy()
        terms = np.empty((len(modes), len(self._terms), metric.shape[1], LANES))
        weights = np.broadcast_to(np.reshape(weights, (-1, 1)), terms.shape[2:])
        for term, (a, b) in enumerate(self._terms):
            np.multiply(_in_lanes(metric[..., a, b]), weights / (1 + (a == b)), out=terms[:, term])
        fit_kernel(terms.reshape(*terms.shape[:2], -1), *self._arguments, modes.reshape(len(modes), -1))
        return modes.swapaxes(1, 2).reshape(-1, right.shape[1])[: len(right)]
