"""Preparing a solved flow for the particle tracking kernel."""

import numpy as np

from parmfmfe.mesh.topology import FaceKind
from parmfmfe.results.solution import Solution
from parmfmfe.transport import crossing, tracking
from parmfmfe.transport.currents import Currents
from parmfmfe.transport.limiter import limited_velocity
from parmfmfe.transport.well_axes import find_well_axes

# Particles rest in a cell whose flow is within this many times the solver's error in its balance.
NOISE_MARGIN = 30.0
# A sink is strong if less than this share of its cell's water goes on.
STRONG = 1e-6


def _cell_kinds(currents: Currents) -> np.ndarray:
    sinks = currents.exchanged(currents.supplies[:2], -1).sum(axis=1)
    tests = [
        currents.stagnant(NOISE_MARGIN),
        sinks > (1 - STRONG) * currents.leaving,
        sinks > STRONG * currents.leaving,
    ]
    return np.select(tests, [tracking.STILL, tracking.STRONG_SINK, tracking.WEAK_SINK], tracking.OPEN).astype(np.int8)


class Course:
    """A flow, forward (sign 1) or backward (-1), ready for particles. Nothing here is collective.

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
        self._field = tracking.FlowField(
            limited_velocity(element, sign * flow.velocity, topology.kinds[: mesh.owned] != FaceKind.OVERLAPPING),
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

    def advance(self, particles: np.ndarray, states: np.ndarray, max_time: float, path: np.ndarray) -> int:
        """Run the kernel, and return the number of rows of `path` that it has filled."""
        return int(tracking.tracking_kernel(particles, states, max_time, self._field, self._links, self._space, path))
