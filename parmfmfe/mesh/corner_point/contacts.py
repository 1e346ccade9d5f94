"""Which cells of a corner-point grid touch, and over what area: the geometry of a simulator's connections."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, PillarGrid, neighbours

# The share of its face that stands for the area between cells which all but touch.
_GRAZING_SHARE = 1e-12


@dataclass(frozen=True, eq=False)
class Contacts:
    """Pairs of cells, by their i-fastest indices. The far face of `near` along `axis` meets the near face of `far`.

    near, far, axis: (n,). area: (n, 3), the vector area that they have in common, in the grid's unit.
    is_grazing: (n,), the faces only come close, or have no area. Once padded, they may yet overlap in the mesh.
    """

    near: np.ndarray
    far: np.ndarray
    axis: np.ndarray
    area: np.ndarray
    is_grazing: np.ndarray

    @classmethod
    def join(cls, parts: list["Contacts"]) -> "Contacts":
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))


def _quadrilateral_areas(corners: np.ndarray) -> np.ndarray:
    """Return the vector areas, (..., 3), of quadrilaterals (..., 4, 3) whose corners run as a face's do."""
    return np.cross(corners[..., 3, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 1, :]) / 2


def face_areas(grid: PillarGrid, cells: np.ndarray, face: int) -> np.ndarray:
    """Return the vector area of one face of some cells, (cells, 3)."""
    areas = np.empty((len(cells), 3))
    for chunk in chunks(len(cells), 4):
        areas[chunk] = _quadrilateral_areas(grid.corners(cells[chunk])[:, FACE_CORNERS[face]])
    return areas


def whole_face_contacts(grid: PillarGrid, near: np.ndarray, far: np.ndarray, axis: int) -> Contacts:
    """Return the contacts of pairs that have the whole far face of `near` in common."""
    area = face_areas(grid, near, 2 * axis + 1)
    return Contacts(near, far, np.full(len(near), axis, np.int8), area, ~area.any(axis=1))


def lateral_contacts(grid: PillarGrid, solid: np.ndarray, direction: int, margin: float) -> Contacts:
    """Return the contacts across i and j, faults included.

    solid: (nz, ny, nx), the cells that count. direction: 1 if k runs downwards, and else -1.
    margin: faces that come within this distance in depth are listed as grazing.
    """
    # Each column's surfaces in order, with the other cells collapsed, so that they can be searched.
    levels = np.where(solid[..., None], direction * grid.depths, -np.inf).reshape(*solid.shape, 2, 4)
    levels = np.maximum.accumulate(levels.transpose(0, 3, 1, 2, 4).reshape(-1, *solid.shape[1:], 4))
    levels = levels.reshape(len(solid), 2, *solid.shape[1:], 4).transpose(0, 2, 3, 1, 4).reshape(*solid.shape, 8)
    index, parts = np.arange(solid.size).reshape(solid.shape), []
    for axis in range(2):
        (near, far), (near_solid, far_solid) = neighbours(index, axis), neighbours(solid, axis)
        ours, theirs = neighbours(levels, axis)
        ours, theirs = ours[..., FACE_CORNERS[2 * axis + 1]], theirs[..., FACE_CORNERS[2 * axis]]
        both = near_solid & far_solid
        conforms = ((near_solid == far_solid) & ((ours == theirs).all(axis=-1) | ~both)).all(axis=0)
        parts.append(whole_face_contacts(grid, near[both & conforms], far[both & conforms], axis))

        k, j, i = np.nonzero(near_solid & ~conforms)
        faces = ours[k, j, i]
        first = np.min([_count_under(theirs[..., 2 + p], j, i, faces[:, p] - margin) for p in range(2)], axis=0)
        stop = np.max([_count_under(theirs[..., p], j, i, faces[:, 2 + p] + margin) for p in range(2)], axis=0)
        counts = np.maximum(stop - first, 0)
        row = np.repeat(np.arange(len(k)), counts)
        other = np.arange(len(row)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        is_solid = far_solid[other, j[row], i[row]]
        row, opposite = row[is_solid], (other[is_solid], j[row[is_solid]], i[row[is_solid]])
        cells = near[k[row], j[row], i[row]]
        pillars = grid.corner_pillars(cells)[:, FACE_CORNERS[2 * axis + 1, :2]]
        area = np.empty((len(row), 3))
        for chunk in chunks(len(row), 12):
            facing = theirs[tuple(each[chunk] for each in opposite)]
            area[chunk] = _common_areas(grid, pillars[chunk], faces[row[chunk]], facing, direction)
        is_grazing = ~area.any(axis=1)
        area[is_grazing] = _GRAZING_SHARE * face_areas(grid, cells[is_grazing], 2 * axis + 1)
        parts.append(Contacts(cells, far[opposite], np.full(len(row), axis, np.int8), area, is_grazing))
    return Contacts.join(parts)


def _count_under(levels: np.ndarray, j: np.ndarray, i: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Count by bisection the rising `levels`, (nz, rows, columns), that are under each bound in its own column."""
    low, high = np.zeros(len(bound), np.int64), np.full(len(bound), len(levels))
    for _ in range(len(levels).bit_length()):
        middle = (low + high) // 2
        is_under = (levels[middle.clip(max=len(levels) - 1), j, i] < bound) & (middle < high)
        low, high = np.where(is_under, middle + 1, low), np.where(is_under, high, middle)
    return low


def _common_areas(
    grid: PillarGrid, pillars: np.ndarray, one: np.ndarray, other: np.ndarray, direction: int
) -> np.ndarray:
    """Return the vector area, (n, 3), in which two faces between the same two pillars, (n, 2), overlap.

    one, other: (n, 4), the levels of the first edge on each pillar, and then of the last.
    Over the fraction of the way from one pillar to the other those edges are straight lines. Between the fractions
    at which they cross, the overlap is a quadrilateral or nothing.
    """
    edges = np.concatenate([one, other], axis=1).reshape(-1, 4, 2)
    apart = edges[:, [0, 1, 0, 1]] - edges[:, [2, 3, 3, 2]]
    crosses = apart[..., 0] * apart[..., 1] < 0
    cuts = np.divide(apart[..., 0], apart[..., 0] - apart[..., 1], out=np.zeros(crosses.shape), where=crosses)
    cuts = np.sort(np.pad(cuts, ((0, 0), (1, 1)), constant_values=(0, 1)), axis=1)
    lines = edges[..., :1] * (1 - cuts[:, None]) + edges[..., 1:] * cuts[:, None]
    bounds = np.stack([np.maximum(lines[:, 0], lines[:, 2]), np.minimum(lines[:, 1], lines[:, 3])], axis=1)
    start, end = (grid.positions(pillars[:, side, None, None], direction * bounds) for side in range(2))
    points = start + (end - start) * cuts[:, None, :, None]
    strips = np.stack([points[:, 0, :-1], points[:, 0, 1:], points[:, 1, :-1], points[:, 1, 1:]], axis=2)
    heights = bounds[:, 1] - bounds[:, 0]
    is_open = heights[:, :-1] + heights[:, 1:] > 8 * np.spacing(abs(edges).max(axis=(1, 2)))[:, None]
    return (_quadrilateral_areas(strips) * (is_open & (np.diff(cuts) > 0))[..., None]).sum(axis=1)
