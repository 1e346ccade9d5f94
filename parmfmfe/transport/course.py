"""Preparing a solved flow for the particle tracking kernel."""

from collections.abc import Iterator

import numpy as np

from parmfmfe.mesh.topology import FaceKind
from parmfmfe.results.solution import Solution
from parmfmfe.transport import crossing, tracking
from parmfmfe.transport.crossing import CELL, CROSSINGS, DETAIL, MARK, RETURNS, STATUS
from parmfmfe.transport.currents import Currents
from parmfmfe.transport.limiter import limited_velocity
from parmfmfe.transport.passages import Passages
from parmfmfe.transport.well_axes import find_well_axes

# Particles rest in a cell whose flow is within this many times the solver's error in its balance.
NOISE_MARGIN = 30.0
# A sink is strong if less than this share of its cell's water goes on.
STRONG = 1e-6


def _cell_kinds(currents: Currents) -> np.ndarray:
    sinks = currents.exchanged([each for each in currents.supplies if not each.is_bore], -1).sum(axis=1)
    tests = [
        currents.stagnant(NOISE_MARGIN),
        sinks > (1 - STRONG) * currents.leaving,
        sinks > STRONG * currents.leaving,
    ]
    return np.select(tests, [tracking.STILL, tracking.STRONG_SINK, tracking.WEAK_SINK], tracking.OPEN).astype(np.int8)


class Course:
    """A flow, forward (sign 1) or backward (-1), ready for particles. Only making it is collective.

    pores: (owned, nodes), the pore density.
    well_of: (entries,), the well of each row of the kernel's `wells`, which hold a place and a rate, cell by cell.
    """

    def __init__(self, solution: Solution, currents: Currents, pores: np.ndarray, sign: int) -> None:
        problem, flow = solution.problem, solution.flow
        mesh, element, topology = problem.mesh, problem.element, problem.topology
        d, line = mesh.dimension, element.lobatto.line

        self.well_of, well_cells, well_rows = np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, d + 1))
        if wells := problem.wells:
            inflows = wells.inflows(flow.coupled["wells"])
            rates = sign * inflows.rates.sum(axis=1)
            entries = np.lexsort((wells.connections.connection, inflows.cell))
            entries = entries[np.abs(rates[entries]) > crossing.REST * currents.leaving[inflows.cell[entries]]]
            self.well_of, well_cells = inflows.item[entries], inflows.cell[entries]
            well_rows = np.column_stack([find_well_axes(mesh, wells), rates])[entries]
        overlaps = currents.overlaps if sign > 0 else currents.overlaps and currents.overlaps.reversed()
        is_forced = np.zeros((mesh.owned, 2 * d), bool)
        if overlaps:
            traces = overlaps.traces
            is_uneven = Passages(overlaps, sign * traces.outflows(flow.velocity)).uneven_faces()
            is_forced[traces.cells[is_uneven], traces.faces[is_uneven]] = True
        velocity = limited_velocity(element, sign * flow.velocity, is_forced)
        self._topology = topology
        self._passages = Passages(overlaps, overlaps.traces.outflows(velocity)) if overlaps else None
        self._field = tracking.FlowField(
            velocity,
            pores,
            _cell_kinds(currents if sign > 0 else currents.reversed()),
            ~currents.outflow.any(axis=2),
            np.searchsorted(well_cells, np.arange(mesh.owned + 1)),
            np.ascontiguousarray(well_rows),
            np.stack([line, 1 / (line[:, None] - line + np.eye(len(line))).prod(axis=1)]),
        )
        self._links = tracking.CellLinks(
            topology.neighbours, topology.vertices, np.ascontiguousarray(mesh.cells.number)
        )
        self._space = tracking.WorkSpace(np.empty((3, len(line))), np.empty((crossing.WORK_ROWS, d + 1)))

    def advance(self, particles: np.ndarray, states: np.ndarray, max_time: float, path: np.ndarray) -> Iterator[int]:
        """Move particles until they end or leave the owned cells. Yield the rows of `path` whenever some are filled."""
        while True:
            if self._passages is not None:
                self._enter(self._passages, particles, states)
            arguments = particles, states, max_time, self._field, self._links, self._space, path
            while used := int(tracking.tracking_kernel(*arguments)):
                yield used
            if self._passages is None or not self._leave(self._passages, particles, states):
                return

    def _leave(self, passages: Passages, particles: np.ndarray, states: np.ndarray) -> bool:
        """Take across the particles that the kernel has left at overlapping faces, and tell whether there were any."""
        rows = np.flatnonzero(particles[:, STATUS] == crossing.BOUNDARY)
        rows = rows[self._topology.kinds[particles[rows, CELL], particles[rows, DETAIL]] == FaceKind.OVERLAPPING]
        if not len(rows):
            return False
        chosen = particles[rows]
        chosen[:, CELL], chosen[:, DETAIL], states[rows, :-1] = passages.leave(
            chosen[:, CELL], chosen[:, DETAIL], states[rows, :-1]
        )
        # Brent's cycle detection, as in the kernel.
        numbers = self._links.numbers[chosen[:, CELL]]
        chosen[:, CROSSINGS] += 1
        chosen[:, RETURNS] += chosen[:, MARK] == numbers
        is_marked = chosen[:, CROSSINGS] & (chosen[:, CROSSINGS] - 1) == 0
        chosen[is_marked, MARK], chosen[is_marked, RETURNS] = numbers[is_marked], 0
        chosen[:, STATUS] = np.where(chosen[:, RETURNS] > tracking.MAX_RETURNS, crossing.EDDY, crossing.ENTERING)
        particles[rows] = chosen
        return True

    def _enter(self, passages: Passages, particles: np.ndarray, states: np.ndarray) -> None:
        is_here = (particles[:, STATUS] == crossing.ENTERING) & (particles[:, CELL] < len(self._field.velocity))
        if is_here.any():
            chosen = particles[is_here]
            reference = passages.enter(chosen[:, CELL], chosen[:, DETAIL], states[is_here, :-1])
            # Where both cells push towards the face, a particle would hop on the spot, unless it is eased away.
            easing = np.where(chosen[:, RETURNS] > 2, 1e-9 * 4.0 ** np.minimum(chosen[:, RETURNS], 13), 0.0)
            states[is_here, :-1] = reference + easing[:, None] * (0.5 - reference)
            particles[is_here, STATUS] = crossing.MOVING
