"""From a case's `surfaces` to layers under its 2D mesh."""

import numpy as np

from parmfmfe.case.model import FileValues, Formula, Function, Layering
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.reading import read_raster
from parmfmfe.formulas.expression import evaluate
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.mesh.extrusion import extrude
from parmfmfe.mesh.slices import MeshSlice
from parmfmfe.model.fields import call_function
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.studies.size import require_room_for_mesh

# Two surfaces this close, as a share of the largest elevation, are the same one in single precision.
ROUNDING = 1e-6


def _sample(surface: Formula | FileValues | Function, points: np.ndarray, unit: float) -> np.ndarray:
    """Return (2, points): the elevations, and the same without extrapolating over a raster's outer half pixel."""
    if isinstance(surface, FileValues):
        raster = read_raster(surface.path).scaled(unit, surface.scale)
        values = raster.require(points, raster.interpolate(points), surface.place)
        inner = np.clip(points, raster.corner + raster.pixel / 2, raster.corner + (raster.counts - 0.5) * raster.pixel)
        return np.stack([values, raster.interpolate(inner)])
    if isinstance(surface, Function):
        values = call_function(surface, points[None])[0, :, 0]
    else:
        with np.errstate(all="ignore"):
            (values,) = evaluate([surface.expression], {"x": points[:, 0], "y": points[:, 1]})
    both = np.broadcast_to(values, (2, len(points)))
    if (gaps := ~np.isfinite(both[0])).any():
        place = describe_point(points[gaps.argmax()])
        raise ParmfmfeError(f"{surface.place}: a surface is not a finite number at {place}. Correct its formula.")
    return both


def _describe(layering: Layering, number: int) -> str:
    surface = layering.surfaces[number]
    return f"surface {number + 1}" + (f" ({surface.path.name})" if isinstance(surface, FileValues) else "")


def _require_order(comm: Communicator, layering: Layering, points: np.ndarray, elevations: np.ndarray) -> None:
    """Refuse surfaces that cross, and name the place where they do so most. Collective."""
    rises = np.diff(elevations).min(axis=0)
    worst = (0.0, 0, "")
    if rises.size:
        point, upper = np.unravel_index(rises.argmax(), rises.shape)
        worst = (float(rises.max()), int(upper), describe_point(points[point]))
    rise, number, place = max(comm.allgather(worst))
    if rise > ROUNDING * comm.max(float(np.abs(elevations).max(initial=0.0))):
        raise ParmfmfeError(
            f"{layering.place}: the surfaces cross: {_describe(layering, number + 1)} lies {rise:.4g} m above "
            f"{_describe(layering, number)} at {place}. List them from the top down, as elevations. If the layer "
            'between them ends there, add crossing = "pinched" to [mesh].'
        )


def layered(comm: Communicator, plan: MeshSlice, layering: Layering, unit: float) -> MeshSlice:
    """Return the layers under a 2D mesh. unit: the metres in the unit of the rasters' coordinates. Collective."""
    if plan.catalogue.dimension != 2:
        raise ParmfmfeError(
            f"{layering.place}: layers are made under a 2D mesh, but {plan.catalogue.label} is 3D. Give one in plan."
        )
    require_room_for_mesh(comm, comm.sum(len(plan.cells)) * sum(layering.counts), 3)
    _, first, corner_vertex = np.unique(plan.cells.vertices.ravel(), return_index=True, return_inverse=True)
    points = plan.cells.corners.reshape(-1, 2)[first]
    with comm.together():
        elevations = np.stack([_sample(surface, points, unit) for surface in layering.surfaces], axis=-1)
    if not layering.pinches:
        _require_order(comm, layering, points, elevations)
    ordered = np.minimum.accumulate(elevations[0], axis=1)
    mesh = extrude(comm, plan, ordered[corner_vertex.reshape(-1, 4)], layering.counts)
    if not comm.any(len(mesh.cells)):
        raise ParmfmfeError(f"{layering.place}: the surfaces enclose no volume. List them from the top down.")
    return mesh
