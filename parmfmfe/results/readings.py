"""The numbers that users read off a flow: boundary fluxes, wells and probes."""

from typing import Any

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.mesh.locate import Located, locate
from parmfmfe.model.rock import require_coordinates
from parmfmfe.results.bounds import BoundedSolution
from parmfmfe.results.near_wells import RadialFlow
from parmfmfe.results.solution import Solution
from parmfmfe.results.water_levels import unconfined_heads


def boundary_fluxes(problem: Problem, flow: Flow) -> dict[str, float]:
    """Return the outflow through each boundary that has a name. Collective."""
    outflows, named = problem.outer.outflows(problem.element, flow.velocity), problem.outer.named
    totals = np.array([outflows[faces[faces < len(outflows)]].sum() for faces in named.values()])
    return dict(zip(named, (problem.comm.sum(totals) + 0.0).tolist(), strict=True))


def well_readings(problem: Problem, flow: Flow) -> dict[str, dict[str, float]]:
    """Return each well's rate, and its pressure at its datum. Collective."""
    if (wells := problem.wells) is None:
        return {}
    rates = wells.per_well(flow.coupled["wells"]).tolist()
    pressures = wells.pressures(flow.pressure, flow.controls["wells"], problem.levels).tolist()
    word = problem.case.pressure_word
    return {
        well.name: {"rate": rate, word: pressure}
        for well, rate, pressure in zip(wells.wells, rates, pressures, strict=True)
    }


def sample(solution: Solution, located: Located, count: int, radial: RadialFlow | None = None) -> np.ndarray:
    """Return, on every rank, the pressure and the velocity at `count` located points: (count, 1 + d). Collective.

    radial: that of these points, which saves finding it again.
    """
    problem = solution.problem
    near_wells = (radial or RadialFlow(problem, located)).of(solution.flow)
    values = np.zeros((count, 1 + problem.mesh.dimension))
    with problem.comm.together():
        for chunk in chunks(len(located.rows), problem.element.node_count):
            cells, reference = located.cells[chunk], located.reference[chunk, None]
            pressure = Solution.pressure(solution, cells, reference)
            if problem.water_table:
                pressure = unconfined_heads(problem, cells, reference, pressure, near_wells[chunk, :1])
            else:
                pressure = pressure + near_wells[chunk, :1]
            if isinstance(solution, BoundedSolution):
                pressure = solution.limit(pressure, cells, reference)
            values[located.rows[chunk], 0] = pressure[:, 0]
            values[located.rows[chunk], 1:] = solution.velocity(cells, reference)[:, 0] + near_wells[chunk, 1:]
    return problem.comm.sum(values)


class Probes:
    """A case's probes, found once, before the solve. All is collective."""

    def __init__(self, problem: Problem) -> None:
        self.case = problem.case
        points, place = self.case.output.probes, self.case.output.place
        for name, point in points.items():
            require_coordinates(problem.mesh, point, f'{place}: probe "{name}"')
        self.located = locate(problem.mesh, np.array(list(points.values()))) if points else None
        if self.located and len(self.located.missing):
            name = list(points)[self.located.missing[0]]
            raise ParmfmfeError(
                f'{place}: probe "{name}" at {describe_point(points[name])} is outside the mesh, or in a cell that '
                "carries no flow. Numbers without a unit are in metres; `parmfmfe check` shows the mesh's extent."
            )
        self.radial = RadialFlow(problem, self.located) if self.located else None

    def read(self, solution: Solution) -> dict[str, dict[str, Any]]:
        names = self.case.output.probes
        values = sample(solution, self.located, len(names), self.radial).tolist() if self.located else []
        word = self.case.pressure_word
        return {name: {word: row[0], "velocity": row[1:]} for name, row in zip(names, values, strict=True)}
