"""Cut wells into straight pieces, each of which lies in one cell or runs along one face or edge."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Well
from parmfmfe.element.geometry import face_corners, jacobians, reference_coordinates
from parmfmfe.element.matrices import adjugates
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.locate import cell_boxes, mesh_box
from parmfmfe.mesh.search import points_in_boxes
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.rock import require_coordinates

# A well that runs along a face, within this share of the cell's width, lies on it.
SNAP = 1e-3
# The sine of the largest angle at which a well runs along a face rather than through it.
GRAZING = 0.1
# No piece is shorter than this share of the mesh's extent.
SLIVER = 1e-9


@dataclass(frozen=True, eq=False)
class Pieces:
    """The same on every rank, and in order along each well. Some may lie outside the mesh.

    well, length: (pieces,). middle: (pieces, d).
    direction: (pieces, d), a unit vector; zero in 2D, where wells stand across the plane.
    """

    well: np.ndarray
    middle: np.ndarray
    direction: np.ndarray
    length: np.ndarray

    def planes(self) -> np.ndarray:
        """Return two orthonormal vectors across each piece, (pieces, 2, d)."""
        if self.middle.shape[1] == 2:
            return np.broadcast_to(np.eye(2), (len(self.well), 2, 2))
        return planes_across(self.direction)


@dataclass(frozen=True, eq=False)
class Contacts:
    """The owned cells that hold or touch the middle of a piece.

    piece, cell: (contacts,). reference: (contacts, d), the middle in the cell.
    shared, walled: (contacts, d), whether the piece lies on a face across each reference axis,
        beyond which is another of its cells, or none at all.
    """

    piece: np.ndarray
    cell: np.ndarray
    reference: np.ndarray
    shared: np.ndarray
    walled: np.ndarray


def cut_wells(mesh: Mesh, wells: tuple[Well, ...], thickness: float) -> Pieces:
    """Cut the wells at each face that they cross. Vertical ones run downwards. Collective."""
    for well in wells:
        _check_position(mesh, well)
    if mesh.dimension == 2:
        points = np.array([well.at for well in wells], float)
        return Pieces(np.arange(len(wells)), points, np.zeros_like(points), np.full(len(wells), thickness))

    corners = mesh.cells.corners[: mesh.owned]
    lower, upper = cell_boxes(corners)
    least, most = mesh_box(mesh, lower, upper)
    paths = [np.array(well.path or [(*(well.at or ()), z) for z in (most[2], least[2])], float) for well in wells]
    owner = np.repeat(np.arange(len(wells)), [len(path) - 1 for path in paths])
    start = np.concatenate([path[:-1] for path in paths])
    step = np.concatenate([np.diff(path, axis=0) for path in paths])
    length = np.linalg.norm(step, axis=1)
    owner, start, step, length = (column[length > 0] for column in (owner, start, step, length))
    direction = step / length[:, None]

    segments, cells = _cells_near(start, step, lower, upper)
    rows, distances = _face_crossings(corners[cells] - start[segments, None], direction[segments])
    every = np.arange(len(length))
    cuts = [*mesh.comm.allgather((segments[rows], distances)), (every, 0 * length), (every, length)]
    segments, distances = (np.concatenate(column) for column in zip(*cuts, strict=True))
    distances = np.clip(distances, 0, length[segments])
    order = np.lexsort((distances, segments))
    segments, distances = segments[order], distances[order]
    # From one segment to the next the distance falls back to 0, which makes no piece either.
    first = np.flatnonzero(np.diff(distances) > SLIVER * (most - least).max())
    segments, near, far = segments[first], distances[first], distances[first + 1]
    middle = start[segments] + direction[segments] * (near + far)[:, None] / 2
    return Pieces(owner[segments], middle, direction[segments], far - near)


def _check_position(mesh: Mesh, well: Well) -> None:
    if well.has_screen and mesh.dimension == 2:
        raise ParmfmfeError(
            f"{well.place}: a `screen` needs a 3D mesh, since a well in 2D is open to the whole thickness. "
            "Remove it, or give the mesh `surfaces`."
        )
    if well.path and mesh.dimension == 2:
        raise ParmfmfeError(
            f"{well.place}: a `path` needs a 3D mesh, since a well in 2D stands across the plane. "
            "Give at = [x, y], or give the mesh layers."
        )
    if well.path:
        require_coordinates(mesh, well.path[0], f"{well.place}: each point of `path`")
    elif well.at and len(well.at) != 2:
        raise ParmfmfeError(
            f"{well.place}: `at` has {len(well.at)} coordinates, but it places a well through the whole thickness. "
            "Give at = [x, y], or in 3D the open stretch as path = [[x, y, top], [x, y, bottom]]."
        )


def planes_across(direction: np.ndarray) -> np.ndarray:
    """Return two orthonormal vectors, (n, 2, 3), across each unit vector."""
    first = np.cross(direction, np.eye(3)[np.abs(direction).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(direction, first)], axis=1)


def _pairs_in_boxes(points: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
    """Return the box and the point, (2, pairs), wherever a point is within `margin` and SNAP of a box."""
    margin = margin + 2 * SNAP * (upper - lower)
    batches = points_in_boxes(points, lower - margin, upper + margin) if len(points) else ()
    return np.hstack([np.empty((2, 0), np.int64), *batches])


def _cells_near(start: np.ndarray, step: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return a segment and a cell, (2, pairs), wherever the segment may meet the cell's box."""
    if not len(lower):
        return np.empty((2, 0), np.int64)
    # Follow each segment in steps of a typical cell, but only as far as there are cells.
    spacing = (upper - lower).mean(axis=0)
    bounds = np.stack([lower.min(axis=0) - spacing, upper.max(axis=0) + spacing])
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.clip((bounds[:, None] - start) / step, 0, 1)
    enter, leave = np.fmin(*shares).max(axis=1), np.fmax(*shares).min(axis=1)
    counts = np.ceil(np.maximum(leave - enter, 0) * (np.abs(step) / spacing).max(axis=1)).astype(np.int64)
    segments = np.repeat(np.arange(len(start)), counts)
    steps = np.arange(len(segments)) - (np.cumsum(counts) - counts)[segments]
    along = enter[segments] + (leave - enter)[segments] * (steps + 0.5) / counts[segments]
    cells, samples = _pairs_in_boxes(start[segments] + along[:, None] * step[segments], lower, upper, spacing / 2)
    return np.stack(np.divmod(np.unique(segments[samples] * len(lower) + cells), len(lower)))


def _face_crossings(corners: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the distance of each crossing of a line through the origin with a face of its cell.

    Seen along the line, a face is a + b u + (c + d u) v, which is zero where a + b u and c + d u are parallel.
    """
    frames = np.concatenate([planes_across(direction), direction[:, None]], axis=1)
    p00, p10, p01, p11 = np.einsum("nij,nfvj->vinf", frames, corners[:, face_corners(3)])
    a, b, c, d = p00, p10 - p00, p01 - p00, p11 - p10 - p01 + p00

    def cross(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return one[0] * other[1] - one[1] * other[0]

    square, linear, constant = cross(b, d), cross(a, d) + cross(b, c), cross(a, c)
    rows, distances = [], []
    with np.errstate(all="ignore"):
        root = np.sqrt(linear**2 - 4 * square * constant)
        is_edge_on = root <= 1e-7 * np.linalg.norm(b, axis=0) * np.linalg.norm(c, axis=0)
        stable = -(linear + np.copysign(root, linear)) / 2
        for u in (constant / stable, stable / square):
            base, side = a + b * u, c + d * u
            v = -(base * side)[:2].sum(axis=0) / (side**2)[:2].sum(axis=0)
            hit = (np.maximum(np.abs(u - 0.5), np.abs(v - 0.5)) <= 0.5 + SNAP) & ~is_edge_on
            rows.append(np.nonzero(hit)[0])
            distances.append((base[2] + v * side[2])[hit])
    return np.concatenate(rows), np.concatenate(distances)


def find_contacts(mesh: Mesh, topology: Topology, pieces: Pieces) -> Contacts:
    """Find the cells of each piece. Ghosts are searched too, to learn which faces are shared."""
    corners = mesh.cells.corners
    cell, piece = _pairs_in_boxes(pieces.middle, *cell_boxes(corners), 0.0)
    reference = reference_coordinates(corners[cell], pieces.middle[piece])
    normals = adjugates(jacobians(corners[cell], reference[:, None])[:, 0])
    through = np.abs(np.einsum("cai,ci->ca", normals, pieces.direction[piece]))
    reach = np.where(through < GRAZING * np.linalg.norm(normals, axis=2), SNAP, 0.0)
    beyond = np.abs(reference - 0.5) - 0.5
    touches = (beyond <= reach).all(axis=1)
    keys = (piece * len(corners) + cell)[touches]

    kept = touches & (cell < mesh.owned)
    piece, cell, reference, on_face = piece[kept], cell[kept], reference[kept], (beyond > -reach)[kept]
    faces = 2 * np.arange(mesh.dimension) + (reference > 0.5)
    others = np.take_along_axis(topology.cells_across(cell), faces, 1)
    kinds = topology.kinds[cell[:, None], faces]
    shared = on_face & (kinds == FaceKind.SHARED) & np.isin(piece[:, None] * len(corners) + others, keys)
    shared |= on_face & (kinds == FaceKind.OVERLAPPING) & (np.bincount(keys // max(len(corners), 1))[piece, None] > 1)
    return Contacts(
        piece, cell, np.clip(reference, 0, 1), shared, on_face & np.isin(kinds, (FaceKind.OUTER, FaceKind.WALL))
    )
