"""Carrying a quantity across overlapping faces, by the overlaps' own flows.

Each port of such a face is a junction. What reaches it, from its cell or from the ports opposite, mixes there and goes
on. The flows between ports add up to each port's own, so that the quantity is conserved and stays within its bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.discretisation.couplings.traces import TraceCoupling
from parmfmfe.element.polynomials import kronecker, lagrange_line
from parmfmfe.element.quadrature import gauss
from parmfmfe.transport.sweeps import Bounds

# Water that only circles among junctions has no equation. It loses this share at each.
_DAMPING = 1e-13


@dataclass(frozen=True, eq=False)
class OverlapFlows:
    """flows: (pairs, 2, n), from either face of a pair into the overlap, against the trace functions of `traces`."""

    traces: TraceCoupling
    flows: np.ndarray

    def reversed(self) -> "OverlapFlows":
        return replace(self, flows=-self.flows)

    def between_ports(self, order: int) -> np.ndarray:
        """Return the flow from each port of a pair's first face to each of its second: (pairs, ports, ports).

        It goes between the ports that lie opposite each other, as far as the totals of both sides allow.
        """
        element = self.traces.grid.element
        line, across = gauss(order, 1), element.dimension - 1
        lowering = kronecker([lagrange_line(line.line, element.gauss.line)] * across)
        nearest = kronecker([np.eye(order)[np.searchsorted(np.cumsum(line.weights), element.gauss.line)]] * across)
        given, taken = self.flows[:, 0] @ lowering, -self.flows[:, 1] @ lowering
        shares = nearest.T @ self.traces.subface_conductances @ nearest
        shares = _ratio(shares, shares.sum(axis=(1, 2), keepdims=True))
        rows, columns = shares.sum(axis=2, keepdims=True), shares.sum(axis=1, keepdims=True)
        flows = (given[:, :, None] * _ratio(shares, rows) + taken[:, None] * _ratio(shares, columns)) / 2
        flows += (given[:, :, None] - flows.sum(axis=2, keepdims=True)) * columns
        return flows + rows * (taken[:, None] - flows.sum(axis=1, keepdims=True))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


class Junctions:
    """The junctions of all local faces, the owned first.

    outflow: (owned, ports of a cell). ports: (owned junctions,), each one's position in that, flat.
    """

    def __init__(self, overlap_flows: OverlapFlows, order: int, outflow: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        traces, between = overlap_flows.traces, overlap_flows.between_ports(order)
        self._halo, self._each = traces.halo, between.shape[1]
        each, owned = self._each, traces.owned * self._each
        self.count = len(traces.cells) * each
        self.ports = ((traces.cells * outflow.shape[1] + traces.faces * each)[:, None] + np.arange(each)).ravel()[
            :owned
        ]
        pair, i, j = np.nonzero(between)
        flows, ends = between[pair, i, j], traces.pair_faces[pair] * each + np.stack([i, j], axis=1)
        source, target = np.where(flows[:, None] > 0, ends, ends[:, ::-1]).T
        arriving = sparse.csr_matrix((np.abs(flows), (target, source)), (self.count, self.count))[:owned]
        from_cell = np.maximum(outflow.ravel()[self.ports], 0)
        scale = _ratio(np.ones(owned), (from_cell + arriving @ np.ones(self.count)) * (1 + _DAMPING))
        arriving = (sparse.diags(scale) @ arriving).tocsc() if owned else arriving.tocsc()
        self._from_cell, self._from_ghosts = from_cell * scale, arriving[:, owned:]
        self._mix = splu(sparse.eye(owned, format="csc") - arriving[:, :owned]).solve if owned else np.asarray

    def update(self, at_ports: np.ndarray, values: np.ndarray, bounds: Bounds) -> bool:
        """Mix the quantity `at_ports` into the junctions' `values`, and tell whether any has changed. Collective."""
        owned, before = len(self.ports), values.copy()
        values[:owned] = self._mix(self._from_cell * at_ports[self.ports] + self._from_ghosts @ values[owned:])
        values[owned:] = self._halo.begin(values[:owned].reshape(-1, self._each))().ravel()
        scale = np.abs(values) if np.isinf(bounds.ceiling) else bounds.ceiling
        return bool((np.abs(values - before) > bounds.tolerance * scale).any())
