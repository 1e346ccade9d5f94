"""Where a line in plan, such as a river or a wall, meets the cells of a mesh."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Outline
from parmfmfe.element.geometry import face_corners
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.geojson import REPROJECT
from parmfmfe.mesh.distributed import Mesh, describe_point
from parmfmfe.mesh.search import points_in_boxes

# A line within this share of a cell's width from one of its sides runs along that side.
ON_SIDE = 1e-6


@dataclass(frozen=True, eq=False)
class Reaches:
    """The straight pieces of a line within cells, in plan.

    cells: (reaches,), rows of the cells that were given. ends: (reaches, 2, 2).
    lengths: (reaches,). A reach along the side between two cells is in both, and each has half its length.
    """

    cells: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _near(segments: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the box and the segment of every pair whose bounding boxes meet."""
    far = np.full_like(lower, np.inf)
    extents = np.hstack([segments.min(axis=1), segments.max(axis=1)])
    pairs = [*points_in_boxes(extents, np.hstack([-far, lower]), np.hstack([upper, far])), np.zeros((2, 0), np.int64)]
    boxes, found = np.concatenate([np.asarray(each) for each in pairs], axis=1)
    return boxes, found


def _plans(mesh: Mesh, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' outlines in plan, (cells, 4, 2) anticlockwise, and the face from each corner to the next.

    A hexahedron's is its section halfway along the axis that it is least wide across in plan.
    """
    corners, faces = mesh.cells.corners[cells][..., :2], np.tile([2, 1, 3, 0], (len(cells), 1))
    rings = corners[:, [0, 1, 3, 2]]
    if mesh.dimension == 3:
        sections = corners[:, face_corners(3)[:, [0, 1, 3, 2]]].reshape(-1, 3, 2, 4, 2).mean(axis=2)
        areas = _cross(sections[:, :, 2] - sections[:, :, 0], sections[:, :, 3] - sections[:, :, 1])
        upright = np.abs(areas).argmax(axis=1)
        rings, faces = sections[np.arange(len(cells)), upright], faces + 2 * (faces // 2 >= upright[:, None])
    is_clockwise = _cross(rings[:, 2] - rings[:, 0], rings[:, 3] - rings[:, 1]) < 0
    rings[is_clockwise], faces[is_clockwise] = rings[is_clockwise][:, [0, 3, 2, 1]], faces[is_clockwise, ::-1]
    return rings, faces


def reaches_in(mesh: Mesh, cells: np.ndarray, is_inner: np.ndarray, outline: Outline) -> Reaches:
    """Clip a line to some local cells in plan. Every cell of a column gets its own reaches.

    is_inner: (cells, 2d), the faces that have another cell beyond them, with which a reach along them is shared.
    """
    rings, faces = _plans(mesh, cells)
    segments, margin = outline.segments, ON_SIDE * np.ptp(rings, axis=1)
    rows, found = _near(segments, rings.min(axis=1) - margin, rings.max(axis=1) + margin)
    rings, (start, end) = rings[rows], segments[found].transpose(1, 0, 2)
    sides = np.roll(rings, -1, axis=1) - rings
    # How far each end is inside each side, as a share of the cell's width there.
    widths = np.maximum(*(_cross(sides, np.roll(rings, -step, axis=1) - rings) for step in (2, 3)))
    before, after = (_cross(sides, point[:, None] - rings) / widths for point in (start, end))
    is_along = np.maximum(np.abs(before), np.abs(after)) < ON_SIDE
    with np.errstate(all="ignore"):
        meeting = before / (before - after)
    first = np.where(~is_along & (before < 0), np.where(after > 0, meeting, 1), 0).max(axis=1)
    last = np.where(~is_along & (after < 0), np.where(before > 0, meeting, 0), 1).min(axis=1)
    share = np.where((is_along & is_inner[rows[:, None], faces[rows]]).any(axis=1), 0.5, 1.0)
    lengths = share * (last - first) * np.linalg.norm(end - start, axis=1)
    ends = start[:, None] + np.stack([first, last], axis=1)[..., None] * (end - start)[:, None]
    kept = lengths > 1e-3 * ON_SIDE * np.linalg.norm(sides, axis=2).min(axis=1)
    return Reaches(rows[kept], ends[kept], lengths[kept])


def separates(outline: Outline, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    """Mark the pairs of points, each (pairs, d), whose join the line crosses in plan.

    Given the centres of neighbouring cells, this picks the faces that stand for a wall, and leaves no gap between
    them. A point on the line counts as lying to one side, and the order within a pair does not matter.
    """
    these, those = these[:, :2], those[:, :2]
    segments = outline.segments
    rows, found = _near(segments, np.minimum(these, those), np.maximum(these, those))
    joins, segments = np.stack([these[rows], those[rows]], axis=1), segments[found]

    def straddled(lines: np.ndarray, points: np.ndarray, nudge: int) -> np.ndarray:
        # Ties are broken as if the wall were moved by (e, e^2), with e tiny.
        flipped = (lines[:, 0, 0] > lines[:, 1, 0]) | (
            (lines[:, 0, 0] == lines[:, 1, 0]) & (lines[:, 0, 1] > lines[:, 1, 1])
        )
        lines = np.where(flipped[:, None, None], lines[:, ::-1], lines)
        along = (lines[:, 1] - lines[:, 0])[:, None]
        sides = _cross(along, points - lines[:, :1])
        is_left = np.where(sides, sides, nudge * np.where(along[..., 1], -along[..., 1], along[..., 0])) > 0
        return is_left[:, 0] != is_left[:, 1]

    return np.bincount(rows, straddled(joins, segments, 1) & straddled(segments, joins, -1), len(these)) > 0


def require_met(mesh: Mesh, outline: Outline, is_met: bool) -> None:
    """Refuse a line that meets the mesh on no rank. Collective."""
    if mesh.comm.any(is_met):
        return
    points = outline.segments.reshape(-1, 2)
    in_degrees = f" If they are degrees: {REPROJECT}" if (np.abs(points) <= (180, 90)).all() else ""
    raise ParmfmfeError(
        f"{outline.place}: the line, from {describe_point(points[0])} to {describe_point(points[-1])}, crosses no "
        f"cells. Its coordinates are in metres: check them against the extent that `parmfmfe check` shows.{in_degrees}"
    )
