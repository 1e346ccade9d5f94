"""A water table, as a relative conductance of each sideways velocity DOF: u = relative * saturated velocity.

The saturated velocity is what the node blocks give, so they are never assembled again. The relative conductance is
interpolated from the saturations at the Gauss points, and has one value on both sides of a face, which conserves mass.
It is kept within a factor of the saturation just upstream, so a dry cell gives no water, and can always be wetted.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.discretisation.grid import Grid
from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import kronecker
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.topology import FaceKind, opposite_subfaces
from parmfmfe.model.boundaries import Boundaries
from parmfmfe.model.columns import top_faces
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock
from parmfmfe.model.saturation import DRY_SHARE, ROUNDING, bottom_and_thickness, conducting_share, marked_cells

# A DOF's relative conductance is within this factor of the saturation upstream.
LIMITER = 2.0
# The rows of `WaterTable._stencil`: the samples at the DOF's node in this cell and in the one across its face, and
# those of the subcells behind it and ahead of it along its axis.
HERE, ACROSS, BEHIND, AHEAD = range(4)


@dataclass(frozen=True, eq=False)
class Wetting:
    """The relative conductances at some heads, and their derivative.

    values: (DOFs,), at `WaterTable.dofs`. slopes: (owned, pressures), of the conducting share by the head.
    by_samples: a sparse matrix, the derivative of `values` by the samples of the local cells, flattened.
    """

    values: np.ndarray
    slopes: np.ndarray
    by_samples: Any


def _sampling(element: Element) -> np.ndarray:
    """Return the matrix, (pressures, samples), from a cell's Gauss points to its samples.

    These are the interpolant at each node, and then for each axis a mean on each line of nodes within each subcell.
    """
    k, d = element.order, element.dimension
    beside = np.eye(k + 1, k) + np.eye(k + 1, k, -1)
    beside /= beside.sum(axis=1, keepdims=True)
    lines = [kronecker([np.eye(k) if b == a else beside for b in range(d)]) for a in range(d)]
    return np.vstack([element.pressure_basis(element.lobatto.points), *lines]).T


def _subcell_samples(element: Element, shift: int) -> np.ndarray:
    """Return the sample of the subcell behind (-1) or ahead of (0) each DOF, (d, nodes), or the nearest in the cell."""
    k, d = element.order, element.dimension
    found = []
    for axis in range(d):
        steps = lattice(np.arange(k + 1), d)
        steps[:, axis] = np.clip(steps[:, axis] + shift, 0, k - 1)
        strides = np.cumprod([1] + [k + (b != axis) for b in range(d - 1)])
        found.append(element.node_count + axis * k * (k + 1) ** (d - 1) + steps @ strides)
    return np.array(found)


class WaterTable:
    """The water table of a problem. Making it, `wetting` and `change` are collective.

    is_unconfined, is_lowest: (owned,), the cells that have it, and those with no cell below.
    bottom, thickness: (owned, pressures), of the cell at each Gauss point. Like heads, the bottom is less the level.
    dofs: the velocity DOFs that it scales, as positions in a flattened velocity.
    sampling: (pressures, samples), as `_sampling` gives it.
    """

    def __init__(self, case: Case, grid: Grid, rock: Rock, boundaries: Boundaries, levels: Levels) -> None:
        mesh, element, topology = grid.mesh, grid.element, grid.topology
        self.mesh, self.element, self.boundaries, self.levels = mesh, element, boundaries, levels
        self.weighting = case.solver.weighting
        self._marked, tops, owned = marked_cells(rock), top_faces(mesh.cells.corners), np.arange(mesh.owned)
        self.is_unconfined = self._marked[: mesh.owned]
        self.is_lowest = np.isin(topology.kinds[owned, tops[owned] ^ 1], (FaceKind.OUTER, FaceKind.WALL))
        bottom, self.thickness = bottom_and_thickness(mesh.cells.corners[: mesh.owned], element.gauss.points)
        self.bottom = bottom - levels.of_cells(owned)[:, None]
        self.sampling = _sampling(element)
        self._outside: tuple[float, np.ndarray] | None = None
        self._plan(grid, tops // 2)

    def _plan(self, grid: Grid, upright: np.ndarray) -> None:
        """Find the DOFs to scale, and the samples that each reads. Those of boundary conditions follow the cells'."""
        mesh, element, topology = self.mesh, self.element, grid.topology
        d, count, owned = mesh.dimension, self.sampling.shape[1], slice(mesh.owned)
        subcells = _subcell_samples(element, -1), _subcell_samples(element, 0)
        nodes = np.broadcast_to(np.arange(element.node_count), element.outward.shape)
        stencil = np.stack([nodes, nodes, *subcells])[:, None] + count * np.arange(mesh.owned)[:, None, None]
        is_sideways = (np.arange(d) != upright[:, None]) & self._marked[:, None]
        is_scaled = is_sideways[owned, :, None].repeat(element.node_count, axis=2)
        for face, on_face in enumerate(element.face_nodes):
            cells = np.flatnonzero(topology.is_shared(owned)[:, face])[:, None]
            other, side = np.divmod(topology.neighbours[cells, face], 2 * d)
            facing = element.face_nodes[side, opposite_subfaces(topology, owned, face, element.order + 1)[cells[:, 0]]]
            at = (cells, face // 2, on_face)
            stencil[ACROSS][at] = count * other + facing
            stencil[BEHIND + face % 2][at] = count * other + subcells[0][side // 2, facing]
            is_scaled[at] |= is_sideways[other, side // 2]
            # A closed face has no flow, and a prescribed flux is not to be changed.
            is_scaled[np.isin(topology.kinds[owned, face], (FaceKind.OUTER, FaceKind.WALL)), face // 2] &= (
                element.dof_face[face // 2] != face
            )
        first = count * len(mesh.cells)
        with mesh.comm.together():
            for each in self.boundaries.potentials(0.0):
                cells = each.cells[each.cells < mesh.owned, None]
                at = (cells, each.face // 2, element.face_nodes[each.face])
                numbers = first + np.arange(len(cells) * len(at[2])).reshape(-1, len(at[2]))
                stencil[ACROSS][at] = stencil[BEHIND + each.face % 2][at] = numbers
                is_scaled[at], first = is_sideways[cells, each.face // 2], first + numbers.size
        self.dofs = np.flatnonzero(is_scaled)
        self._stencil = stencil.reshape(4, -1)[:, self.dofs]
        self._is_far = element.outward.ravel()[self.dofs % element.outward.size] > 0

    def _outside_shares(self, time: float) -> np.ndarray:
        """Return the conducting share at the heads that the boundary conditions prescribe, node by node."""
        if self._outside is None or (self._outside[0] != time and self.boundaries.depends_on_time):
            element, found = self.element, [np.empty(0)]
            projection = element.face_projection(self.boundaries.rule)
            for each in self.boundaries.potentials(time):
                is_owned = each.cells < self.mesh.owned
                nodes = element.lobatto.points[element.face_nodes[each.face]]
                bottom, thickness = bottom_and_thickness(self.mesh.cells.corners[each.cells[is_owned]], nodes)
                found.append(conducting_share((each.values[is_owned] @ projection.T - bottom) / thickness)[0].ravel())
            self._outside = time, np.concatenate(found)
        return self._outside[1]

    def level(self, pressure: np.ndarray) -> np.ndarray:
        """Return the head at each Gauss point, from 0 at the cell's bottom to 1 at its top."""
        return (pressure - self.bottom) / self.thickness

    def saturation(self, pressure: np.ndarray) -> np.ndarray:
        """Return the share of the thickness that holds water, (owned, pressures). It is 1 in confined cells."""
        return np.where(self.is_unconfined[:, None], np.clip(self.level(pressure), 0, 1), 1.0)

    def _samples(self, values: np.ndarray) -> np.ndarray:
        return (self.mesh.halo.extend(values) @ self.sampling).ravel()

    def wetting(
        self,
        pressure: np.ndarray,
        saturated: np.ndarray,
        time: float,
        along_axes: np.ndarray,
        rounding: float = ROUNDING,
    ) -> Wetting:
        """Return the relative conductances. saturated: the velocity whose signs say which way is upstream.

        along_axes: (local cells, d), the cells' conductances, by which a harmonic mean weighs the two sides.
        """
        from scipy import sparse

        shares, slopes = conducting_share(self.level(pressure), rounding)
        shares[~self.is_unconfined], slopes[~self.is_unconfined] = 1.0, 0.0
        inside = self._samples(shares)
        samples = np.concatenate([inside, self._outside_shares(time)])
        is_forward = saturated.reshape(-1)[self.dofs] > 0
        columns = np.stack([*self._stencil[:BEHIND], np.where(is_forward, *self._stencil[BEHIND:])], axis=1)
        here, across, upstream = samples[columns].T
        weights = np.zeros(columns.shape)
        if self.weighting == "harmonic":
            weights[:, :2] = self._harmonic_weights(here, across, along_axes)
        elif self.weighting == "upstream":
            is_outward = is_forward == self._is_far
            weights[:, HERE], weights[:, ACROSS] = is_outward, ~is_outward
        else:
            weights[:, :2] = 0.5
        # Each mean is homogeneous of degree 1, so its derivatives are also its weights.
        values = weights[:, HERE] * here + weights[:, ACROSS] * across
        least, most = 1 / LIMITER, LIMITER
        if self.element.order == 1:
            least, most = (0.0, 1 / DRY_SHARE) if self.weighting == "harmonic" else (least, 1.0)
        for is_cut, factor in ((values > most * upstream, most), (values < least * upstream, least)):
            weights[is_cut], values[is_cut] = (0.0, 0.0, factor), factor * upstream[is_cut]
        weights[columns >= len(inside)], columns[columns >= len(inside)] = 0.0, 0
        rows = (weights.ravel(), columns.ravel(), 3 * np.arange(len(values) + 1))
        return Wetting(values, slopes / self.thickness, sparse.csr_matrix(rows, (len(values), len(inside))))

    def _harmonic_weights(self, here: np.ndarray, across: np.ndarray, along_axes: np.ndarray) -> np.ndarray:
        """Return the derivatives, (DOFs, 2), of the conductance of two sides in series over its saturated value."""
        cells, samples = np.divmod(self._stencil[BEHIND:], self.sampling.shape[1])
        axes = (samples - self.element.node_count) // (self.element.order * self.element.face_nodes.shape[1])
        is_inside = cells < len(along_axes)
        resistances = is_inside / along_axes[cells * is_inside, axes * is_inside]
        resistances = np.where(self._is_far, resistances, resistances[::-1])
        resistances /= resistances.sum(axis=0)
        sides = np.stack([here, across])
        is_wet = (sides > 0).all(axis=0)
        sides[:, ~is_wet] = 1.0
        mean = 1 / (resistances / sides).sum(axis=0)
        return (is_wet * resistances * (mean / sides) ** 2).T

    def change(self, wetting: Wetting, change: np.ndarray) -> np.ndarray:
        """Return the change of the relative conductances, (DOFs,), for a small one of the heads."""
        return wetting.by_samples @ self._samples(wetting.slopes * change)

    def symmetric_part(self, wetting: Wetting, saturated: np.ndarray, along_axes: np.ndarray) -> np.ndarray:
        """Return relative conductances, (local cells, d, nodes), for a symmetric system near Newton's. Collective.

        Newton's terms carry a change of the head downstream. Like any upwind advection, they also diffuse it.
        saturated: the saturated velocity at `dofs`.
        """
        element = self.element
        relative = np.ones((self.mesh.owned, *element.outward.shape))
        lines = self.dofs // element.node_count
        drops = np.abs(saturated) / along_axes.reshape(-1)[lines] / element.order
        relative.reshape(-1)[self.dofs] = wetting.values + drops / 2 * np.abs(self.change(wetting, np.ones(1)))
        return self.mesh.halo.extend(relative)

    def scaled(self, values: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Return a velocity with its `dofs` multiplied by some values."""
        result = velocity.copy()
        result.reshape(-1)[self.dofs] *= values
        return result
