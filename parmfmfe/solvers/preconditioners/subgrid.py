"""The two-point flux matrix of the subgrid, a sparse approximation to S from which the preconditioner is built.

Cutting each cell at its Lobatto nodes gives a subcell for each pressure. Only the diagonal of the mass
matrix is kept, so a row has 2d + 1 entries.
"""

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import kronecker
from parmfmfe.element.quadrature import gauss, lattice, lobatto


def _overlaps(order: int) -> np.ndarray:
    """Return (k, k+1): how much of each Gauss point's share of [0, 1] is in each Lobatto node's share."""
    points = np.cumsum(np.r_[0, gauss(order, 1).weights])[:, None]
    nodes = np.cumsum(np.r_[0, lobatto(order + 1, 1).weights])
    return np.maximum(np.minimum(points[1:], nodes[1:]) - np.maximum(points[:-1], nodes[:-1]), 0)


def _distances(order: int) -> np.ndarray:
    """Return (k+1,): from the near face to the first Gauss point, between the points, and on to the far face.

    On rectangles these put the spectrum of S within a factor 1.5 of the matrix's at order 2, and 2 at order 5.
    No other distances do better by 1%.
    """
    return np.diff(np.r_[0, gauss(order, 1).line, 1])


def subcell_tables(order: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the subface on each side of every subcell, (2d, k^d), and the subcells along each face, (2d, k^(d-1))."""
    steps, axes = lattice(np.arange(order), dimension), range(dimension)
    strides = [np.cumprod([1] + [order + (b == a) for b in range(dimension - 1)]) for a in axes]
    sides = np.array([steps @ strides[a] + far * strides[a][a] for a in axes for far in (0, 1)])
    return sides, np.array([np.flatnonzero(steps[:, a] == far * (order - 1)) for a in axes for far in (0, 1)])


class SubgridBuilder:
    """A `ResistanceCollector` that keeps the `resistance` of the subfaces across each axis: (cells, d, subfaces)."""

    def __init__(self, element: Element, cell_count: int) -> None:
        k, d = element.order, element.dimension
        self.element = element
        self._to_subfaces = [
            kronecker([np.diag(1 / _distances(k)) if b == a else _overlaps(k) for b in range(d)]).T for a in range(d)
        ]
        self._of_unit = 1 / np.sum(self._to_subfaces, axis=1)
        self._sides, self._rims = subcell_tables(k, d)
        self.resistance = np.empty((cell_count, d, (k + 1) * k ** (d - 1)))

    def add_cells(self, cells: np.ndarray, resistance: np.ndarray) -> None:
        """Take the diagonal of DF^T K^-1 DF / |J| at the nodes, (cells, nodes, d, d)."""
        if resistance.strides[1] == 0:  # It is constant in each cell.
            self.resistance[cells] = np.einsum("caa->ca", resistance[:, 0])[..., None] * self._of_unit
            return
        for axis, matrix in enumerate(self._to_subfaces):
            self.resistance[cells, axis] = 1 / ((1 / resistance[..., axis, axis]) @ matrix)

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None:
        """Add the resistance, (cells, face nodes), of a boundary condition."""
        if resistance.any():
            overlaps = kronecker([_overlaps(self.element.order)] * (self.element.dimension - 1))
            # Some faces have none, and an infinite conductance times a zero overlap would be NaN.
            with np.errstate(divide="ignore"):
                added = 1 / ((1 / np.where(resistance == 0, 1e-300, resistance)) @ overlaps.T)
            self.resistance[cells[:, None], face // 2, self._sides[face, self._rims[face]]] += added
