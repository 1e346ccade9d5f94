"""Give cells common vertices where their faces match, find the faces that do not, and open up pinch-outs."""

import numpy as np

from parmfmfe.mesh.corner_point.columns import Columns
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, join, neighbours, previous_layers


def number_cells(columns: Columns) -> np.ndarray:
    """Return (layers, ny, nx): each cell's number in the mesh, or -1."""
    kept = columns.kept
    return np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1)


def number_vertices(columns: Columns, number: np.ndarray) -> np.ndarray:
    """Return (cells, 8) vertex numbers. number: (layers, ny, nx), from `number_cells`.

    Corners become one vertex through faces that match, never by lying at the same place. So cells stay apart across
    a fault, even where its throw is a whole layer, and meet only at the pillar where it dies out.
    """
    kept = number >= 0
    cell_count = np.count_nonzero(kept)
    # Each cell has its own last surface of four corners; its first is that of the cell before it, where they touch.
    first = np.take_along_axis(number, previous_layers(kept), axis=0)[kept]
    loose = ~columns.linked[kept]
    first[loose] = cell_count + np.arange(np.count_nonzero(loose))
    count = 4 * (cell_count + np.count_nonzero(loose))
    corners = 4 * np.stack([first, np.arange(cell_count)], axis=1)[..., None] + np.arange(4)
    corners = corners.reshape(-1, 8).astype(np.int32 if count < 2**31 else np.int64)
    ties = []
    for axis in range(2):
        near, far = neighbours(number, axis)
        near_levels, far_levels = neighbours(columns.levels, axis)
        matching = (near >= 0) & (far >= 0)
        for near_corner, far_corner in zip(FACE_CORNERS[2 * axis + 1], FACE_CORNERS[2 * axis], strict=True):
            matching &= abs(near_levels[..., near_corner] - far_levels[..., far_corner]) <= columns.tolerance
        ties.append(
            (corners[near[matching]][:, FACE_CORNERS[2 * axis + 1]], corners[far[matching]][:, FACE_CORNERS[2 * axis]])
        )
    return join(count, *(np.concatenate(ends) for ends in zip(*ties, strict=True)))[corners].astype(np.int64)


def unmatched_faces(columns: Columns, number: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return (faces, 2), a cell and its face: those that face other active cells without matching one.

    number: (layers, ny, nx). cells: (cells, 8).
    """
    found = []
    for axis in range(2):
        near, far = neighbours(number, axis)
        both = (near >= 0) & (far >= 0)
        near, far = near[both], far[both]
        apart = np.zeros(len(near), dtype=bool)
        for near_corner, far_corner in zip(FACE_CORNERS[2 * axis + 1], FACE_CORNERS[2 * axis], strict=True):
            apart |= cells[near, near_corner] != cells[far, far_corner]
        found += [(near[apart], 2 * axis + 1), (far[apart], 2 * axis)]
        found += [(_facing_other_layers(columns, number, face), face) for face in (2 * axis, 2 * axis + 1)]
    upper, lower = parted_cells(columns, number).T
    found += [(lower, 4), (upper, 5)]
    codes = np.sort(np.concatenate([6 * members + face for members, face in found]))
    return np.stack(np.divmod(codes, 6), axis=1)


def parted_cells(columns: Columns, number: np.ndarray) -> np.ndarray:
    """Return (pairs, 2): a cell, and the next in its column, between which flow passes though they share no face."""
    k, j, i = np.nonzero(columns.parted)
    return np.stack([number[columns.before[k - 1, j, i], j, i], number[k, j, i]], axis=1)


def _facing_other_layers(columns: Columns, number: np.ndarray, face: int) -> np.ndarray:
    """Return the cells whose neighbour beyond this face is inactive, but which a fault sets against active cells."""
    axis, side = divmod(face, 2)

    def own_and_other(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near, far = neighbours(values, axis)
        return (near, far) if side else (far, near)

    own_number, other_number = own_and_other(number)
    exposed = (own_number >= 0) & (other_number < 0)
    own_levels, other_levels = own_and_other(columns.levels)
    # The active cells of the columns opposite, column by column.
    opposite = ((other_number >= 0) & exposed.any(axis=0)).transpose(1, 2, 0)
    if not opposite.any():
        return np.empty(0, np.int64)
    own = own_levels[exposed][:, FACE_CORNERS[face]].reshape(-1, 2, 2).mean(axis=2)
    other = other_levels.transpose(1, 2, 0, 3)[opposite][:, FACE_CORNERS[face ^ 1]].reshape(-1, 2, 2).mean(axis=2)
    # With the columns laid end to end, one interpolation gives the active thickness opposite to any face.
    length = 2 * (max(own.max(), other.max()) - min(own.min(), other.min()))
    start = length * np.arange(exposed[0].size).reshape(exposed.shape[1:])
    own += start[np.nonzero(exposed)[1:]][:, None]
    ends = np.maximum.accumulate((other + start[np.nonzero(opposite)[:2]][:, None]).ravel())
    covered = np.repeat(np.concatenate([[0.0], np.cumsum(ends[1::2] - ends[::2])]), 2)[1:-1]
    overlap = np.diff(np.interp(own, ends, covered), axis=1)[:, 0]
    return own_number[exposed][overlap > 2 * columns.tolerance]


def pad_pinch_outs(levels: np.ndarray, cells: np.ndarray, columns: Columns, least: float) -> int:
    """Move vertices along their pillars until no edge is shorter than `least`. Returns the count of cells opened.

    levels: (vertices,), changed in place. cells: (cells, 8), in the order of their layers.
    Moving vertices rather than corners keeps every pair of neighbours matched.
    """
    first, last = cells[:, :4], cells[:, 4:]
    lengths = levels[last] - levels[first]
    # Edges that are turned over by more than rounding are left for the check on tangled cells.
    mendable = lengths >= -2 * columns.tolerance
    opened = np.count_nonzero(np.any(mendable & (lengths < least), axis=1))
    if opened:
        # Each padded edge pushes the next one on, so edges a little longer than the least may need it too.
        layer_count = len(columns.levels)
        cell, corner = np.nonzero(mendable & (lengths < layer_count * least + 2 * columns.tolerance))
        layer = np.nonzero(columns.kept)[0][cell]
        for edges in np.split(np.arange(len(cell)), np.flatnonzero(np.diff(layer)) + 1):
            pair = cell[edges], corner[edges]
            np.maximum.at(levels, last[pair], levels[first[pair]] + least)
    return int(opened)
