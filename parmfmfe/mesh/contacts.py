"""Find where a mesh does not conform: boundary faces that touch or enter another cell, and coincident points."""

from functools import reduce

import numpy as np

from parmfmfe.element.geometry import face_corners, jacobians, reference_coordinates
from parmfmfe.mesh.search import points_in_boxes

ENOUGH_OVERLAPS = 1000
"""So many faces in contact with other cells condemn a mesh, and the search for more stops."""

_EDGE_SLACK = 1e-9
_OPPOSED = -0.9


def find_contacts(
    points: np.ndarray, cells: np.ndarray, outer_faces: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the outer faces whose centre is in the cell behind another outer face, or just in front of that face.

    Faces are given as 2 * dimension * cell + face. Returns (contacts,) arrays: the face, the other face, and the gap
    as a share of the thinner cell's thickness, at most reach and negative inside.
    """
    dimension = points.shape[1]
    owners, sides = np.divmod(outer_faces, 2 * dimension)
    # Each cell is listed with its outer face first, so that the face is the near side of the last reference axis.
    table = face_corners(dimension)
    corners = points[cells[owners[:, None], np.hstack([table, table[np.arange(2 * dimension) ^ 1]])[sides]]]
    half = 2 ** (dimension - 1)
    centres = corners[:, 0] + (corners[:, :half] - corners[:, :1]).mean(axis=1)
    corners -= centres[:, None]
    inverses = np.linalg.inv(jacobians(corners, np.full((1, dimension), 0.5))[:, 0])
    thickness = 1 / np.linalg.norm(inverses[:, -1], axis=1)
    normals = inverses[:, -1] * thickness[:, None]

    # A cell lies in the convex hull of its corners, so their bounds hold it, along x, y, z and along its own axes.
    hull = corners.copy()
    hull[:, :half] += 2 * reach * (corners[:, :half] - corners[:, half:])
    aligned = hull @ inverses.transpose(0, 2, 1)
    least, most = aligned.min(axis=1) - reach, aligned.max(axis=1) + reach

    found = [(outer_faces[:0], outer_faces[:0], np.empty(0))]
    overlapping = np.zeros(len(outer_faces), bool)
    for others, faces in points_in_boxes(centres, centres + hull.min(axis=1), centres + hull.max(axis=1)):
        offsets = centres[faces] - centres[others]
        guess = np.einsum("pij,pj->pi", inverses[others], offsets)
        near = (owners[faces] != owners[others]) & ((guess >= least[others]) & (guess <= most[others])).all(axis=1)
        if not near.any():
            continue
        others, faces = others[near], faces[near]
        reference = reference_coordinates(corners[others], offsets[near])
        across, depth = reference[:, :-1], reference[:, -1]
        gaps = -depth * np.maximum(thickness[others] / thickness[faces], 1)
        inside = (np.abs(reference - 0.5) < 0.5 - reach).all(axis=1)
        facing = (np.abs(across - 0.5) <= 0.5 + _EDGE_SLACK).all(axis=1) & (gaps <= reach) & (depth < 1)
        facing &= np.einsum("pi,pi->p", normals[faces], normals[others]) < _OPPOSED
        contact = inside | facing
        found.append((outer_faces[faces[contact]], outer_faces[others[contact]], gaps[contact]))
        overlapping[faces[contact & (gaps <= 0)]] = True
        if np.count_nonzero(overlapping) >= ENOUGH_OVERLAPS:
            break
    faces, others, gaps = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    return faces, others, gaps


def cells_behind_surfaces(cells: np.ndarray, outer_faces: np.ndarray) -> np.ndarray:
    """Return one cell behind each connected surface of outer faces."""
    table = face_corners(cells.shape[1].bit_length() - 1)
    owners, sides = np.divmod(outer_faces, len(table))
    return owners[_one_of_each_surface(cells[owners[:, None], table[sides]])]


def find_enclosed(points: np.ndarray, cells: np.ndarray, probes: np.ndarray) -> tuple[int, int] | None:
    """Return a cell of a part that lies wholly within another, and the cell around its centre, if there are such.

    probes: from `cells_behind_surfaces`. Where no outer faces cross, one cell tells for all behind the same surface.
    """
    if len(probes) < 2:
        return None
    centres = points[cells[probes]].mean(axis=1)
    lower, upper = (reduce(bound, (points[corner] for corner in cells.T)) for bound in (np.minimum, np.maximum))
    for hosts, found in points_in_boxes(centres, lower, upper):
        reference = reference_coordinates(points[cells[hosts]], centres[found])
        inside = np.flatnonzero((hosts != probes[found]) & (np.abs(reference - 0.5) <= 0.5 + _EDGE_SLACK).all(axis=1))
        if inside.size:
            return int(probes[found[inside[0]]]), int(hosts[inside[0]])
    return None


def _one_of_each_surface(faces: np.ndarray) -> np.ndarray:
    """Return one face of each connected component of the (faces, corners) vertex numbers."""
    root = np.arange(faces.max(initial=0) + 1)
    while (root[faces] != root[faces[:, :1]]).any():
        np.minimum.at(root, root[faces], root[faces].min(axis=1, keepdims=True))
        while (root[root] != root).any():
            root = root[root]
    return np.unique(root[faces[:, 0]], return_index=True)[1]


def coincident_points(points: np.ndarray, radii: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Map each point to the first point of another part that coincides with it to within the radius, or to itself."""
    target = np.arange(len(points))
    for ours, theirs in points_in_boxes(points, points - radii[:, None], points + radii[:, None]):
        close = (parts[ours] != parts[theirs]) & (np.abs(points[ours] - points[theirs]).max(axis=1) <= radii[theirs])
        np.minimum.at(target, ours[close], theirs[close])
    return target[target]
