"""Solving for the flow: passes of CG, each of which corrects the pressure and the velocity together.

Adding up the velocity's corrections, rather than taking it from the final pressure, keeps the pressure's
round-off out of the mass balance. That matters where a drop of 1e-8 of the pressure drives the flow.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.system import DarcySystem, Forcing
from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.limits import MAX_ITERATIONS
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.solvers import petsc
from parmfmfe.solvers.backends import LinearSolver
from parmfmfe.solvers.closed import ClosedParts
from parmfmfe.solvers.preconditioners.choice import choose_strategy, make_solver

EPSILON = float(np.finfo(float).eps)
# The share of its own terms that rounding leaves of the residual.
ROUND_OFF = 2 * EPSILON
# The mass balance must come within this many tolerances. The cells' imbalances add up along the flow, so while
# digits come cheaply, in the first few iterations, it aims at the tolerance itself.
TOLERABLE_BALANCE = 100
FEW_ITERATIONS = 40
# One pass aims no lower than this, as CG's own residual parts from the true one about there.
DEEPEST_PASS = 1e-12
# The preconditioner is built again once the storage term has changed by this factor.
REBUILD_FACTOR = 8.0


@dataclass(eq=False)
class Flow:
    """A solution on the owned cells. Pressures are the unknowns of `DarcySystem`.

    pressure, source, stored: (owned, pressures). The last two are the rates at which fluid is injected,
        and goes into storage, integrated against each pressure function.
    velocity: (owned, d, nodes), as in `Element`.
    connection_rates: (connections,). well_pressures: (wells,).
    total: the flow through the domain. mass_balance: the worst cell's imbalance over that.
    solver: the summary's account of the solve.
    """

    time: float
    pressure: np.ndarray
    velocity: np.ndarray
    source: np.ndarray
    stored: np.ndarray
    connection_rates: np.ndarray
    well_pressures: np.ndarray
    total: float = 0.0
    mass_balance: float = 0.0
    solver: dict[str, Any] = field(default_factory=dict)


def _limit(option: str, default: float, beyond: float) -> float:
    """Return a limit of the solve, in which a single-dash option wins over the case."""
    given = petsc.given_option(option) if backend() == "petsc" else None
    if given is None:
        return default
    with suppress(ValueError):
        if 0 <= float(given) < beyond:
            return float(given)
    raise ParmfmfeError(
        f'-{option}: "{given}" is not a number from 0 to below {beyond:g}. Give one, such as {default}.'
    )


class FlowSolver:
    """Solves rate * capacity * (p - start) + div u = sources, for any number of forcings. All is collective.

    capacity: (owned, pressures), the storage integrated against each pressure function; None for steady flow.
    Use it in a `with` block, which frees the preconditioner.
    """

    def __init__(self, system: DarcySystem, progress: Progress, capacity: np.ndarray | None = None) -> None:
        settings = system.rock.case.solver
        self.system, self.comm, self.progress, self.capacity = system, system.comm, progress, capacity
        self.tolerance = _limit("ksp_rtol", settings.tolerance, 1) or EPSILON**2
        self.max_iterations = int(_limit("ksp_max_it", settings.max_iterations, MAX_ITERATIONS))
        self.strategy = choose_strategy(system)
        self._closed = ClosedParts(system, capacity)
        self._divergence = np.ascontiguousarray(system.element.divergence_matrix().T)
        self._diagonal: np.ndarray | None = None
        self._linear: LinearSolver | None = None
        self._built_for = 0.0

    def __enter__(self) -> "FlowSolver":
        return self

    def __exit__(self, *_: object) -> None:
        if self._linear is not None:
            self._linear.close()
            self._linear = None

    def _apply(self, pressure: np.ndarray, result: np.ndarray) -> None:
        system = self.system
        system.operator.apply(pressure, result)
        if self._diagonal is not None:
            result += self._diagonal * pressure
        if system.wells.wells:
            shape = self._closed.pins.shape
            system.wells.spread(-system.wells.flows(pressure.reshape(shape))[0], result.reshape(shape))

    def _prepare(self, rate: float) -> LinearSolver:
        diagonal = self._closed.pins if self.capacity is None else self._closed.pins + rate * self.capacity
        self._diagonal = diagonal.ravel() if self._closed.exist or self.capacity is not None else None
        if self._linear is None or not rate / REBUILD_FACTOR <= self._built_for <= rate * REBUILD_FACTOR:
            self.__exit__()
            self.progress.status("building the preconditioner")
            added = diagonal.copy()
            self.system.wells.spread(self.system.wells.lumped_indices(), added)
            self._linear = make_solver(self.system, self.strategy, self._apply, added.ravel())
            self._built_for = rate
        return self._linear

    def solve(self, forcing: Forcing, start: np.ndarray | None = None, rate: float = 0.0) -> Flow:
        """Return the flow, or raise NotConvergedError. `rate` is 1 / step for backward Euler from `start`."""
        progress = self.progress
        progress.phase("setup")
        flow = self._first_guess(self._closed.balance(forcing, progress), start)
        linear = self._prepare(rate)
        residual = self._measure(flow)
        norm = self.comm.norm(residual)
        # The residual at zero is the right-hand side. That at a `start` may be all but round-off already.
        scale = max(norm, 0.0 if start is None else self._terms(flow)) or 1.0
        first_total, iterations, previous = max(flow.total, norm), 0, np.inf
        while True:
            if flow.total <= 8 * EPSILON * first_total:
                flow.mass_balance = 0.0  # Nothing flows beyond round-off.
            # How far the residual has yet to fall. The right-hand side can dwarf the flow, so both measures count.
            slack = 1 if iterations < FEW_ITERATIONS else TOLERABLE_BALANCE
            excess = max(norm / scale, flow.mass_balance / slack) / self.tolerance
            floor = ROUND_OFF * self._terms(flow) if excess > 1 and (iterations or start is not None) else 0.0
            converged = excess <= 1 or norm <= floor
            if converged or iterations >= self.max_iterations or not norm < previous / 2:
                break
            progress.phase("solve")
            reduction = min(max((0.5 if iterations else 0.99) / excess, 0.5 * floor / norm, DEEPEST_PASS), 0.1)
            share = norm / scale

            def monitor(step: int, left: float | None, done: int = iterations, share: float = share) -> None:
                progress.status(f"iteration {done + step}" + ("" if left is None else f", residual {left * share:.1e}"))

            change, count = linear.solve(residual.ravel() / norm, reduction, self.max_iterations - iterations, monitor)
            progress.phase("recover")
            self._correct(flow, (change * norm).reshape(residual.shape), rate)
            residual = self._measure(flow)
            iterations, previous, norm = iterations + count, norm, self.comm.norm(residual)

        converged = converged or max(norm / scale, flow.mass_balance / TOLERABLE_BALANCE) <= self.tolerance
        flow.solver = {
            "backend": backend(),
            "preconditioner": linear.preconditioner,
            "iterations": iterations,
            "residual": norm / scale,
            "converged": bool(converged),
            "tolerance": self.tolerance,
            "matrix": self.strategy.likeness,
            "options": linear.options,
        }
        if not converged:
            raise self._failure(flow)
        levels = self._closed.levels(flow.pressure)
        flow.pressure -= levels[self.system.parts.of_cell[: len(flow.pressure)], None]
        flow.well_pressures -= levels[self.system.parts.of_well]
        return flow

    def _first_guess(self, forcing: Forcing, start: np.ndarray | None) -> Flow:
        pressure = np.zeros(forcing.source.shape) if start is None else start.copy()
        velocity = self.system.operator.velocity(pressure, forcing.load)
        owned = forcing.prescribed.cells < len(pressure)
        velocity[forcing.prescribed.cells[owned]] += forcing.prescribed.values[owned]
        rates, bores = self.system.wells.flows(pressure, forcing.well_controls)
        return Flow(forcing.time, pressure, velocity, forcing.source, np.zeros(pressure.shape), rates, bores)

    def _correct(self, flow: Flow, change: np.ndarray, rate: float) -> None:
        rates, bores = self.system.wells.flows(change)
        flow.pressure += change
        self.system.operator.velocity(change, onto=flow.velocity)
        flow.connection_rates += rates
        flow.well_pressures += bores
        if self.capacity is not None:
            flow.stored += rate * self.capacity * change

    def _measure(self, flow: Flow) -> np.ndarray:
        """Return the true residual, and set the flow's `total` and `mass_balance`."""
        system = self.system
        residual = flow.source - flow.stored - flow.velocity.reshape(-1, len(self._divergence)) @ self._divergence
        system.wells.spread(flow.connection_rates, residual)
        exchanged = [system.outflows(flow.velocity), flow.source, flow.stored]
        gross = self.comm.sum(sum(float(np.abs(rates).sum()) for rates in exchanged))
        flow.total = (gross + float(np.abs(flow.connection_rates).sum())) / 2
        worst = self.comm.max(float(np.abs(residual.sum(axis=1)).max(initial=0.0)))
        if self.capacity is not None:  # A time step's budget must close for the whole domain too.
            worst = max(worst, abs(self.comm.sum(float(residual.sum()))))
        flow.mass_balance = worst / flow.total if flow.total else 0.0
        return residual

    def _terms(self, flow: Flow) -> float:
        """Return the norm that the residual would have if none of its terms cancelled."""
        terms = np.abs(flow.source) + np.abs(flow.stored)
        self.system.wells.spread(np.abs(flow.connection_rates), terms)
        slots = flow.velocity.reshape(-1, len(self._divergence))
        for chunk in chunks(len(terms), len(self._divergence)):
            terms[chunk] += np.abs(slots[chunk]) @ np.abs(self._divergence)
        return self.comm.norm(terms)

    def _failure(self, flow: Flow) -> NotConvergedError:
        solver = flow.solver
        if solver["iterations"] >= self.max_iterations:
            advice = "Raise `max_iterations` under [solver], or try another `preconditioner`"
        else:
            advice = "It has stalled: try another `preconditioner` under [solver], and look for nearly flat cells "
            advice += "and for parts that only a very weak leak or barrier holds"
        return NotConvergedError(
            f"{self.system.rock.case.label}: the solver did not converge. At iteration {solver['iterations']} the "
            f"residual is {solver['residual']:.1e} and the mass balance {flow.mass_balance:.1e}, against a tolerance "
            f"of {self.tolerance:g}. {advice}.",
            solver,
        )
