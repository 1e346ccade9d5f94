"""The kernel that moves particles from cell to cell, until they end or enter a cell of another rank."""

from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.kernels.cache import inlined, kernel
from parmfmfe.transport import crossing
from parmfmfe.transport.crossing import (
    BOUNDARY,
    CELL,
    CROSSINGS,
    DETAIL,
    EDDY,
    HOPS,
    LOWER,
    MARK,
    MAX_STEPS,
    MAX_TIME,
    MOVING,
    POINTS,
    RECORDED,
    RETURNS,
    SINK,
    STAGNANT,
    STATE,
    STATUS,
    TRIAL,
    UPPER,
    WELL,
    cross_cell,
    distance,
    record_point,
)

# The kinds of cell. Particles move through the first two, though a weak sink may stop them. The others stop them all.
OPEN, WEAK_SINK, STRONG_SINK, STILL = range(4)
# A particle is in an eddy after this many returns to one cell.
MAX_RETURNS = 50


class FlowField(NamedTuple):
    """The flow in the owned cells.

    velocity: (cells, d, nodes), the Raviart-Thomas interpolant at the Lobatto nodes.
    pores: (cells, nodes), the pore volume per reference volume. kinds: (cells,), OPEN and so on.
    closed: (cells, 2d), whether no water crosses a face.
    wells: (entries, d + 1), a reference position and a rate. well_starts: (cells + 1,), each cell's first entry.
    nodes: (2, k + 1), the Lobatto points of a line, and the barycentric weights of their Lagrange basis.
    """

    velocity: Annotated[np.ndarray, "f8[:, :, ::1]"]
    pores: Annotated[np.ndarray, "f8[:, ::1]"]
    kinds: Annotated[np.ndarray, "i1[::1]"]
    closed: Annotated[np.ndarray, "b1[:, ::1]"]
    well_starts: Annotated[np.ndarray, "i8[::1]"]
    wells: Annotated[np.ndarray, "f8[:, ::1]"]
    nodes: Annotated[np.ndarray, "f8[:, ::1]"]


class CellLinks(NamedTuple):
    """How the local cells meet. neighbours, vertices: as in `Topology`. numbers: (cells,), global."""

    neighbours: Annotated[np.ndarray, "i4[:, ::1]"]
    vertices: Annotated[np.ndarray, "i4[:, ::1]"]
    numbers: Annotated[np.ndarray, "i8[::1]"]


class WorkSpace(NamedTuple):
    """basis: (3, k + 1), for the 1D basis at a point. steps: (WORK_ROWS, d + 1), for the Runge-Kutta stages."""

    basis: Annotated[np.ndarray, "f8[:, ::1]"]
    steps: Annotated[np.ndarray, "f8[:, ::1]"]


@inlined
def _enter_neighbour(d: int, particle: np.ndarray, work: np.ndarray, vertices: np.ndarray, other: int) -> None:
    """Give a state on a face the reference coordinates of the `other` cell, by the vertices that the two share."""
    for axis in range(d):
        work[TRIAL, axis] = 0.0
    for corner in range(2**d):
        weight = 1.0
        for axis in range(d):
            weight *= work[STATE, axis] if corner >> axis & 1 else 1 - work[STATE, axis]
        for theirs in range(2**d if weight else 0):
            if vertices[other, theirs] == vertices[particle[CELL], corner]:
                for axis in range(d):
                    work[TRIAL, axis] += weight * (theirs >> axis & 1)
    # Where the velocity winds around an edge or a vertex, a particle would hop on the spot, unless it is eased away.
    easing = 1e-9 * 2.0 ** min(particle[HOPS] - 12, 22) if particle[HOPS] >= 12 else 0.0
    for axis in range(d):
        work[STATE, axis] = min(work[TRIAL, axis], 1.0) + easing * (0.5 - work[TRIAL, axis])
    particle[CELL] = other


@inlined
def _is_cycling(particle: np.ndarray, number: int) -> bool:
    """Count a crossing into the cell with this global number, and say if the particle keeps coming back."""
    particle[CROSSINGS] += 1
    particle[RETURNS] += particle[MARK] == number
    if particle[CROSSINGS] & (particle[CROSSINGS] - 1) == 0:
        particle[MARK], particle[RETURNS] = number, 0
    return particle[RETURNS] > MAX_RETURNS


@kernel("i8(i8[:, ::1], f8[:, ::1], f8, FlowField, CellLinks, WorkSpace, f8[:, ::1])", sources=(crossing,))
def tracking_kernel(
    particles: np.ndarray,
    states: np.ndarray,
    max_time: float,
    field: FlowField,
    links: CellLinks,
    space: WorkSpace,
    path: np.ndarray,
) -> int:
    """Move the particles as far as this rank can, or until `path` is full. Return the number of its rows in use.

    particles: (particles, COLUMNS), as `crossing` names them. states: (particles, d + 1).
    path: each row is a particle, the point's number, its cell, and the state. Without rows, no path is kept.
    """
    velocity, pores, kinds, closed, well_starts, wells, nodes = field
    neighbours, vertices, numbers = links
    basis, work = space
    d, line, used = velocity.shape[1], nodes.shape[1], 0
    for row in range(len(particles)):
        particle, state = particles[row], states[row]
        while particle[CELL] < len(velocity) and (particle[STATUS] == MOVING or particle[POINTS] == 0):
            if 0 < len(path) < used + MAX_STEPS + 2:
                return used
            here, time = particle[CELL], state[d]
            for axis in range(d):
                work[STATE, axis] = work[RECORDED, axis] = state[axis]
                work[LOWER, axis] = -np.inf if closed[here, 2 * axis] else 0.0
                work[UPPER, axis] = np.inf if closed[here, 2 * axis + 1] else 1.0
            work[STATE, d], work[LOWER, d], work[UPPER, d] = 0.0, -np.inf, max_time - time
            if particle[POINTS] == 0:
                used = record_point(d, particle, time, work, path, used)
                particle[POINTS] = 1

            status, detail = particle[STATUS], 0
            if status == MOVING and kinds[here] <= WEAK_SINK:
                own_wells = wells[well_starts[here] : well_starts[here + 1]]
                cell = (velocity[here], pores[here], own_wells, nodes, basis)
                status, detail, used = cross_cell(d, line, cell, particle, time, work, path, used)
            elif status == MOVING:
                status = STAGNANT
            if status == STAGNANT and WEAK_SINK <= kinds[here] <= STRONG_SINK:
                status = SINK
            used = record_point(d, particle, time, work, path, used)

            if status == MOVING and neighbours[here, detail] < 0:
                status = BOUNDARY
            elif status == MOVING:
                other = neighbours[here, detail] // (2 * d)
                particle[HOPS] = particle[HOPS] + 1 if distance(d, state, work[STATE]) < 1e-3 else 0
                if _is_cycling(particle, numbers[other]):
                    status = EDDY
                else:
                    _enter_neighbour(d, particle, work, vertices, other)
            particle[STATUS], particle[DETAIL] = status, detail + (well_starts[here] if status == WELL else 0)
            for axis in range(d):
                state[axis] = work[STATE, axis]
            state[d] = max_time if status == MAX_TIME else time + work[STATE, d]
    return used
