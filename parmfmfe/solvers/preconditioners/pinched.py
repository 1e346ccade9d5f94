"""A change of the pressure's basis that keeps the subgrid a good likeness where cells pinch out.

Along a collapsed edge a cell has almost no resistance, which ties together the pressures *on that edge*. The subgrid
ties those of the nearest subcells instead. The two agree, however thin the edge, once a subcell's unknown stands for
the pressure at one of k Lobatto points, which include the edges, rather than at a Gauss point.
"""

from collections.abc import Callable

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import face_corners
from parmfmfe.element.polynomials import kronecker, lagrange_line
from parmfmfe.element.quadrature import gauss, lobatto
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.solvers.backends import Apply, LinearSolver, Monitor

# A cell pinches out when an edge is under this share of another along the same axis. Above it, the change costs more
# iterations than it saves.
PINCHED = 0.005


def edge_basis(mesh: Mesh, order: int) -> np.ndarray | None:
    """Return the (k^d, k^d) map from the new unknowns to pressures, or None if none is needed. Collective."""
    if order == 1:
        return None
    # Only on a grid do neighbours agree on their axes, so that the last, across the layers, can be left alone.
    layered = mesh.catalogue.grid_shape is not None
    dimension, sides = mesh.dimension, face_corners(mesh.dimension)
    pinched = np.zeros(dimension, bool)
    for chunk in chunks(mesh.owned, 2**dimension):
        corners = mesh.cells.corners[chunk]
        squares = ((corners[:, sides[1::2]] - corners[:, sides[::2]]) ** 2).sum(axis=-1)
        pinched |= (squares.min(axis=2) < PINCHED**2 * squares.max(axis=2)).any(axis=0)
    if not mesh.comm.any(pinched.any()):
        return None
    factors = [lagrange_line(lobatto(order, 1).line, gauss(order, 1).line)] * dimension
    if layered and not mesh.comm.any(pinched[:-1].any()):
        factors[-1] = np.eye(order)
    return kronecker(factors)


class RebasedSolver:
    """Solves S p = b as (T^T S T) q = T^T b, with p = T q in each cell. `make` sets up CG for an operator."""

    def __init__(self, basis: np.ndarray, apply: Apply, make: Callable[[Apply], LinearSolver]) -> None:
        def rebased(values: np.ndarray, result: np.ndarray) -> None:
            apply(_per_cell(basis, values), result)
            result[:] = _per_cell(basis.T, result)

        self._basis, self._inner = basis, make(rebased)
        self.preconditioner, self.options = self._inner.preconditioner, self._inner.options

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        values, count = self._inner.solve(_per_cell(self._basis.T, right), reduction, limit, monitor)
        return _per_cell(self._basis, values), count

    def close(self) -> None:
        self._inner.close()


def _per_cell(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, len(matrix)) @ matrix.T).ravel()
