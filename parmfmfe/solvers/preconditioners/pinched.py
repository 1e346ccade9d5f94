"""The two-point matrix in another basis of the pressure, for cells that pinch out.

Along a collapsed edge a cell has almost no resistance, which ties together the pressures *on that edge*. The subgrid
ties those of the nearest subcells instead. The two agree, however thin the edge, once a subcell's unknown stands for
the pressure at one of k Lobatto points, which include the edges, rather than at a Gauss point.
"""

import numpy as np

from parmfmfe.discretisation.numbering import Numbering
from parmfmfe.element.polynomials import kronecker, lagrange_line
from parmfmfe.element.quadrature import gauss, lobatto
from parmfmfe.solvers.linear import Preconditioner
from parmfmfe.solvers.preconditioners import two_point
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey


class Rebased:
    """The `Preconditioner` T M T^T, where p = T q in each cell and M preconditions the system for q."""

    def __init__(self, basis: np.ndarray, numbering: Numbering, inner: Preconditioner) -> None:
        self.matrix, self.inverse = inner.matrix, inner.inverse
        self._basis, self._pressures, self._inner = basis, numbering.pressures, inner

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        right = residual.copy()
        self._pressures(right)[:] = self._pressures(residual) @ self._basis
        self._inner.apply(right, result)
        self._pressures(result)[:] = self._pressures(result) @ self._basis.T


def build(survey: Survey, given: Ingredients) -> Rebased | None:
    if not survey.pinched_axes.any():
        return None
    mesh, order = given.problem.mesh, given.problem.element.order
    factors = [lagrange_line(lobatto(order, 1).line, gauss(order, 1).line)] * mesh.dimension
    # Only on a grid do neighbours agree on their axes, so that the last, across the layers, can be left alone.
    if mesh.catalogue.grid_shape is not None and not survey.pinched_axes[:-1].any():
        factors[-1] = np.eye(order)
    return Rebased(kronecker(factors), given.problem.numbering, two_point.build(survey, given))
