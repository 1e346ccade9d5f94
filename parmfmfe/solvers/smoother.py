"""A first multigrid level of our own: Gauss-Seidel on the subgrid, around a correction with one unknown a cell.

Where the rock is even this is as good as algebraic multigrid on the subgrid itself, which then has k^d times fewer
unknowns to set up, store and visit.
"""

from collections.abc import Callable

import numpy as np

from parmfmfe.darcy.assembled import SparseRows
from parmfmfe.darcy.compiled import kernel
from parmfmfe.mesh.distributed import Mesh

RELAXATION = 1.3


@kernel("void(u4[:, ::1], f4[:, ::1], Array(f8, 1, 'C', readonly=True), f8[::1], i8, i8, i8)")
def _relax(
    columns: np.ndarray, values: np.ndarray, right: np.ndarray, x: np.ndarray, start: int, stop: int, step: int
) -> None:
    """Sweep over some rows. The first of a row's values is the relaxation over its diagonal, then come its entries."""
    for row in range(start, stop, step):
        gap = right[row]
        for entry in range(columns.shape[1]):
            gap -= values[row, entry + 1] * x[columns[row, entry]]
        x[row] += values[row, 0] * gap


@kernel("void(u4[:, ::1], f4[:, ::1], Array(f8, 1, 'C', readonly=True), f8[::1], f8[::1], i8)")
def _restrict(
    columns: np.ndarray, values: np.ndarray, right: np.ndarray, x: np.ndarray, coarse: np.ndarray, each: int
) -> None:
    """Add up the residual over each cell."""
    for cell in range(coarse.size):
        total = 0.0
        for row in range(cell * each, (cell + 1) * each):
            gap = right[row]
            for entry in range(columns.shape[1]):
                gap -= values[row, entry + 1] * x[columns[row, entry]]
            total += gap
        coarse[cell] = total


SMOOTHER_KERNELS = (_relax, _restrict)


class Smoother:
    """The cycle is symmetric, so it can precondition CG. Each rank sweeps its own rows, with the ghosts held still.

    rows: the two-point matrix, with the diagonal first in each row.
    """

    def __init__(self, mesh: Mesh, order: int, rows: SparseRows) -> None:
        each = order**mesh.dimension
        lengths = np.diff(rows.starts)
        is_filled = np.arange(2 * mesh.dimension + 1) < lengths[:, None]
        self._columns = np.zeros(is_filled.shape, np.uint32)
        self._columns[is_filled] = rows.columns
        # Single precision halves the bytes to read, and a preconditioner need not be exact.
        self._values = np.zeros((len(lengths), is_filled.shape[1] + 1), np.float32)
        self._values[:, 1:][is_filled] = rows.values
        # Rows that lean on ghosts relax less, or the sweeps of two ranks together could overshoot and diverge.
        diagonal, foreign = self._values[:, 1], -(self._values[:, 1:] * (self._columns >= len(lengths))).sum(axis=1)
        self._values[:, 0] = 1 / np.maximum(diagonal / RELAXATION, (diagonal + RELAXATION * foreign) / 2)
        self._x = np.zeros((len(mesh.cells), each))
        self._mesh, self._sweeps = mesh, max(2, order - 1)

    def _fetch_ghosts(self) -> None:
        owned = self._mesh.owned
        self._x[owned:] = self._mesh.halo.begin(self._x[:owned])()

    def cycle(self, right: np.ndarray, solve_coarse: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return an approximate solution, which the next call overwrites. Collective."""
        owned, count = self._mesh.owned, len(right)
        arguments = (self._columns, self._values, right, self._x.reshape(-1))
        self._x.fill(0)
        for _ in range(self._sweeps):
            _relax(*arguments, 0, count, 1)
            self._fetch_ghosts()
        coarse = np.empty(owned)
        _restrict(*arguments, coarse, self._x.shape[1])
        self._x[:owned] += solve_coarse(coarse)[:, None]
        for _ in range(self._sweeps):
            self._fetch_ghosts()
            _relax(*arguments, count - 1, -1, -1)
        return self._x[:owned].reshape(-1)
