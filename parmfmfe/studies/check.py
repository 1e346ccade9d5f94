"""Describing a mesh, and trying a case on it, without solving."""

from typing import Any

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import jacobians
from parmfmfe.element.matrices import squared_lengths
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.locate import cell_boxes, mesh_box
from parmfmfe.output.summary import mesh_volume
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.memory import Traits, find_traits, guess_traits, memory_needed
from parmfmfe.studies.meshing import cell_distortions, refined_count, refined_mesh, unrefined_mesh, warn_of_distortion
from parmfmfe.studies.size import require_room
from parmfmfe.version import SUMMARY_FORMAT

# A case with no other keys only describes a mesh, and need not be fit to solve.
_OF_A_MESH_ALONE = {"mesh", "order", "name", "scheme", "quadrature"}


def check_case(comm: Communicator, case: Case, progress: Progress) -> dict[str, Any]:
    """Return the mesh's sizes and names, or raise what a solve would before its first iteration. Collective."""
    coarse = unrefined_mesh(comm, case.mesh, progress)
    dimension, levels = coarse.catalogue.dimension, case.mesh.refine
    cells = refined_count(comm.sum(len(coarse.cells)), dimension, levels)
    fits = True
    try:
        require_room(comm, case, cells, dimension)
    except ParmfmfeError as error:
        fits = False
        progress.warn(f"{error} Only the unrefined mesh was checked.")
    mesh = refined_mesh(comm, coarse, levels if fits else 0)
    if case.order == 1:
        warn_of_distortion(mesh, progress)

    catalogue, owned = mesh.catalogue, mesh.cells.take(slice(mesh.owned))
    boundaries = {name: np.isin(owned.face_tags, tags).sum() for name, tags in catalogue.boundaries.items()}
    regions = {name: np.isin(owned.tag, tags).sum() for name, tags in catalogue.regions.items()}
    traits = guess_traits(case, dimension)
    if fits and (case.table.keys() - _OF_A_MESH_ALONE or case.wells or case.boundaries):
        traits = _try_case(mesh, case, progress, boundaries, regions)
    lacking = 0 if fits else levels
    return {
        "format_version": SUMMARY_FORMAT,
        "cells": cells,
        "dimension": dimension,
        "volume": mesh_volume(mesh) * (case.mesh.thickness or 1.0),
        "extent": [bound.tolist() for bound in mesh_box(mesh, *cell_boxes(owned.corners))],
        "boundaries": {name: refined_count(comm.sum(int(n)), dimension - 1, lacking) for name, n in boundaries.items()},
        "regions": {name: refined_count(comm.sum(int(n)), dimension, lacking) for name, n in regions.items()},
        "cell_data": [*mesh.cell_data],
        "quality": _quality(mesh),
        "order": case.order,
        "pressure_unknowns": cells * case.order**dimension,
        "memory_needed": memory_needed(cells, dimension, case.order, traits),
        "notes": progress.notes,
        "warnings": progress.warnings,
    }


def _try_case(
    mesh: Mesh, case: Case, progress: Progress, boundaries: dict[str, Any], regions: dict[str, Any]
) -> Traits:
    """Prepare the case as a solve does, add this rank's counts for the names that it brings, and return its traits."""
    from parmfmfe.discretisation.forcing import forcing_at
    from parmfmfe.discretisation.grid import make_grid
    from parmfmfe.studies.preparation import build_problem, load_code
    from parmfmfe.studies.run import Run

    load_code(mesh.comm, mesh.dimension, case.order, progress)
    problem = build_problem(make_grid(mesh, case.order), case, progress)
    traits = find_traits(Run(problem, progress).solver)
    if case.time:  # A formula may fail only later. A hundred times stand for all.
        forcing = None
        for step in np.unique(np.linspace(1, case.time.steps, 100).astype(int)).tolist():
            forcing = forcing_at(problem, case.time.step_end(step), forcing)
    owned = problem.mesh.owned
    for boundary in case.boundaries:
        if boundary.where is not None or boundary.name not in boundaries:
            boundaries[boundary.name] = (problem.outer.cells[problem.outer.named[boundary.name]] < owned).sum()
    for region, members in zip(case.regions, problem.rock.regions.members, strict=True):
        if region.where is not None:
            regions[region.name] = (members < owned).sum()
    return traits


def _quality(mesh: Mesh) -> dict[str, float]:
    """Return the worst cell's ratio of length to thickness, and the worst's distance from a parallelogram."""
    aspect = 1.0
    for chunk in chunks(mesh.owned, 1):
        jacobian = jacobians(mesh.cells.corners[chunk], np.full((1, mesh.dimension), 0.5))
        squares = squared_lengths(jacobian[:, 0].swapaxes(1, 2))
        aspect = max(aspect, float(np.sqrt(squares.max(axis=1) / squares.min(axis=1)).max()))
    distortion = float(cell_distortions(mesh).max(initial=0.0))
    return {"aspect_ratio_max": mesh.comm.max(aspect), "distortion_max": mesh.comm.max(distortion)}
