"""Solving for the flow by iterative refinement: each run of CG corrects the pressure and the velocity together.

Adding up the velocity's corrections, rather than taking it from the final pressure, keeps the pressure's
round-off out of the mass balance. That matters where a drop of 1e-8 of the pressure drives the flow.
"""

from contextlib import suppress

import numpy as np

from parmfmfe.case.model import SolverSettings
from parmfmfe.discretisation.budget import through_flow
from parmfmfe.discretisation.flow import Flow, residual_of, residual_terms
from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.limits import MAX_ITERATIONS
from parmfmfe.parallel.launch import backend
from parmfmfe.progress import Progress
from parmfmfe.solvers import petsc
from parmfmfe.solvers.backends import make_krylov
from parmfmfe.solvers.closed import ClosedParts
from parmfmfe.solvers.linear import Krylov, Preconditioner
from parmfmfe.solvers.pace import Pace
from parmfmfe.solvers.preconditioners.choice import STRONGER, make_preconditioner
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder
from parmfmfe.solvers.preconditioners.survey import take_survey

EPSILON = float(np.finfo(float).eps)
# The share of its own terms that rounding leaves of the residual.
ROUND_OFF = 2 * EPSILON
# The mass balance must come within this many tolerances. The cells' imbalances add up along the flow, so while
# digits come cheaply, in the first few iterations, it aims at the tolerance itself.
TOLERABLE_BALANCE = 100
FEW_ITERATIONS = 40
# Where round-off stops the residual short of the tolerance, every cell and the whole domain must still balance to this.
LOOSEST_BALANCE = 1e-6
# Nothing flows once the corrections have cancelled all but this share of the first guess's flow.
NO_FLOW = 1e-28
# One run of CG aims no lower than this, as its own residual parts from the true one about there.
DEEPEST_REDUCTION = 1e-12
# The preconditioner is built again once the storage term has changed by this factor.
REBUILD_FACTOR = 8.0
# While there is a stronger preconditioner to go on to, one may take this share of the iterations that are left.
PATIENCE = 0.5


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

    Making it assembles the problem. The preconditioner is built at the first solve, and a `with` block frees it.

    capacity: (owned, pressures), the storage integrated against each pressure function; None for steady flow.
    """

    def __init__(self, problem: Problem, settings: SolverSettings, progress: Progress) -> None:
        self.comm, self.settings, self.progress = problem.comm, settings, progress
        self.tolerance = _limit("ksp_rtol", settings.tolerance, 1) or EPSILON**2
        self.max_iterations = int(_limit("ksp_max_it", settings.max_iterations, MAX_ITERATIONS))
        self.capacity: np.ndarray | None = None
        self._diagonal: np.ndarray | None = None
        self._built: tuple[Krylov, Preconditioner] | None = None
        self._built_for, self._strength = 0.0, 0
        is_users = backend() == "petsc" and petsc.given_option("pc_type") is not None
        self._untried = [] if is_users else list(range(1, len(STRONGER) + 1))
        self.assemble(problem)

    @property
    def problem(self) -> Problem:
        return self.system.problem

    def __enter__(self) -> "FlowSolver":
        return self

    def __exit__(self, *_: object) -> None:
        self.free_preconditioner()

    def free_preconditioner(self) -> None:
        """Free the preconditioner, so that the next solve builds one for the system as it then is."""
        if self._built is not None:
            krylov, preconditioner = self._built
            self._built = None
            krylov.close()
            preconditioner.inverse.close()

    def assemble(self, problem: Problem) -> None:
        """Assemble a problem with the same unknowns as any earlier one, whose preconditioner is kept."""
        self.progress.phase("setup")
        self.progress.status("building the node blocks")
        self._subgrid = None if self._built else SubgridBuilder(problem.element, len(problem.mesh.cells))
        if self._subgrid is None:  # Only a new preconditioner needs the subgrid and the survey.
            self.system = assemble_system(problem)
        else:
            self.system = assemble_system(problem, self._subgrid)
            self.survey = take_survey(problem, self.system.conductances, self.settings)
        self.closed = ClosedParts(problem, self.system.conductances.along_axes, self.capacity)

    def set_capacity(self, capacity: np.ndarray | None) -> None:
        """Change the storage term of the solves that follow."""
        self.capacity = capacity
        self.closed = ClosedParts(self.problem, self.system.conductances.along_axes, capacity)
        self.free_preconditioner()

    def apply(self, vector: np.ndarray, result: np.ndarray) -> None:
        """Multiply by the matrix of the latest solve: the system's, with storage and the pins of closed parts."""
        self.system.apply(vector, result)
        if self._diagonal is not None:
            result[: self._diagonal.size] += self._diagonal * vector[: self._diagonal.size]

    def _added_diagonal(self, rate: float) -> np.ndarray:
        return self.closed.pins if self.capacity is None else self.closed.pins + rate * self.capacity

    def _prepare(self, rate: float) -> tuple[Krylov, Preconditioner]:
        diagonal = self._added_diagonal(rate)
        self._diagonal = diagonal.ravel() if self.closed.exist or self.capacity is not None else None
        if self._built is None or not rate / REBUILD_FACTOR <= self._built_for <= rate * REBUILD_FACTOR:
            while not self._build(diagonal):  # Memory that sufficed for a factorisation may no longer.
                self._strength -= 1
            self._built_for = rate
        assert self._built is not None
        return self._built

    def _build(self, diagonal: np.ndarray) -> bool:
        """Set up CG with the preconditioner of the present strength. Tell whether that could be had."""
        self.free_preconditioner()
        if self._subgrid is None:
            self.assemble(self.problem)
        assert self._subgrid is not None
        self.progress.phase("setup")
        self.progress.status("building the preconditioner")
        preconditioner = make_preconditioner(self.system, self._subgrid, self.survey, diagonal, self._strength)
        if preconditioner is None:
            return False
        try:
            krylov = make_krylov(self.comm, self.problem.numbering.starts, self.apply, preconditioner)
        except BaseException:
            preconditioner.inverse.close()
            raise
        self._built = krylov, preconditioner
        return True

    def preconditioner(self, rate: float = 0.0) -> Preconditioner:
        """Return the preconditioner for a storage term, building one if there is none that serves."""
        return self._prepare(rate)[1]

    def _strengthen(self, rate: float) -> bool:
        """Go on to the next stronger preconditioner that can be had, for good. Tell whether there is one."""
        strength = self._strength
        while self._untried:
            self._strength = self._untried.pop(0)
            if self._build(self._added_diagonal(rate)):
                method = STRONGER[self._strength - 1][0]
                self.progress.note(f"CG was converging too slowly, so the solver went on to {method}.")
                return True
        self._strength = strength
        return False

    def _iterate(
        self, right: np.ndarray, reduction: float, rate: float, done: int, share: float
    ) -> tuple[np.ndarray, int, bool]:
        """Run CG. Return its solution, its iterations, and whether it was stopped for being too slow.

        done: the iterations of this solve so far. share: the residual that they left, for the status line.
        """
        left = self.max_iterations - done
        pace = Pace(reduction, left * PATIENCE if self._untried else np.inf)

        def monitor(step: int, norm: float) -> bool:
            self.progress.status(f"iteration {done + step}, residual {norm * share:.1e}")
            pace.add(step, norm)
            return not pace.is_too_slow

        krylov = self._prepare(rate)[0]
        self.progress.phase("solve")
        return *krylov.solve(right, reduction, left, monitor), pace.is_too_slow

    def solve(
        self, forcing: Forcing, start: np.ndarray | None = None, rate: float = 0.0, *, guess: np.ndarray | None = None
    ) -> Flow:
        """Return the flow, or raise NotConvergedError. `rate` is 1 / step for backward Euler from `start`.

        guess: pressures near those of a steady flow, to iterate from.
        """
        start = guess if self.capacity is None and start is None else start
        progress = self.progress
        progress.phase("setup")
        forcing = self.closed.balance(forcing, progress)
        self._prepare(rate)  # Its set-up is the peak of memory, so the velocity comes afterwards.
        flow = self._first_guess(forcing, start)
        residual = self._measure(flow)
        norm = self.comm.norm(residual)
        # The residual at zero is the right-hand side. That at a `start` may be all but round-off already.
        scale = max(norm, 0.0 if start is None else residual_terms(self.problem, flow)) or 1.0
        first_total, iterations, previous = max(flow.total, norm), 0, np.inf
        is_slow = False
        while True:
            if flow.total <= NO_FLOW * first_total:
                flow.mass_balance = flow.discrepancy = 0.0
            # How far the residual has yet to fall. The right-hand side can dwarf the flow, so both measures count.
            slack = 1 if iterations < FEW_ITERATIONS else TOLERABLE_BALANCE
            excess = max(norm / scale, flow.mass_balance / slack, flow.discrepancy / TOLERABLE_BALANCE) / self.tolerance
            floor = (
                ROUND_OFF * residual_terms(self.problem, flow)
                if excess > 1 and (iterations or start is not None)
                else 0.0
            )
            if excess <= 1 or norm <= floor or iterations >= self.max_iterations:
                break
            is_stalled = not norm < previous / 2
            if is_stalled and not is_slow and self._is_converged(flow, norm / scale, False, first_total):
                break
            if (is_slow or is_stalled) and not self._strengthen(rate) and not is_slow:
                break
            reduction = min(max((0.5 if iterations else 0.99) / excess, 0.5 * floor / norm, DEEPEST_REDUCTION), 0.1)
            change, count, is_slow = self._iterate(residual / norm, reduction, rate, iterations, norm / scale)
            progress.phase("recover")
            self._correct(flow, change * norm, rate)
            residual = self._measure(flow)
            iterations, previous, norm = iterations + count, norm, self.comm.norm(residual)

        converged = self._is_converged(flow, norm / scale, norm <= floor, first_total)
        krylov, preconditioner = self._prepare(rate)
        flow.solver = {
            "backend": backend(),
            "preconditioner": preconditioner.inverse.name,
            "iterations": iterations,
            "residual": norm / scale,
            "converged": bool(converged),
            "tolerance": self.tolerance,
            "matrix": preconditioner.matrix,
            "options": krylov.options | preconditioner.inverse.options,
        }
        if not converged:
            raise self._failure(flow)
        self.closed.remove_means(flow.pressure)
        return flow

    def _is_converged(self, flow: Flow, residual: float, is_round_off: bool, first_total: float) -> bool:
        """Judge a flow that refinement has finished with. However small its residual, it must balance."""
        tolerable = max(TOLERABLE_BALANCE * self.tolerance, LOOSEST_BALANCE * is_round_off)
        if not max(flow.mass_balance, flow.discrepancy) <= tolerable:
            # What is left may be round-off even for the tightest cell, and then nothing flows.
            conductances = self.system.conductances.along_axes
            least, most = self.comm.min(conductances.min(initial=np.inf)), self.comm.max(conductances.max(initial=0))
            if not flow.total <= 8 * EPSILON * first_total * least / most:
                return False
            flow.mass_balance = flow.discrepancy = 0.0
        return is_round_off or residual <= self.tolerance

    def _first_guess(self, forcing: Forcing, start: np.ndarray | None) -> Flow:
        pressure = np.zeros(forcing.source.shape) if start is None else start.copy()
        numbering, traces = self.problem.numbering, self.problem.traces
        vector = np.zeros(numbering.size)
        numbering.pressures(vector)[:] = pressure
        if traces is not None:
            numbering.own(vector, "traces")[:] = traces.nearest_values(pressure)
        velocity = self.system.velocity(vector, forcing.load)
        owned = forcing.prescribed.cells < len(pressure)
        velocity[forcing.prescribed.cells[owned]] += forcing.prescribed.values[owned]
        coupled = {
            name: coupling.flows(pressure, numbering.own(vector, name), forcing.controls[name])
            for name, coupling in self.problem.couplings.items()
        }
        stored = np.zeros(pressure.shape)
        return Flow(
            forcing.time,
            pressure,
            velocity,
            forcing.source,
            stored,
            forcing.controls,
            coupled,
            own=vector[pressure.size :].copy(),
        )

    def _correct(self, flow: Flow, change: np.ndarray, rate: float) -> None:
        numbering = self.problem.numbering
        pressure = numbering.pressures(change)
        flow.pressure += pressure
        flow.own += change[pressure.size :]
        self.system.velocity(change, onto=flow.velocity)
        for name, coupling in self.problem.couplings.items():
            flow.coupled[name] += coupling.flows(pressure, numbering.own(change, name), None)
        if self.capacity is not None:
            flow.stored += rate * self.capacity * pressure

    def _measure(self, flow: Flow) -> np.ndarray:
        """Return the true residual, and set the flow's `total`, `mass_balance` and `discrepancy`."""
        residual = residual_of(self.problem, flow)
        flow.total, net = through_flow(self.problem, self.system.conductances.along_axes, flow)
        imbalances = self.problem.numbering.pressures(residual).sum(axis=1)
        if (traces := self.problem.traces) is not None:  # What a face gives must reach its overlaps too.
            at_faces = self.problem.numbering.own(residual, "traces").reshape(-1, traces.each).sum(axis=1)
            imbalances = np.concatenate([imbalances, at_faces])
        worst = self.comm.max(float(np.abs(imbalances).max(initial=0.0)))
        if self.capacity is not None:  # The steps' imbalances add up in time, so each is held to the cells' standard.
            worst = max(worst, abs(net))
        flow.mass_balance, flow.discrepancy = (worst / flow.total, abs(net) / flow.total) if flow.total else (0.0, 0.0)
        return residual

    def _failure(self, flow: Flow) -> NotConvergedError:
        solver, balance = flow.solver, max(flow.mass_balance, flow.discrepancy)
        if solver["iterations"] >= self.max_iterations:
            advice = "Raise `max_iterations` under [solver], or try another `preconditioner`"
        else:
            advice = "It has stalled: try another `preconditioner` under [solver], and look for nearly flat cells "
            advice += "and for parts that only a very weak leak or barrier holds. Beyond a contrast of 1e12 round-off "
            advice += "can swamp the flow, and one of 1e8 already makes a perfect conductor or barrier"
        return NotConvergedError(
            f"{self.problem.case.label}: the solver did not converge. At iteration {solver['iterations']} the "
            f"residual is {solver['residual']:.1e} and the mass balance {balance:.1e}, "
            f"against a tolerance of {self.tolerance:g}. {advice}.",
            solver,
        )
