"""The errors of the well model, which no cell's velocity shows, and how far a well lets its cells be refined."""

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.element.geometry import jacobians
from parmfmfe.model.wells.lines import end_errors
from parmfmfe.results.near_wells import well_lines
from parmfmfe.results.solution import Solution
from parmfmfe.studies.adaptive.indicators import Indicators, shared_among

# A well's cells are halved across it only while ln(equivalent radius / bore) + skin is above this.
ROOM = 1.2
# The well index makes up for most of what a well's own cell cannot resolve. This share of it counts as an error.
OWN_SHARE = 0.1
# By order, the share by which an equivalent radius may be off among cells of other sizes.
RADIUS_ERRORS = {1: 0.05, 2: 0.025, 3: 0.004}
# A screen at one pressure draws more near its ends than `end_errors` supposes, which its pieces must resolve too.
INFLOW_AT_ENDS = 1.5


class WellErrors:
    """All is collective. The problem must have wells whose lines are known."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        problem = solution.problem
        lines, wells = well_lines(problem), problem.wells
        assert lines is not None and wells is not None
        self.lines, self.links, d = lines, wells.connections, problem.mesh.dimension
        self.shares, piece = self.links.weights.sum(axis=1), self.links.connection
        corners = problem.mesh.cells.corners[self.links.cell]
        self.offsets = self._in_plane(corners.mean(axis=1) - lines.pieces.middle[piece])
        # The squared lengths of each cell's edges across the well and along it, in isotropic rock.
        edges = jacobians(corners, np.full((1, d), 0.5))[:, 0]
        self.across = ((lines.to_plane[piece] @ edges) ** 2).sum(axis=1)
        self.along = (np.einsum("ni,nia->na", lines.pieces.direction[piece], edges) / lines.stretch[piece, None]) ** 2
        self.at_ends = self._end_resistances() if d == 3 else np.zeros(len(lines.angle))

    def _in_plane(self, vectors: np.ndarray) -> np.ndarray:
        """Average a vector for each entry over each connection, as seen along the well: (connections, 2)."""
        piece, means = self.links.connection, np.zeros((len(self.lines.angle), 2))
        np.add.at(means, piece, self.shares[:, None] * np.einsum("nij,nj->ni", self.lines.to_plane[piece], vectors))
        return self.solution.problem.comm.sum(means)

    def _end_resistances(self) -> np.ndarray:
        """Return the pressure per rate by which each well is off for its ends, shared among its widest pieces."""
        lines, well = self.lines, self.lines.pieces.well
        screened, row = np.unique(well, return_inverse=True)
        conductance = np.bincount(row, lines.angle * lines.mobility * lines.pieces.length / (lines.resistance + 1))
        weights = lines.felt_at_ends().max(axis=1) ** 2 * lines.pieces.length
        errors = end_errors(self.solution.problem.rock, lines, screened)
        return (errors / (1 + errors) / conductance / np.bincount(row, weights))[row] * weights

    def _displacements(self, flow: Flow) -> np.ndarray:
        """Return how much a pressure differs between each connection and the middle of its cells, where it acts."""
        problem, cells = self.solution.problem, self.links.cell
        mapped = problem.rock.cell_map(cells, np.full((1, problem.mesh.dimension), 0.5))
        means = np.einsum("cij,cj->ci", mapped.jacobian[:, 0], flow.velocity[cells] @ problem.element.lobatto.weights)
        return (self._in_plane(means / mapped.volume) * self.offsets).sum(axis=1) / self.lines.mobility

    def added_to(self, indicators: Indicators, dual: Flow) -> Indicators:
        """Return the indicators of the number that has this dual flow, with what the wells add to its error."""
        flow, mesh, well = self.solution.flow, self.solution.problem.mesh, self.lines.pieces.well
        rates, dual_rates = flow.coupled["wells"], dual.coupled["wells"]
        by_piece = np.abs(rates * self._displacements(dual)) + np.abs(dual_rates * self._displacements(flow))
        at_ends = (
            INFLOW_AT_ENDS
            * self.at_ends
            * (np.bincount(well, np.abs(rates)) * np.bincount(well, np.abs(dual_rates)))[well]
        )
        by_axis = np.zeros((mesh.owned, mesh.dimension))
        for errors, lengths in ((by_piece, self.across), (at_ends, self.across + 4 * self.along)):
            np.add.at(by_axis, self.links.cell, shared_among(errors[self.links.connection] * self.shares, lengths))
        errors = by_axis.sum(axis=1)
        factors = np.ones(mesh.owned)
        factors[self.links.cell] = OWN_SHARE
        return indicators.scaled(factors) + Indicators(errors, errors / 2, np.zeros(mesh.owned), by_axis)

    def floor(self, dual: Flow) -> float:
        """Return the error that the equivalent radii leave in the number with this dual flow, in any cells."""
        lines, order = self.lines, self.solution.problem.element.order
        products = np.abs(self.solution.flow.coupled["wells"] * dual.coupled["wells"])
        return RADIUS_ERRORS.get(order, 0.002) * float(
            products @ (1 / (lines.angle * lines.mobility * lines.pieces.length))
        )

    def free_axes(self) -> np.ndarray:
        """Mark the axes of the owned cells, (owned, d), whose halving leaves room for every bore."""
        lines, mesh = self.lines, self.solution.problem.mesh
        is_tight = np.minimum(lines.resistance, np.log(lines.equivalent / lines.bore)) < ROOM
        is_across = self.across > 0.01 * self.across.max(axis=1, keepdims=True)
        is_free = np.ones((mesh.owned, mesh.dimension), bool)
        np.logical_and.at(is_free, self.links.cell, ~(is_across & is_tight[self.links.connection, None]))
        return is_free
