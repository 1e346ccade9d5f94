"""Choosing the cells to halve, and along which axes."""

import numpy as np

from parmfmfe.element.geometry import jacobians
from parmfmfe.mesh.distributed import Mesh, mesh_topology
from parmfmfe.parallel.communicator import Communicator

# A cell is halved along each axis that has at least this share of the error of its worst one.
AXIS_SHARE = 0.2
# No edge is made shorter than this many units in the last place of its cell's coordinates.
SHORTEST = 2.0**12
# Cells are ranked in classes, so that round-off cannot part equal ones: so many to a factor of 2, and so many in all.
PER_OCTAVE, CLASSES = 4, 200


def can_halve(mesh: Mesh) -> np.ndarray:
    """Mark the axes of the owned cells, (owned, d), that round-off leaves room to halve."""
    corners = mesh.cells.corners[: mesh.owned]
    lengths = np.linalg.norm(jacobians(corners, np.full((1, mesh.dimension), 0.5))[:, 0], axis=1)
    return lengths > SHORTEST * np.spacing(np.abs(corners[:, 0]).max(axis=1))[:, None]


def wanted_axes(by_axis: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
    """Return the axes along which each cell would be halved, (owned, d)."""
    return is_allowed & (by_axis > 0) & (by_axis >= AXIS_SHARE * by_axis.max(axis=1, keepdims=True))


def mark(
    comm: Communicator, urgencies: np.ndarray, errors: np.ndarray, axes: np.ndarray, share: float, room: float
) -> np.ndarray:
    """Keep the `axes`, (owned, d), of the most urgent cells, until those hold a share of the errors. Collective.

    This is Doerfler's strategy. room: the most cells that may be added.
    """
    is_candidate = axes.any(axis=1) & (urgencies > 0)
    greatest = comm.max(float(urgencies.max(initial=0.0, where=is_candidate)))
    with np.errstate(divide="ignore", invalid="ignore"):
        depth = np.where(is_candidate, PER_OCTAVE * np.log2(greatest / urgencies) + 0.4, CLASSES)
    classes = depth.clip(max=CLASSES).astype(np.int64)
    counts = [np.bincount(classes, each, CLASSES + 1)[:CLASSES] for each in (errors, 2.0 ** axes.sum(axis=1) - 1)]
    held, added = comm.sum(np.array(counts, float)).cumsum(axis=1)
    taken = min(np.searchsorted(held, share * held[-1]) + 1, np.searchsorted(added, room, side="right"))
    return axes & (classes < taken)[:, None]


def in_whole_columns(mesh: Mesh, axes: np.ndarray) -> np.ndarray:
    """Extend marks along i and j, (owned, 3), up and down the columns of a corner-point grid. Collective.

    Hanging nodes between thin layers would break up the columns that the preconditioner solves exactly.
    """
    topology = mesh_topology(mesh)
    others, axes = topology.cells_across(slice(mesh.owned))[:, 4:], axes.copy()
    while True:
        beside = mesh.halo.extend(axes[:, :2].astype(np.int8))[others].astype(bool) & (others >= 0)[..., None]
        is_new = beside.any(axis=1) & ~axes[:, :2]
        if not mesh.comm.any(is_new.any()):
            return axes
        axes[:, :2] |= is_new
