"""Periodic sides: faces on opposite sides of a domain, laid in the chart of the coordinates along those sides."""

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.mesh.box import SIDES
from parmfmfe.mesh.clipping import chart_areas, on_faces
from parmfmfe.mesh.overlaps import Overlaps
from parmfmfe.mesh.patches import Contact, Patches
from parmfmfe.mesh.slices import Cells, MeshSlice
from parmfmfe.parallel.communicator import Communicator

# A side is cut into strips about this many faces wide, so that no one rank has to clip it all.
_STRIP_FACES = 16
_ROUND_OFF = 1e-12
# A face lies in a side of the bounding box when its corners are this share of its cell's extent from it, or less.
IN_PLANE = 1e-4


def side_faces(comm: Communicator, mesh: MeshSlice, axis: int) -> np.ndarray:
    """Return the `sides` for `periodic_patches`: the mesh's own, such as xmin, or those planes. Collective."""
    cells = mesh.cells
    sides = np.full(cells.face_tags.shape, -1, np.int8)
    for far in (0, 1):
        if tags := mesh.catalogue.boundaries.get(SIDES[2 * axis + far]):
            sides[np.isin(cells.face_tags, tags)] = far
            continue
        heights = cells.corners[:, :, axis] * (2 * far - 1)
        depths = comm.max(float(heights.max(initial=-np.inf))) - heights
        in_plane = depths <= IN_PLANE * np.ptp(heights, axis=1)[:, None]
        sides[in_plane[:, face_corners(mesh.catalogue.dimension)].all(axis=2)] = far
    return sides


def periodic_patches(
    comm: Communicator, cells: Cells, sides: np.ndarray, axis: int, domain: np.ndarray | None = None
) -> Patches:
    """Join two sides across an axis. Collective.

    sides: (cells, 2d), 0 for the faces of the near side, 1 for those of the far side, and else -1.
    domain: (cells,), if the mesh has several that are each periodic by themselves.
    """
    dimension = cells.corners.shape[2]
    row, face = np.nonzero(sides >= 0)
    chart = np.delete(cells.corners[row[:, None], face_corners(dimension)[face]], axis, axis=2)
    is_seen = chart_areas(chart) > 0
    row, face, chart = row[is_seen], face[is_seen], chart[is_seen]
    domains = 1 if domain is None else comm.max(int(domain.max(initial=0))) + 1
    strips = int((comm.sum(len(row)) / (2 * domains)) ** (1 / (dimension - 1)) / _STRIP_FACES) + 1
    ends = np.stack([chart[..., 0].min(axis=1), chart[..., 0].max(axis=1)])
    low, high = comm.min(float(ends.min(initial=np.inf))), comm.max(float(ends.max(initial=-np.inf)))
    first, last = np.minimum((strips * (ends - low) / (high - low)).astype(np.int64), strips - 1)
    counts = last - first + 1
    copy = np.repeat(np.arange(len(row)), counts)
    strip = first[copy] + np.arange(len(copy)) - (np.cumsum(counts) - counts)[copy]
    row, face = row[copy], face[copy]
    surface = strip if domain is None else strip + strips * domain[row]
    contact = np.full(len(row), int(Contact.PERIODIC))
    return Patches(cells.number[row], face, surface, sides[row, face].astype(np.int64), contact, chart[copy])


def periodic_shifts(corners: np.ndarray, overlaps: Overlaps) -> np.ndarray:
    """Return the vector from the first face of each pair to its second, (pairs, d). It is 0 unless periodic."""
    is_periodic, shifts = overlaps.contact == Contact.PERIODIC, np.zeros((len(overlaps), corners.shape[2]))
    pairs = overlaps.take(is_periodic)
    faces, centres = corners[pairs.cells[..., None], face_corners(corners.shape[2])[pairs.faces]], pairs.centres()
    apart = (on_faces(faces[:, 1], centres[:, 1:]) - on_faces(faces[:, 0], centres[:, :1]))[:, 0]
    # Round-off along the sides must not let gravity drive a flow.
    shifts[is_periodic] = apart * (np.abs(apart) > _ROUND_OFF * np.abs(faces).max(axis=(1, 2, 3), initial=0.0)[:, None])
    return shifts
