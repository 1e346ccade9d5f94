"""The local Neumann problems of Stenberg's postprocessing: in each cell, a least-squares fit of a gradient.

The stiffness matrices are built by sum factorisation and solved by L D L^T, with one cell in each SIMD lane.
"""

from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.element.polynomials import kronecker, legendre_line
from parmfmfe.element.quadrature import Rule, lattice
from parmfmfe.kernels.cache import Kernel
from parmfmfe.kernels.simd import LANES, aligned_zeros, contract, load, reciprocal, store, zeros

# Along the last axis a term has the table 0, 2 or 3: a slope on neither polynomial, on the first, or on both.
LAST_KINDS = 3


class FitTables(NamedTuple):
    """The 1D factors of the stiffness matrix. A *term* is an entry (a, b), b <= a, of the metric.

    tables: (4, pairs * line), products of two 1D polynomials at the points of an axis. Add 2 to the index for the
        derivative of the first, and 1 for that of the second.
    last_table: (pairs * columns,), those that the last axis needs, side by side.
    kinds: (terms, d), the table that each term uses along each axis.
    places: entry (i, j) of the matrix is half[places[i] * line + places[j]] plus the same for (j, i).
    """

    tables: Annotated[np.ndarray, "f8[:, ::1]"]
    last_table: Annotated[np.ndarray, "f8[::1]"]
    kinds: Annotated[np.ndarray, "i8[:, ::1]"]
    places: Annotated[np.ndarray, "i8[::1]"]


@cache
def fit_kernel(dimension: int, degree: int) -> Kernel:
    """Return the kernel that sums each cell's stiffness matrix an axis at a time, and solves, LANES cells at once."""
    line, pairs, last = degree + 1, (degree + 1) ** 2, dimension - 1
    count, slab, columns = line**dimension - 1, pairs**last, LAST_KINDS * line
    # Places in `work`: two stages, the sums that await the last axis, half the matrix, and its factor.
    stage = LANES * line * slab
    sums = 2 * stage
    half = sums + LAST_KINDS * stage
    factor = half + LANES * pairs * slab

    def fit(metric: np.ndarray, factors: FitTables, work: np.ndarray, modes: np.ndarray) -> None:
        """Solve the cells of some batches.

        metric: (batches, terms, points * LANES), weighted, and with its diagonal halved.
        modes: (batches, unknowns * LANES), the right-hand sides on entry and the solutions on return.
        """
        tables, last_table, kinds, places = factors
        for batch in range(metric.shape[0]):
            for i in range(sums, half, LANES):
                store(work, i, zeros())
            for term in range(kinds.shape[0]):
                for i in range(0, metric.shape[2], LANES):
                    store(work, i, load(metric[batch, term], i))
                source, outer, inner = 0, line**last, 1
                for axis in range(last):
                    contract(work, source, stage - source, tables[kinds[term, axis]], pairs, line, outer, inner)
                    source, outer, inner = stage - source, outer // line, inner * pairs
                target = sums + stage * max(kinds[term, last] - 1, 0)
                for i in range(0, stage, LANES):
                    store(work, target + i, load(work, target + i) + load(work, source + i))
            for i in range(line):  # A few rows at a time, or the unrolled code would take long to compile.
                contract(work, sums, half + i * stage, last_table[i * line * columns :], line, columns, 1, slab)

            # L D L^T, a row at a time, with 1 / D on the diagonal. The first stage holds the row times D.
            right = modes[batch]
            for i in range(count):
                row = factor + LANES * (i * (i + 1) // 2)
                solved = load(right, LANES * i)
                for j in range(i + 1):
                    other = factor + LANES * (j * (j + 1) // 2)
                    value = load(work, half + places[i] * line + places[j])
                    second = load(work, half + places[j] * line + places[i])  # Two sums, which need not wait in turn.
                    for n in range(0, LANES * (j - 1), 2 * LANES):
                        value = value - load(work, n) * load(work, other + n)
                        second = second - load(work, n + LANES) * load(work, other + n + LANES)
                    if j % 2:
                        value = value - load(work, LANES * (j - 1)) * load(work, other + LANES * (j - 1))
                    value = value + second
                    if j < i:
                        store(work, LANES * j, value)
                        value = value * load(work, other + LANES * j)
                        solved = solved - value * load(right, LANES * j)
                    store(work, row + LANES * j, value if j < i else reciprocal(value))
                store(right, LANES * i, solved)
            for i in range(count - 1, -1, -1):
                value = load(right, LANES * i) * load(work, factor + LANES * (i * (i + 3) // 2))
                for j in range(i + 1, count):
                    value = value - load(work, factor + LANES * (j * (j + 1) // 2 + i)) * load(right, LANES * j)
                store(right, LANES * i, value)

    signature = "void(f8[:, :, ::1], FitTables, f8[::1], f8[:, ::1])"
    return Kernel(fit, signature, f"_{dimension}_{degree}")


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """Turn (cells, n) into (batches, n, LANES). The last cell fills the unused lanes."""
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
        tables = np.array([(one[:, None] * other).reshape(-1, line) for one in bases for other in bases])
        self._kernel = fit_kernel(dimension, degree)
        self._tables = FitTables(
            tables.reshape(len(tables), -1).copy(),
            np.hstack(list(tables[[0, 2, 3]])).ravel(),
            np.array([[2 * (a == axis) + (b == axis) for axis in range(dimension)] for a, b in self._terms]),
            LANES * lattice(np.arange(line), dimension)[1:] @ line ** (2 * np.arange(dimension)),
        )
        self._work = aligned_zeros((2 + LAST_KINDS) * size // line + size + size // 2)
        # For fast diagonalisation: the 1D eigenvectors of the stiffness and mass matrices. The constant is first.
        weights = rule.weights.reshape(-1, line).sum(axis=0)
        scales = np.diag(1 / np.sqrt(bases[0] ** 2 @ weights))
        slopes = (scales @ bases[1])[1:]
        stiffness, turned = np.linalg.eigh(slopes * weights @ slopes.T)
        scales[1:, 1:] = scales[1:, 1:] @ turned
        self._eigenvectors = kronecker([scales] * dimension)[1:, 1:]
        self._eigenvalues = lattice(np.r_[0, stiffness], dimension)[1:].T

    def solve_diagonal(self, metric: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve by fast diagonalisation, for a metric, (cells, d), that is diagonal and constant in each cell."""
        return (right @ self._eigenvectors / (metric @ self._eigenvalues)) @ self._eigenvectors.T

    def solve(self, metric: np.ndarray, right: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the coefficients of p, (cells, (degree + 1)^d - 1), for a `right` of that shape.

        metric: (cells, points, d, d). weights: those of the points.
        """
        modes = _in_lanes(right).copy()
        terms = np.empty((len(modes), len(self._terms), metric.shape[1], LANES))
        weights = np.broadcast_to(np.reshape(weights, (-1, 1)), terms.shape[2:])
        for term, (a, b) in enumerate(self._terms):
            np.multiply(_in_lanes(metric[..., a, b]), weights / (1 + (a == b)), out=terms[:, term])
        self._kernel(terms.reshape(*terms.shape[:2], -1), self._tables, self._work, modes.reshape(len(modes), -1))
        return modes.swapaxes(1, 2).reshape(-1, right.shape[1])[: len(right)]
