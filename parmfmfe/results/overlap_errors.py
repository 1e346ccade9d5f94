"""The error at faces that do not match: the part of the flow through a face that its own cell cannot see.

A cell feels the flow through its overlaps only as a polynomial of degree k-1 over the whole face. What varies faster,
because the faces opposite are smaller or leave a part closed, spreads in the cell at a cost that the method guesses.
"""

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.element.geometry import jacobians
from parmfmfe.element.matrices import adjugates, determinants
from parmfmfe.element.quadrature import gauss

# That cost for a unit of unseen flow, squared, in a cell of unit conductance: about that of a cosine with two nodes.
SPREADING = 0.15
# Spans are only roughly known on skew faces. Below this the smaller face's own flow tells more.
NARROWEST = 0.02


def _coverage(charts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how much of either face's axes its partner spans, (pairs, 2, d-1), and the faces' areas in their chart."""
    flat = charts.reshape(-1, *charts.shape[2:])
    frames = jacobians(flat, np.full((1, flat.shape[2]), 0.5))[:, 0]
    offsets = charts[:, ::-1].reshape(flat.shape) - flat.mean(axis=1, keepdims=True)
    if flat.shape[2] == 1:
        areas, places = frames[:, 0, 0], offsets
    else:
        areas, places = determinants(frames), offsets @ adjugates(frames).swapaxes(1, 2)
    spans = np.ptp((places / areas[:, None, None]).clip(-0.5, 0.5), axis=1)
    return spans.reshape(len(charts), 2, flat.shape[2]).clip(min=NARROWEST), np.abs(areas).reshape(-1, 2)


class OverlapErrors:
    """Measures any flows of a problem that has traces. Nothing is collective."""

    def __init__(self, problem: Problem, conductances: Conductances) -> None:
        traces, d = problem.traces, problem.mesh.dimension
        assert traces is not None
        self.traces, self.shape = traces, (problem.mesh.owned, d)
        self.weights = gauss(problem.element.order, d - 1).weights
        self.spans, self.areas = _coverage(traces.overlaps.charts)
        self.cells, self.normal = traces.cells[: traces.owned], traces.faces[: traces.owned] // 2
        self.tangents = np.array([np.delete(np.arange(d), axis) for axis in range(d)])[self.normal]
        self.across = conductances.along_axes[self.cells, self.normal]
        self.along = conductances.along_axes[self.cells[:, None], self.tangents]

    def _by_face(self, values: np.ndarray) -> np.ndarray:
        """Add up (pairs, 2, n) values over each owned face."""
        faces, count = self.traces.pair_faces.ravel(), self.traces.owned
        columns = values.reshape(len(faces), values.shape[2]).T
        return np.stack([np.bincount(faces, each, count)[:count] for each in columns], axis=1).astype(float)

    def of(self, flows: np.ndarray) -> np.ndarray:
        """Return the squared error in each owned cell, by the axes that it is too long along: (owned, d).

        flows: (pairs, 2, n), those of the traces.
        """
        # The integral of the squared flow over each overlap is at least what either face shows of it.
        shown = np.maximum(flows**2 @ (1 / self.weights), flows.sum(axis=2) ** 2 / self.spans.prod(axis=2))
        squares = (shown / self.areas).max(axis=1, keepdims=True) * self.areas
        unseen = self._by_face(squares[..., None])[:, 0] - self._by_face(flows) ** 2 @ (1 / self.weights)
        shortfall = self._by_face(squares[..., None] * np.where(self.spans < 0.95, -np.log(self.spans), 0.0))
        shares = shortfall / np.maximum(shortfall.sum(axis=1, keepdims=True), 1e-300)
        across = self.across[:, None]
        errors = SPREADING * np.maximum(unseen, 0)[:, None] * shares / np.sqrt(across * np.minimum(across, self.along))
        # In a cell that is long towards the face, the method's guess is what errs, and shortening the cell mends it.
        is_long = self.along > 2.5 * across
        by_axis = np.zeros(self.shape)
        np.add.at(by_axis, (self.cells[:, None], np.where(is_long, self.normal[:, None], self.tangents)), errors)
        return by_axis
