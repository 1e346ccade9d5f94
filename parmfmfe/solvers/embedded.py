"""CG with PyAMG's Ruge-Stuben multigrid, for one process without PETSc."""

from itertools import count
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.solvers.linear import RESTART, Apply, Monitor, Preconditioner

_COARSEST = 100  # unknowns


class EmbeddedInverse:
    """A `SparseInverse`. method: "pyamg", or "cholesky" or "lu" to factorise the matrix whole."""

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


class EmbeddedCG:
    """A `Krylov`. SciPy's CG neither tells its residual nor can be stopped."""

    def __init__(self, apply: Apply, preconditioner: Preconditioner) -> None:
        self._applies = [apply, preconditioner.apply]
        self.options = {"ksp_type": "cg"}

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        multiply, precondition = self._applies
        residual, (solution, direction, image) = right.copy(), np.zeros((3, len(right)))
        target, energy = reduction * np.linalg.norm(right), 1.0
        for iteration in range(1, limit + 1):
            precondition(residual, image)
            energy, before = residual @ image, energy
            direction *= energy / before
            direction += image
            multiply(direction, image)
            if not (energy > 0 and (curvature := direction @ image) > 0):
                return solution, iteration
            solution += energy / curvature * direction
            residual -= energy / curvature * image
            norm = float(np.linalg.norm(residual))
            if not monitor(iteration, norm) or norm <= target:
                return solution, iteration
        return solution, limit

    def close(self) -> None:
        self._applies = []


class EmbeddedGMRES(EmbeddedCG):
    """A `Krylov`, preconditioned on the right so that it measures the true residual."""

    def __init__(self, apply: Apply, preconditioner: Preconditioner) -> None:
        super().__init__(apply, preconditioner)
        self.options = {"ksp_type": "gmres"}

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        (multiply, precondition), solution, steps = self._applies, np.empty(len(right)), count(1)

        def product(vector: np.ndarray) -> np.ndarray:
            result = np.empty(len(vector))
            precondition(np.ascontiguousarray(vector), solution)
            multiply(solution, result)
            return result

        found, _ = gmres(
            LinearOperator((len(right),) * 2, product, dtype=float),
            right,
            rtol=reduction,
            restart=min(RESTART, limit),
            maxiter=-(-limit // RESTART),
            callback=lambda norm: monitor(next(steps), norm),
            callback_type="pr_norm",
        )
        precondition(found, solution)
        return solution, next(steps) - 1
