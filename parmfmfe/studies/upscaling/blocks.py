"""Dividing a mesh into coarse blocks, and finding the faces on the sides of each."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Boundary
from parmfmfe.element.geometry import area_elements, jacobians, points_on_face
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.box import SIDES
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.fields import Fields
from parmfmfe.model.outer_faces import find_outer_faces
from parmfmfe.parallel.communicator import Communicator

# The role of a face is a side 2a + s of its block, or one of these:
INNER = -1  # joined to a cell of the same block, a sealed fault, or the tip of a pinch-out;
LOOSE = -2  # on no side, but the rock may go on beyond it;
HOLE = -3  # next to an inactive cell.
# A face with under this share of the area of the one opposite is the padding of a pinch-out.
TIP = 2e-3


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks are numbered with the first axis running fastest.

    of_cell: (owned,). roles: (owned, 2d), of each face.
    rims: (owned, 2d), the same, but where inactive cells fill a whole side, the last active ones stand in for it.
    stretch: (blocks, d), a block's length over that between its rims.
    is_obstructed: (owned,), whether a cell has an outer face that is on no side.
    """

    counts: tuple[int, ...]
    of_cell: np.ndarray
    roles: np.ndarray
    rims: np.ndarray
    stretch: np.ndarray
    is_obstructed: np.ndarray

    @property
    def count(self) -> int:
        return math.prod(self.counts)


def totals(comm: Communicator, labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up the rows of `values` that have each label, over all ranks: (count, ...). Collective."""
    result = np.zeros((count, *values.shape[1:]))
    np.add.at(result, labels, values)
    return comm.sum(result)


def extremes(comm: Communicator, labels: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of the `values`, (n,), that have each label. Collective."""
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, labels, values.astype(float))
    np.maximum.at(high, labels, values.astype(float))
    return comm.min(low), comm.max(high)


def check_counts(mesh: Mesh, counts: tuple[int, ...]) -> tuple[int, ...]:
    """Return the blocks along each of the mesh's axes, or refuse them."""
    d, shape = mesh.dimension, mesh.catalogue.grid_shape
    given = f"--blocks {','.join(map(str, counts))}: {mesh.catalogue.label}"
    if len(counts) < d or len(counts) > 3 or math.prod(counts[d:]) > 1:
        raise ParmfmfeError(f"{given} is {d}D. Give {d} counts, as in --blocks {','.join('2' * d)}.")
    if shape and any(count > cells for count, cells in zip(counts, shape, strict=False)):
        raise ParmfmfeError(
            f"{given} has only {' x '.join(map(str, shape))} cells before refinement. Ask for no more blocks than that."
        )
    if not shape and math.prod(counts) > mesh.global_count:
        raise ParmfmfeError(f"{given} has only {mesh.global_count:,} cells. Ask for fewer blocks, or use --refine.")
    return counts[:d]


def divide(mesh: Mesh, topology: Topology, counts: tuple[int, ...]) -> Blocks:
    """Divide a grid by the indices of its cells, and any other mesh by their centres. Collective."""
    return (_by_index if mesh.catalogue.grid_shape else _by_position)(mesh, topology, counts)


def grid_blocks(shape: tuple[int, ...], counts: tuple[int, ...], origins: np.ndarray) -> np.ndarray:
    """Return the block of some of a grid's cells."""
    index = np.unravel_index(origins, shape, order="F")
    return np.ravel_multi_index(
        [index[axis] * count // shape[axis] for axis, count in enumerate(counts)], counts, order="F"
    )


def _cells_beyond(topology: Topology, owned: int, block: np.ndarray) -> np.ndarray:
    """Return a cell beyond each face, (owned, 2d), or -1. Among several, one of its own block is preferred."""
    others, overlaps = topology.cells_across(slice(None)), topology.overlaps
    is_within = block[overlaps.cells[:, 0]] == block[overlaps.cells[:, 1]]
    for pairs in (overlaps.take(~is_within), overlaps.take(is_within)):
        others[pairs.cells, pairs.faces] = pairs.cells[:, ::-1]
    return others[:owned]


def _by_index(mesh: Mesh, topology: Topology, counts: tuple[int, ...]) -> Blocks:
    """The cells' reference axes are i, j and k, so a face can only lie on the side that has its own number."""
    shape, groups, owned = mesh.catalogue.grid_shape, mesh.catalogue.boundaries, mesh.owned
    assert shape is not None
    index = np.unravel_index(mesh.cells.origin, shape, order="F")
    block = grid_blocks(shape, counts, mesh.cells.origin)
    places = np.unravel_index(block, counts, order="F")
    others, tags = _cells_beyond(topology, owned, block), mesh.cells.face_tags[:owned]
    is_outer = ~topology.is_shared(slice(owned))
    is_cut = (others >= 0) & (block[others] != block[:owned, None])
    roles = np.select([is_cut, topology.kinds[:owned] == FaceKind.OUTER], [LOOSE, HOLE], INNER).astype(np.int8)
    is_tip = _tips(mesh, is_outer)
    roles[is_tip] = INNER
    is_named = np.isin(tags, [tag for side in SIDES for tag in groups.get(side, ())])
    rims, stretch = np.full_like(roles, INNER), np.ones((math.prod(counts), mesh.dimension))
    for axis, count in enumerate(counts):
        ours, place = index[axis][:owned], places[axis][:owned]
        active = extremes(mesh.comm, block[:owned], ours, len(stretch))
        starts = -(-np.arange(count + 1) * shape[axis] // count)
        starts = np.clip(starts, active[0].min(), active[1].max() + 1)  # The grid ends with its last active cells.
        for far, limits in enumerate((starts[:-1], starts[1:] - 1)):
            face = 2 * axis + far
            # Where layers pinch out, a block's first cells are not all in its first layer.
            is_side = (others[:, face] < 0) & (is_named[:, face] | (ours == limits[place]))
            is_side |= is_cut[:, face] & (places[axis][others[:, face]] != place)
            roles[is_side, face] = face
            lacks_side = totals(mesh.comm, block[:owned], is_side.astype(float), len(stretch)) == 0
            is_rim = (
                lacks_side[block[:owned]]
                & (others[:, face] < 0)
                & ~is_tip[:, face]
                & (ours == active[far][block[:owned]])
            )
            rims[is_side | is_rim, face] = face
            lacking = np.flatnonzero(lacks_side & np.isfinite(active[far]))
            missing = limits[np.unravel_index(lacking, counts, order="F")[axis]] - active[far][lacking]
            stretch[lacking, axis] += np.abs(missing) / (active[1][lacking] - active[0][lacking] + 1)
    return Blocks(counts, block[:owned], roles, rims, stretch, (is_outer & ~is_tip & (roles < 0)).any(axis=1))


def _tips(mesh: Mesh, is_outer: np.ndarray) -> np.ndarray:
    """Mark the outer faces, (owned, 2d), at which a layer pinches out. No rock is missing beyond them."""
    cells, d = np.flatnonzero(is_outer.any(axis=1)), mesh.dimension
    corners, centre = mesh.cells.corners[cells], np.full((1, d - 1), 0.5)
    areas = np.hstack([area_elements(jacobians(corners, points_on_face(f, centre)), f) for f in range(2 * d)])
    is_tip = np.zeros_like(is_outer)
    is_tip[cells] = is_outer[cells] & (areas < TIP * areas[:, np.arange(2 * d) ^ 1])
    return is_tip


def _by_position(mesh: Mesh, topology: Topology, counts: tuple[int, ...]) -> Blocks:
    comm, corners, owned = mesh.comm, mesh.cells.corners, mesh.owned
    low, high = comm.min(corners.min(axis=(0, 1), initial=np.inf)), comm.max(corners.max(axis=(0, 1), initial=-np.inf))
    centres = mesh.cells.selecting.mean(axis=1)
    places = ((centres - low) / (high - low) * counts).astype(np.int64).clip(max=np.array(counts) - 1)
    block = np.ravel_multi_index(tuple(places.T), counts, order="F")
    others = _cells_beyond(topology, owned, block)
    roles = np.where(topology.kinds[:owned] == FaceKind.OUTER, LOOSE, INNER).astype(np.int8)

    cells, faces = np.nonzero((others >= 0) & (block[others] != block[:owned, None]))
    beyond = others[cells, faces]
    steps = (centres[beyond] - centres[cells]) * (places[beyond] != places[cells])
    axes = np.abs(steps).argmax(axis=1)
    roles[cells, faces] = 2 * axes + (steps[np.arange(len(axes)), axes] > 0)
    for side, name in enumerate(SIDES[: 2 * mesh.dimension]):
        with suppress(ParmfmfeError):  # No face lies in that side, which only fixed conditions mind.
            outer = find_outer_faces(Fields(mesh), topology, (Boundary(name, None, None, None, None, name),))
            members = outer.named[name][outer.cells[outer.named[name]] < owned]
            roles[outer.cells[members], outer.faces[members]] = side
    stretch = np.ones((math.prod(counts), mesh.dimension))
    return Blocks(counts, block[:owned], roles, roles, stretch, ((others < 0) & (roles < 0)).any(axis=1))
