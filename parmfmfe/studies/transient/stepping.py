"""Advancing the flow by one time step, with the L-stable scheme TR-BDF2.

A stage solves capacity * (p - start) / (DIAGONAL * h) + div u = sources, where `start` is the old pressure plus h times
a sum of earlier slopes dp/dt. All stages have the same matrix, and the last is the new state.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from parmfmfe.discretisation.flow import Flow, coupled_inflows
from parmfmfe.discretisation.forcing import Forcing, forcing_at
from parmfmfe.results.bounds import bounds_after
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import NonlinearSolver
from parmfmfe.studies.transient.sampling import MOST_INTERVALS, MOST_PIECES, Sampling
from parmfmfe.studies.transient.schedule import Breaks

DIAGONAL = 1 - math.sqrt(0.5)
# For each stage, its time as a share of the step, and the weights of the old slope and of the stages before.
_TR_BDF2 = ((2 * DIAGONAL, (DIAGONAL,)), (1.0, ((1 - DIAGONAL) / 2,) * 2))
# This scheme has the same order and stability function, and needs no old slope. It starts the other after a break.
_SDIRK2 = ((DIAGONAL, (0.0,)), (1.0, (0.0, 1 - DIAGONAL)))
# Only a scheme of first order keeps every volume positive. It takes the substeps in which an aquifer runs dry.
_BACKWARD_EULER = ((1.0, (0.0,)),)
_Scheme = tuple[tuple[float, tuple[float, ...]], ...]
# A step multiplies some modes by -0.2. So that these have died first, the step after a break is cut into this many.
SUBSTEPS = 4
MOST_BREAKS = 64  # in one step
# A pressure that decays for ever is set to zero here, before the squares of its residuals underflow.
_UNDERFLOW = 1e-90


@dataclass(frozen=True, eq=False)
class State:
    """All that the next step needs.

    step: the number of steps done. last_break: the time of the latest break, or 0.
    pressure: (owned, pressures), the solver's unknown. slope: its rate of change, 0 where nothing is stored.
    rates: (4,), the flow into storage, in from sources, in from couplings such as wells, and out through the boundary.
    volumes: (4,), the same since t = 0.
    bounds: (2,), within which the true unknown has stayed so far.
    """

    step: int
    last_break: float
    pressure: np.ndarray
    slope: np.ndarray
    rates: np.ndarray
    volumes: np.ndarray
    bounds: np.ndarray

    @classmethod
    def initial(cls, pressure: np.ndarray, bounds: np.ndarray) -> "State":
        return cls(0, 0.0, pressure, np.zeros_like(pressure), np.zeros(4), np.zeros(4), bounds)


@dataclass(frozen=True, eq=False)
class Step:
    """The state and the flow at a step's end, the iterations of all its solves, and the worst of their balances."""

    state: State
    flow: Flow
    iterations: int
    mass_balance: float


class Stepper:
    """Takes the steps of a case with a solver that has a capacity. All is collective."""

    def __init__(self, solver: FlowSolver) -> None:
        self.solver, self.problem = solver, solver.problem
        case = self.problem.case
        assert case.time is not None and solver.capacity is not None
        self.time, self.capacity = case.time, solver.capacity
        self._breaks = Breaks(case)
        self._sampling = Sampling(self.problem)
        self._forcing: Forcing | None = None
        self._iterations, self._mass_balance = 0, 0.0

    def advance(self, state: State) -> Step:
        """Take the next step, in pieces that end at each break within it."""
        self._iterations, self._mass_balance = 0, 0.0
        start, end = self.time.step_end(state.step), self.time.step_end(state.step + 1)
        for first, last in pairwise([start, *self._breaks_between(start, end), end]):
            age = first - state.last_break
            count = SUBSTEPS if SUBSTEPS * age <= last - first else max(1, math.ceil((last - first) / age - 1e-6))
            intervals = self._intervals(first, last)
            count = max(count, min(intervals, MOST_PIECES))
            for begin, finish in pairwise(np.linspace(first, last, count + 1).tolist()):
                state, flow = self._substep(state, begin, finish, math.ceil(intervals / count))
            if self._breaks.is_at(last):
                state = replace(state, last_break=last)
        return Step(replace(state, step=state.step + 1), flow, self._iterations, self._mass_balance)

    def flow_of(self, state: State) -> Flow:
        """Return the flow of a state that a checkpoint held, by solving its last stage again."""
        start, end = self.time.step_end(state.step - 1), self.time.step_end(state.step)
        length = DIAGONAL * (end - start)
        return self._solve(
            self._forcing_at(self._breaks.before(end)), state.pressure - length * state.slope, length, state.pressure
        )

    def _breaks_between(self, start: float, end: float) -> list[float]:
        found, is_complete = self._breaks.between(start, end, MOST_BREAKS)
        if not is_complete:
            self.solver.progress.warn(
                f"The formulas in t jump or bend over {MOST_BREAKS} times within one step, which is too often to "
                "follow. They are only sampled in such steps. Take more steps."
            )
        return found

    def _intervals(self, start: float, end: float) -> int:
        intervals = self._sampling.intervals(start, end)
        if intervals > MOST_PIECES:
            effect = "The volumes are right, but the pressures follow only their mean"
            self.solver.progress.warn(
                "The formulas in t vary too fast to follow within one step. "
                f"{'They are only sampled' if intervals > MOST_INTERVALS else effect}. Take more steps."
            )
        return intervals if intervals <= MOST_INTERVALS else 0

    def _substep(self, state: State, begin: float, finish: float, intervals: int) -> tuple[State, Flow]:
        """intervals: of the quadrature that finds the forcing's mean, or 0 if the stages' own is exact."""
        scheme = _SDIRK2 if begin - state.last_break < (finish - begin) / 2 else _TR_BDF2
        found = self._stages(scheme, DIAGONAL, state, begin, finish, intervals)
        found = found or self._stages(_BACKWARD_EULER, 1.0, state, begin, finish, intervals)
        assert found is not None
        return found

    def _stages(
        self, scheme: _Scheme, diagonal: float, state: State, begin: float, finish: float, intervals: int
    ) -> tuple[State, Flow] | None:
        """Take a substep by one scheme. Return None if it would draw more water from a cell than that has."""
        length, slopes, rates, bounds = finish - begin, [state.slope], [state.rates], state.bounds
        for stage, (share, weights) in enumerate(scheme):
            start = state.pressure + sum(length * weight * slope for weight, slope in zip(weights, slopes, strict=True))
            if isinstance(self.solver, NonlinearSolver) and self.solver.overdraws(start, state.pressure):
                return None
            time = self._breaks.before(finish) if share == 1 else begin + share * length
            forcing = self._forcing_at(time)
            if intervals and stage == 0:
                shares = (*scheme[-1][1], diagonal, 0.0)[:3]
                stages = zip((begin, time, self._breaks.before(finish)), shares, strict=True)
                forcing = self._sampling.with_true_mean(forcing, [*stages], intervals)
            guess = start + diagonal * length * slopes[-1] if weights[-1] else None
            flow = self._solve(forcing, start, diagonal * length, state.pressure, guess)
            slopes.append(np.divide(flow.stored, self.capacity, out=np.zeros_like(start), where=self.capacity > 0))
            rates.append(self._rates(flow))
            bounds = bounds_after(self.problem, flow, bounds)
        volumes = state.volumes + length * np.dot([*weights, diagonal], rates)
        return State(state.step, state.last_break, flow.pressure, slopes[-1], rates[-1], volumes, bounds), flow

    def _forcing_at(self, time: float) -> Forcing:
        self.solver.progress.phase("setup")
        self._forcing = forcing_at(self.problem, time, self._forcing)
        return self._forcing

    def _solve(
        self, forcing: Forcing, start: np.ndarray, length: float, previous: np.ndarray, guess: np.ndarray | None = None
    ) -> Flow:
        start[np.abs(start) < _UNDERFLOW] = 0.0
        if isinstance(self.solver, NonlinearSolver):
            flow = self.solver.solve(forcing, start, 1 / length, previous, guess)
        else:
            flow = self.solver.solve(forcing, start, 1 / length)
        self._iterations += flow.solver["iterations"]
        self._mass_balance = max(self._mass_balance, flow.mass_balance)
        return flow

    def _rates(self, flow: Flow) -> np.ndarray:
        problem = self.problem
        coupled = sum(each.rates.sum() for each in coupled_inflows(problem, flow).values())
        outflow = problem.outer.outflows(problem.element, flow.velocity).sum()
        return problem.comm.sum(np.array([flow.stored.sum(), flow.source.sum(), coupled, outflow]))
