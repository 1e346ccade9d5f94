"""Where a well lies within each cell that it is open to, in that cell's reference coordinates."""

import numpy as np

from parmfmfe.discretisation.couplings.wells import WellCoupling
from parmfmfe.element.geometry import jacobians, reference_coordinates
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.model.wells.paths import SNAP


def _nearest_on_path(corners: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the point of a path nearest each cell's centre, by the cell's own measure, and the axis it runs along."""
    inverses = np.linalg.inv(jacobians(corners, np.full((1, 3), 0.5))[:, 0])
    centres = corners.mean(axis=1)
    gaps, points, axes = np.full(len(corners), np.inf), centres.copy(), np.zeros(len(corners), np.int64)
    for first, step in zip(path, np.diff(path, axis=0), strict=False):
        if step.any():
            start, direction = np.einsum("cij,cj->ci", inverses, first - centres), inverses @ step
            share = np.clip(-(start * direction).sum(axis=1) / (direction**2).sum(axis=1), 0, 1)[:, None]
            gap = np.linalg.norm(start + share * direction, axis=1)
            best = gap < gaps
            gaps[best], points[best] = gap[best], first + share[best] * step
            axes[best] = np.abs(direction[best]).argmax(axis=1)
    return points, axes


def find_well_axes(mesh: Mesh, wells: WellCoupling) -> np.ndarray:
    """Return the well's place in the cell of each entry of the connections: (entries, d).

    In 3D the well is taken to run along the nearest reference axis, whose coordinate is NaN.
    """
    links = wells.connections
    places = np.empty((len(links.cell), mesh.dimension))
    for number in np.unique(wells.well_of):
        well, entries = wells.wells[number], np.flatnonzero(wells.well_of == number)
        corners = mesh.cells.corners[links.cell[entries]]
        if mesh.dimension == 2:
            points, axes = np.tile(np.array(well.at, float), (len(entries), 1)), None
        else:
            heights = (corners[..., 2].max(), corners[..., 2].min())
            points, axes = _nearest_on_path(corners, np.array(well.path or [(*(well.at or ()), z) for z in heights]))
        place = np.nan_to_num(reference_coordinates(corners, points), nan=0.5)
        places[entries] = np.select([place < SNAP, place > 1 - SNAP], [0.0, 1.0], place)
        if axes is not None:
            places[entries, axes] = np.nan
    return places
