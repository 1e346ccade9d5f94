"""Find the cell that holds each of some points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import positions, reference_coordinates
from parmfmfe.mesh.candidates import candidate_pairs
from parmfmfe.mesh.distributed import Mesh

# A point typed to four digits of the mesh's extent may miss the boundary by this share of it, along each axis.
TYPED_SHARE = 5e-5
# It may never miss by more than this share of the cell's extent, or a small hole in a large mesh would vanish.
CELL_SHARE = 0.1
# Near misses are ranked in this many steps, so that cells that are equally near to round-off tie.
MISS_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Located:
    """The cells that hold some points. Each point inside the mesh has one cell, on one rank.

    rows: (found,), ascending, the points that lie in this rank's cells. cells: (found,), those cells, all owned.
    reference: (found, d), coordinates in the reference cell, within [0, 1].
    missing: the rows that lie in no cell, the same on all ranks.
    """

    rows: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    missing: np.ndarray


def locate(mesh: Mesh, points: np.ndarray) -> Located:
    """Find the cells of (points, d), which must be the same on every rank. Collective.

    Of the cells that touch a point, the one with the lowest number takes it, whatever the partition.
    A point that is outside only by the rounding of its digits goes to the nearest cell.
    """
    points = np.asarray(points, float).reshape(-1, mesh.dimension)
    unclaimed = np.iinfo(np.int64).max
    claims = np.full(len(points), unclaimed)
    holders = np.zeros(len(points), np.int64)
    references = np.zeros(points.shape)
    for rows, cells, reference, miss in _candidates(mesh, points):
        claim = miss * mesh.global_count + mesh.cells.number[cells]
        np.minimum.at(claims, rows, claim)
        best = claims[rows] == claim
        holders[rows[best]], references[rows[best]] = cells[best], reference[best]
    winners = mesh.comm.min(claims)
    rows = np.flatnonzero((claims == winners) & (claims != unclaimed))
    return Located(rows, holders[rows], references[rows], np.flatnonzero(winners == unclaimed))


def cell_boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of each cell, (cells, d) each."""
    lower, upper = np.empty((2, len(corners), corners.shape[-1]))
    for chunk in chunks(len(corners), corners.shape[1]):
        each_corner = corners[chunk].swapaxes(0, 1)
        lower[chunk], upper[chunk] = reduce(np.minimum, each_corner), reduce(np.maximum, each_corner)
    return lower, upper


def mesh_box(mesh: Mesh, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounding box of the whole mesh, (d,) each, from every rank's `cell_boxes`. Collective."""
    least = [column.min(initial=np.inf) for column in lower.T]
    most = [column.max(initial=-np.inf) for column in upper.T]
    return mesh.comm.min(least), mesh.comm.max(most)


def _candidates(mesh: Mesh, points: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield batches of the pairs of a point and an owned cell that may hold it. Collective.

    A batch has the points' rows, the cells, the reference coordinates, and how far outside each point lies.
    """
    corners = mesh.cells.corners[: mesh.owned]
    lower, upper = cell_boxes(corners)
    least, most = mesh_box(mesh, lower, upper)
    round_off = 16 * np.finfo(float).eps * np.abs([least, most]).max()
    slack = round_off + np.minimum(TYPED_SHARE * (most - least), CELL_SHARE * (upper - lower))
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(finite):
        return
    for all_cells, found in candidate_pairs(points[finite], corners, lower, upper, slack):
        for chunk in chunks(len(found), 1):
            cells, rows = all_cells[chunk], finite[found[chunk]]
            reference = np.clip(reference_coordinates(corners[cells], points[rows]), 0, 1)
            gap = np.abs(positions(corners[cells], reference[:, None])[:, 0] - points[rows])
            miss = (np.maximum(gap - round_off, 0) / slack[cells]).max(axis=1)
            near = miss <= 1
            steps = np.ceil(MISS_STEPS * miss[near] - 1e-3).astype(np.int64)
            yield rows[near], cells[near], reference[near], steps
