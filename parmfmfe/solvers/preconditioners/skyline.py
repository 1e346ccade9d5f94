"""L D L^T in skyline (envelope) storage, for a local matrix that is many narrow bands."""

from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.kernels.cache import inlined, kernel

# A pivot is kept above this share of its diagonal entry, below which it would be round-off.
LEAST_PIVOT = 1e-13


class Factors(NamedTuple):
    """starts: (rows + 1,), each row's range of `lower`, which ends just before the diagonal.

    lower: the entries of L, in single precision. pivots: (rows,), 1 / D. order: (rows,), the unknown of each row.
    """

    starts: Annotated[np.ndarray, "i8[::1]"]
    lower: Annotated[np.ndarray, "f4[::1]"]
    pivots: Annotated[np.ndarray, "f8[::1]"]
    order: Annotated[np.ndarray, "i8[::1]"]


@inlined
def _dot(one: np.ndarray, one_start: int, other: np.ndarray, other_start: int, count: int) -> float:
    total = 0.0
    for n in range(count):
        total += one[np.uint64(one_start + n)] * other[np.uint64(other_start + n)]
    return total


@kernel("void(i8[::1], f8[::1], f8[::1], i8[:, ::1], f8[:, :, ::1])")
def add_kernel(
    starts: np.ndarray, lower: np.ndarray, diagonal: np.ndarray, corners: np.ndarray, blocks: np.ndarray
) -> None:
    """Add the entries of some blocks that lie on or below the diagonal. corners: their first rows and columns."""
    for block in range(blocks.shape[0]):
        for p in range(blocks.shape[1]):
            row = corners[block, 0] + p
            for q in range(blocks.shape[2]):
                column = corners[block, 1] + q
                if column == row:
                    diagonal[row] += blocks[block, p, q]
                elif column < row:
                    lower[starts[row + 1] - (row - column)] += blocks[block, p, q]


@kernel("void(i8[::1], f8[::1], f8[::1])")
def factorise_kernel(starts: np.ndarray, lower: np.ndarray, diagonal: np.ndarray) -> None:
    """Overwrite the matrix with L and 1 / D, a row at a time."""
    for row in range(diagonal.size):
        start, width = starts[row], starts[row + 1] - starts[row]
        for n in range(width):  # The row of L D.
            column = row - width + n
            count = min(n, starts[column + 1] - starts[column])
            lower[start + n] -= _dot(lower, start + n - count, lower, starts[column + 1] - count, count)
        pivot = diagonal[row]
        for n in range(width):
            entry = lower[start + n] * diagonal[row - width + n]
            pivot -= entry * lower[start + n]
            lower[start + n] = entry
        diagonal[row] = 1 / max(pivot, LEAST_PIVOT * diagonal[row])


@kernel("void(Factors, Array(f8, 1, 'C', readonly=True), f8[::1], f8, f8[::1])")
def solve_kernel(factors: Factors, right: np.ndarray, work: np.ndarray, weight: float, solution: np.ndarray) -> None:
    """Add `weight` times the solution for `right` to `solution`."""
    starts, lower = factors.starts, factors.lower
    for row in range(right.size):
        width = starts[row + 1] - starts[row]
        work[row] = right[factors.order[row]] - _dot(lower, starts[row], work, row - width, width)
    for row in range(right.size):
        work[row] *= factors.pivots[row]
    for row in range(right.size - 1, -1, -1):
        start, width, value = starts[row], starts[row + 1] - starts[row], work[row]
        solution[factors.order[row]] += weight * value
        for n in range(width):
            work[np.uint64(row - width + n)] -= lower[np.uint64(start + n)] * value


class Skyline:
    """A symmetric positive definite matrix that is being summed. widths: (rows,), the entries before each diagonal."""

    def __init__(self, widths: np.ndarray) -> None:
        self._starts = np.concatenate([[0], np.cumsum(widths, dtype=np.int64)])
        self._lower, self._diagonal = np.zeros(self._starts[-1]), np.zeros(len(widths))

    def add(self, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> None:
        """Add (n, height, width) blocks from some rows and columns on, (n,). What is above the diagonal is ignored."""
        add_kernel(self._starts, self._lower, self._diagonal, np.stack([rows, columns], axis=1), blocks)

    def factorise(self, order: np.ndarray) -> Factors:
        """Return the factors, which overwrite the matrix. order: (rows,), the unknown that each row stands for."""
        factorise_kernel(self._starts, self._lower, self._diagonal)
        return Factors(self._starts, self._lower.astype(np.float32), self._diagonal, order)
