"""Errors and their rates over orders and refinements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.results.errors import error_norms
from parmfmfe.studies.meshing import refined_count, unrefined_mesh
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.size import require_room
from parmfmfe.studies.steady import solve_flow


def convergence_rows(
    comm: Communicator, case: Case, orders: Sequence[int], levels: int, progress: Progress
) -> Iterator[dict[str, Any]]:
    """Solve at each order, refined 0 to levels - 1 times. A rate is None where it has no meaning. Collective."""
    if case.exact is None or case.time is not None:
        raise ParmfmfeError(
            f"{case.label}: a convergence study needs a steady case with a known answer. "
            f"Give a `{case.pressure_word}` under [exact], and no [time]."
        )
    coarse = unrefined_mesh(comm, case.mesh, progress)
    dimension = coarse.catalogue.dimension
    finest = refined_count(comm.sum(len(coarse.cells)), dimension, levels - 1)
    require_room(comm, replace(case, order=max(orders)), finest, dimension)
    for order in orders:
        before: dict[str, float] = {}
        for level in range(levels):
            row = _solve(comm, replace(case, order=order, mesh=replace(case.mesh, refine=level)), progress)
            errors = row["errors"]
            rates = {
                name: math.log2(before[name] / e) if e and before.get(name) else None for name, e in errors.items()
            }
            yield row | {"rates": rates}
            before = errors


def _solve(comm: Communicator, case: Case, progress: Progress) -> dict[str, Any]:
    solution = solve_flow(build_problem(build_grid(comm, case, progress), case, progress), progress)
    progress.status("measuring the errors")
    return {
        "order": case.order,
        "refine": case.mesh.refine,
        "cells": solution.problem.mesh.global_count,
        "iterations": solution.flow.solver["iterations"],
        "errors": error_norms(solution),
    }
