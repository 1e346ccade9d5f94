"""Solving a MODFLOW model: on MODFLOW's own equations under two-point flux, and otherwise starting from their heads."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from parmfmfe.case.model import SolverSettings
from parmfmfe.discretisation.finite_volumes.adjustments import relative_conductances
from parmfmfe.discretisation.finite_volumes.equations import CellEquations, Stresses
from parmfmfe.discretisation.finite_volumes.wells import well_terms
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.progress import Progress
from parmfmfe.solvers.finite_volumes import CellFlow, CellSolver
from parmfmfe.solvers.nonlinear import NonlinearSolver

# VARIABLECV and PERCHED are followed until no conductance changes by more than this share, in at most so many rounds.
SETTLED, MOST_ROUNDS = 1e-4, 100


class SimulationSolver(NonlinearSolver):
    """A `NonlinearSolver` for a case with a `simulation`. A solve with a `start` is a step of backward Euler."""

    cells: CellSolver

    def __init__(self, problem: Problem, settings: SolverSettings, progress: Progress) -> None:
        case = problem.case
        self.is_two_point = case.scheme == "two-point"
        added = [each.place for each in case.interfaces]
        added += [each.place for each in case.boundaries if each.pressure or each.flux]
        if self.is_two_point and added:
            raise ParmfmfeError(
                f"{added[0]}: two-point flux solves MODFLOW's own equations, which have no such term. "
                "Put it in a package of the model, or use multipoint flux."
            )
        assert case.simulation is not None
        eases = any((each.multiplier > 1).any() for each in set(case.simulation.barriers))
        if eases and not self.is_two_point and problem.mesh.connections is None:
            raise ParmfmfeError(
                f"{case.label}: HFB has a HYDCHR below -1, and changes between periods. Multipoint flux takes one or "
                "the other. Keep the barriers the same throughout, or use two-point flux."
            )
        super().__init__(problem, settings, progress)

    def assemble(self, problem: Problem) -> None:
        """Assemble a problem as its rock has it. A solve then applies MODFLOW's rules."""
        if hasattr(self, "cells"):
            self.cells.linear.close()
        super().assemble(replace(problem, relative=None) if problem.relative is not None else problem)
        self.equations = CellEquations(self.problem)
        self.cells = CellSolver(self.equations, self.survey.multigrid, self.tolerance, self.max_iterations)
        self._offsets = problem.levels.of_cells(slice(problem.mesh.owned)) - self.equations.datum
        if self.capacity is not None:
            self.equations.set_capacity(self.capacity)

    def _adjust(self, relative: np.ndarray) -> None:
        """Assemble with other relative conductances. The cells' own stay those of the rock."""
        conductances = self.system.conductances
        super().assemble(replace(self.problem, relative=relative))
        self.system = replace(self.system, conductances=conductances)

    def free_preconditioner(self) -> None:
        super().free_preconditioner()
        self.cells.linear.close()

    def set_capacity(self, capacity: np.ndarray | None) -> None:
        super().set_capacity(capacity)
        if capacity is not None and self.equations.storage is None:
            self.equations.set_capacity(capacity)

    def _heads(self, pressure: np.ndarray) -> np.ndarray:
        """Return the cells' mean heads, as the equations count them."""
        return pressure @ self.problem.element.gauss.weights + self._offsets

    def solve(
        self,
        forcing: Forcing,
        start: np.ndarray | None = None,
        rate: float = 0.0,
        previous: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Flow:
        """Without a guess, the solve begins at `start`, or else at the model's STRT."""
        equations, before = self.equations, None if start is None else self._heads(start)
        stresses = equations.stresses(forcing.time, forcing.source.sum(axis=1), before, rate)
        if (wells := self.problem.wells) and self.is_two_point:
            controls = forcing.controls["wells"]
            stresses = replace(
                stresses, wells=lambda head: well_terms(wells, controls, (head - self._offsets)[:, None])
            )
        guess = start if guess is None else guess
        head = equations.start if guess is None else self._heads(guess)
        if self.is_two_point:
            self.progress.phase("solve")
            flow = self._as_flow(self.cells.solve(stresses, head, self.progress), forcing)
        else:
            flow = self._multipoint(forcing, stresses, start, guess, equations.holding(head, stresses))
        self._split_held_flows(flow, stresses)
        return flow

    def _multipoint(
        self, forcing: Forcing, stresses: Stresses, start: np.ndarray | None, guess: np.ndarray | None, head: np.ndarray
    ) -> Flow:
        equations, is_held = self.equations, stresses.is_held[: self.equations.owned, None]
        if start is None and self.problem.water_table:
            with suppress(NotConvergedError):
                head, guess = self.cells.solve(stresses, head, self.progress).head, None
        level = (head - self._offsets)[:, None] + np.zeros(forcing.source.shape)
        guess = level if guess is None else np.where(is_held, level, guess)
        start = None if start is None else np.where(is_held, level, start)
        flow, iterations = None, 0
        for _ in range(MOST_ROUNDS):
            relative, old = relative_conductances(equations, head, stresses), self.problem.relative
            if self.comm.any(not np.allclose(relative, 1.0 if old is None else old, rtol=SETTLED, atol=0)):
                self._adjust(relative)
            elif flow is not None:
                flow.solver["iterations"] = iterations
                flow.saturated = (flow.velocity if flow.saturated is None else flow.saturated) * ~is_held[..., None]
                return flow
            flow = super().solve(forcing, start, stresses.rate, None, guess)
            guess, head, iterations = flow.pressure, self._heads(flow.pressure), iterations + flow.solver["iterations"]
        raise NotConvergedError(
            f"{self.problem.case.label}: the vertical conductances of VARIABLECV and PERCHED did not settle in "
            f"{MOST_ROUNDS} rounds. Use two-point flux, or NEWTON in their place."
        )

    def _as_flow(self, found: CellFlow, forcing: Forcing) -> Flow:
        """Return the cells' flows as those of order 1."""
        problem, equations, balance = self.problem, self.equations, found.balance
        links, element, owned = equations.links, problem.element, equations.owned
        outflows = equations.outflows(balance.links.flows)
        to_dofs = ((element.dof_face == np.arange(6)[:, None, None]) * element.outward).reshape(6, -1)
        velocity = (outflows @ to_dofs).reshape(owned, *element.outward.shape)
        coupled = {"exchanges": balance.exchanged[:, None]} if problem.exchanges else {}
        if balance.wells:
            coupled["wells"] = balance.wells.flows
        if problem.traces:
            rows = np.flatnonzero(links.overlap >= 0)
            is_first = links.cells[0, rows] == problem.topology.overlaps.cells[links.overlap[rows], 0]
            coupled["traces"] = np.zeros((len(rows), 2, 1))
            coupled["traces"][links.overlap[rows], :, 0] = np.outer(
                balance.links.flows[rows] * (2 * is_first - 1), [1, -1]
            )
        pressure, source = (found.head - self._offsets)[:, None], forcing.source * balance.is_free[:, None]
        flow = Flow(forcing.time, pressure, velocity, source, balance.stored[:, None], forcing.controls, coupled)
        flow.total, flow.mass_balance, flow.solver = found.total, found.mass_balance, found.solver
        layers, own = equations.layers, slice(owned)
        wet = np.clip((found.head - layers.bottom[own]) / (layers.top - layers.bottom)[own], 1e-6, 1.0)
        outflows[:, :4] /= np.where(layers.is_convertible[own], wet, 1.0)[:, None]
        flow.saturated = ((outflows * balance.is_free[:, None]) @ to_dofs).reshape(velocity.shape)
        return flow

    def _split_held_flows(self, flow: Flow, stresses: Stresses) -> None:
        """Let one row of each CHD cell carry all that its faces give, and the other all that they take."""
        rows, weights = np.flatnonzero(stresses.is_holding), self.problem.element.gauss.weights
        if len(rows):
            giving, taking = rows[np.argsort(self.equations.cell[rows], kind="stable")].reshape(-1, 2).T
            outflows, rates = (
                self.problem.element.outflows(flow.velocity[self.equations.cell[giving]]),
                flow.coupled["exchanges"],
            )
            shift = (outflows.clip(min=0).sum(axis=1) - rates[giving].sum(axis=1))[:, None] * weights
            rates[giving] += shift
            rates[taking] -= shift
