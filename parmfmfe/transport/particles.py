"""Releasing particles, passing them between ranks, and gathering where they end."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.case.model import Transport
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.geometry import positions
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.mesh.locate import Located, locate
from parmfmfe.model.rock import require_coordinates
from parmfmfe.parallel.exchange import Route
from parmfmfe.results.solution import Solution
from parmfmfe.transport import crossing
from parmfmfe.transport.course import Course
from parmfmfe.transport.crossing import CELL, DETAIL, NUMBER, POINTS, STATUS
from parmfmfe.transport.currents import Currents, find_currents
from parmfmfe.transport.groundwater import WetParts, chief_sinks, through_tops
from parmfmfe.transport.openings import Openings
from parmfmfe.transport.pores import pore_density
from parmfmfe.transport.radial_start import radial_stretches

PATH_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class Tracks:
    """Known to every rank, for each particle:

    ends: (particles, d). times: (particles,). exits: (particles,), a position in `names`.
    starts: (particles + 1,), where each path begins among the points of all paths.

    This rank's points of the paths, if they are kept:
    rows: (points,), among the points of all paths. points: (points, d). point_times: (points,).
    """

    direction: str
    ends: np.ndarray
    times: np.ndarray
    exits: np.ndarray
    names: list[str]
    starts: np.ndarray
    rows: np.ndarray
    points: np.ndarray
    point_times: np.ndarray


class Particles:
    """A case's particles, located before the solve. All is collective."""

    def __init__(self, problem: Problem, settings: Transport, openings: Openings) -> None:
        self.problem, self.settings, self.openings = problem, settings, openings
        for number, point in enumerate(settings.particles, 1):
            require_coordinates(problem.mesh, point, f"{settings.place}: particle {number}")
        self.starts = np.array(settings.particles, float)
        self.located = locate(problem.mesh, self.starts)
        if len(missing := self.located.missing):
            more = f", as are {len(missing) - 1:,} more" if len(missing) > 1 else ""
            raise ParmfmfeError(
                f"{settings.place}: particle {missing[0] + 1} at {describe_point(settings.particles[missing[0]])} is "
                f"outside the mesh, or in a cell that carries no flow{more}. Numbers without a unit are in metres; "
                "`parmfmfe check` shows the mesh's extent."
            )
        self.pores = pore_density(problem.rock, problem.element.lobatto.points)

    def _first_stretches(
        self, solution: Solution, sign: int, wet: WetParts, pores: np.ndarray
    ) -> tuple[Located, np.ndarray, np.ndarray, np.ndarray]:
        """Take particles away from the wells beside which they start.

        Return where all particles then are, their times, their paths' lengths, and this rank's rows of the paths.
        """
        problem, located, count, starts = self.problem, self.located, len(self.starts), self.starts.copy()
        if problem.water_table:
            located = replace(located, reference=wet.stretched(located.cells, located.reference, -1))
            starts[:] = 0
            starts[located.rows] = positions(problem.mesh.cells.corners[located.cells], located.reference[:, None])[
                :, 0
            ]
            starts = problem.comm.sum(starts)
        times, points, porosity = np.zeros(count), np.zeros(count, np.int64), np.zeros(count)
        volumes = problem.rock.cell_map(located.cells, problem.element.lobatto.points).volume
        porosity[located.rows] = pores[located.cells].sum(axis=1) / volumes.sum(axis=1)
        stretches = radial_stretches(
            solution, starts, problem.comm.sum(porosity), sign, self.settings.max_time or np.inf
        )
        if stretches is None:
            return located, times, points, np.empty((0, problem.mesh.dimension + 4))
        last = (np.arange(len(stretches.counts)), stretches.counts - 1)
        starts[stretches.particles], times[stretches.particles] = stretches.points[last], stretches.times[last]
        points[stretches.particles] = stretches.counts
        passed = np.nonzero(np.arange(stretches.times.shape[1]) < stretches.counts[:, None])
        on_way = locate(problem.mesh, stretches.points[passed])
        labels = np.column_stack([stretches.particles[passed[0]], passed[1]])[on_way.rows]
        rows = np.column_stack([labels, on_way.cells, on_way.reference, stretches.times[passed][on_way.rows]])
        return locate(problem.mesh, starts), times, points, rows

    def _release(self, located: Located, times: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole numbers and the states of the particles that start on this rank."""
        particles = np.zeros((len(located.rows), crossing.COLUMNS), np.int64)
        particles[:, NUMBER], particles[:, CELL] = located.rows, located.cells
        particles[:, POINTS] = points[located.rows]
        # There is no water to follow inside a cell without pores. One on its face belongs to the neighbour as much.
        is_inside = (np.abs(located.reference - 0.5) < 0.5 - crossing.GRAZE).all(axis=1)
        particles[is_inside & ~self.pores[located.cells].any(axis=1), STATUS] = crossing.NO_PORES
        return particles, np.column_stack([located.reference, times[located.rows]])

    def _move(
        self, course: Course, start: tuple[np.ndarray, np.ndarray], keep_paths: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the particles that end on this rank, their states, and this rank's rows of the paths."""
        mesh, comm = self.problem.mesh, self.problem.comm
        homes = mesh.halo.extend(np.column_stack([np.full(mesh.owned, comm.rank), np.arange(mesh.owned)]))
        particles, states = start
        path = np.empty((PATH_ROWS if keep_paths else 0, mesh.dimension + 4))
        ended, end_states, rows = [], [], [path[:0]]
        while True:
            for used in course.advance(particles, states, self.settings.max_time or np.inf, path):
                rows.append(path[:used].copy())
            leaving = np.isin(particles[:, STATUS], (crossing.MOVING, crossing.ENTERING))
            ended.append(particles[~leaving])
            end_states.append(states[~leaving])
            if not comm.any(leaving.any()):
                return np.concatenate(ended), np.concatenate(end_states), np.concatenate(rows)
            particles, states = particles[leaving], states[leaving]
            ranks, particles[:, CELL] = homes[particles[:, CELL]].T
            route = Route(comm, ranks)
            particles, states = route.send(particles), route.send(states)

    def _exits(
        self, course: Course, particles: np.ndarray, sinks: np.ndarray, opened: np.ndarray
    ) -> tuple[np.ndarray, list[str]]:
        """Return how each of the particles ended, as a position in a list of names.

        sinks, opened: as `chief_sinks` and `through_tops` give them.
        """
        reasons = {
            crossing.STAGNANT: "stagnant",
            crossing.SINK: "sink" if self.settings.direction == "forward" else "source",
            crossing.MAX_TIME: "max_time",
            crossing.EDDY: "eddy",
            crossing.NO_PORES: "zero porosity",
        }
        wells, status, detail = self.problem.case.wells, particles[:, STATUS], particles[:, DETAIL]
        exits = np.searchsorted(list(reasons), status)
        at_well, at_boundary = status == crossing.WELL, status == crossing.BOUNDARY
        exits[at_well] = len(reasons) + course.well_of[detail[at_well]]
        openings = self.openings.of_face[particles[at_boundary, CELL], detail[at_boundary]]
        exits[at_boundary] = len(reasons) + len(wells) + openings
        names, cells = [*reasons.values(), *(well.name for well in wells), *self.openings.names], particles[:, CELL]
        is_taken = ((status == crossing.SINK) | (at_boundary & (detail == opened[cells]))) & (sinks[cells] >= 0)
        exits[is_taken] = len(names) + sinks[cells[is_taken]]
        return exits, [*names, *(each.name for each in self.problem.case.exchanges)]

    def track(self, solution: Solution, currents: Currents, keep_paths: bool) -> Tracks:
        settings, d = self.settings, self.problem.mesh.dimension
        sign = 1 if settings.direction == "forward" else -1
        problem, wet = self.problem, WetParts(self.problem, solution.flow)
        pores, sinks = (
            self.pores * wet.shares(problem.element.lobatto.points),
            chief_sinks(problem, solution.flow, sign),
        )
        flow, opened = through_tops(problem, solution.flow)
        if flow is not solution.flow:
            solution = Solution(problem, solution.conductances, flow)
            currents = find_currents(solution)
        course = Course(solution, currents, pores, sign)
        located, times, counts, first_rows = self._first_stretches(solution, sign, wet, pores)
        particles, states, path = self._move(course, self._release(located, times, counts), keep_paths)
        path = np.concatenate([first_rows, path]) if keep_paths else path
        exits, names = self._exits(course, particles, sinks, opened)
        ends = wet.positions(particles[:, CELL], states[:, :d])

        table = np.zeros((len(settings.particles), d + 3))
        table[particles[:, NUMBER]] = np.column_stack([ends, states[:, d], exits, particles[:, POINTS]])
        table = self.problem.comm.sum(table)
        times, (exits, counts) = table[:, d].copy(), table[:, d + 1 :].astype(np.int64).T
        starts = np.concatenate([[0], np.cumsum(counts)])
        owners, steps, cells = path[:, :3].astype(np.int64).T
        points, rows = wet.positions(cells, path[:, 3:-1]), starts[owners] + steps
        return Tracks(settings.direction, table[:, :d], times, exits, names, starts, rows, points, path[:, -1])
