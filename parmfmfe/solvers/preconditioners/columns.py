"""Grouping cells into the blocks of a smoother: columns across the layers, merged where cells are very skew."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.couplings.traces import TraceCoupling
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.geometry import corner_points, face_corners
from parmfmfe.element.matrices import determinants
from parmfmfe.kernels.union_find import connected_components

# Outside a grid, a cell lies in a layer if it is this much thinner along one axis than along another.
FLAT = 3.0
# A cell pinches out when an edge is under this share of another along the same axis.
PINCHED = 0.005
# Columns are merged at cells whose alignment is below the first of these for which the factors stay small,
SKEW_LIMITS = (0.15, 0.12, 0.1, 0.08, 0.06, 0.04, 0.02, 0.01, 0.003, 0.001)
# that is, within about this many times the size that lone columns give them.
MOST_FILL = 4


def edge_squares(corners: np.ndarray) -> np.ndarray:
    """Return the squared lengths of the edges of cells along each axis: (cells, d, 2^(d-1))."""
    sides = face_corners(corners.shape[2])
    return ((corners[:, sides[1::2]] - corners[:, sides[::2]]) ** 2).sum(axis=-1)


def _overlap_slack(traces: TraceCoupling, along_axes: np.ndarray, owned: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of owned cells that overlap, and the better one's conductance over that between their traces.

    Where that is small, blocks that cut the overlap could not move the two cells together.
    """
    overlaps = traces.overlaps
    between = traces.subface_conductances.sum(axis=(1, 2))
    rows = np.flatnonzero((overlaps.cells < owned).all(axis=1) & (between > 0))
    best = along_axes[overlaps.cells[rows], overlaps.faces[rows] // 2].max(axis=1)
    return overlaps.cells[rows], best / between[rows]


class CellGroups:
    """alignment: (owned,), as in `Conductances`, but the least of each cell's corners. Making it is collective.

    is_across: (owned, d), the axes that cross a cell's layer, or along which it pinches out.
    """

    def __init__(self, problem: Problem, along_axes: np.ndarray) -> None:
        mesh, d = problem.mesh, problem.mesh.dimension
        self.alignment, is_across = np.empty(mesh.owned), np.empty((mesh.owned, d), bool)
        with mesh.comm.together():
            for chunk in chunks(mesh.owned, 2**d):
                resistance = problem.rock.resistance(chunk, corner_points(d))
                alignment = determinants(resistance / np.einsum("cpii->cpi", resistance)[..., None])
                self.alignment[chunk] = alignment.min(axis=1)
                squares = edge_squares(mesh.cells.corners[chunk])
                least, most = squares.min(axis=2), squares.max(axis=2)
                is_across[chunk] = least < PINCHED**2 * most
                if mesh.catalogue.grid_shape and d == 3:
                    is_across[chunk, -1] = True
                else:
                    is_thinnest = most == most.min(axis=1, keepdims=True)
                    is_across[chunk] |= is_thinnest & (FLAT**2 * most < most.max(axis=1, keepdims=True))
        self.is_across = is_across
        others = problem.topology.cells_across(slice(mesh.owned))
        cells, faces = np.nonzero(problem.topology.is_shared(slice(mesh.owned)) & (others < mesh.owned))
        self._pairs = np.stack([cells, others[cells, faces]], axis=1)
        # Only where both cells agree, so that columns do not branch.
        their_axes = problem.topology.neighbours[cells, faces] % (2 * d) // 2
        self._in_column = is_across[cells, faces // 2] & is_across[self._pairs[:, 1], their_axes]

        self._slack = self.alignment[self._pairs[:, 0]]
        if problem.traces is not None:
            pairs, slack = _overlap_slack(problem.traces, along_axes, mesh.owned)
            self._pairs, self._slack = np.concatenate([self._pairs, pairs]), np.concatenate([self._slack, slack])
            self._in_column = np.concatenate([self._in_column, np.zeros(len(pairs), bool)])

    def labels(self) -> np.ndarray:
        """Label the owned cells by column. Skew cells and stiff overlaps join columns, as far as MOST_FILL allows."""
        count = len(self.alignment)
        columns = connected_components(count, self._pairs[self._in_column])[0]
        heights = np.bincount(columns)[columns]
        for limit in SKEW_LIMITS:
            is_joined = self._in_column | (self._slack < limit)
            labels, groups = connected_components(count, self._pairs[is_joined])
            tallest = np.ones(groups, np.int64)
            np.maximum.at(tallest, labels, heights)
            if (np.bincount(labels) ** 2 / tallest).sum() <= MOST_FILL * count:  # A band is as wide as a layer.
                return labels
        return columns
