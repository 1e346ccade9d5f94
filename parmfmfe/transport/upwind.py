"""Upwind discontinuous Galerkin for div(u c) + sinks c = load, solved by sweeps along the flow.

c has the pressure's degree, and is held at the Gauss points. Each point of a face takes its value from upstream,
so a face may carry water both ways. Those faces, eddies, faults and other ranks make more than one sweep necessary;
the later ones visit only the cells whose inflow has changed.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.geometry import points_on_face
from parmfmfe.element.polynomials import lagrange_basis
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.topology import opposite_subfaces
from parmfmfe.transport.currents import Currents
from parmfmfe.transport.junctions import Junctions
from parmfmfe.transport.openings import Openings
from parmfmfe.transport.sweeps import MINOR, Bounds, CellEquations, SweepState, order_kernel, upwind_kernel

MAX_SWEEPS = 20_000
# After this many sweeps, and one more for each rank, cells in which the limiter still acts fall back on degree 0.
FALL_BACK_SWEEPS = 300
# A mode that varies only across closed streamlines has no equation. It is damped by this share of the cell's flow.
DAMPING = 1e-12


@dataclass(frozen=True, eq=False)
class Carried:
    """A transported quantity.

    means: (owned,), in each cell.
    discharges: (ends,), the quantity times the rate, where it leaves the model: by each opening, then by each supply.
    """

    means: np.ndarray
    discharges: np.ndarray
    converged: bool


def _link_ports(problem: Problem, openings: Openings, order: int, junctions: Junctions | None) -> np.ndarray:
    """Return the position in `values` of the other side of each port: (owned, ports).

    `values` holds the ports of the local cells, the junctions, a value for each opening, and last one for the sinks.
    """
    topology, mesh = problem.topology, problem.mesh
    faces, each = 2 * mesh.dimension, order ** (mesh.dimension - 1)
    ports = faces * each + 1
    outside = len(mesh.cells) * ports + (junctions.count if junctions else 0)
    across = np.full((mesh.owned, ports), outside + len(openings.names))
    for face in range(faces):
        other, side = np.divmod(topology.neighbours[: mesh.owned, face, None].astype(np.int64), faces)
        inner = other * ports + side * each + opposite_subfaces(topology, slice(mesh.owned), face, order)
        opening = openings.of_face[:, face, None].astype(np.int64)
        across[:, face * each : (face + 1) * each] = np.where(opening < 0, inner, outside + opening)
    if junctions:
        across.flat[junctions.ports] = len(mesh.cells) * ports + np.arange(len(junctions.ports))
    return across


def _flow_order(problem: Problem, currents: Currents, pressure: np.ndarray) -> np.ndarray:
    """Sort the owned cells topologically: each after the neighbours that feed it, except where a cycle is cut."""
    owned = problem.mesh.owned
    others = problem.topology.cells_across(slice(owned))
    downstream = np.where((currents.outflow.sum(axis=2) > 0) & (others < owned), others, np.int32(-1))
    waiting = np.bincount(downstream[downstream >= 0], minlength=owned)
    order = np.empty(owned, np.int64)
    order_kernel(downstream, np.argsort(-pressure), waiting, order)
    return order


def _invert_cells(currents: Currents, traces: np.ndarray, stagnant: np.ndarray) -> np.ndarray:
    """Invert each cell's -(c u, grad v) + <outflow c, v> + (sinks c, v): (owned, points, points).

    traces: (face points of a cell, points), the basis on the faces.
    """
    count, dimension, points = currents.interior.shape
    rule, identity = gauss(currents.order, dimension), np.eye(points)
    slopes = np.stack([lagrange_basis(rule.line, rule.points, axis) for axis in range(dimension)])
    products = (traces[:, :, None] * traces[:, None, :]).reshape(len(traces), -1)
    inverses = np.empty((count, points, points))
    for chunk in chunks(count, points):
        outflow = np.maximum(currents.outflow[chunk], 0).reshape(-1, len(traces))
        matrices = (outflow @ products).reshape(-1, points, points)
        matrices -= np.einsum("ami,cam->cim", slopes, currents.interior[chunk])
        matrices += DAMPING * currents.leaving[chunk, None, None] * (identity - 1 / points)
        np.einsum("cii->ci", matrices)[:] += currents.losses[chunk]
        matrices[stagnant[chunk]] = identity
        inverses[chunk] = np.linalg.inv(matrices) if points > 1 else 1 / matrices
    return inverses


class Upwind:
    """The equations of one direction of flow, for any number of loads. `solve` is collective.

    pressure: (owned,), which falls along the currents. volumes: (owned, points), the weights of a cell's mean.
    outflow: (owned, ports). across: see `_link_ports`. rates: (ends,), as in `Carried.discharges`, of the water.
    """

    def __init__(
        self, problem: Problem, openings: Openings, currents: Currents, pressure: np.ndarray, volumes: np.ndarray
    ) -> None:
        self.mesh = mesh = problem.mesh
        self.opening_count = len(openings.names)
        self.stagnant = currents.stagnant()
        order = _flow_order(problem, currents, pressure)
        self.cells = order[~self.stagnant[order]]

        line, on_face = gauss(currents.order, 1).line, gauss(currents.order, mesh.dimension - 1).points
        traces = np.vstack([lagrange_basis(line, points_on_face(face, on_face)) for face in range(2 * mesh.dimension)])
        # A point of a face sees only the line of points that ends at it.
        line_points = np.ascontiguousarray(np.argsort(-np.abs(traces), axis=1)[:, : currents.order])
        sinks = currents.losses.sum(axis=1, keepdims=True)
        self.outflow = np.hstack([currents.outflow.reshape(mesh.owned, len(traces)), sinks])
        self._junctions = Junctions(currents.overlaps, currents.order, self.outflow) if currents.overlaps else None
        self.across = _link_ports(problem, openings, currents.order, self._junctions)
        self._equations = CellEquations(
            self.outflow,
            self.across,
            _invert_cells(currents, traces, self.stagnant),
            currents.losses / np.where(sinks > 0, sinks, 1),
            volumes / volumes.sum(axis=1, keepdims=True),
            currents.gains.sum(axis=1) > MINOR * currents.leaving,
            line_points,
            np.take_along_axis(traces, line_points, 1),
        )

        ports = self.outflow.shape[1]
        self._outside = len(mesh.cells) * ports + (self._junctions.count if self._junctions else 0)
        self._fed = np.nonzero((self.across >= mesh.owned * ports) & (self.outflow < 0))
        self._transfers = currents.transfers
        # Where water leaves the model: a position in `values`, the end that it leaves by, and its rate.
        faces = np.flatnonzero((self.across >= self._outside) & (self.outflow > 0) & (np.arange(ports) < ports - 1))
        outlets = [(faces, self.across.ravel()[faces] - self._outside, self.outflow.ravel()[faces])]
        for end, supply in enumerate(currents.supplies, self.opening_count):
            taken = np.maximum(-supply.rates, 0).sum(axis=1)
            outlets.append((supply.cells.astype(np.int64) * ports + ports - 1, np.full(len(taken), end), taken))
        self._outlets, self._ends, self._outlet_rates = map(np.concatenate, zip(*outlets, strict=True))
        self._end_count = self.opening_count + len(currents.supplies)
        self.rates = self._discharges(1.0)

    def _discharges(self, values: np.ndarray | float) -> np.ndarray:
        return self.mesh.comm.sum(np.bincount(self._ends, self._outlet_rates * values, self._end_count).astype(float))

    def inflows(self) -> np.ndarray:
        """Return the rate at which water enters by each opening. Collective."""
        opening = self.across[self._fed] - self._outside
        rates = np.bincount(opening[opening >= 0], -self.outflow[self._fed][opening >= 0], self.opening_count)
        return self.mesh.comm.sum(rates.astype(float))

    def solve(self, load: np.ndarray, inlets: np.ndarray, bounds: Bounds) -> Carried:
        """load: (owned, points), integrated against the basis. inlets: (openings,), the value that enters by each."""
        mesh, ports = self.mesh, self.outflow.shape[1]
        values = np.concatenate([np.zeros(self._outside), inlets, [0.0]])
        of_cells = values[: len(mesh.cells) * ports].reshape(-1, ports)
        pending, carried, means = np.abs(load).sum(axis=1), np.zeros(mesh.owned), np.zeros(mesh.owned)
        work = np.empty((3, max(ports, load.shape[1])))
        state = SweepState(values, means, pending, carried, np.zeros(mesh.owned, bool), work)
        feeders, feeds = self.across[self._fed], -self.outflow[self._fed]
        known, active = np.zeros(len(feeders)), True
        transfers, given, load = self._transfers, load, load.copy() if self._transfers else load
        for sweep in range(MAX_SWEEPS):
            if transfers:
                arriving = given[transfers.cells] + transfers.carried(of_cells[:, -1])
                pending[transfers.cells] += np.abs(arriving - load[transfers.cells]).sum(axis=1)
                load[transfers.cells] = arriving
            np.add.at(pending, self._fed[0], feeds * np.abs(values[feeders] - known))
            known = values[feeders]
            fall_back = sweep >= FALL_BACK_SWEEPS + mesh.comm.size
            solved = upwind_kernel(self.cells, self._equations, load, bounds, fall_back, state)
            if self._junctions:
                solved += self._junctions.update(values, values[of_cells.size : self._outside], bounds)
            if not (active := mesh.comm.any(solved)):
                break
            of_cells[mesh.owned :] = mesh.halo.begin(of_cells[: mesh.owned])()
        return Carried(means, self._discharges(values[self._outlets]), not active)
