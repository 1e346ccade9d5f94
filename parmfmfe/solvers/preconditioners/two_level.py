"""A first multigrid level of our own: Gauss-Seidel on the subgrid, around a correction with one unknown a cell.

Where the rock is even this is as good as algebraic multigrid on the subgrid itself, which then has k^d times fewer
unknowns to set up, store and visit.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.element.quadrature import lattice
from parmfmfe.kernels.cache import Kernel, kernel
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.solvers.backends import make_inverse
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

RELAXATION = 1.3
# This cycle sees only the couplings' diagonal, so each of their unknowns may cost CG an iteration.
MOST_COUPLED = 30


@cache
def smoother_kernel(dimension: int) -> Kernel:
    width = 2 * dimension + 1

    @kernel(
        "void(u4[:, ::1], f4[:, ::1], Array(f8, 1, 'C', readonly=True), f8[::1], u4[::1], b1, f8[::1])",
        f"_{dimension}d",
    )
    def sweep_subgrid(
        columns: np.ndarray,
        values: np.ndarray,
        right: np.ndarray,
        x: np.ndarray,
        turns: np.ndarray,
        backward: bool,
        coarse: np.ndarray,
    ) -> None:
        """Relax each row, or if `coarse` is not empty, only add up the residual of each cell there.

        values: for each row, the relaxation over its diagonal, and then its entries.
        turns: the order of a cell's rows.
        """
        count = right.size // turns.size
        for step in range(count):
            cell, total = count - 1 - step if backward else step, 0.0
            for turn in turns:
                row = np.uint64(cell * turns.size + turn)
                gap, other = right[row] - values[row, 1] * x[row], 0.0
                for entry in range(1, width, 2):  # Two sums, so that neither waits for the other.
                    gap -= values[row, entry + 1] * x[columns[row, entry]]
                    other -= values[row, entry + 2] * x[columns[row, entry + 1]]
                if coarse.size:
                    total += gap + other
                else:
                    x[row] += values[row, 0] * (gap + other)
            if coarse.size:
                coarse[cell] = total

    return sweep_subgrid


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
        # Neighbours have different colours on a chessboard, so rows of one colour need not wait for each other.
        self._turns = np.argsort(lattice(np.arange(order), mesh.dimension).sum(axis=1) % 2, kind="stable").astype(
            np.uint32
        )
        self._sweep = smoother_kernel(mesh.dimension)
        self._mesh, self._sweeps = mesh, max(2, order - 1)

    def _fetch_ghosts(self) -> None:
        owned = self._mesh.owned
        self._x[owned:] = self._mesh.halo.begin(self._x[:owned])()

    def cycle(self, right: np.ndarray, solve_coarse: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return an approximate solution, which the next call overwrites. Collective."""
        owned, nothing = self._mesh.owned, np.empty(0)
        arguments = (self._columns, self._values, right, self._x.reshape(-1))
        self._x.fill(0)
        for _ in range(self._sweeps):
            self._sweep(*arguments, self._turns, False, nothing)
            self._fetch_ghosts()
        coarse = np.empty(owned)
        self._sweep(*arguments, self._turns, False, coarse)
        self._x[:owned] += solve_coarse(coarse)[:, None]
        for _ in range(self._sweeps):
            self._fetch_ghosts()
            self._sweep(*arguments, self._turns[::-1].copy(), True, nothing)
        return self._x[:owned].reshape(-1)


class TwoLevel:
    """A `Preconditioner`: the cycle on the pressures, and Jacobi on the couplings' unknowns."""

    matrix = "two-point"

    def __init__(self, survey: Survey, given: Ingredients) -> None:
        problem, entries = given.problem, given.entries
        mesh, numbering = problem.mesh, problem.numbering
        on_diagonal = entries.values * (entries.rows == entries.columns)
        diagonal = np.bincount(entries.rows - numbering.starts[mesh.comm.rank], on_diagonal, numbering.size)
        self._coupled = given.scale / diagonal[given.diagonal.size :]
        added = given.diagonal + numbering.pressures(diagonal)

        def complete(rows: SparseRows, added: np.ndarray) -> SparseRows:
            rows.values[rows.diagonal_positions()] += added
            np.divide(rows.values, given.scale, out=rows.values)
            return rows

        def cell_rows() -> SparseRows:
            rows = given.subgrid.cell_rows(problem.topology, mesh.owned, given.conductances.along_axes)
            rows = complete(rows, added.sum(axis=1))
            numbers = mesh.halo.extend(mesh.comm.starts(mesh.owned)[mesh.comm.rank] + np.arange(mesh.owned))
            return SparseRows(rows.starts, numbers[rows.columns], rows.values)

        fine = complete(given.subgrid.rows(problem.topology, mesh.owned), added.ravel())
        self._smoother = Smoother(mesh, problem.element.order, fine)
        del fine
        self.inverse = make_inverse(mesh.comm, cell_rows, survey.multigrid, True)

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        count = len(residual) - len(self._coupled)
        result[:count] = self._smoother.cycle(residual[:count], self.inverse.apply)
        result[count:] = self._coupled * residual[count:]


def build(survey: Survey, given: Ingredients) -> TwoLevel | None:
    problem = given.problem
    coupled = problem.numbering.starts[-1] - problem.mesh.global_count * problem.element.pressure_count
    suits = survey.is_even and problem.element.order > 1 and survey.asked in ("auto", "gamg", "hypre")
    return TwoLevel(survey, given) if suits and coupled <= MOST_COUPLED else None
