"""A water table, as a relative conductance on sideways flow: u = relative * saturated velocity.

The saturated velocity is what the node blocks give, so they are never assembled again. The relative conductance is
interpolated from the Gauss points, and has one value on both sides of a face, which conserves mass. A flux limiter then
keeps the flow between two subcells near its upstream-weighted value. So a dry subcell gives no water and can always be
wetted, and the method falls back to first order only where the water is too thin for the cells.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.couplings.traces import TraceCoupling
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.sides import find_sides, overlap_means
from parmfmfe.discretisation.subfaces import Subfaces
from parmfmfe.element.geometry import points_on_face
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.model.boundaries import Boundaries
from parmfmfe.model.columns import top_faces
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock
from parmfmfe.model.saturation import bottom_and_thickness, conducting_share, marked_cells

# A flow may differ from its upstream-weighted value by this share of it, or of what that would be if the head dropped
# by just the saturated thickness, whichever is less.
LIMITER = 0.5
# This share of the latter is always allowed, so that the limiter leaves still water alone.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Limited:
    """The subfaces at which the limiter acts.

    cells: (n,), the owned cells that have any. places: (limited,), positions in a flattened (n, d, subfaces).
    upstream: (limited,), points as in `Sides`.
    by_flow, by_share: (limited,), the derivatives of the flow by the saturated one, and by the share upstream.
    by_rock: (limited,), its derivative by ln K of the local cell upstream, which is in `rock_cells`.
    """

    cells: np.ndarray
    places: np.ndarray
    upstream: np.ndarray
    by_flow: np.ndarray
    by_share: np.ndarray
    by_rock: np.ndarray
    rock_cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Wetting:
    """What the water table does to a saturated flow at some heads, with the derivatives.

    slopes: (owned, pressures), of the conducting share by the head.
    relative: (owned, d, nodes). by_nodes: (2, DOFs), the derivatives of the scaled DOFs by the shares on their sides.
    pairs: (overlaps,), the relative conductance of each overlap. pair_flows: their saturated flows, if there are any.
    upstream, shares, drops: (subfaces,), each one's point upstream, the share there, and the drop in head across it.
    """

    slopes: np.ndarray
    relative: np.ndarray
    by_nodes: np.ndarray
    limited: Limited
    pairs: np.ndarray
    pair_flows: np.ndarray | None
    upstream: np.ndarray
    shares: np.ndarray
    drops: np.ndarray


class WaterTable:
    """The water table of a problem. Making it is collective, and so is every method that takes or gives a `Wetting`.

    is_unconfined, is_lowest: (owned,), the cells that have it, and those with no cell below.
    bottom, thickness: (owned, pressures), of the cell at each Gauss point. Like heads, the bottom is less the level.
    weighting: as in `SolverSettings`.
    """

    def __init__(
        self,
        grid: Grid,
        rock: Rock,
        boundaries: Boundaries,
        levels: Levels,
        traces: TraceCoupling | None,
        weighting: str,
    ) -> None:
        mesh, element = grid.mesh, grid.element
        self.mesh, self.element, self.boundaries, self.weighting = mesh, element, boundaries, weighting
        marked, tops, owned = marked_cells(rock), top_faces(mesh.cells.corners), np.arange(mesh.owned)
        self.is_unconfined = marked[: mesh.owned]
        self.is_lowest = np.isin(grid.topology.kinds[owned, tops[owned] ^ 1], (FaceKind.OUTER, FaceKind.WALL))
        bottom, thickness = bottom_and_thickness(mesh.cells.corners, element.gauss.points)
        self.bottom, self.thickness = bottom[owned] - levels.of_cells(owned)[:, None], thickness[: mesh.owned]
        self._cell_thickness = thickness.mean(axis=1).repeat(mesh.dimension)

        is_sideways = (np.arange(mesh.dimension) != tops[:, None] // 2) & marked[:, None]
        self._subfaces, self._to_nodes = Subfaces(element), element.pressure_basis(element.lobatto.points).T
        self._dofs, self._flows = find_sides(grid, boundaries, traces, self._subfaces, is_sideways)
        self._to_pairs, self._to_beyond = overlap_means(traces, is_sideways)
        # What turns the conductance of a cell into that between two of its subcells.
        self._subdivision = element.order * self._subfaces.areas.ravel()[self._flows.places % self._subfaces.areas.size]
        self._outside: tuple[float, np.ndarray, np.ndarray] | None = None

    def level(self, pressure: np.ndarray) -> np.ndarray:
        """Return the head at each Gauss point, from 0 at the cell's bottom to 1 at its top."""
        return (pressure - self.bottom) / self.thickness

    def saturation(self, pressure: np.ndarray) -> np.ndarray:
        """Return the share of the thickness that holds water, (owned, pressures). It is 1 in confined cells."""
        return np.where(self.is_unconfined[:, None], np.clip(self.level(pressure), 0, 1), 1.0)

    def _outside_shares(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the conducting shares at the heads of the boundary conditions: at their nodes, and their subfaces."""
        if self._outside is None or (self._outside[0] != time and self.boundaries.depends_on_time):
            element, at_nodes, at_subfaces = self.element, [np.empty(0)], [np.empty(0)]
            middles = gauss(element.order, element.dimension - 1)
            to_nodes = element.face_projection(self.boundaries.rule).T
            to_middles = to_nodes @ np.linalg.pinv(element.face_projection(middles).T)
            for each in self.boundaries.potentials(time):
                is_owned = each.cells < self.mesh.owned
                corners, heads = self.mesh.cells.corners[each.cells[is_owned]], each.values[is_owned]
                for shares, points, matrix in (
                    (at_nodes, element.lobatto.points[element.face_nodes[each.face]], to_nodes),
                    (at_subfaces, points_on_face(each.face, middles.points), to_middles),
                ):
                    bottom, thickness = bottom_and_thickness(corners, points)
                    shares.append(conducting_share((heads @ matrix - bottom) / thickness)[0].ravel())
            self._outside = time, np.concatenate(at_nodes), np.concatenate(at_subfaces)
        return self._outside[1:]

    def _spread(self, values: np.ndarray, outside: tuple[np.ndarray, ...] | None = None) -> list[np.ndarray]:
        """Take values at the owned Gauss points to the points of both kinds of `Sides`, and to the overlaps.

        outside: the values beyond the outer faces, which are otherwise zero.
        """
        assert self._outside is not None
        beyond = outside or [np.zeros(len(each)) for each in self._outside[1:]]
        local = self.mesh.halo.extend(values)
        means = local @ self.element.gauss.weights
        nodes = np.concatenate([(local @ self._to_nodes).ravel(), beyond[0]])
        return [nodes, np.concatenate([local.ravel(), self._to_beyond @ means, beyond[1]]), self._to_pairs @ means]

    def wet(
        self,
        pressure: np.ndarray,
        velocity: np.ndarray,
        pair_flows: np.ndarray | None,
        time: float,
        along_axes: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray | None, Wetting]:
        """Return the true velocity and flows into overlaps, given their saturated values, and their derivatives.

        along_axes: (local cells, d), the cells' saturated conductances.
        """
        shares, slopes = conducting_share(self.level(pressure))
        shares[~self.is_unconfined], slopes[~self.is_unconfined] = 1.0, 0.0
        nodes, points, pairs = self._spread(shares, self._outside_shares(time))
        sides, relative = nodes.take(self._dofs.points), np.ones(velocity.shape)
        weights = self._harmonic_weights(sides, along_axes) if self.weighting == "harmonic" else np.full((2, 1), 0.5)
        # Each mean is homogeneous of degree 1, so its derivatives are also its weights.
        relative.reshape(-1)[self._dofs.places] = weights[0] * sides[0] + weights[1] * sides[1]
        scaled = relative * velocity

        full = self._subfaces.flows(velocity).take(self._flows.places)
        upstream, axes = (np.where(full > 0, each[0], each[1]) for each in (self._flows.points, self._flows.axes))
        shares, conductances = points.take(upstream), along_axes.take(axes) * self._subdivision
        limited, drops = self._limit(scaled, full, upstream, shares, conductances, axes), np.abs(full) / conductances
        by_nodes = weights * velocity.take(self._dofs.places)
        pairs[pairs == 0] = 1.0
        wetting = Wetting(
            slopes / self.thickness, relative, by_nodes, limited, pairs, pair_flows, upstream, shares, drops
        )
        return scaled, None if pair_flows is None else pairs[:, None, None] * pair_flows, wetting

    def _harmonic_weights(self, sides: np.ndarray, along_axes: np.ndarray) -> np.ndarray:
        """Return the derivatives, (2, DOFs), of the relative conductance of two sides in series by their shares."""
        is_inside = self._dofs.points < len(along_axes) * self.element.node_count
        resistances = is_inside / along_axes.take(self._dofs.axes)
        resistances /= resistances.sum(axis=0)
        is_wet = (sides > 0).all(axis=0)
        sides = np.where(is_wet, sides, 1.0)
        return is_wet * resistances / (sides * (resistances / sides).sum(axis=0)) ** 2

    def _limit(
        self,
        velocity: np.ndarray,
        full: np.ndarray,
        upstream: np.ndarray,
        shares: np.ndarray,
        conductances: np.ndarray,
        axes: np.ndarray,
    ) -> Limited:
        """Limit a velocity in place. full: the saturated flows. axes: those upstream, as in `Sides`."""
        brimful = shares * conductances * self._cell_thickness.take(axes)
        room, size = 0.0 if self.weighting == "upstream" else LIMITER, self._subfaces.areas.size
        excess = self._subfaces.flows(velocity).take(self._flows.places) - shares * full
        allowed = room * (np.minimum(np.abs(full), brimful) + NEGLIGIBLE * brimful)
        is_limited = np.abs(excess) > allowed * shares
        # MODFLOW's standard form has no limiter.
        rows = np.flatnonzero(is_limited & (self.weighting != "harmonic" or self.element.order > 1))
        full, shares, excess, brimful = full[rows], shares[rows], excess[rows], brimful[rows]
        is_steep = np.abs(full) > brimful
        by_brimful = np.copysign(room * brimful * (is_steep + NEGLIGIBLE), excess)
        allowed = np.copysign(allowed[rows], excess)
        cells, places = np.unique(self._flows.places[rows] // size, return_inverse=True)
        by_flow = shares * (1 + room * np.sign(excess * full) * ~is_steep)
        limited = Limited(
            cells,
            size * places + self._flows.places[rows] % size,
            upstream[rows],
            by_flow,
            full + allowed + by_brimful,
            by_brimful * shares,
            axes[rows] // self.mesh.dimension,
        )
        velocity[cells] += self._subfaces.velocity(self._at(limited, allowed * shares - excess))
        return limited

    def _at(self, limited: Limited, values: np.ndarray) -> np.ndarray:
        """Return flows in the limited cells that are zero but for some values at the limited subfaces."""
        flows = np.zeros((len(limited.cells), *self._subfaces.areas.shape))
        flows.reshape(-1)[limited.places] = values
        return flows

    def change(self, wetting: Wetting, heads: np.ndarray, velocity: np.ndarray, pair_flows: np.ndarray | None) -> None:
        """Turn small changes of the saturated flows, in place, into those of the true ones, as the `heads` change."""
        (nodes, points, pairs), limited = self._spread(wetting.slopes * heads), wetting.limited
        wanted = limited.by_flow * self._subfaces.flows(velocity[limited.cells]).take(limited.places)
        wanted += limited.by_share * points[limited.upstream]
        velocity *= wetting.relative
        velocity.reshape(-1)[self._dofs.places] += np.einsum(
            "sn,sn->n", wetting.by_nodes, nodes.take(self._dofs.points)
        )
        wanted -= self._subfaces.flows(velocity[limited.cells]).take(limited.places)
        velocity[limited.cells] += self._subfaces.velocity(self._at(limited, wanted))
        if pair_flows is not None:
            pair_flows *= wetting.pairs[:, None, None]
            pair_flows += pairs[:, None, None] * wetting.pair_flows

    def change_transposed(self, wetting: Wetting, velocity: np.ndarray, pair_flows: np.ndarray | None) -> np.ndarray:
        """Apply the transpose of `change`: turn weights on the true flows, in place, into those on the saturated ones.

        Return the weights on the heads, (owned, pressures).
        """
        limited, subfaces, count = wetting.limited, self._subfaces, len(self.mesh.cells)
        wanted = subfaces.velocity_transposed(velocity[limited.cells]).take(limited.places)
        velocity[limited.cells] -= subfaces.flows_transposed(self._at(limited, wanted))
        weights, size = wetting.by_nodes * velocity.take(self._dofs.places), count * self.element.node_count
        nodes = np.bincount(self._dofs.points.ravel(), weights.ravel(), size)[:size]
        velocity *= wetting.relative
        velocity[limited.cells] += subfaces.flows_transposed(self._at(limited, limited.by_flow * wanted))
        size, beyond = count * self.element.pressure_count, self._to_beyond.shape[0]
        points = np.bincount(limited.upstream, limited.by_share * wanted, size + beyond)
        means = self._to_beyond.T @ points[size : size + beyond]
        if pair_flows is not None:
            means += self._to_pairs.T @ (pair_flows * wetting.pair_flows).sum(axis=(1, 2))
            pair_flows *= wetting.pairs[:, None, None]
        local = nodes.reshape(count, len(self._to_nodes.T)) @ self._to_nodes.T + np.outer(
            means, self.element.gauss.weights
        )
        return wetting.slopes * self.mesh.halo.gather(local + points[:size].reshape(local.shape))

    def rock_derivative(
        self, wetting: Wetting, pressure: np.ndarray, along_axes: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of weights . true velocity by ln K of each owned cell, at a fixed saturated velocity.

        The rock enters through harmonic means, and through the limiter where it acts on a thin film.
        """
        limited, subfaces, count = wetting.limited, self._subfaces, len(self.mesh.cells)
        wanted = subfaces.velocity_transposed(weights[limited.cells]).take(limited.places)
        derivative = np.bincount(limited.rock_cells, limited.by_rock * wanted, count).astype(float)
        if self.weighting == "harmonic":
            weights = weights.copy()
            weights[limited.cells] -= subfaces.flows_transposed(self._at(limited, wanted))
            shares = np.where(self.is_unconfined[:, None], conducting_share(self.level(pressure))[0], 1.0)
            assert self._outside is not None
            here, across = sides = self._spread(shares, self._outside[1:])[0].take(self._dofs.points)
            squares = np.maximum(wetting.relative.take(self._dofs.places), np.finfo(float).eps) ** 2
            terms = wetting.by_nodes[0] * self._harmonic_weights(sides, along_axes)[1] * here * across * (across - here)
            terms *= weights.take(self._dofs.places) / squares
            for cells, sign in zip(self._dofs.axes // self.mesh.dimension, (1, -1), strict=True):
                derivative += sign * np.bincount(cells, terms, count)
        return self.mesh.halo.gather(derivative)

    def frozen_conductances(self, wetting: Wetting) -> np.ndarray:
        """Return relative conductances, (local cells, d, nodes), for a symmetric system near Newton's.

        Newton's terms carry a change of the head downstream. Like any upwind advection, they also diffuse it.
        """
        frozen, to_dofs = np.ones((self.mesh.owned, *self._subfaces.areas.shape)), self._subfaces.to_dofs
        diffusion = self._spread(wetting.slopes)[1].take(wetting.upstream) * wetting.drops / 2
        frozen.reshape(-1)[self._flows.places] = np.minimum(wetting.shares + diffusion, 1)
        nearest = to_dofs > 0.3 * to_dofs.max(axis=1, keepdims=True)
        return self.mesh.halo.extend(np.einsum("cam,amn->can", frozen, nearest / nearest.sum(axis=1, keepdims=True)))
