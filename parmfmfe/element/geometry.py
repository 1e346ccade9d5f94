"""The multilinear map from the reference cell [0, 1]^d to a quadrilateral or hexahedron.

`corners` is always (cells, 2^d, d), x fastest. Face 2a + s is the side s (0 near, 1 far) of axis a.
`reference` is (points, d), the same in every cell, or (cells, points, d).
"""

from functools import cache, lru_cache

import numpy as np

from parmfmfe.element.matrices import adjugates, determinants, empty_stack, squared_lengths, transform
from parmfmfe.element.quadrature import gauss, lattice


@cache
def corner_points(dimension: int) -> np.ndarray:
    """Return the corners of the reference cell, (2^d, d)."""
    return lattice(np.array([0.0, 1.0]), dimension)


@cache
def face_corners(dimension: int) -> np.ndarray:
    """Return the corners of each face, (2d, 2^(d-1)), with the lower of the face's axes running fastest."""
    points = corner_points(dimension)
    return np.array([np.flatnonzero(points[:, face // 2] == face % 2) for face in range(2 * dimension)])


def points_on_face(face: int, points: np.ndarray) -> np.ndarray:
    """Place (points, d - 1) of the reference face on one face of the reference cell."""
    return np.insert(points, face // 2, face % 2, axis=1)


def _corner_weights(reference: np.ndarray, along: int | None = None) -> np.ndarray:
    """Return the weight of each corner in the map, or in its derivative `along` an axis: (..., 2^d)."""
    if reference.ndim == 2 and len(reference) <= 1000:  # The points of a rule come again with each chunk of cells.
        return _shared_weights(np.asarray(reference, float).tobytes(), reference.shape[1], along)
    return _multilinear_weights(reference, along)


@lru_cache(maxsize=64)
def _shared_weights(reference: bytes, dimension: int, along: int | None) -> np.ndarray:
    return _multilinear_weights(np.frombuffer(reference).reshape(-1, dimension), along)


def _multilinear_weights(reference: np.ndarray, along: int | None) -> np.ndarray:
    far = corner_points(reference.shape[-1])
    factors = (1 - far) + (2 * far - 1) * reference[..., None, :]
    if along is not None:
        factors[..., along] = 2 * far[:, along] - 1
    return factors.prod(axis=-1)


def _combine(offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, (cells, points, d), with weighted sums of the corners' offsets, (d, cells, 2^d)."""
    for axis, coordinates in enumerate(offsets):
        if weights.ndim == 2:
            np.matmul(coordinates, weights.T, out=out[..., axis])
        else:
            out[..., axis] = np.einsum("cv,cpv->cp", coordinates, weights)


def _offsets(corners: np.ndarray) -> np.ndarray:
    # Differences first: map coordinates near 6e6 would otherwise cost a small cell most of its digits.
    offsets = corners.transpose(2, 1, 0).astype(float, order="C")
    offsets -= offsets[:, :1].copy()
    return offsets.swapaxes(1, 2)


def positions(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the images of the reference points, (cells, points, d)."""
    result = empty_stack((len(corners), reference.shape[-2]), corners.shape[-1])
    _combine(_offsets(corners), _corner_weights(reference), result)
    result += corners[:, :1]
    return result


def jacobians(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return DF, (cells, points, d, d). Column a is the derivative along reference axis a."""
    dimension = corners.shape[-1]
    result = empty_stack((len(corners), reference.shape[-2]), dimension, dimension)
    offsets = _offsets(corners)
    for axis in range(dimension):
        _combine(offsets, _corner_weights(reference, axis), result[..., axis])
    return result


def area_elements(jacobian: np.ndarray, face: int) -> np.ndarray:
    """Return the surface Jacobian of a face, its area per reference area, from DF at points on it."""
    return np.sqrt(squared_lengths(adjugates(jacobian)[..., face // 2, :]))


def determinants_at_centres(corners: np.ndarray) -> np.ndarray:
    """Return the Jacobian determinant J at the centre of each cell. Its sign is the cell's orientation."""
    return determinants(jacobians(corners, np.full((1, corners.shape[-1]), 0.5)))[:, 0]


def cell_volumes(corners: np.ndarray) -> np.ndarray:
    rule = gauss(2, corners.shape[-1])
    return np.abs(determinants(jacobians(corners, rule.points)) @ rule.weights)


def distortions(corners: np.ndarray) -> np.ndarray:
    """Return how far each cell is from a parallelogram: the largest change of an edge, over its mean length."""
    edges = jacobians(corners, corner_points(corners.shape[-1])).swapaxes(-1, -2)
    mean = edges.mean(axis=1, keepdims=True)
    return np.sqrt((squared_lengths(edges - mean) / squared_lengths(mean)).max(axis=(1, 2)))


def reference_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Invert the map of each cell at one point, (cells, d), by Newton's method.

    The result is NaN where there is no preimage near the reference cell.
    """
    local, target = corners - corners[:, :1], points - corners[:, 0]
    reference = np.full(points.shape, 0.5)
    active = np.arange(len(points))
    with np.errstate(all="ignore"):
        for _ in range(30):
            cells, guess = local[active], reference[active, None]
            jacobian = jacobians(cells, guess)[:, 0]
            gap = target[active] - positions(cells, guess)[:, 0]
            step = transform(adjugates(jacobian), gap) / determinants(jacobian)[:, None]
            reference[active] = np.clip(guess[:, 0] + step, -0.5, 1.5)
            # The error after a step is about the square of the step.
            active = active[~(np.abs(step).max(axis=1) < 1e-8)]
            if not len(active):
                break
    reference[active] = np.nan
    return reference
