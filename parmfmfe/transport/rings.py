"""Points of release on rings around wells, from which backward particles outline their capture zones."""

import numpy as np

from parmfmfe.case.model import Point, Transport
from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.locate import locate
from parmfmfe.model.wells.paths import cut_wells
from parmfmfe.text import suggest

POINTS = 240  # for each well
RINGS = 5  # along a well in 3D
RADIUS = 2.0  # in radii of the bore


def ring_points(problem: Problem, settings: Transport) -> tuple[Point, ...]:
    """Return level rings around the wells of `capture_zones`, spread over their open lengths. Collective."""
    mesh, points = problem.mesh, []
    wells = {well.name: well for well in problem.case.wells if well.at or well.path}
    count = RINGS if mesh.dimension == 3 else 1
    angles = 2 * np.pi * (np.arange(POINTS // count) + 0.5) / (POINTS // count)
    circle = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, : mesh.dimension]
    for name in settings.capture_zones:
        if name not in wells:
            hint = suggest(name, wells) if wells else " For a model's own wells, set time_of_flight = true instead."
            raise ParmfmfeError(
                f'{settings.place}: `capture_zones` names "{name}", which is no [well] of the case.{hint}'
            )
        pieces = cut_wells(mesh, (wells[name],), problem.rock.thickness)
        lengths = pieces.length.copy()
        lengths[locate(mesh, pieces.middle).missing] = 0
        ends = np.cumsum(lengths)
        along = ends[-1] * (np.arange(count) + 0.5) / count
        rows = np.searchsorted(ends, along)
        centres = pieces.middle[rows] + pieces.direction[rows] * (along - ends[rows] + lengths[rows] / 2)[:, None]
        rings = (centres[:, None] + RADIUS * wells[name].radius * circle).reshape(-1, mesh.dimension)
        points += np.delete(rings, locate(mesh, rings).missing, axis=0).tolist()  # A well may stand on the boundary.
    return tuple(map(tuple, points))
