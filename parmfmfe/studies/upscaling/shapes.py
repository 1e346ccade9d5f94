"""The axes, lengths and volume of each coarse block, from the faces on its sides."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import cell_volumes, jacobians, points_on_face, positions
from parmfmfe.element.matrices import adjugates, determinants
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.studies.upscaling.blocks import HOLE, Blocks, extremes, totals

# The angle, and the share of a block's length, by which its sides may miss those of a rectangular box.
# It allows for the padding of pinch-outs.
SQUARE = 1e-4


@dataclass(frozen=True, eq=False)
class Shapes:
    """axes: (blocks, d, d), orthonormal rows. On a grid the last is normal to the layers; elsewhere they are x, y, z.

    normals: (blocks, d, d), rows of unit length, across each pair of sides.
    lengths: (blocks, d), between opposite sides. They mean nothing where a side is missing.
    has_sides: (blocks, d), whether both are there.
    is_rectangular: (blocks,), whether the sides lie in those of a rectangular box.
    is_obstructed: (blocks,), whether it has closed faces that are on none of its sides.
    filled: (blocks,), the volume of the cells. volume: the same, with the inactive cells.
    """

    axes: np.ndarray
    normals: np.ndarray
    lengths: np.ndarray
    has_sides: np.ndarray
    is_rectangular: np.ndarray
    is_obstructed: np.ndarray
    filled: np.ndarray
    volume: np.ndarray


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _outward_areas(corners: np.ndarray, face: int, centre: np.ndarray) -> np.ndarray:
    """Return the area of one face of each cell, times its outward normal: (cells, d)."""
    handedness = np.sign(determinants(jacobians(corners, np.full(centre.shape, 0.5))))
    return adjugates(jacobians(corners, centre))[:, 0, face // 2] * handedness * (2 * (face % 2) - 1)


def _layer_axes(normals: np.ndarray) -> np.ndarray:
    """Keep the last normal, and take for the others the nearest orthonormal ones in its plane, as Eclipse grids do."""
    across = normals[:, -1:]
    left, _, right = np.linalg.svd(normals[:, :-1] - normals[:, :-1] @ across.swapaxes(1, 2) * across, False)
    axes = np.concatenate([left @ right, across], axis=1)
    return _unit(np.where(np.abs(axes) < SQUARE, 0.0, axes))


def measure_shapes(mesh: Mesh, blocks: Blocks) -> Shapes:
    """Collective."""
    comm, d, count, corners = mesh.comm, mesh.dimension, blocks.count, mesh.cells.corners
    origin = comm.min(corners.min(axis=(0, 1), initial=np.inf))
    labels, areas, centres = [np.empty(0, np.int64)], [np.empty((0, d))], [np.empty((0, d))]
    for face in range(2 * d):
        cells, centre = np.flatnonzero(blocks.rims[:, face] >= 0), points_on_face(face, np.full((1, d - 1), 0.5))
        labels.append(2 * d * blocks.of_cell[cells] + blocks.rims[cells, face])
        for chunk in chunks(len(cells), 1):
            areas.append(_outward_areas(corners[cells[chunk]], face, centre))
            centres.append(positions(corners[cells[chunk]] - origin, centre)[:, 0])
    side, area, centre = np.concatenate(labels), np.concatenate(areas), np.concatenate(centres)
    block, axis, size = side // (2 * d), side // 2 % d, np.linalg.norm(area, axis=1)

    sizes = totals(comm, side, size, 2 * d * count).reshape(count, d, 2)
    has_sides = (sizes > 0).all(axis=2)
    normals = axes = np.tile(np.eye(d), (count, 1, 1))
    if mesh.catalogue.grid_shape:
        sums = totals(comm, side, area, 2 * d * count).reshape(count, d, 2, d)
        normals = np.where(has_sides[..., None], _unit(sums[:, :, 1] - sums[:, :, 0]), normals)
        axes = _layer_axes(normals)
    heights = np.einsum("fd,fd->f", centre, normals[block, axis])
    means = totals(comm, side, size * heights, 2 * d * count).reshape(sizes.shape) / np.where(sizes > 0, sizes, 1)
    lengths = np.where(has_sides, np.abs(means[..., 1] - means[..., 0]), 1.0) * blocks.stretch

    low, high = extremes(comm, side, heights, 2 * d * count)
    tilts = np.linalg.norm(np.abs(np.einsum("fad,fd->fa", axes[block], _unit(area))) - np.eye(d)[axis], axis=1)
    is_bent = (high - low).reshape(sizes.shape).max(axis=2) > SQUARE * lengths
    is_tilted = totals(comm, block, size * (tilts - SQUARE), count) > 0
    is_rectangular = (has_sides & ~is_bent).all(axis=1) & ~is_tilted

    volumes = np.concatenate([[], *(cell_volumes(corners[chunk]) for chunk in chunks(mesh.owned, 2**d))])
    filled = totals(comm, blocks.of_cell, volumes, count)
    has_holes = totals(comm, blocks.of_cell, (blocks.roles == HOLE).sum(axis=1), count) > 0
    enclosed = lengths.prod(axis=1) / np.maximum(np.abs(determinants(normals)), SQUARE)
    volume = np.where(has_holes, np.maximum(enclosed, filled), filled)
    is_obstructed = totals(comm, blocks.of_cell, blocks.is_obstructed.astype(float), count) > 0
    return Shapes(axes, normals, lengths, has_sides, is_rectangular, is_obstructed, filled, volume)
