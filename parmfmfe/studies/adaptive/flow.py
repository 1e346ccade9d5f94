"""Adaptive refinement for a case's steady flow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import Forcing, forcing_at
from parmfmfe.discretisation.grid import make_grid
from parmfmfe.discretisation.problem import Problem, bind_problem
from parmfmfe.errors import NotConvergedError
from parmfmfe.model.plausibility import varies_in_cells
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress
from parmfmfe.results.near_wells import well_lines
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import NonlinearSolver
from parmfmfe.studies.adaptive.goals import Goals, reported_numbers
from parmfmfe.studies.adaptive.hierarchy import Hierarchy
from parmfmfe.studies.adaptive.indicators import SAFETY, ErrorGauge, Indicators
from parmfmfe.studies.adaptive.loop import Assessment, refine_until_accurate
from parmfmfe.studies.adaptive.wells import WellErrors
from parmfmfe.studies.preparation import load_code
from parmfmfe.studies.steady import solve_from

# Beyond this many reported numbers, several share a dual flow.
MOST_DUALS = 8
# The rounds are solved to this share of the target, and the dual flows to this tolerance.
ROUND_TOLERANCE, DUAL_TOLERANCE = 1e-4, 1e-5


@dataclass(frozen=True, eq=False)
class Refined:
    """A problem on a refined mesh. pressure: (owned, pressures), its steady flow's unknown, as a first guess."""

    problem: Problem
    pressure: np.ndarray | None


class _Quiet(Progress):
    """Passes on the clock and the status. What the last solve has to say is said then."""

    def __init__(self, outer: Progress) -> None:
        super().__init__()
        self.outer = outer

    def phase(self, name: str) -> None:
        self.outer.phase(name)

    def status(self, text: str) -> None:
        self.outer.status(text)


def _busiest_time(problem: Problem) -> float:
    """Return the time of a transient case's largest rates, or failing those, of its largest pressures. Collective."""
    assert problem.case.time is not None
    times, forcing, sizes = (
        problem.case.time.end * np.r_[np.geomspace(1e-4, 0.02, 8), np.linspace(0.03, 1 - 1e-9, 56)],
        None,
        [],
    )
    for time in times.tolist():
        forcing = forcing_at(problem, time, forcing)
        rates = [
            forcing.source,
            problem.element.outflows(forcing.prescribed.values[forcing.prescribed.cells < problem.mesh.owned]),
        ]
        for name, coupling in problem.couplings.items():
            flows = coupling.flows(
                np.zeros(forcing.source.shape), np.zeros(coupling.unknown_count), forcing.controls[name]
            )
            rates.append(coupling.inflows(flows).rates)
        load = forcing.load.values[forcing.load.cells < problem.mesh.owned]
        sizes.append([sum(np.abs(each).sum() for each in rates), np.abs(load).sum()])
    sizes = problem.comm.sum(np.array(sizes))
    return float(times[(sizes / np.maximum(sizes.max(axis=0), 1e-300) @ [1, 1e-3]).round(9).argmax()])


class FlowStudy:
    """Assesses each round's steady flow, as a `Study`. All is collective.

    solver: that of the latest round, with its preconditioner.
    """

    def __init__(
        self, solver: FlowSolver, make_solver: Callable[[Problem, Progress], FlowSolver], progress: Progress
    ) -> None:
        self.solver, self.make_solver, self.progress = solver, make_solver, progress
        self.time = _busiest_time(solver.problem) if solver.problem.case.time else 0.0
        self._last = Refined(solver.problem, None)

    def _next_problem(self, hierarchy: Hierarchy, case: Case, before: Hierarchy) -> Refined:
        """Bind the case to the new mesh, and take the last round's pressure over to it."""
        mesh, old = hierarchy.mesh, self._last.problem
        assert self._last.pressure is not None
        self.solver.free_preconditioner()
        if case.order != old.element.order:
            load_code(mesh.comm, mesh.dimension, case.order, self.progress)
        self.progress.phase("setup")
        problem = bind_problem(case, make_grid(mesh, case.order), Rock(mesh, case), allow_empty=True)
        potential = before.in_order(self._last.pressure + old.levels.of_cells(slice(old.mesh.owned))[:, None])
        guess = hierarchy.prolong(potential, (old.element.order, case.order))
        self.solver = self.make_solver(problem, self.progress)
        return Refined(problem, guess - problem.levels.of_cells(slice(mesh.owned))[:, None])

    def _solve(self, forcing: Forcing, guess: np.ndarray | None, tolerance: float) -> Flow:
        solver, final = self.solver, self.solver.tolerance
        solver.tolerance, solver.progress = max(final, tolerance), _Quiet(self.progress)
        try:
            return solve_from(solver, forcing, guess, solver.progress)
        finally:
            solver.tolerance, solver.progress = final, self.progress

    def _duals(self, goals: Goals, forcing: Forcing, flow: Flow, spread: float) -> Iterator[tuple[Flow, float]]:
        """Yield dual flows, each with the factor that turns its products with the flow into a relative error."""
        solver, final = self.solver, self.solver.tolerance
        for first in range(min(len(goals.all), MOST_DUALS)):
            group = goals.all[first::MOST_DUALS]
            signs = np.random.default_rng(first).choice([-1, 1], len(group))
            weights = {
                goal: sign / (flow.total if goal.is_flow else spread) for goal, sign in zip(group, signs, strict=True)
            }
            solver.tolerance, solver.progress = max(final, DUAL_TOLERANCE), _Quiet(self.progress)
            try:
                dual = solver.solve(solver.closed.spread(goals.forcing(weights, forcing)))
            finally:
                solver.tolerance, solver.progress = final, self.progress
            yield dual, len(group) ** -0.5

    def assess(self, hierarchy: Hierarchy, case: Case, before: Hierarchy | None) -> Assessment[Refined]:
        assert case.accuracy is not None
        start = self._last if before is None else self._next_problem(hierarchy, case, before)
        solver, comm = self.solver, start.problem.comm
        forcing = forcing_at(start.problem, self.time)
        forcing = solver.closed.spread(forcing) if case.time else forcing
        flow = self._solve(forcing, start.pressure, ROUND_TOLERANCE * case.accuracy)

        self.progress.phase("errors")
        problem = solver.problem
        solution, probes = Solution(problem, solver.system.conductances, flow), Probes(problem)
        flows, pressures, spread = reported_numbers(solution, probes)
        gauge, goals = ErrorGauge(problem, solution.conductances), Goals(problem, probes, self.time)
        own, energies = gauge.measure(flow)
        wells = WellErrors(solution) if well_lines(problem) else None
        floors = [0.0]
        is_linear = not isinstance(solver, NonlinearSolver)
        if (
            not flow.total
            or not spread
            or not (flow.mass_balance or flow.total > 1e-20 * comm.max(np.abs(flows).max(initial=0)))
        ):
            parts = [own.scaled(0.0)]
        elif is_linear and goals.all and not goals.is_one_through_flow(forcing):
            parts, floors = [], []
            for dual, factor in self._duals(goals, forcing, flow, spread):
                product = own.product(gauge.measure(dual)[0])
                parts.append((wells.added_to(product, dual) if wells else product).scaled(factor))
                floors.append(wells.floor(dual) * factor if wells else 0.0)
        else:
            energy = comm.sum(float(energies.sum() + own.errors.sum() + _bore_energy(problem, flow)))
            parts = [(wells.added_to(own, flow) if wells else own).scaled(1 / (energy or 1.0))]
            floors = [wells.floor(flow) / (energy or 1.0) if wells else 0.0]
            parts += [] if is_linear else [_at_probes(solution, probes, own).scaled(1 / spread)]
        totals = SAFETY * comm.sum(np.array([each.errors.sum() for each in parts]))
        # The numbers that are furthest from the target lead the refinement.
        leads = (totals / (totals.max() or 1.0)) ** 2
        indicators = reduce(Indicators.__add__, map(Indicators.scaled, parts, leads))
        self._last = Refined(start.problem, flow.pressure)
        return Assessment(
            result=self._last,
            values=np.r_[flows, pressures],
            scales=np.repeat([flow.total or 1.0, spread or 1.0], [len(flows), len(pressures)]),
            estimated=float(totals.max()),
            floor=max(floors),
            is_sure=is_linear and not _has_formulas(problem),
            indicators=indicators,
            urgencies=gauge.urgencies(indicators),
            is_free=wells.free_axes() if wells else np.ones(own.by_axis.shape, bool),
        )


def _bore_energy(problem: Problem, flow: Flow) -> float:
    """Return this rank's share of what the wells' connections dissipate."""
    if problem.wells is None or problem.comm.rank:
        return 0.0
    index = problem.wells.connections.index
    return float((flow.coupled["wells"][index > 0] ** 2 / index[index > 0]).sum())


def _at_probes(solution: Solution, probes: Probes, own: Indicators) -> Indicators:
    """Return the error of the pressure within each probe's cell, for a problem that has no dual flows."""
    factors = np.zeros(len(own.errors))
    if probes.located is not None:
        cells = probes.located.cells
        squares = (own.by_axis[cells] / solution.conductances.along_axes[cells]).sum(axis=1)
        count = len(solution.problem.case.output.probes) * (2 * solution.problem.element.order + 1)
        factors[cells] = np.sqrt(squares / count) / np.maximum(own.errors[cells], 1e-300)
    return own.scaled(factors)


def _has_formulas(problem: Problem) -> bool:
    """Tell whether the rock, the sources or the conditions vary within cells, where one round may miss it."""
    pieces = [*problem.rock.permeability.pieces, *problem.source.pieces]
    pieces += [
        piece
        for each in problem.boundaries.conditions
        for piece in (each.pressure, each.flux, each.conductance)
        if piece
    ]
    return any(varies_in_cells(problem.rock.fields, piece) for piece in pieces)


def refine_flow(
    solver: FlowSolver, make_solver: Callable[[Problem, Progress], FlowSolver], progress: Progress
) -> tuple[Refined, FlowSolver | None, dict[str, Any]]:
    """Refine the solver's problem to its case's accuracy. Collective.

    Return the refined problem, a solver that is ready for it if there is one, and the summary's `accuracy`.
    """
    problem, study = solver.problem, FlowStudy(solver, make_solver, progress)
    case = problem.case
    try:
        refined, entries = refine_until_accurate(problem.mesh, case, study, progress)
    except BaseException as error:
        study.solver.free_preconditioner()
        if not (case.time and isinstance(error, NotConvergedError)):
            raise
        progress.warn(
            "The case has no steady flow to refine for, so it runs on its own mesh, with no assured accuracy."
        )
        return Refined(problem, None), None, {"target": case.accuracy, "estimated": None, "reached": False, "rounds": 0}
    if case.time:
        progress.warn(
            f"The mesh is refined for the steady flow at t = {study.time:.4g}, when the rates are largest. The "
            "target is not assured for the transient flow, whose fronts and time steps have errors of their own."
        )
        refined, entries = replace(refined, pressure=None), entries | {"reached": False}
    if study.solver.problem is refined.problem:
        return refined, study.solver, entries
    study.solver.free_preconditioner()
    return refined, None, entries
