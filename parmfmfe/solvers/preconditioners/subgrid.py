"""The two-point flux matrix of the subgrid, a sparse approximation to S from which the preconditioner is built.

Cutting each cell at its Lobatto nodes gives a subcell for each pressure. Only the diagonal of the mass
matrix is kept, so a row has 2d + 1 entries.
"""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.element.element import Element, make_element
from parmfmfe.element.polynomials import kronecker
from parmfmfe.element.quadrature import gauss, lattice, lobatto
from parmfmfe.mesh.topology import Topology, opposite_subfaces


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


class SubgridBuilder:
    """A `ResistanceCollector` that keeps the resistance of each subcell's faces."""

    def __init__(self, element: Element, cell_count: int) -> None:
        k, d = element.order, element.dimension
        self.element = element
        self._to_subfaces = [
            kronecker([np.diag(1 / _distances(k)) if b == a else _overlaps(k) for b in range(d)]).T for a in range(d)
        ]
        # For each axis, the subface on the near and on the far side of every subcell: (2d, k^d).
        steps = lattice(np.arange(k), d)
        strides = [np.cumprod([1] + [k + (b == a) for b in range(d - 1)]) for a in range(d)]
        self._sides = np.array([steps @ strides[a] + far * strides[a][a] for a in range(d) for far in (0, 1)])
        # The subcells along each face of the cell: (2d, k^(d-1)).
        self._rims = np.array([np.flatnonzero(steps[:, f // 2] == f % 2 * (k - 1)) for f in range(2 * d)])
        self.resistance = np.empty((cell_count, d, (k + 1) * k ** (d - 1)))
        self._face_resistance = np.zeros((cell_count, d, 2))

    def add_cells(self, cells: np.ndarray, resistance: np.ndarray) -> None:
        """Take the diagonal of DF^T K^-1 DF / |J| at the nodes, (cells, nodes, d, d)."""
        for axis, matrix in enumerate(self._to_subfaces):
            self.resistance[cells, axis] = 1 / ((1 / resistance[..., axis, axis]) @ matrix)

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None:
        """Add the resistance, (cells, face nodes), of a boundary condition."""
        if resistance.any():
            overlaps = kronecker([_overlaps(self.element.order)] * (self.element.dimension - 1))
            with np.errstate(divide="ignore"):
                added = 1 / ((1 / resistance) @ overlaps.T)
            self.resistance[cells[:, None], face // 2, self._sides[face, self._rims[face]]] += added
            with np.errstate(divide="ignore"):
                self._face_resistance[cells, face // 2, face % 2] = 1 / (1 / added).sum(axis=1)

    def cell_rows(self, topology: Topology, owned: int, conductances: np.ndarray) -> SparseRows:
        """Return the two-point matrix of the whole cells, which have `conductances` along their axes."""
        whole = SubgridBuilder(make_element(1, self.element.dimension), 0)
        whole.resistance = self._face_resistance + 0.5 / conductances[:, :, None]
        return whole.rows(topology, owned)

    def rows(self, topology: Topology, owned: int) -> SparseRows:
        """Return the matrix. The diagonal comes first in each row."""
        k, count = self.element.order, self.element.pressure_count
        faces = len(self._sides)
        rim_sides = np.take_along_axis(self._sides, self._rims, 1)
        moves = np.array([0] + [(2 * (face % 2) - 1) * k ** (face // 2) for face in range(faces)], np.int32)
        starts = np.zeros(owned * count + 1, np.int64)
        all_columns = np.empty(owned * count * (faces + 1), np.int32)
        all_values = np.empty(len(all_columns))
        for chunk in chunks(owned, count):
            first, last = chunk.start * count, chunk.stop * count
            columns = (np.arange(first, last, dtype=np.int32)[:, None] + moves).reshape(-1, count, faces + 1)
            values = np.empty(columns.shape)
            values[..., 0] = 0
            for face, rim in enumerate(self._rims):
                resistance = self.resistance[chunk, face // 2][:, self._sides[face]]
                is_shared = topology.is_shared(chunk)[:, face, None]
                cell, side = np.divmod(topology.neighbours[chunk, face, None], faces)
                subface = opposite_subfaces(topology, chunk, face, k)
                resistance[:, rim] += np.where(is_shared, self.resistance[cell, side // 2, rim_sides[side, subface]], 0)
                columns[:, rim, 1 + face] = np.where(is_shared, cell * count + self._rims[side, subface], -1)
                values[..., 1 + face] = -1 / resistance
                values[..., 0] += 1 / resistance
            present = columns >= 0
            starts[first + 1 : last + 1] = starts[first] + np.cumsum(present.ravel())[faces :: faces + 1]
            all_columns[starts[first] : starts[last]] = columns[present]
            all_values[starts[first] : starts[last]] = values[present]
        return SparseRows(starts, all_columns[: starts[-1]], all_values[: starts[-1]])
