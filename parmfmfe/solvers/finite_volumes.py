"""Solving MODFLOW's own equations: by Newton's method, or without NEWTON by Picard's, as MODFLOW does.

Which cells go dry under Picard's iteration depends on its path, so that path is MODFLOW's for as long as it converges.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.discretisation.finite_volumes.equations import Balance, CellEquations, Stresses
from parmfmfe.errors import NotConvergedError
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.solvers.backends import make_inverse, make_krylov
from parmfmfe.solvers.flow import LOOSEST_BALANCE, ROUND_OFF
from parmfmfe.solvers.linear import Krylov, Preconditioner, SparseInverse

# The budget closes to this many tolerances, and each head's last change is as small beside their range.
SLACK = 30
# Picard's iteration is damped, where it swings, only after this many steps.
UNDAMPED_STEPS = 15
# Added to the diagonal, as a share of it, so that cells which nothing holds keep their level.
SHIFT = 1e-13
# A preconditioner is built again once a digit costs this many iterations more than it did at first,
STALE = 1.5
# or once a diagonal entry has changed by this factor.
DRIFT = 10.0
# A linear solve is cut short after this many iterations. The nonlinear iteration goes on from there.
MOST_ITERATIONS = 100
# Where thin films run downhill the matrix is far from symmetric, and multigrid fails. It is then factorised, up to
# this many cells, and beyond them incompletely.
LARGEST_FACTORISED = 300_000

Remainder = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False)
class _Scaled:
    """A `Preconditioner` for a matrix whose rows are scaled, so that a thin film counts beside a thick aquifer."""

    inverse: SparseInverse
    scales: np.ndarray
    matrix: str = "two-point"

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        result[:] = self.inverse.apply(residual / self.scales)


class KeptPreconditioner:
    """Solves with one matrix after another, and keeps a preconditioner while it serves. All is collective.

    numbers: (local cells,), global. starts: (ranks + 1,), each rank's first. method: as `make_inverse` takes it.
    """

    def __init__(self, equations: CellEquations, method: str, limit: int) -> None:
        self.comm, self.extend, self.method, self.limit = equations.comm, equations.extend, method, limit
        self.starts = self.comm.starts(equations.owned)
        is_small = self.starts[-1] <= LARGEST_FACTORISED or backend() == "embedded"
        self._fallback = "lu" if is_small else "asm"
        self.numbers = self.extend(self.starts[self.comm.rank] + np.arange(equations.owned))
        self.account: dict[str, Any] = {"preconditioner": "none", "options": {}}
        self._built: tuple[Krylov, Preconditioner] | None = None
        self._diagonal = self._scales = np.empty(0)
        self._matrix: Any = None
        self._remainder: Remainder | None = None
        self._first_cost: float | None = None

    def close(self) -> None:
        if self._built:
            self._built[0].close()
            self._built[1].inverse.close()
        self._built = self._first_cost = None

    def _apply(self, vector: np.ndarray, result: np.ndarray) -> None:
        result[:] = self._matrix @ self.extend(vector)
        if self._remainder:
            result += self._remainder(vector)
        result *= self._scales

    def _build(self, diagonal: np.ndarray) -> tuple[Krylov, Preconditioner]:
        matrix, self._diagonal = self._matrix.copy(), diagonal
        self._scales = diagonal**-0.5
        matrix.sum_duplicates()
        rows = SparseRows(matrix.indptr, self.numbers[matrix.indices], matrix.data)
        preconditioner = _Scaled(make_inverse(self.comm, lambda: rows, self.method, False, False), self._scales)
        krylov = make_krylov(self.comm, self.starts, self._apply, preconditioner, symmetric=False)
        options = krylov.options | preconditioner.inverse.options
        self.account = {"preconditioner": preconditioner.inverse.name, "options": options}
        return krylov, preconditioner

    def solve(
        self, matrix: Any, diagonal: np.ndarray, remainder: Remainder | None, right: np.ndarray, reduction: float
    ) -> tuple[np.ndarray, int]:
        """Return the solution, found until the residual has fallen by `reduction`, and the iterations.

        diagonal: the matrix's. remainder: applies a further part of the matrix, which the preconditioner does without.
        """
        self._matrix, self._remainder, digits, spent = matrix, remainder, -math.log10(reduction), 0
        if self._built and self.comm.any(
            ((diagonal > DRIFT * self._diagonal) | (DRIFT * diagonal < self._diagonal)).any()
        ):
            self.close()
        while True:
            self._built = self._built or self._build(diagonal)
            scaled = right * self._scales
            norm = self.comm.norm(scaled) or 1.0
            allowed = math.inf if self._first_cost is None else (self._first_cost + STALE) * digits + 2
            limit = math.ceil(min(2 * allowed, self.limit, MOST_ITERATIONS))
            solution, count = self._built[0].solve(scaled / norm, reduction, limit, lambda *_: True)
            spent += count
            if self._first_cost is None and count >= limit and self.method != self._fallback:
                self.method = self._fallback
            elif self._first_cost is None:
                self._first_cost = min(count / digits, 10.0)
                return solution * norm, spent
            if count > allowed or count >= limit:
                self.close()
            if count < limit:
                return solution * norm, spent


@dataclass(frozen=True, eq=False)
class CellFlow:
    """head: (owned,), above the equations' datum. total, mass_balance, solver: as in `Flow`."""

    head: np.ndarray
    balance: Balance
    total: float
    mass_balance: float
    solver: dict[str, Any]


def _remainder(balance: Balance) -> Remainder | None:
    wells, is_free = balance.wells, balance.is_free
    return None if wells is None else lambda change: is_free * wells.remainder(is_free * change)


class CellSolver:
    """All is collective."""

    def __init__(self, equations: CellEquations, method: str, tolerance: float, limit: int) -> None:
        self.equations, self.comm, self.tolerance = equations, equations.comm, tolerance
        self.formulation, self.linear = equations.simulation.formulation, KeptPreconditioner(equations, method, limit)
        layers, owned = equations.layers, slice(equations.owned)
        self._bottom, self._thickness = layers.bottom[owned], (layers.top - layers.bottom)[owned]
        self._is_convertible = layers.is_convertible[owned]
        # Saturations and stored volumes have the round-off of the thickness, however small the heads.
        self._scale = self._thickness * self._is_convertible
        self._first_total = self._largest = 0.0

    def solve(self, stresses: Stresses, head: np.ndarray, progress: Progress) -> CellFlow:
        """Return the flow of one time step, from a first guess at the heads, or raise NotConvergedError."""
        equations, comm, rewetting = self.equations, self.comm, self.formulation.rewetting
        head, most = equations.holding(head, stresses), equations.problem.case.solver.max_newton_steps
        self._first_total = 0.0
        weights, last, iterations, before = np.ones(len(head)), np.zeros(len(head)), 0, math.inf
        for step in range(most * (1 if self.formulation.newton else 10) + 1):
            if rewetting and step % rewetting.interval == 0:
                head = equations.rewetted(head, stresses)
            balance = equations.balance(head, stresses)
            total, norm, excess = self._measure(head, balance, stresses)
            if excess <= 1 or not math.isfinite(norm):
                break
            progress.status(f"nonlinear step {step + 1}, residual {norm / (total or norm):.1e}")
            largest = self._largest = self._largest or comm.max(float(balance.diagonal.max(initial=0.0))) or 1.0
            is_tied = balance.is_free & (balance.diagonal > 0)
            diagonal = np.where(
                is_tied, balance.diagonal * (1 + SHIFT), largest * np.where(balance.is_free, SHIFT, 1.0)
            )
            reduction = self._reduction(norm / (total or norm), excess, norm / before, step)
            change, count = self.linear.solve(
                equations.matrix(balance, diagonal), diagonal, _remainder(balance), balance.residual, reduction
            )
            change *= balance.is_free
            if self.formulation.newton:
                change = self._chopped(head, change)
            if step >= UNDAMPED_STEPS:
                weights = np.where(change * last < -0.25 * last**2, 0.6 * weights, np.minimum(weights + 0.1, 1.0))
            head, last, iterations, before = head + weights * change, change, iterations + count, norm
        worst = comm.max(float(np.abs(balance.residual).max(initial=0.0)))
        solver = {
            "backend": backend(),
            "iterations": iterations,
            "newton_steps": step,
            "residual": norm / total if total else 0.0,
            "converged": bool(excess <= 1),
            "tolerance": self.tolerance,
            "matrix": "two-point",
        } | self.linear.account
        if not solver["converged"]:
            raise self._failure(head, balance, solver)
        head = np.where(equations.is_dry(head, stresses), self._bottom - 1e-6 * self._thickness, head)
        return CellFlow(head, balance, total, worst / total if total else 0.0, solver)

    def _measure(self, head: np.ndarray, balance: Balance, stresses: Stresses) -> tuple[float, float, float]:
        """Return the flow through the model, the residual's norm, and how many times too large the residual is."""
        comm, residual, is_free = self.comm, balance.residual, balance.is_free
        terms = balance.diagonal * is_free * (np.abs(head) + self._scale)
        gross = sum(np.abs(each).sum() for each in (balance.exchanged, balance.stored, stresses.source))
        gross += np.abs(balance.wells.inflow).sum() if balance.wells else 0.0
        gross, net, squares, floor = comm.sum(np.array([gross, residual.sum(), residual @ residual, terms @ terms]))
        total, norm, floor = gross / 2, math.sqrt(squares), ROUND_OFF * math.sqrt(floor)
        if total > ROUND_OFF * self._first_total:  # Where anything flows, round-off is no excuse for an open budget.
            floor = min(floor, LOOSEST_BALANCE * total / 10)
        self._first_total = self._first_total or max(total, norm)
        # Tight rock hardly shows in the flows, so each cell's residual must also stand for a small change of its head.
        gaps = np.divide(np.abs(residual), balance.diagonal, out=np.zeros(len(head)), where=balance.diagonal > 0)
        gap, reach = comm.max(np.array([gaps.max(initial=0.0), np.abs(head).max(initial=0.0, where=is_free)]))
        in_flows = max(norm, abs(net)) / max(SLACK * self.tolerance * total, 10 * floor, np.finfo(float).tiny)
        in_heads = gap / max(reach, gap) / (SLACK * self.tolerance) if norm > floor and gap else 0.0
        return total, norm, float(max(in_flows, in_heads))

    def _reduction(self, residual: float, excess: float, ratio: float, step: int) -> float:
        """Return how finely to solve: no more so than the iteration converges, unless cells may dry on its path."""
        if self.formulation.newton:
            wanted = min(1e-2, max(residual, 1e-5))
        elif step < UNDAMPED_STEPS and self.comm.any(self.equations.may_dry.any()):
            wanted = min(1e-2, max(1e-7 / residual, 1e-8))
        else:
            wanted = 1e-2 if ratio > 1e-2 else 1e-8
        return min(max(wanted, 0.2 / excess), 0.1)

    def _chopped(self, head: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Stop a head just inside a cell's bottom or top, beyond which the derivative says nothing of the cell."""
        level = (head - self._bottom) / self._thickness
        after = level + change / self._thickness
        # A cell with none beneath it is held by its sides alone, so it may lose only a share of its water in a step.
        is_film = self.equations.is_lowest & (level > 1e-8)
        least = np.where(level > 1, 0.9, np.where(is_film, 0.1 * level, 2 * np.minimum(level, 0) - 1))
        most = np.where(level < 1, np.maximum(10 * level, np.where(self.equations.is_lowest, 1e-3, 0.1)), np.inf)
        is_cut = self._is_convertible & ((after < least) | (after > most))
        return np.where(is_cut, (np.clip(after, least, most) - level) * self._thickness, change)

    def _failure(self, head: np.ndarray, balance: Balance, solver: dict[str, Any]) -> NotConvergedError:
        problem, sizes = self.equations.problem, np.nan_to_num(np.abs(balance.residual), nan=np.inf)
        worst = (-1.0, "")
        if len(sizes):
            cell = int(sizes.argmax())
            place = np.unravel_index(problem.mesh.cells.origin[cell], self.equations.simulation.shape)
            worst = (float(sizes[cell]), f"{problem.mesh.describe_cell(cell)}, in layer {place[0] + 1}")
        return NotConvergedError(
            f"{problem.case.label}: the nonlinear iteration did not converge. After {solver['newton_steps']} steps the "
            f"residual is {solver['residual']:.1e} of the flow, and is worst in {max(self.comm.allgather(worst))[1]}. "
            "Check that no more water is taken than the aquifer can give. If cells dry and wet in turn, use NEWTON. "
            "Or raise `max_newton_steps` under [solver].",
            solver,
        )
