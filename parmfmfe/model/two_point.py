"""Two-point flux, the simulators' own scheme, as a diagonal velocity mass matrix at order 1.

Half of a cell conducts |A . K d| / |d|^2 towards a face, with A the face's area vector and d the vector from the
cell's centre to the face's. Two halves in series then give the usual harmonic transmissibility.
"""

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.element.matrices import empty_stack

# A face that turns its edge to the cell's centre still conducts this share of what it would face on.
_LEAST_COSINE = 1e-6


def area_vectors(faces: np.ndarray) -> np.ndarray:
    """Return a normal as long as the face's area, (..., d), from its corners, (..., 2^(d-1), d). Its sign is either."""
    if faces.shape[-1] == 2:
        return (faces[..., 1, ::-1] - faces[..., 0, ::-1]) * [1, -1]
    return np.cross(faces[..., 3, :] - faces[..., 0, :], faces[..., 2, :] - faces[..., 1, :]) / 2


def half_transmissibilities(corners: np.ndarray, tensors: np.ndarray, principal: np.ndarray) -> np.ndarray:
    """Return (cells, 2d), from each cell's centre to each of its faces, per unit of thickness in 2D.

    corners: (cells, 2^d, d). tensors: (cells, d, d).
    principal: (cells, d). Where it is not NaN it takes the tensor's place, as a value along each of the grid's axes.
    """
    faces = (corners - corners.mean(axis=1, keepdims=True))[:, face_corners(corners.shape[2])]
    areas, reach = area_vectors(faces), faces.mean(axis=2)
    driven = np.where(np.isnan(principal[:, :1, None]), reach @ tensors, principal.repeat(2, axis=1)[..., None] * reach)
    least = _LEAST_COSINE * np.linalg.norm(areas, axis=2) * np.linalg.norm(driven, axis=2)
    return np.maximum(np.abs((areas * driven).sum(axis=2)), least) / (reach**2).sum(axis=2)


def node_resistances(halves: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the diagonal matrices, (cells, nodes, d, d), that give each half cell its resistance, (cells, 2d).

    nodes: (nodes, d), corners of the reference cell. Those of one face weigh a half in all, hence the factor of 2.
    """
    dimension = nodes.shape[-1]
    matrices = empty_stack((len(halves), len(nodes)), dimension, dimension)
    matrices[...] = 0
    for axis in range(dimension):
        matrices[..., axis, axis] = 2 * halves[:, 2 * axis + (nodes[:, axis] > 0.5)]
    return matrices
