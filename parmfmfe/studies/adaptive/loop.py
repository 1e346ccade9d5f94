"""The rounds of adaptive refinement: solve, estimate, mark and refine."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.progress import Progress
from parmfmfe.studies.adaptive.hierarchy import Hierarchy
from parmfmfe.studies.adaptive.indicators import Indicators
from parmfmfe.studies.adaptive.marking import can_halve, in_whole_columns, mark, wanted_axes
from parmfmfe.studies.size import require_room
from parmfmfe.text import percent

MAX_ROUNDS = 80
HIGHEST_ORDER = 4
# Each round refines the cells that hold up to this share of the error, and supposes that it loses the next share of it.
MARKED_SHARE, GAIN = 0.85, 0.3
# The order is raised instead if over this share of the cells is marked, and under the next of the error is rough.
WIDESPREAD, ROUGH_SHARE = 0.25, 0.5
# The estimate is calibrated against how much the results change as it falls, with this margin, but is lowered no
# further than to this share.
MARGIN, LEAST_SHARE = 1.5, 0.55

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Assessment(Generic[Result]):
    """What one round has found.

    values, scales: (n,), the reported numbers, and what the error of each is measured against.
    estimated: the worst of those errors, but for the `floor`, which only a higher order lowers.
    is_sure: whether it needs no second round to confirm it.
    indicators: where it comes from. urgencies: (owned,), by which cells are ranked.
    is_free: (owned, d), the axes that the model lets be halved.
    """

    result: Result
    values: np.ndarray
    scales: np.ndarray
    estimated: float
    floor: float
    is_sure: bool
    indicators: Indicators
    urgencies: np.ndarray
    is_free: np.ndarray


class Study(Protocol[Result]):
    def assess(self, hierarchy: Hierarchy, case: Case, before: Hierarchy | None) -> Assessment[Result]:
        """Solve on the hierarchy's mesh, at the case's order. `before` is that of the round before. Collective."""


def _calibrated(now: Assessment[Any], earlier: list[tuple[np.ndarray, float]]) -> float:
    """Return the estimate, corrected by what the rounds have shown. earlier: their values and their own estimates."""

    def change(values: np.ndarray) -> float:
        return float((np.abs(now.values - values) / now.scales).max(initial=0.0))

    shares = [
        change(values) / (estimated - now.estimated) for values, estimated in earlier if estimated > 1.5 * now.estimated
    ]
    calibrated = now.estimated * (max(MARGIN * max(shares[-2:]), LEAST_SHARE) if shares else 1.0)
    # Indicators that may have missed something are not trusted below half of the last change.
    return max(calibrated, change(earlier[-1][0]) / 2) if earlier and not now.is_sure and not shares else calibrated


class _Stop(Exception):
    """Why refinement ends short of its target."""


def _next_round(hierarchy: Hierarchy, case: Case, found: Assessment[Any], estimated: float) -> tuple[Hierarchy, Case]:
    """Return the mesh and the case of the next round, or raise `_Stop`. Collective."""
    mesh, comm, target, indicators = hierarchy.mesh, hierarchy.mesh.comm, case.accuracy, found.indicators
    assert target is not None
    is_floored, target = found.floor > target / 2, target - found.floor
    is_allowed = found.is_free & can_halve(mesh) & hierarchy.has_levels_left()
    has_columns = mesh.dimension == 3 and bool(mesh.catalogue.grid_shape) and "top" in mesh.catalogue.boundaries
    is_allowed = ~in_whole_columns(mesh, ~is_allowed) if has_columns else is_allowed
    axes = wanted_axes(indicators.by_axis, is_allowed)
    sums = [indicators.errors.sum(), indicators.rough.sum(), indicators.errors[~axes.any(axis=1)].sum()]
    total, rough, stuck = comm.sum(np.array(sums))
    room = (case.max_cells or np.inf) - mesh.global_count
    is_stuck = stuck * found.estimated > max(target, found.estimated / 2) * total
    may_raise = "order" not in case.table and case.order < HIGHEST_ORDER and not case.simulation
    if target <= 0 and not may_raise and estimated < found.floor / 2:
        raise _Stop(f"the well model is no more accurate at order {case.order}")
    if case.simulation:  # Its CHD cells are held only at faces that match, so all its cells are halved alike.
        shares = comm.sum(indicators.by_axis.sum(axis=0))
        sideways = shares[:2].sum()
        axes = is_allowed & wanted_axes(np.array([[sideways, sideways, shares[2]]]), np.array(True))
        axes &= comm.sum(int((2 ** axes.sum(axis=1) - 1).sum())) <= room
    elif case.order == 1 or (estimated > 4 * found.estimated and not may_raise):
        # Order 1 is not consistent at hanging nodes. And an error that the indicators miss may lie anywhere.
        axes = is_allowed & (comm.sum(int((2 ** is_allowed.sum(axis=1) - 1).sum())) <= room)
    else:
        share = min(max((1 - target / (estimated or 1.0)) / GAIN, GAIN), MARKED_SHARE)
        wanted, spare = axes, room
        while True:
            axes = mark(comm, found.urgencies, indicators.errors, wanted, share, spare)
            axes = in_whole_columns(mesh, axes) if has_columns else axes
            if comm.sum(int((2 ** axes.sum(axis=1) - 1).sum())) <= max(room, 0):
                break
            spare /= 2
    marked, added = comm.sum(np.array([axes.any(axis=1).sum(), (2 ** axes.sum(axis=1) - 1).sum()])).tolist()
    is_smooth = marked > WIDESPREAD * mesh.global_count and rough < ROUGH_SHARE * total
    is_raised = may_raise and (
        is_smooth or is_floored or estimated > 4 * found.estimated or estimated <= target or not marked
    )
    is_raised |= may_raise and is_stuck and comm.any((~found.is_free).any())
    if not is_raised and is_stuck:
        raise _Stop("the cells that hold the error are as small as a bore or round-off allows")
    if not is_raised and not marked:
        raise _Stop(
            f"more would take over max_cells = {case.max_cells:,}" if case.max_cells else "no cell can be refined"
        )
    case = replace(case, order=case.order + int(is_raised))
    try:  # Overlaps, and the round before, which is kept until this one is solved, take as much again.
        require_room(comm, case, 2 * (mesh.global_count + added * (not is_raised)), mesh.dimension)
    except ParmfmfeError:
        raise _Stop("another round would not fit in the memory") from None
    return hierarchy.unchanged() if is_raised else hierarchy.refined(axes), case


def refine_until_accurate(
    mesh: Mesh, case: Case, study: Study[Result], progress: Progress
) -> tuple[Result, dict[str, Any]]:
    """Return the last round's result, and the summary's `accuracy`. Collective."""
    target, hierarchy, rounds, reason = case.accuracy, Hierarchy.of(mesh), [], ""
    assert target is not None
    found = study.assess(hierarchy, case, None)
    earlier: list[tuple[np.ndarray, float]] = []
    while True:
        mesh, estimated = hierarchy.mesh, _calibrated(found, earlier) + found.floor
        unknowns = mesh.global_count * case.order**mesh.dimension
        rounds.append(
            {
                "order": case.order,
                "cells": mesh.global_count,
                "pressure_unknowns": unknowns,
                "estimated": min(estimated, 1.0),
            }
        )
        size = f"{mesh.global_count:,} cells at order {case.order}"
        cautious = max(estimated, found.estimated + found.floor)
        doubt = f", but perhaps {percent(cautious)}" * (estimated <= target < cautious)
        progress.show(f"round {len(rounds)}: {size}, estimated error {percent(estimated)}{doubt}")
        if cautious <= target and (found.is_sure or earlier):
            break
        try:
            if len(rounds) == MAX_ROUNDS:
                raise _Stop(f"it has taken {MAX_ROUNDS} rounds")
            progress.phase("mesh")
            progress.status(f"round {len(rounds) + 1}: refining")
            finer, next_case = _next_round(hierarchy, case, found, cautious - found.floor)
            earlier.append((found.values, found.estimated))
            found, hierarchy, case = study.assess(finer, next_case, hierarchy), finer, next_case
        except _Stop as stop:
            reason = str(stop)
            break
        except ParmfmfeError as error:
            reason = f"the next round failed: {str(error).rstrip('.')}"
            break
    if estimated > target:
        progress.warn(
            f"The estimated error is still {percent(estimated)}, against a target of {percent(target)}. Refinement has "
            f"stopped, as {reason}."
        )
    entries = {
        "target": target,
        "estimated": min(estimated, 1.0),
        "reached": bool(estimated <= target),
        "rounds": len(rounds),
    }
    return found.result, entries | {"history": rounds}
