"""The velocity in hexahedra that pinch out along some of their edges.

Through a face that tapers to a point, the flow per reference area falls to zero with the thickness. The Raviart-Thomas
interpolant drops the Legendre mode that lets it do so, and the Piola map would then divide what is left by next to
nothing. So on such a face, and inside its cell, that mode is kept. It carries no net flow.
"""

from functools import cache

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.matrices import squared_lengths
from parmfmfe.element.polynomials import kronecker

# A face tapers if one of its edges is under this share of the edge opposite.
TAPER = 0.25


@cache
def _mode_along(element: Element, along: int, across: int) -> np.ndarray:
    """Return the matrix from nodal values to their part of degree k `along` one axis and below k `across` another."""
    lower, keep = element.truncation, np.eye(element.order + 1)
    return kronecker([keep - lower if axis == along else lower if axis == across else keep for axis in range(3)])


def tapered_modes(element: Element, corners: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the cells that have a tapered face, and what to add at their nodes, (rows, d, nodes).

    corners: (cells, 8, 3). velocity: (cells, 3, nodes), the DOFs.
    """
    lattice = corners.reshape(-1, 2, 2, 2, 3).transpose(0, 3, 2, 1, 4)
    tapers = {}
    for across in range(3):
        squares = squared_lengths(np.diff(lattice, axis=1 + across))
        for along in {0, 1, 2} - {across}:
            one, other = (squares.take(end, axis=1 + along).reshape(-1, 2) for end in (0, 1))
            tapers[along, across] = np.minimum(one, other) < TAPER**2 * np.maximum(one, other)
    rows = np.flatnonzero(np.logical_or.reduce([*tapers.values()]).any(axis=1))
    modes = np.zeros((len(rows), *velocity.shape[1:]))
    for (along, across), faces in tapers.items() if len(rows) else ():
        normal, near_and_far = 3 - along - across, faces[rows]
        face = element.dof_face[normal]
        is_kept = np.where(face < 0, near_and_far.any(axis=1, keepdims=True), near_and_far[:, face % 2])
        modes[:, normal] += is_kept * (velocity[rows, normal] @ _mode_along(element, along, across).T)
    return rows, modes
