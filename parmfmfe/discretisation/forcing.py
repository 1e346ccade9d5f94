"""The right-hand side of the flow equations at one time."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.element import CellVectors
from parmfmfe.model.integrals import integrate


@dataclass(frozen=True, eq=False)
class Forcing:
    """What drives the flow at one time. Pressures are relative to the problem's levels.

    source: (owned, pressures), integrated against each pressure function.
    load, prescribed: the right-hand side of the velocity equation, and the Neumann data. See `Boundaries`.
    controls: those of each coupling.
    """

    time: float
    source: np.ndarray
    load: CellVectors
    prescribed: CellVectors
    controls: dict[str, np.ndarray]


def forcing_at(problem: Problem, time: float = 0.0, earlier: Forcing | None = None) -> Forcing:
    """Return the forcing at a time, taking what does not depend on time from an `earlier` one. Collective."""
    boundaries, levels = problem.boundaries, problem.levels
    if earlier is None or problem.source.depends_on_time:
        source = integrate(problem.rock, problem.element, problem.source, time, problem.rules.source)
    else:
        source = earlier.source
    controls = {name: coupling.controls(time, levels) for name, coupling in problem.couplings.items()}
    if earlier is not None and not boundaries.depends_on_time:
        return Forcing(time, source, earlier.load, earlier.prescribed, controls)
    with problem.comm.together():
        faces = [
            replace(each, values=levels.relative(each.values, problem.parts.of_cell[each.cells, None]))
            for each in boundaries.potentials(time)
        ]
        prescribed = boundaries.prescribed_velocity(time)
        load = boundaries.load(problem.rock, faces, prescribed)
    return Forcing(time, source, load, prescribed, controls)
