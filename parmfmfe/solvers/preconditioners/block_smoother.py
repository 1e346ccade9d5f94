"""For field grids: damped block Jacobi on S itself, before and after the coarse level.

No two-point matrix resembles S where layers pinch out, pillars lean or a cell is nearly flat in plan. Those are local
faults, so exact solves on the columns of cells mend them. Each iteration applies S three times.
"""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.assembled import cell_blocks, touching_cells
from parmfmfe.discretisation.numbering import Entries
from parmfmfe.solvers.preconditioners.coarse import CoarseLevel
from parmfmfe.solvers.preconditioners.columns import CellGroups
from parmfmfe.solvers.preconditioners.skyline import Factors, Skyline, solve_kernel
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# The damping times the largest eigenvalue of the blocks' inverse times S. Past 2 the cycle would be indefinite.
DAMPING = 1.4
LANCZOS_STEPS = 8


class _Ordering:
    """The rows of the block diagonal matrix: a block's cells in reverse Cuthill-McKee order.

    Each of a coupling's unknowns follows the cell that it is most strongly tied to, in that cell's block.

    pairs: (n, 2), the cells of one block that touch, the second not after the first.
    row_of: (unknowns,). widths: as in `Skyline`. entries: those of the couplings within blocks, by their rows.
    """

    def __init__(self, given: Ingredients, groups: np.ndarray) -> None:
        from scipy.sparse import csr_matrix
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        numbering, count = given.problem.numbering, given.diagonal.size
        (owned, each), first = numbering.shape, numbering.starts[numbering.comm.rank]
        touching = touching_cells(given.problem.layout, groups)
        across = given.problem.topology.overlaps.cells
        across = across[(across < owned).all(axis=1)]
        across = across[groups[across[:, 0]] == groups[across[:, 1]]]
        joined = touching + csr_matrix((np.ones(len(across)), tuple(across.T)), touching.shape)
        place = np.argsort(reverse_cuthill_mckee(joined)) if owned else np.empty(0, np.int64)
        pairs = np.stack([np.repeat(np.arange(owned), np.diff(touching.indptr)), touching.indices], axis=1)
        self.pairs = pairs[place[pairs[:, 1]] <= place[pairs[:, 0]]]

        exact = given.exact_entries()
        is_local = (exact.columns >= first) & (exact.columns < first + numbering.size)
        rows, columns, values = exact.rows[is_local] - first, exact.columns[is_local] - first, exact.values[is_local]
        cell_of = np.concatenate([np.arange(owned).repeat(each), np.full(numbering.size - count, owned)])
        ties = np.flatnonzero((rows >= count) & (columns < count))
        ties = ties[np.argsort(np.abs(values[ties]))]
        cell_of[rows[ties]] = columns[ties] // each  # The last of each row stays.
        self.order = np.argsort(np.append(place, owned)[cell_of], kind="stable")
        self.row_of = np.empty_like(self.order)
        self.row_of[self.order] = np.arange(len(self.order))

        labels = np.append(groups, -1)[cell_of]
        is_kept = (labels[rows] == labels[columns]) & ((labels[rows] >= 0) | (rows == columns))
        self.entries = Entries(self.row_of[rows[is_kept]], self.row_of[columns[is_kept]], values[is_kept])
        reach = self.row_of[:count:each].copy()
        np.minimum.at(reach, self.pairs[:, 0], self.row_of[each * self.pairs[:, 1]])
        leftmost = np.arange(numbering.size)
        leftmost[self.row_of[:count]] = reach.repeat(each)
        np.minimum.at(leftmost, self.entries.rows, self.entries.columns)
        self.widths = np.arange(numbering.size) - leftmost


def _factorise_blocks(given: Ingredients, groups: CellGroups) -> Factors:
    """Return the factors of the blocks of the system's matrix on this rank. Collective."""
    each = given.problem.element.pressure_count
    ordering = _Ordering(given, groups.labels())
    matrix, entries, rows = Skyline(ordering.widths), ordering.entries, ordering.row_of[: given.diagonal.size]
    for chunk in chunks(len(ordering.pairs), each**2 // 8 + 1):
        pairs = ordering.pairs[chunk]
        blocks = cell_blocks(given.problem.layout, given.system.operator.inverses, pairs)
        matrix.add(rows[each * pairs[:, 0]], rows[each * pairs[:, 1]], blocks)
    matrix.add(rows, rows, given.diagonal.reshape(-1, 1, 1))
    matrix.add(entries.rows, entries.columns, entries.values.reshape(-1, 1, 1))
    return matrix.factorise(ordering.order)


class BlockSmoother:
    """A `Preconditioner`. It keeps the system that it was built for, whatever is assembled later."""

    matrix = "column blocks"

    def __init__(self, survey: Survey, given: Ingredients) -> None:
        self._system, self._scale = given.system, given.scale
        self._diagonal = given.diagonal.ravel() if given.diagonal.any() else None
        groups = CellGroups(given.problem, given.conductances.along_axes)
        self._factors = _factorise_blocks(given, groups)
        self._work, self._left = np.empty((2, given.problem.numbering.size))
        self._damping = DAMPING / self._largest_eigenvalue()
        # Within a layer the subgrid is unlike S in pinched cells, so only the axis across it stays resolved.
        merged = ~given.problem.mesh.halo.extend(groups.is_across)
        self._coarse = CoarseLevel(survey, given, merged, galerkin=True)
        self.inverse = self._coarse.inverse

    def _multiply(self, vector: np.ndarray) -> np.ndarray:
        self._system.apply(vector, self._left)
        if self._diagonal is not None:
            self._left[: self._diagonal.size] += self._diagonal * vector[: self._diagonal.size]
        return self._left

    def _largest_eigenvalue(self) -> float:
        """Estimate that of the blocks' inverse times the matrix, by the Lanczos process."""
        comm, factors = self._system.problem.comm, self._factors
        right, before = np.empty(len(self._work)), np.zeros(len(self._work))
        right[factors.order] = np.random.default_rng(0).normal(size=len(right)) / np.sqrt(factors.pivots)
        diagonal: list[float] = []
        beside = []
        for _ in range(LANCZOS_STEPS):
            vector = np.zeros(len(right))
            solve_kernel(factors, right, self._work, 1.0, vector)
            norm = np.sqrt(max(comm.sum(float(right @ vector)), 0.0))
            if diagonal and norm < 1e-6:  # The Krylov space is exhausted.
                break
            right, vector = right / norm, vector / norm
            product = self._multiply(vector)
            diagonal.append(comm.sum(float(vector @ product)))
            beside.append(norm)
            right, before = product - diagonal[-1] * right - norm * before, right
        return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))[-1])

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        result.fill(0)
        solve_kernel(self._factors, residual, self._work, self._damping, result)
        left = np.subtract(residual, self._multiply(result), out=self._left)
        left /= self._scale
        self._coarse.correct(left, result)
        left = np.subtract(residual, self._multiply(result), out=self._left)
        solve_kernel(self._factors, left, self._work, self._damping, result)


def build(survey: Survey, given: Ingredients) -> BlockSmoother | None:
    return BlockSmoother(survey, given) if survey.has_local_faults else None
