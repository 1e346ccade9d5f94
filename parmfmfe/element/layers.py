"""Tensors whose principal axes follow the layers of a grid, which are the surfaces of constant third coordinate."""

import numpy as np

from parmfmfe.element.geometry import jacobians
from parmfmfe.element.matrices import empty_stack, squared_lengths

_ROUND_OFF = 1e-12


def layer_tensors(corners: np.ndarray, principal: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return tensors in x, y and z at reference points: (cells, points, 3, 3), or 1 for `points` if none varies.

    corners: (cells, 8, 3). principal: (cells, 3), the values along i, along j and normal to the layer.
    reference: (points, 3) or (cells, points, 3).
    Where i and j are not at right angles, the axes are the nearest pair that is, so that neither is favoured.
    """
    jacobian = jacobians(corners, np.full((1, 3), 0.5) if _have_parallel_edges(corners) else reference)
    along_i, along_j = _unit(jacobian[..., 0]), _unit(jacobian[..., 1])
    between, across = _unit(along_i + along_j), _unit(along_i - along_j)
    axes = (_unit(between + across), _unit(between - across), np.cross(between, across))
    # The isotropic part is not turned, so that it gains no round-off.
    least = principal.min(axis=1, keepdims=True)
    scaled = [axis * excess[:, None, None] for axis, excess in zip(axes, (principal - least).T, strict=True)]
    tensors = empty_stack(jacobian.shape[:2], 3, 3)
    for i, j in zip(*np.tril_indices(3), strict=True):
        entry = sum(left[..., i] * right[..., j] for left, right in zip(scaled, axes, strict=True))
        tensors[..., i, j] = tensors[..., j, i] = entry + least * (i == j)
    return tensors


def mean_across(corners: np.ndarray, tensors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the geometric mean, (cells,), of tensors, (cells, 3, 3), along the two layer axes other than `axes`."""
    centre, product = np.full((1, 3), 0.5), np.ones(len(corners))
    for step in (1, 2):
        product *= (layer_tensors(corners, np.eye(3)[(axes + step) % 3], centre)[:, 0] * tensors).sum(axis=(1, 2))
    return np.sqrt(product)


def _have_parallel_edges(corners: np.ndarray) -> bool:
    """Tell whether, in every cell, the four edges along i are one vector, and so are the four along j."""
    for near in ([0, 2, 4, 6], [0, 1, 4, 5]):
        step = 1 if near[1] == 2 else 2
        edges = corners[:, [corner + step for corner in near]] - corners[:, near]
        if np.any(squared_lengths(edges - edges[:, :1]) > _ROUND_OFF**2 * squared_lengths(edges[:, :1])):
            return False
    return True


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(squared_lengths(vectors))[..., None]
