"""Local refinement: a mesh whose cells are any dyadic boxes in the cells of a coarse one.

Cells may be halved along some axes only, and neighbours may differ by any number of levels. Faces that match are
shared, and the others overlap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.element.geometry import corner_points, face_corners, positions
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.patches import Contact, Patches, face_parts
from parmfmfe.mesh.slices import Cells, MeshSlice, child_extents
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of, number_distinct, number_globally

DEEPEST_LEVEL = 50
_SCALE = 2**DEEPEST_LEVEL


@dataclass(frozen=True, eq=False)
class Boxes:
    """Parts of coarse cells, which fill them without overlapping. Any rank may hold any row.

    root: (n,), int64, the coarse cell's number.
    level, index: (n, d), int64. Along each reference axis the box is [index, index + 1] / 2^level.
    """

    root: np.ndarray
    level: np.ndarray
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.root)

    @classmethod
    def whole(cls, coarse: MeshSlice) -> "Boxes":
        """Return a box for each cell of this rank's slice."""
        zeros = np.zeros((len(coarse.cells), coarse.catalogue.dimension), np.int64)
        return cls(coarse.cells.number, zeros, zeros)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Boxes":
        """Apply a function that picks or moves rows to each array."""
        return Boxes(function(self.root), function(self.level), function(self.index))

    def extents(self) -> np.ndarray:
        """Return the lower and upper corners in the coarse cell, (n, 2, d). They are exact."""
        return np.stack([self.index, self.index + 1], axis=1) * 0.5 ** self.level[:, None]

    def split(self, axes: np.ndarray) -> tuple["Boxes", np.ndarray]:
        """Halve each box along the marked axes, (n, d). Return the new boxes, and the row that each came from."""
        far = corner_points(axes.shape[1]).astype(np.int64)
        parent, child = np.nonzero((far <= axes[:, None]).all(axis=2))
        halved = axes[parent].astype(np.int64)
        return Boxes(
            self.root[parent], self.level[parent] + halved, (self.index[parent] << halved) + far[child]
        ), parent


def subdivide(comm: Communicator, coarse: MeshSlice, boxes: Boxes) -> MeshSlice:
    """Return the mesh of the boxes, whose cells are numbered in the order of their rows, rank by rank. Collective."""
    dimension, bound = coarse.catalogue.dimension, coarse.catalogue.vertex_bound
    roots = coarse.cells.map(lambda column: fetch_rows(comm, column, boxes.root))
    extents = boxes.extents()
    reference = extents[:, corner_points(dimension).astype(np.int64), np.arange(dimension)]
    vertices, vertex_bound = number_globally(comm, _vertex_keys(roots.vertices, reference), bound)
    on_root_face = extents.swapaxes(1, 2).reshape(-1, 2 * dimension) == np.tile([0, 1], dimension)
    cells = Cells(
        number=comm.starts(len(boxes))[comm.rank] + np.arange(len(boxes)),
        vertices=vertices.reshape(-1, 2**dimension),
        corners=np.ascontiguousarray(positions(roots.corners, reference)),
        origin=roots.origin,
        tag=roots.tag,
        face_tags=roots.face_tags * on_root_face,
        root=roots.number if roots.root is None else roots.root,
        extent=child_extents(roots.extent, extents),
    )
    tables = [_hanging(comm, coarse, boxes, roots, cells, vertex_bound)]
    if coarse.patches is not None:
        tables.append(_inherited(comm, coarse, coarse.patches, boxes, cells.number))
    catalogue = replace(coarse.catalogue, vertex_bound=vertex_bound)
    return replace(coarse, catalogue=catalogue, cells=cells, patches=Patches.join(tables, comm))


def _vertex_keys(vertices: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Name points of coarse cells, (n, points, d), as every coarse cell that has them does: (n * points, 2d + 2).

    A point lies inside a vertex, edge, face or cell. Its key is the lowest corner of that, the corner opposite, and the
    corners next to the lowest, with the point's distance towards each.
    """
    dimension = reference.shape[2]
    vertices, reference = vertices.repeat(reference.shape[1], axis=0), reference.reshape(-1, dimension)
    rows, bits, far = np.arange(len(reference)), 1 << np.arange(dimension), corner_points(dimension)
    is_inner = (reference > 0) & (reference < 1)
    is_around = (is_inner[:, None] | (reference[:, None] == far)).all(axis=2)
    lowest = np.where(is_around, vertices, np.iinfo(np.int64).max).argmin(axis=1)
    towards = np.where(is_inner, vertices[rows[:, None], lowest[:, None] ^ bits], -1)
    distances = (np.abs(reference - far[lowest]) * _SCALE).astype(np.int64)
    order = rows[:, None], np.argsort(towards, axis=1)
    ends = [vertices[rows, lowest], vertices[rows, lowest ^ is_inner @ bits]]
    return np.column_stack([*ends, towards[order], distances[order]])


def _match_faces(comm: Communicator, vertices: np.ndarray, bound: int) -> np.ndarray:
    """Return (cells, 2d): -1 for an unshared face, and for a shared one twice its number plus 0 or 1. Collective."""
    table = face_corners(vertices.shape[1].bit_length() - 1)
    keys = np.sort(vertices[:, table].reshape(-1, table.shape[1]), axis=1)
    route = Route(comm, holder_of(comm.even_starts(bound), keys[:, 0]))
    numbers, count = number_distinct(route.send(keys))
    is_second = np.arange(len(numbers)) != np.unique(numbers, return_index=True)[1][numbers]
    sides = 2 * (numbers + comm.starts(count)[comm.rank]) + is_second
    return route.reply(np.where(np.bincount(numbers)[numbers] == 2, sides, -1)).reshape(-1, len(table))


def _hanging(
    comm: Communicator, coarse: MeshSlice, boxes: Boxes, roots: Cells, cells: Cells, vertex_bound: int
) -> Patches:
    """Return the unmatched faces inside coarse cells, and on the faces that coarse cells share. Collective."""
    dimension = coarse.catalogue.dimension
    coarse_sides = _match_faces(comm, coarse.cells.vertices, coarse.catalogue.vertex_bound)
    row, face = np.nonzero(_match_faces(comm, cells.vertices, vertex_bound) < 0)
    extents = boxes.extents()
    height = extents[row, face % 2, face // 2]
    shared = fetch_rows(comm, coarse_sides, boxes.root[row])[np.arange(len(row)), face]
    is_inside = height != face % 2
    row, face, height, shared, is_inside = (
        each[is_inside | (shared >= 0)] for each in (row, face, height, shared, is_inside)
    )
    chart = face_parts(extents[row], face)
    # Two coarse cells agree on a chart of their face that starts at its lowest vertex, towards the lower neighbour.
    ends = roots.vertices[row[:, None], face_corners(dimension)[face]]
    start = np.where(is_inside, 0, ends.argmin(axis=1))
    chart = np.abs(chart - corner_points(dimension - 1)[start, None])
    if dimension == 3:
        is_turned = ~is_inside & (ends[np.arange(len(row)), start ^ 1] > ends[np.arange(len(row)), start ^ 2])
        chart[is_turned] = chart[is_turned, :, ::-1]
    planes = np.column_stack([boxes.root[row], face // 2, (height * _SCALE).astype(np.int64)])
    keys = np.where(is_inside[:, None], planes, np.column_stack([shared // 2, np.full((len(row), 2), -1)]))
    surface, _ = number_globally(comm, keys, comm.max(int(keys[:, 0].max(initial=0))) + 1)
    side = np.where(is_inside, face % 2, shared % 2)
    return Patches(cells.number[row], face, surface, side, np.full(len(row), int(Contact.JOINED)), chart)


def _inherited(comm: Communicator, coarse: MeshSlice, patches: Patches, boxes: Boxes, numbers: np.ndarray) -> Patches:
    """Return the parts of the coarse cells' patches. They meet their boxes on the rank that holds the coarse cell."""
    starts = comm.starts(len(coarse.cells))
    patches = patches.map(Route(comm, holder_of(starts, patches.cell)).send)
    route = Route(comm, holder_of(starts, boxes.root))
    boxes, numbers = boxes.map(route.send), route.send(numbers)
    order = np.argsort(boxes.root, kind="stable")
    rows, children = matching_pairs(boxes.root[order], patches.cell)
    return patches.take(rows).of_children(numbers[order[children]], boxes.extents()[order[children]])
