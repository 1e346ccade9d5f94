"""A limiter that keeps particles from following an overshoot of the flow through a face.

Where a face's flow is far more concentrated than its polynomial can be, as beside a barrier that pinches out, the
polynomial changes sign, and would carry particles against the pressure. Such a face shows by the size of its highest
Legendre modes. Its variation is scaled down until the flow has one sign, which keeps its total, and a flow along the
face within each of its cells keeps their divergence.
"""

from functools import cache

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import lagrange_basis
from parmfmfe.element.quadrature import lobatto

# The flow through a face is unresolved if its modes of degree k are over this share of those of degrees 1 to k-1.
UNRESOLVED = 0.25


@cache
def _extension(element: Element, face: int) -> np.ndarray:
    """Return the matrix from a face's flow, of zero total, to a velocity free of divergence: (face nodes, DOFs)."""
    axis, shape, nodes = face // 2, element.outward.shape, element.lobatto.points
    fading = nodes[:, axis] if face % 2 else 1 - nodes[:, axis]
    across = np.zeros((len(element.face_weights), *shape))
    across[:, axis] = lagrange_basis(element.lobatto.line, np.delete(nodes, axis, axis=1)).T * fading
    is_along = (element.dof_face < 0) & (np.arange(element.dimension) != axis)[:, None]
    along = element.raviart_thomas(np.eye(is_along.size)[is_along.ravel()].reshape(-1, *shape))
    across, along, divergence = (
        across.reshape(-1, is_along.size),
        along.reshape(-1, is_along.size),
        element.divergence_matrix().T,
    )
    return across - across @ divergence @ np.linalg.pinv(along @ divergence, 1e-10) @ along


def limited_velocity(element: Element, dofs: np.ndarray, is_forced: np.ndarray) -> np.ndarray:
    """Return the limited Raviart-Thomas interpolant at the nodes. Two cells agree on the face that they share.

    dofs: (cells, d, nodes). is_forced: (cells, 2d), the faces known to be unresolved.
    """
    velocity, weights = element.raviart_thomas(dofs), element.face_weights
    samples = lagrange_basis(element.lobatto.line, lobatto(2 * element.order + 1, element.dimension - 1).points).T
    for face, nodes in enumerate(element.face_nodes) if element.order > 1 else ():
        flow = velocity[:, face // 2, nodes]
        mean = flow @ weights
        variation, dropped = flow - mean[:, None], dofs[:, face // 2, nodes] - flow
        is_unresolved = dropped**2 @ weights > UNRESOLVED**2 * (variation**2 @ weights)
        cells = np.flatnonzero(is_unresolved | is_forced[:, face])
        deepest = (np.where(mean[cells, None] > 0, -1, 1) * variation[cells] @ samples).max(axis=1)
        is_reversed = deepest > np.abs(mean[cells])
        cells, deepest = cells[is_reversed], deepest[is_reversed]
        change = (np.abs(mean[cells]) / deepest - 1)[:, None] * variation[cells]
        velocity[cells] += (change @ _extension(element, face)).reshape(-1, *dofs.shape[1:])
    return velocity
