"""How the cells on one rank meet: shared vertices, edges and faces, and the Lobatto nodes on them."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np

from parmfmfe.element.geometry import corner_points, face_corners
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.matching import Entities, match_faces, number_entity_nodes, number_vertices
from parmfmfe.mesh.overlaps import Overlaps, no_overlaps


class FaceKind(IntEnum):
    """What lies beyond a face of a cell."""

    SHARED = 0  # A cell with the same face, and so the same normal velocity DOFs.
    OUTER = 1  # The outside of the domain.
    WALL = 2  # Nothing that flow can enter, inside the domain: a sealed fault, or a cell that was left out.
    OVERLAPPING = 3  # Faces of other cells that touch this one without matching it.


@dataclass(frozen=True, eq=False)
class Topology:
    """How the local cells meet.

    vertices: (cells, 2^d), local numbers, from 0 without gaps.
    kinds: (cells, 2d), int8, the `FaceKind` of each face.
    neighbours: (cells, 2d), the other side of each shared face as 2d * cell + face. It is -1 at every other face,
        and at those faces of ghosts whose other side is not on this rank.
    overlaps: those that carry flow.
    """

    vertices: np.ndarray
    kinds: np.ndarray
    neighbours: np.ndarray
    overlaps: Overlaps

    def is_shared(self, cells: np.ndarray | slice) -> np.ndarray:
        """Mark the shared faces of some cells, (cells, 2d)."""
        return self.kinds[cells] == FaceKind.SHARED

    def cells_across(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the cell across each face of some owned cells, (cells, 2d). It is -1 where a face is not shared."""
        return self.neighbours[cells] // np.int32(self.neighbours.shape[1])


@cache
def _edge_corners() -> np.ndarray:
    """Return the two ends of each edge of a hexahedron, (12, 2)."""
    return np.array([(corner, corner | bit) for bit in (1, 2, 4) for corner in range(8) if not corner & bit])


def find_topology(global_vertices: np.ndarray) -> Topology:
    """Match up cells, given as (cells, 2^d) vertex numbers. A face without a partner among them counts as outer."""
    vertices, _ = number_vertices(global_vertices)
    neighbours = match_faces(vertices, face_corners(vertices.shape[1].bit_length() - 1))
    kinds = np.where(neighbours < 0, np.int8(FaceKind.OUTER), np.int8(FaceKind.SHARED))
    return Topology(vertices, kinds, neighbours, no_overlaps(kinds.shape[1] // 2))


def _oriented_steps(ends: np.ndarray, inner: int) -> np.ndarray:
    """Number the `inner`^e nodes inside an edge or face, with corners `ends`, as every cell that has it does.

    Counting starts at the lowest vertex, and runs first towards the lower of its neighbours.
    """
    if inner == 1:
        return np.zeros((1, 1), np.int32)
    steps = np.arange(inner, dtype=np.int32)
    start = ends.argmin(axis=1)[:, None]
    if ends.shape[1] == 2:
        return np.where(start, steps[::-1], steps)
    i, j = lattice(steps, 2).T
    i, j = np.where(start & 1, inner - 1 - i, i), np.where(start & 2, inner - 1 - j, j)
    i_first = np.take_along_axis(ends, start ^ 1, 1) < np.take_along_axis(ends, start ^ 2, 1)
    return np.where(i_first, i + inner * j, j + inner * i)


def number_nodes(topology: Topology, order: int) -> tuple[np.ndarray, int]:
    """Number the Lobatto nodes so that cells agree on those they share. Return (cells, (k+1)^d), and the count."""
    if order == 1:
        return topology.vertices.copy(), int(topology.vertices.max(initial=-1)) + 1
    count, dimension = len(topology.kinds), topology.kinds.shape[1] // 2
    steps = lattice(np.arange(order + 1), dimension)
    is_inner = (steps > 0) & (steps < order)
    # The corners of the vertex, edge, face or cell inside which each node lies.
    around = (is_inner[:, None] | (steps[:, None] == order * corner_points(dimension))).all(axis=2)

    used = int(topology.vertices.max(initial=-1)) + 1
    nodes = np.empty((count, len(steps)), np.int32)
    nodes[:, ~is_inner.any(axis=1)] = topology.vertices
    for corners in (_edge_corners(), face_corners(3)) if dimension == 3 else (face_corners(2),):
        inside = [np.flatnonzero((around == np.isin(np.arange(2**dimension), each)).all(axis=1)) for each in corners]
        used = number_entity_nodes(topology.vertices, Entities(corners, np.array(inside), order - 1), used, nodes)
    each = (order - 1) ** dimension
    nodes[:, is_inner.all(axis=1)] = used + np.arange(count * each, dtype=np.int32).reshape(count, each)
    return nodes, used + count * each


def opposite_subfaces(topology: Topology, cells: slice, face: int, count: int) -> np.ndarray:
    """Cut one face of some cells into count^(d-1) parts, and return what the neighbour calls each: (cells, parts).

    The result is meaningless, but in range, where there is no neighbour.
    """
    corners = face_corners(topology.kinds.shape[1] // 2)
    other, side = np.divmod(topology.neighbours[cells, face], len(corners))
    ours = _oriented_steps(topology.vertices[cells][:, corners[face]], count)
    theirs = _oriented_steps(topology.vertices[other[:, None], corners[side]], count)
    return np.take_along_axis(np.argsort(theirs, axis=1), ours, 1)
