"""Newton's method, for a water table and for couplings that are not linear.

The node blocks are assembled once, for saturated rock. The Jacobian acts matrix-free, and with a water table it is not
symmetric, so GMRES inverts it. Its preconditioner is that of Picard's symmetric system, which is kept while it serves.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.case.model import SolverSettings
from parmfmfe.discretisation.couplings.base import Coupling, NonlinearCoupling
from parmfmfe.discretisation.flow import Flow, residual_of, residual_terms
from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.storage import Storage, unconfined_storage
from parmfmfe.discretisation.water_table import Wetting
from parmfmfe.errors import NotConvergedError
from parmfmfe.model.exchanges import CONDUCTANCE, STAGE
from parmfmfe.model.saturation import DRY_SHARE
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.solvers.backends import make_krylov
from parmfmfe.solvers.closed import ClosedParts
from parmfmfe.solvers.flow import NO_FLOW, REBUILD_FACTOR, ROUND_OFF, FlowSolver
from parmfmfe.solvers.linear import Krylov, Preconditioner
from parmfmfe.solvers.relaxation import Relaxation

# A river or drain that is off keeps this share of its conductance in the Jacobian, which might else be singular.
IDLE_SHARE = 1e-9
# Each linear solve cuts the residual at least this much.
LOOSEST_REDUCTION = 1e-3
# A preconditioner serves until a digit costs this many times the iterations that it did when new.
STALE = 2.0


def make_solver(problem: Problem, settings: SolverSettings, progress: Progress) -> FlowSolver:
    """Assemble a problem, and return the solver that it needs. Collective."""
    is_linear = problem.water_table is None and not _nonlinear(problem.couplings)
    return (FlowSolver if is_linear else NonlinearSolver)(problem, settings, progress)


def _nonlinear(couplings: dict[str, Coupling]) -> dict[str, NonlinearCoupling]:
    return {name: each for name, each in couplings.items() if isinstance(each, NonlinearCoupling)}


@dataclass(frozen=True, eq=False)
class Tangent:
    """The flow equations, linearised at one flow.

    problem: has the couplings' tangents. diagonal: (owned, pressures), from storage and the pins of closed parts.
    """

    problem: Problem
    diagonal: np.ndarray
    wetting: Wetting | None


@dataclass(frozen=True, eq=False)
class _Stage:
    """One implicit stage: rate * (volume gained since `previous` - `carried`) + div u = sources."""

    previous: np.ndarray
    carried: np.ndarray
    rate: float


@dataclass(frozen=True, eq=False)
class _Iterate:
    """flow: with its residual and that one's norm. rise: of the heads since the stage's `previous`."""

    flow: Flow
    rise: np.ndarray
    residual: np.ndarray
    norm: float


class NonlinearSolver(FlowSolver):
    """A `FlowSolver` for any problem. Its `system` is that of the saturated rock. All is collective."""

    def __init__(self, problem: Problem, settings: SolverSettings, progress: Progress) -> None:
        super().__init__(problem, settings, progress)
        self.storage: Storage | None = None
        self._picard: FlowSolver | None = None
        self._newton: tuple[Krylov, Preconditioner] | None = None
        self._tangent: Tangent | None = None
        self._rate = 0.0
        # The iterations for each digit: of the preconditioner's first solve, and of its latest.
        self._costs: list[float] = []

    def free_preconditioner(self) -> None:
        super().free_preconditioner()
        if self._newton is not None and self._picard is not None:
            self._newton[0].close()
            self._picard.free_preconditioner()
        self._newton = self._picard = None

    def set_capacity(self, capacity: np.ndarray | None) -> None:
        super().set_capacity(capacity)
        is_confined = self.problem.water_table is None
        self.storage = None if capacity is None or is_confined else unconfined_storage(self.problem, capacity)

    def solve(
        self,
        forcing: Forcing,
        start: np.ndarray | None = None,
        rate: float = 0.0,
        previous: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Flow:
        """Return the flow, or raise NotConvergedError with the place where the head has not settled."""
        self.progress.phase("setup")
        self._open_parts(forcing)
        forcing, stage = self.closed.balance(forcing, self.progress), None
        if start is not None and self.capacity is not None:
            previous = start if previous is None else previous
            stage = _Stage(previous, self.capacity * (start - previous), rate)
        if guess is None:
            guess = self._steady_guess(forcing) if stage is None else stage.previous
        flow = self._first_guess(forcing, guess)
        state = self._evaluate(flow, guess - stage.previous if stage else np.zeros(guess.shape), stage)
        first_total = max(state.flow.total, state.norm)
        relaxation = Relaxation(self.problem, self.storage is not None)
        steps, iterations, before = 0, 0, math.inf
        while True:
            flow, terms = state.flow, residual_terms(self.problem, state.flow)
            if max(flow.total, state.norm) <= NO_FLOW * first_total:
                flow.mass_balance = flow.discrepancy = residual = 0.0  # Nothing flows beyond round-off.
            else:
                residual = state.norm / (terms or 1.0)
            excess = max(residual, flow.mass_balance, flow.discrepancy / 10) / self.tolerance
            is_round_off = (steps > 0 and residual <= ROUND_OFF) or (
                residual < 1e3 * ROUND_OFF and state.norm > before / 2
            )
            if excess <= 1 or is_round_off or steps >= self.settings.max_newton_steps or not math.isfinite(state.norm):
                break
            steps += 1
            # Eisenstat and Walker's rule: solve no more finely than Newton's method is converging.
            reduction = min(LOOSEST_REDUCTION, (state.norm / before) ** 2 if steps > 1 else 1.0)
            tangent = self.linearise(flow, rate, IDLE_SHARE)
            change, count = self.correction(
                replace(tangent, diagonal=tangent.diagonal + relaxation.inertia(flow, state.residual)),
                state.residual,
                min(max(reduction, 0.2 / excess, 1e-8), 0.1),
                rate,
                f"Newton step {steps}, residual {residual:.1e}",
            )
            relaxation.restrain(flow, self.problem.numbering.pressures(change), state.norm)
            before, state, iterations = state.norm, self._moved(state, change, stage), iterations + count

        converged = self._is_converged(flow, residual, is_round_off, first_total)
        flow.solver = self._account(steps, iterations, residual, converged)
        if not converged:
            raise self._diverged(flow, relaxation.last if steps else self.problem.numbering.pressures(state.residual))
        if self.problem.water_table is None:
            self.closed.remove_means(flow.pressure)
        return flow

    def overdraws(self, start: np.ndarray, previous: np.ndarray) -> bool:
        """Tell whether a stage would start with less than no water in a cell that has none below to draw on."""
        table, storage = self.problem.water_table, self.storage
        if table is None or storage is None or self.capacity is None:
            return False
        held = -storage.gain(previous, np.minimum(table.bottom - previous, 0))
        lack = self.capacity * (previous - start) - held
        is_short = storage.converts & (lack > DRY_SHARE * self.capacity * table.thickness)
        return self.comm.any(is_short[table.is_lowest].any())

    def _open_parts(self, forcing: Forcing) -> None:
        """Find the closed parts again, as rivers and the like may come and go."""
        problem, exchanges = self.problem, self.problem.exchanges
        if exchanges and not problem.levels.is_anchored.all():
            held = np.zeros(forcing.source.shape) if self.capacity is None else self.capacity.copy()
            np.add.at(held, exchanges.cell, forcing.controls["exchanges"][CONDUCTANCE])
            self.closed = ClosedParts(problem, self.system.conductances.along_axes, held)

    def _steady_guess(self, forcing: Forcing) -> np.ndarray:
        """Return heads that are level in each part: at rest if nothing drives a flow, and else high.

        Then every cell is full, and every river and drain flows.
        """
        rest = np.zeros(forcing.source.shape)
        if not self._evaluate(self._first_guess(forcing, rest), rest, None).norm:
            return rest
        problem, table, parts = self.problem, self.problem.water_table, self.problem.parts
        highest = np.zeros(parts.count)
        if table:
            cells = np.flatnonzero(table.is_unconfined)
            np.maximum.at(highest, parts.of_cell[cells], (table.bottom + table.thickness)[cells].max(axis=1))
        if problem.exchanges:
            terms = forcing.controls["exchanges"]
            stages = np.where(terms[CONDUCTANCE] > 0, terms[STAGE], 0.0).max(axis=1)
            np.maximum.at(highest, parts.of_cell[problem.exchanges.cell], stages)
        return self.comm.max(highest)[parts.of_cell[: problem.mesh.owned], None] + rest

    def _evaluate(self, flow: Flow, rise: np.ndarray, stage: _Stage | None) -> _Iterate:
        """Complete a flow whose velocity is the saturated one, and measure it."""
        if table := self.problem.water_table:
            flow.saturated, along_axes = flow.velocity, self.system.conductances.along_axes
            flow.velocity, pair_flows, flow.wetting = table.wet(
                flow.pressure, flow.saturated, flow.coupled.get("traces"), flow.time, along_axes
            )
            if pair_flows is not None:
                flow.coupled["traces"] = pair_flows
        if stage:
            gain = self.storage.gain(stage.previous, rise) if self.storage else self.capacity * rise
            flow.stored = stage.rate * (gain - stage.carried)
        residual = self._measure(flow)
        return _Iterate(flow, rise, residual, self.comm.norm(residual))

    def _moved(self, state: _Iterate, change: np.ndarray, stage: _Stage | None) -> _Iterate:
        """Add a change of the unknowns. The linear flows add up their own changes, as in iterative refinement."""
        flow, rise = state.flow, self.problem.numbering.pressures(change)
        if flow.saturated is not None:
            flow.velocity = flow.saturated
        if flow.wetting and flow.wetting.pair_flows is not None:
            flow.coupled["traces"] = flow.wetting.pair_flows
        self._correct(flow, change, 0.0)
        for name, coupling in _nonlinear(self.problem.couplings).items():
            flow.coupled[name] = coupling.moved(flow.coupled[name], flow.pressure, rise, flow.controls[name])
        return self._evaluate(flow, state.rise + rise, stage)

    def linearise(self, flow: Flow, rate: float = 0.0, least: float = 0.0) -> Tangent:
        """Return the tangent at a flow of this solver's. least: as `NonlinearCoupling.tangent` takes it."""
        problem, diagonal = self.problem, self.closed.pins
        tangents = {
            name: each.tangent(flow.pressure, flow.controls[name], least)
            for name, each in _nonlinear(problem.couplings).items()
        }
        if self.capacity is not None:
            diagonal = diagonal + rate * (self.storage.slope(flow.pressure) if self.storage else self.capacity)
        return Tangent(replace(problem, couplings=problem.couplings | tangents), diagonal, flow.wetting)

    def apply_jacobian(self, tangent: Tangent, change: np.ndarray, result: np.ndarray) -> None:
        """Set `result` to the change of each equation's net outflow, for a small change of the unknowns."""
        problem, table, numbering = tangent.problem, self.problem.water_table, self.problem.numbering
        pressure = numbering.pressures(change)
        if table is None or tangent.wetting is None:
            replace(self.system, problem=problem).apply(change, result)
            numbering.pressures(result)[:] += tangent.diagonal * pressure
            return
        velocity = self.system.velocity(change)
        coupled = {n: each.flows(pressure, numbering.own(change, n), None) for n, each in problem.couplings.items()}
        table.change(tangent.wetting, pressure, velocity, coupled.get("traces"))
        flow = Flow(0.0, pressure, velocity, np.zeros(pressure.shape), tangent.diagonal * pressure, {}, coupled)
        np.negative(residual_of(problem, flow), out=result)

    def newton_preconditioner(self, tangent: Tangent) -> Preconditioner:
        """Return the latest preconditioner, or one for a steady tangent. It is symmetric, so it serves the adjoint."""
        if self._newton is None:
            self._precondition(tangent, 0.0)
        assert self._newton is not None
        return self._newton[1]

    def _apply_newton(self, change: np.ndarray, result: np.ndarray) -> None:
        assert self._tangent is not None
        self.apply_jacobian(self._tangent, change, result)

    def _precondition(self, tangent: Tangent, rate: float) -> None:
        """Build the preconditioner of Picard's system, in which the relative conductances are frozen."""
        self.free_preconditioner()
        problem, table = tangent.problem, self.problem.water_table
        if table and tangent.wetting:
            relative = table.frozen_conductances(tangent.wetting)
            problem = replace(problem, relative=relative if problem.relative is None else relative * problem.relative)
        self._picard = picard = FlowSolver(problem, self.settings, self.progress)
        picard.set_capacity(tangent.diagonal)
        preconditioner = picard.preconditioner(1.0)
        krylov = make_krylov(self.comm, problem.numbering.starts, self._apply_newton, preconditioner, table is None)
        self._newton, self._rate, self._costs = (krylov, preconditioner), rate, []

    def correction(
        self, tangent: Tangent, residual: np.ndarray, reduction: float, rate: float, heading: str
    ) -> tuple[np.ndarray, int]:
        """Solve with the Jacobian, until a residual has fallen by `reduction`. Return the change and the iterations."""
        self._tangent, norm, digits, spent = tangent, self.comm.norm(residual), -math.log10(reduction), 0
        is_stale = len(self._costs) > 1 and self._costs[-1] > STALE * self._costs[0] + 1
        if is_stale or not rate / REBUILD_FACTOR <= self._rate <= rate * REBUILD_FACTOR:
            self.free_preconditioner()

        def monitor(step: int, left: float) -> bool:
            self.progress.status(f"{heading}, iteration {step}")
            return True

        while True:
            if is_new := self._newton is None:
                self._precondition(tangent, rate)
            assert self._newton is not None
            limit = (
                self.max_iterations
                if is_new
                else min(math.ceil((2 * STALE * self._costs[0] + 5) * digits), self.max_iterations)
            )
            self.progress.phase("solve")
            change, count = self._newton[0].solve(residual / norm, reduction, limit, monitor)
            self.progress.phase("recover")
            self._costs, spent = [*self._costs[:1], count / digits], spent + count
            if is_new or count < limit:
                return change * norm, spent
            self.free_preconditioner()

    def _account(self, steps: int, iterations: int, residual: float, converged: bool) -> dict[str, object]:
        krylov, preconditioner = self._newton or (None, None)
        return {
            "backend": backend(),
            "preconditioner": preconditioner.inverse.name if preconditioner else "none",
            "iterations": iterations,
            "newton_steps": steps,
            "residual": residual,
            "converged": converged,
            "tolerance": self.tolerance,
            "matrix": preconditioner.matrix if preconditioner else "none",
            "options": krylov.options | preconditioner.inverse.options if krylov and preconditioner else {},
        }

    def _diverged(self, flow: Flow, change: np.ndarray) -> NotConvergedError:
        problem, table = self.problem, self.problem.water_table
        sizes = np.nan_to_num(np.abs(change), nan=np.inf).sum(axis=1)
        worst = (-1.0, "")
        if len(sizes):
            cell = int(sizes.argmax())
            is_dry = table is not None and not table.saturation(flow.pressure)[cell].all()
            worst = (float(sizes[cell]), problem.mesh.describe_cell(cell) + (", which is dry" if is_dry else ""))
        return NotConvergedError(
            f"{problem.case.label}: the nonlinear iteration did not converge. After {flow.solver['newton_steps']} "
            f"Newton steps the residual is {flow.solver['residual']:.1e}, against a tolerance of {self.tolerance:g}, "
            f"and the head still moves most in {max(self.comm.allgather(worst))[1]}. Check that no more "
            "water is taken out than the aquifer and its rivers can give, or raise "
            "`max_newton_steps` under [solver].",
            flow.solver,
        )
