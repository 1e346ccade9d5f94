"""CG in SciPy with PyAMG's Ruge-Stuben multigrid, for one process without PETSc."""

from itertools import count

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.solvers.backends import Apply, Monitor
from parmfmfe.solvers.preconditioners.two_level import Smoother

_COARSEST = 100  # unknowns


class EmbeddedSolver:
    """A `LinearSolver`. preconditioner: "pyamg", or "cholesky" to factorise the likeness whole.

    rows: the likeness of the operator, or with a `smoother`, that of the whole cells.
    """

    def __init__(self, apply: Apply, rows: SparseRows, preconditioner: str, smoother: Smoother | None) -> None:
        size = len(rows.starts) - 1
        likeness = sparse.csr_matrix((rows.values, rows.columns, rows.starts.astype(np.int32)), (size, size))
        likeness.sort_indices()
        hierarchy = pyamg.ruge_stuben_solver(
            likeness,
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=_COARSEST if preconditioner == "pyamg" else size,
        )
        self._levels = hierarchy.levels
        # With no pivoting and a symmetric order, SuperLU's factors are Cholesky's.
        coarsest = self._levels[-1].A.tocsc()
        self._factors = splu(coarsest, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self._apply, self._smoother = apply, smoother
        self.preconditioner = preconditioner
        self.options = {"ksp_type": "cg", "pc_type": preconditioner}

    def _multiply(self, vector: np.ndarray) -> np.ndarray:
        result = np.empty(len(vector))
        self._apply(np.ascontiguousarray(vector), result)
        return result

    def _cycle(self, right: np.ndarray, depth: int = 0) -> np.ndarray:
        """Run one V-cycle. PyAMG's own also finds the residual before and after, at nearly twice the cost."""
        level = self._levels[depth]
        if depth == len(self._levels) - 1:
            return self._factors.solve(right)
        solution = np.zeros_like(right)
        level.presmoother(level.A, solution, right)
        solution += level.P @ self._cycle(level.R @ (right - level.A @ solution), depth + 1)
        level.postsmoother(level.A, solution, right)
        return solution

    def _precondition(self, right: np.ndarray) -> np.ndarray:
        return self._smoother.cycle(right, self._cycle).copy() if self._smoother else self._cycle(right)

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        shape, steps = (len(right),) * 2, count(1)
        solution, _ = cg(
            LinearOperator(shape, self._multiply, dtype=float),
            right,
            rtol=reduction,
            maxiter=limit,
            M=LinearOperator(shape, self._precondition, dtype=float),
            callback=lambda _: monitor(next(steps), None),
        )
        return solution, next(steps) - 1

    def close(self) -> None:
        self._levels = []
