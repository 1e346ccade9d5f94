"""Keeping wells within their limits, by an active set: each is on its rate, on its pressure, or shut."""

from dataclasses import replace
from enum import Enum

import numpy as np

from parmfmfe.case.model import Formula, Well
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.problem import Problem, with_wells
from parmfmfe.errors import NotConvergedError
from parmfmfe.formulas.expression import number
from parmfmfe.progress import Progress
from parmfmfe.results.readings import well_readings
from parmfmfe.solvers.flow import FlowSolver

MAX_ROUNDS = 100
# A well may pass a limit by this share of the limit, or of the whole flow.
SLACK = 1e-7
_ROUND_OFF = 1e-12
# A shut well keeps this share of its factors: too little for crossflow, but enough to tell when it could open.
SHUT_SHARE = 1e-9


class Control(Enum):
    RATE = "on their rates"
    PRESSURE = "on their pressure limits"
    SHUT = "shut, since at their pressure limits they would flow the wrong way"


def solve_within_limits(solver: FlowSolver, flow: Flow, progress: Progress) -> Flow:
    """Given the flow under the wells' first controls, change those until all limits hold. Collective.

    The solver is left with the problem that the returned flow solves.
    """
    wells = solver.problem.wells.wells if solver.problem.wells else ()
    first = controls = tuple(Control.RATE if well.rate else Control.PRESSURE for well in wells)
    tried = [controls]
    while any(well.limits for well in wells) and (wanted := _next_controls(solver.problem, flow, tried)) != controls:
        if len(tried) > MAX_ROUNDS:
            raise NotConvergedError(
                f"{solver.problem.case.label}: the wells' controls had not settled after {MAX_ROUNDS} changes. "
                "Give the wells that compete a rate or a pressure under [well.NAME].",
                flow.solver | {"converged": False},
            )
        tried.append(controls := wanted)
        solver.free_preconditioner()
        solver.assemble(with_wells(solver.problem, tuple(map(_controlled, wells, controls))))
        flow = solver.solve(forcing_at(solver.problem))
    for control in Control:
        if names := [well.name for well, old, new in zip(wells, first, controls, strict=True) if old != new == control]:
            progress.note(f"To keep within their limits, these wells are {control.value}: {', '.join(names)}.")
    if solver.problem.case.datum and solver.closed.exist:
        _account_for_storage(solver.problem, flow, progress)
    return flow


def _account_for_storage(problem: Problem, flow: Flow, progress: Progress) -> None:
    """Book as storage the source with which `ClosedParts` has made up for rates that do not balance."""
    source = forcing_at(problem).source
    if problem.comm.sum(float(np.abs(source - flow.source).sum())) > _ROUND_OFF * flow.total:
        flow.source, flow.stored = source, source - flow.source
        progress.note(
            "No well holds a pressure where the rates do not balance. So the flow there is the pseudo-steady state "
            "about the initial pressure, in which storage makes up the difference."
        )


def _controlled(well: Well, control: Control) -> Well:
    if well.limits is None:
        return well
    if control is Control.PRESSURE:
        return replace(well, rate=None, pressure=Formula(number(well.limits.pressure), well.place))
    if control is Control.RATE:
        return replace(well, rate=Formula(number(well.limits.sign * well.limits.rate), well.place), pressure=None)
    completions = tuple(replace(each, factor=SHUT_SHARE * each.factor) for each in well.completions)
    return replace(well, rate=Formula(number(0), well.place), pressure=None, completions=completions)


def _next_controls(problem: Problem, flow: Flow, tried: list[tuple[Control, ...]]) -> tuple[Control, ...]:
    """Return the controls to try after the last of those `tried`, which gave this flow: the same if they hold."""
    assert problem.wells is not None
    wells, controls, readings = problem.wells.wells, tried[-1], well_readings(problem, flow)
    rates, pressures = (np.array([readings[well.name][key] for well in wells]) for key in ("rate", "pressure"))
    wanted = [_obey(*each, flow.total) for each in zip(wells, controls, rates, pressures, strict=True)]
    if controls not in tried[:-1]:
        return tuple(wanted)

    # The changes have come round to a pseudo-steady state that breaks a limit. Its pressure would drift, with the
    # surplus of the rates, until it stopped the wells that cause it.
    parts = problem.wells.parts(problem.levels)
    changed = [index for index, control in enumerate(controls) if wanted[index] != control]
    following = list(controls)
    for part in set(parts[changed].tolist()) if tried.count(controls) == 2 else ():
        drift = 0 if problem.levels.is_anchored[part] else np.sign(rates[parts == part].sum())
        for index in np.flatnonzero(parts == part):
            limits = wells[index].limits
            if limits and limits.rate and limits.sign == (drift if controls[index] is Control.RATE else -drift):
                following[index] = Control.PRESSURE
    if changed and following == list(controls):  # One change at a time cannot go round in a circle.
        following[changed[0]] = wanted[changed[0]]
    return tuple(following)


def _obey(well: Well, control: Control, rate: float, pressure: float, total: float) -> Control:
    """Return the control that a well with this rate and pressure should be on."""
    limits = well.limits
    if limits is None or not limits.rate:
        return control
    if control is Control.PRESSURE:
        if limits.sign * rate < -SLACK * total:
            return Control.SHUT
        return Control.RATE if limits.sign * rate > limits.rate * (1 + SLACK) else control
    beyond = limits.sign * (pressure - limits.pressure) * (1 if control is Control.RATE else -1)
    return Control.PRESSURE if beyond > SLACK * abs(limits.pressure) else control
