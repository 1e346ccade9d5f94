"""A flow in the form that transport needs: volumetric rates at the Gauss points of each cell and of its faces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parmfmfe.discretisation.couplings.links import LinkCoupling
from parmfmfe.discretisation.flow import coupled_inflows
from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import kronecker, lagrange_line
from parmfmfe.element.quadrature import gauss
from parmfmfe.results.solution import Solution
from parmfmfe.transport.junctions import OverlapFlows
from parmfmfe.transport.transfers import Transfers

# Each cell's equations are a dense matrix, so higher orders than this are projected on it.
HIGHEST_ORDER = 4
# A cell is stagnant if no more than this share of the whole flow leaves it.
ROUND_OFF = 1e-15


@dataclass(frozen=True, eq=False)
class Supply:
    """A well, the medium's source, or its storage.

    name, opposite: what to call it where it gives water, and where it takes water.
    cells: (entries,), owned. rates: (entries, points), positive into the rock.
    is_bore: what it takes from one cell may reach another, as in a well.
    """

    name: str
    opposite: str
    cells: np.ndarray
    rates: np.ndarray
    is_bore: bool = False


@dataclass(frozen=True, eq=False)
class Currents:
    """Volumetric rates of flow. They include the weights of the Gauss rule with `order` points an axis.

    outflow: (owned, 2d, face points). interior: (owned, d, points), the reference velocity.
    supplies: the source, the storage, and then each well.
    total: the flow through the domain. overlaps: the flows across faces that do not match, if there are any.
    transfers: those through non-neighbour connections, likewise.
    """

    order: int
    outflow: np.ndarray
    interior: np.ndarray
    supplies: list[Supply]
    total: float
    overlaps: OverlapFlows | None
    transfers: Transfers | None

    def reversed(self) -> "Currents":
        supplies = [replace(each, name=each.opposite, opposite=each.name, rates=-each.rates) for each in self.supplies]
        overlaps, transfers = self.overlaps and self.overlaps.reversed(), self.transfers and self.transfers.reversed()
        return Currents(self.order, -self.outflow, -self.interior, supplies, self.total, overlaps, transfers)

    def exchanged(self, supplies: list[Supply], sign: int) -> np.ndarray:
        """Return what some supplies give (sign 1) or take (sign -1): (owned, points), never negative."""
        rates = np.zeros(self.interior[:, 0].shape)
        for each in supplies:
            np.add.at(rates, each.cells, np.maximum(sign * each.rates, 0))
        return rates

    def _with_transfers(self, sign: int) -> np.ndarray:
        rates = self.exchanged(self.supplies, sign)
        if self.transfers:
            rates[self.transfers.cells] += self.transfers.gains if sign > 0 else self.transfers.losses
        return rates

    @cached_property
    def gains(self) -> np.ndarray:
        return self._with_transfers(1)

    @cached_property
    def losses(self) -> np.ndarray:
        return self._with_transfers(-1)

    @cached_property
    def leaving(self) -> np.ndarray:
        """The rate at which water leaves each cell, through faces and sinks."""
        return np.maximum(self.outflow, 0).sum(axis=(1, 2)) + self.losses.sum(axis=1)

    def stagnant(self, margin: float = 1.0) -> np.ndarray:
        """Mark the cells whose flow is round-off, or within `margin` times the solver's error in their balance."""
        imbalance = np.abs(self.outflow.sum(axis=(1, 2)) + (self.losses - self.gains).sum(axis=1))
        return self.leaving <= np.maximum(margin * imbalance, ROUND_OFF * self.total)


def transport_order(element: Element) -> int:
    return min(element.order, HIGHEST_ORDER)


def _velocity_tables(element: Element, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices from a velocity's values at the nodes of a face, and of a cell, to rates at Gauss points.

    They project on the Raviart-Thomas space, which has the same divergence, and needs no bubbles.
    """
    exact, d = gauss(element.order + 1, 1), element.dimension
    tests = lagrange_line(gauss(order, 1).line, exact.line).T * exact.weights
    moments = tests @ lagrange_line(element.lobatto.line, exact.line)
    return kronecker([moments] * (d - 1)), kronecker([moments] * d)


def find_currents(solution: Solution) -> Currents:
    problem, flow = solution.problem, solution.flow
    element = problem.element
    order = transport_order(element)
    on_face, in_cell = _velocity_tables(element, order)
    outflow = np.stack(
        [
            (2 * (face % 2) - 1) * flow.velocity[:, face // 2, nodes] @ on_face.T
            for face, nodes in enumerate(element.face_nodes)
        ],
        axis=1,
    )
    interior = flow.velocity.reshape(-1, element.node_count) @ in_cell.T

    lowering = kronecker([lagrange_line(gauss(order, 1).line, element.gauss.line)] * element.dimension)
    supplies = []
    for name, opposite, rates in (("source", "sink", flow.source), ("storage", "storage", -flow.stored)):
        cells = np.flatnonzero(rates.any(axis=1))
        supplies.append(Supply(name, opposite, cells, rates[cells] @ lowering))
    for kind, inflows in coupled_inflows(problem, flow).items():
        for number, name in enumerate(inflows.names):
            entries = inflows.item == number
            supplies.append(
                Supply(name, name, inflows.cell[entries], inflows.rates[entries] @ lowering, kind == "wells")
            )
    overlaps = OverlapFlows(problem.traces, flow.coupled["traces"]) if problem.traces else None
    transfers = None
    if isinstance(links := problem.couplings.get("links"), LinkCoupling):
        transfers = Transfers.of(links.groups, links.weights @ lowering, flow.coupled["links"])
    interior = interior.reshape(-1, element.dimension, len(in_cell))
    return Currents(order, outflow, interior, supplies, flow.total, overlaps, transfers)
