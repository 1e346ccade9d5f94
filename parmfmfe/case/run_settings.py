"""Read the tables that steer a run: time, transport, solver and output."""

import math
from dataclasses import replace
from typing import Literal

from parmfmfe.case.fields import Scope, read_field
from parmfmfe.case.model import Field, Output, SolverSettings, Time, Transport
from parmfmfe.case.physics import read_points
from parmfmfe.case.section import Entry, Section
from parmfmfe.case.time_tables import read_moment, start_date
from parmfmfe.formulas.units import LENGTH, TIME, Quantity
from parmfmfe.limits import MAX_ITERATIONS, MAX_STEPS

# The first step over the last, in powers of ten. Small steps near t = 0 can be represented; near the end they cannot.
_STEP_RATIO_RANGE = (-60, 12)
# No step is cut to less than this share of its end.
_SAME_END = 1e-9


def read_time(time: Section, pressure: Quantity, scope: Scope, has_exact: bool) -> Time:
    end = read_moment(time["end"])
    steps = time["steps"].integer(1, MAX_STEPS)
    growth = time.get("growth", 1).positive(None)
    decades = -(steps - 1) * math.log10(growth)
    if not _STEP_RATIO_RANGE[0] <= decades <= _STEP_RATIO_RANGE[1]:
        raise time["growth"].error(
            f"over {steps} steps, the longest step would be 1e{abs(decades):.0f} times the shortest. "
            "Bring the growth nearer to 1, or take fewer steps."
        )
    initial: Field | Literal["steady"] | None = None
    if "initial" in time:
        entry = time["initial"]
        steady = isinstance(entry.value, str) and entry.value.strip().lower() == "steady"
        initial = "steady" if steady else read_field(entry, pressure, scope, timed=True)
    elif not has_exact:
        raise time.entry.error('the key "initial" is missing. Give the state at t = 0 as a field, or as "steady".')
    checkpoint_every = time["checkpoint_every"].integer(1, MAX_STEPS) if "checkpoint_every" in time else None
    if "start" in time:
        start_date(time["start"])
    plain = Time(end, steps, growth, checkpoint_every, initial, time.entry.place)
    return _with_reports(plain, time["report"]) if time.get("report", []).value != [] else plain


def _with_reports(time: Time, report: Entry) -> Time:
    """Cut the steps to end at the times to report too. An end that is nearly at one moves there."""
    items = report.items("a list of times") if isinstance(report.value, list) else [report]
    moments = sorted({read_moment(item) for item in items})
    if moments[-1] > time.end * (1 + _SAME_END):
        raise report.error(f"a time, {moments[-1]:g} s, is past the end, {time.end:g} s. Remove it, or raise `end`.")
    ends: list[float] = []
    reports = set()
    plain = ((time.step_end(step), False) for step in range(1, time.steps + 1))
    for moment, is_report in sorted([*plain, *((moment, True) for moment in moments)]):
        if not ends or moment > ends[-1] * (1 + _SAME_END):
            ends.append(moment)
        if is_report:
            ends[-1] = moment
            reports.add(len(ends))
    return replace(time, steps=len(ends), ends=tuple(ends), reports=frozenset(reports))


def read_model_time(time: Section) -> Time:
    """Return [time] beside a model that has its own steps, which its importer fills in."""
    for key in time.entry.value:
        if key != "checkpoint_every":
            raise time[key].error("the simulation has its own steps and initial heads. Change them in TDIS and IC.")
    every = time["checkpoint_every"].integer(1, MAX_STEPS) if "checkpoint_every" in time else None
    return Time(0.0, 0, 1.0, every, None, time.entry.place)


def read_transport(transport: Section, has_flight: bool = False) -> Transport:
    """has_flight: the default of `time_of_flight`."""
    particles = transport.get("particles", [])
    is_empty = isinstance(particles.value, list) and not particles.value
    wells = transport["capture_zones"].items('a list of wells, as in ["P1"]') if "capture_zones" in transport else []
    direction = transport.get("direction", "backward" if wells else "forward").choice(("forward", "backward"))
    if wells and direction == "forward":
        raise transport["direction"].error('capture zones need backward particles. Make this "backward".')
    return Transport(
        time_of_flight=transport.get("time_of_flight", has_flight).boolean(),
        particles=() if is_empty else read_points(particles),
        direction="backward" if direction == "backward" else "forward",
        capture_zones=tuple(well.text() for well in wells),
        max_time=transport["max_time"].positive(TIME) if "max_time" in transport else None,
        place=transport.entry.place,
    )


def read_solver(solver: Section) -> SolverSettings:
    tolerance = solver.get("tolerance", 1e-10).positive(None)
    if tolerance >= 1:
        raise solver["tolerance"].expected("a relative tolerance below 1, such as 1e-10")
    return SolverSettings(
        tolerance=tolerance,
        max_iterations=solver.get("max_iterations", 1000).integer(1, MAX_ITERATIONS),
        preconditioner=solver.get("preconditioner", "auto").choice(("auto", "gamg", "hypre")),
        place=solver.entry.place,
        max_newton_steps=solver.get("max_newton_steps", 200).integer(1, MAX_ITERATIONS),
        weighting=solver.get("weighting", "central").choice(("central", "upstream", "harmonic")),
    )


def read_output(output: Section, is_pumped_in_time: bool = False) -> Output:
    probes = output.get("probes", {}).named("{ piezometer = [120, 300] }")
    given = output.get("sensitivity", [])
    paths = (
        [given]
        if isinstance(given.value, str)
        else given.items('a list such as ["probes.a.pressure"]')
        if given.value != []
        else []
    )
    return Output(
        fields=output.get("fields", True).boolean(),
        every=output.get("every", 1).integer(1, MAX_STEPS),
        probes={name: entry.point(LENGTH) for name, entry in probes.items()},
        place=output.entry.place,
        sensitivity=tuple(each.text() for each in paths),
        drawdown=output.get("drawdown", is_pumped_in_time).boolean(),
    )
