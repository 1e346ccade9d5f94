"""Find the faces of any mesh that lie against each other without sharing vertices, and lay each pair in a chart."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.mesh.clipping import on_faces, overlap_areas
from parmfmfe.mesh.overlaps import Overlaps
from parmfmfe.mesh.patches import Contact, Patches, paired_faces
from parmfmfe.mesh.search import meeting_boxes

# The cosine between the normals of two faces that may touch.
_OPPOSED = -0.8
# Faces further apart than this share of their cells' thickness never touch.
_FURTHEST = 0.3
# Two meshes of one curved surface part by up to a third of a face's width times the angle between their normals.
# The sides of a notch part by a half.
_SAG = 0.4
# Vertices coincide within this share of the shortest edge at them.
_COINCIDENT = 1e-3


@dataclass(frozen=True, eq=False)
class _Faces:
    """corners: (n, 2^(d-1), d). normals: (n, d), outward and of unit length. thickness: of the cell. widths: (n,)."""

    corners: np.ndarray
    normals: np.ndarray
    thickness: np.ndarray
    widths: np.ndarray


def _describe(points: np.ndarray, cells: np.ndarray, faces: np.ndarray) -> _Faces:
    dimension = points.shape[1]
    owners, sides = np.divmod(faces, 2 * dimension)
    corners, behind = (points[cells[owners[:, None], face_corners(dimension)[each]]] for each in (sides, sides ^ 1))
    diagonal = corners[:, -1] - corners[:, 0]
    normals = diagonal[:, ::-1] * [1, -1] if dimension == 2 else np.cross(diagonal, corners[:, 2] - corners[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    depth = np.einsum("fvd,fd->f", corners - behind, normals) / corners.shape[1]
    return _Faces(corners, normals * np.sign(depth)[:, None], np.abs(depth), np.linalg.norm(diagonal, axis=1))


def _project(faces: _Faces, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's charts in the plane between its faces, and its corners' heights over that plane."""
    normal = faces.normals[pairs[:, 0]] - faces.normals[pairs[:, 1]]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    offsets = faces.corners[pairs] - faces.corners[pairs[:, :1], :1]
    if normal.shape[1] == 2:
        axes = [normal[:, ::-1] * [1, -1]]
    else:
        along = np.cross(offsets[:, 0, 1], normal)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        axes = [along, np.cross(normal, along)]
    placed = np.einsum("psvd,apd->psva", offsets, np.array([*axes, normal]))
    return placed[..., :-1], placed[..., -1:]


def find_touching(
    points: np.ndarray, cells: np.ndarray, outer_faces: np.ndarray, reach: float, may_curve: bool = False
) -> Overlaps:
    """Return the pairs of `outer_faces`, given as 2d * cell + face, that touch.

    reach: the widest gap between plane faces, as a share of the thinner cell's thickness.
    may_curve: allow the wider gaps between two meshes of one curved surface.
    """
    faces = _describe(points, cells, outer_faces)
    margin = _FURTHEST * faces.thickness[:, None] * np.abs(faces.normals) / 2
    lower, upper = faces.corners.min(axis=1) - margin, faces.corners.max(axis=1) + margin
    found = [np.empty((0, 2), np.int64)]
    for i, j in meeting_boxes(lower, upper, lower, upper):
        is_opposed = (i < j) & (np.einsum("pd,pd->p", faces.normals[i], faces.normals[j]) < _OPPOSED)
        pairs = np.stack([i, j], axis=1)[is_opposed]
        found.append(pairs[overlap_areas(*_project(faces, pairs)[0].swapaxes(0, 1)) > 0])
    pairs = np.concatenate(found)
    charts, heights = _project(faces, pairs)
    owners, sides = np.divmod(outer_faces[pairs], 2 * points.shape[1])
    overlaps = Overlaps(owners, sides, charts, np.full(len(pairs), int(Contact.FAULT)))
    centres = overlaps.centres()
    gaps = np.abs(on_faces(heights[:, 1], centres[:, 1:]) - on_faces(heights[:, 0], centres[:, :1]))[:, 0, 0]
    thickness = faces.thickness[pairs].min(axis=1)
    is_near = gaps <= _FURTHEST * thickness
    sag = np.zeros(len(outer_faces))
    angles = np.linalg.norm(faces.normals[pairs].sum(axis=1), axis=1)
    np.maximum.at(sag, pairs[is_near], _SAG * (angles * faces.widths[pairs].max(axis=1))[is_near, None])
    return overlaps.take(is_near & (gaps <= reach * thickness + may_curve * sag[pairs].max(axis=1)))


def hang_together(points: np.ndarray, cells: np.ndarray, overlaps: Overlaps, file_point_count: int) -> np.ndarray:
    """Mark the pairs that come from hanging nodes.

    The two sides of such a contact share a vertex somewhere, and nowhere have two of the file's vertices at one place.
    """
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    table = face_corners(overlaps.charts.shape[3] + 1)
    vertices = cells[overlaps.cells[..., None], table[overlaps.faces]]
    shares_vertex = (vertices[:, 0, :, None] == vertices[:, 1, None]).any(axis=(1, 2))
    corners, in_file = points[vertices], vertices < file_point_count
    distances = np.linalg.norm(corners[:, 0, :, None] - corners[:, 1, None], axis=3)
    shortest = np.linalg.norm(corners[:, :, 1:] - corners[:, :, :1], axis=3).min(axis=(1, 2))
    is_twin = (distances <= _COINCIDENT * shortest[:, None, None]) & in_file[:, 0, :, None] & in_file[:, 1, None]
    is_doubled = (is_twin & (vertices[:, 0, :, None] != vertices[:, 1, None])).any(axis=(1, 2))
    # The faces on one side of a contact are led to each other by their vertices.
    distinct, numbers = np.unique(vertices, return_inverse=True)
    numbers = numbers.reshape(len(vertices), 2 * table.shape[1])
    ties = (np.ones(numbers.size, bool), (numbers[:, 0].repeat(numbers.shape[1]), numbers.ravel()))
    group = connected_components(coo_matrix(ties, (len(distinct),) * 2), directed=False)[1][numbers[:, 0]]
    return np.isin(group, np.setdiff1d(group[shares_vertex], group[is_doubled]))


def as_patches(overlaps: Overlaps) -> Patches | None:
    """Give each pair of a whole mesh a surface of its own."""
    if not len(overlaps):
        return None
    first, second = np.stack([overlaps.cells, overlaps.faces], axis=2).swapaxes(0, 1)
    return paired_faces(first, second, overlaps.charts[:, 0], overlaps.charts[:, 1], Contact.FAULT)
