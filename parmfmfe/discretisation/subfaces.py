"""A velocity as flows between subcells.

Each Gauss point owns a subcell, and its pressure equation is exactly that subcell's balance, with the flows of
`Subfaces.flows`. Limiting those flows therefore has the effect that it has in a finite volume method.
"""

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import kronecker, lagrange_line
from parmfmfe.element.quadrature import gauss, lattice


class Subfaces:
    """The faces of a cell's subcells: for each axis, m = (k+1) k^(d-1) of them.

    to_flows: (d, nodes, m), from the DOFs of each axis. to_dofs: (d, m, nodes), a right inverse.
    behind, ahead: (d, m), the subcells on either side. On the cell's own faces both are the one inside.
    on_face: (2d, k^(d-1)), the subfaces that make up each face of the cell. areas: (d, m), shares of a face.
    """

    def __init__(self, element: Element) -> None:
        k, d, line = element.order, element.dimension, gauss(element.order, 1)
        summed = np.eye(k + 1)[0] + np.cumsum(np.vstack([np.zeros(k + 1), element.derivative]), axis=0)
        summed[-1] = np.eye(k + 1)[-1]
        parted = np.linalg.inv(summed)
        parted[[0, -1]] = summed[[0, -1]]
        spread = lagrange_line(line.line, element.lobatto.line) / line.weights
        axes = range(d)
        self.to_flows = np.array([kronecker([summed if b == a else element.mass for b in axes]).T for a in axes])
        self.to_dofs = np.array([kronecker([parted if b == a else spread for b in axes]).T for a in axes])
        self.areas = self.to_flows.sum(axis=1)
        nodes = lattice(np.arange(k + 1), d)
        steps = np.array([nodes[(np.delete(nodes, a, axis=1) < k).all(axis=1)] for a in axes])
        strides = k ** np.arange(d)
        self.behind = np.maximum(steps - np.eye(d, dtype=int)[:, None], 0) @ strides
        self.ahead = np.minimum(steps, k - 1) @ strides
        self.on_face = np.array([np.flatnonzero(steps[f // 2, :, f // 2] == f % 2 * k) for f in range(2 * d)])

    def flows(self, velocity: np.ndarray) -> np.ndarray:
        """Return the flows along each axis, (cells, d, m), of a velocity (cells, d, nodes)."""
        return _by_axis(velocity, self.to_flows)

    def velocity(self, flows: np.ndarray) -> np.ndarray:
        """Return a velocity that has some flows."""
        return _by_axis(flows, self.to_dofs)

    def flows_transposed(self, weights: np.ndarray) -> np.ndarray:
        return _by_axis(weights, self.to_flows.swapaxes(1, 2))

    def velocity_transposed(self, weights: np.ndarray) -> np.ndarray:
        return _by_axis(weights, self.to_dofs.swapaxes(1, 2))


def _by_axis(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    result = np.empty((*values.shape[:2], matrices.shape[2]))
    for axis, matrix in enumerate(matrices):
        np.matmul(values[:, axis], np.ascontiguousarray(matrix), out=result[:, axis])
    return result
