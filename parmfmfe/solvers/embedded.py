"""CG in SciPy with PyAMG's Ruge-Stuben multigrid, for one process without PETSc."""

from itertools import count
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.solvers.linear import Apply, Monitor, Preconditioner

_COARSEST = 100  # unknowns


class EmbeddedInverse:
    """A `SparseInverse`. method: "pyamg", or "cholesky" to factorise the matrix whole."""

    def __init__(self, rows: SparseRows, method: str) -> None:
        size = len(rows.starts) - 1
        indices = (rows.columns.astype(np.int32, copy=False), rows.starts.astype(np.int32))
        matrix = sparse.csr_matrix((rows.values, *indices), (size, size))
        matrix.sort_indices()
        hierarchy = pyamg.ruge_stuben_solver(
            matrix,
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=_COARSEST if method == "pyamg" else size,
        )
        self._levels = hierarchy.levels
        # With no pivoting and a symmetric order, SuperLU's factors are Cholesky's.
        coarsest = self._levels[-1].A.tocsc()
        self._factors = splu(coarsest, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        self.name, self.options = method, {"pc_type": method}

    def apply(self, right: np.ndarray, depth: int = 0) -> np.ndarray:
        """Run one V-cycle. PyAMG's own also finds the residual before and after, at nearly twice the cost."""
        level = self._levels[depth]
        if depth == len(self._levels) - 1:
            return self._factors.solve(right)
        solution = np.zeros_like(right)
        level.presmoother(level.A, solution, right)
        solution += level.P @ self.apply(level.R @ (right - level.A @ solution), depth + 1)
        level.postsmoother(level.A, solution, right)
        return solution

    def view(self, viewer: Any) -> None:
        """PETSc is not in use, so nothing asks for a view."""

    def close(self) -> None:
        self._levels = []


def _as_operator(apply: Apply, size: int) -> LinearOperator:
    def multiply(vector: np.ndarray) -> np.ndarray:
        result = np.empty(size)
        apply(np.ascontiguousarray(vector), result)
        return result

    return LinearOperator((size, size), multiply, dtype=float)


class EmbeddedKrylov:
    """A `Krylov`."""

    def __init__(self, apply: Apply, preconditioner: Preconditioner) -> None:
        self._applies = [apply, preconditioner.apply]
        self.options = {"ksp_type": "cg"}

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        matrix, inverse = (_as_operator(apply, len(right)) for apply in self._applies)
        steps = count(1)
        solution, _ = cg(
            matrix, right, rtol=reduction, maxiter=limit, M=inverse, callback=lambda _: monitor(next(steps), None)
        )
        return solution, next(steps) - 1

    def close(self) -> None:
        self._applies = []
