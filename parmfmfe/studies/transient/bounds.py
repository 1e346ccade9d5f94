"""The bounds that the maximum principle sets on the pressure, and the limiter that reports a solution within them.

The potential stays within the range of its initial and prescribed values, but injection lifts the upper bound, and
extraction the lower. A polynomial breaks them beside a front thinner than its cell. As the true pressure does not,
cutting the polynomial off there brings it nearer the truth. The state that is stepped is never cut.

Bounds are arrays (2,): the least and the greatest value of the solver's unknown.
"""

from collections.abc import Iterable

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.results.solution import Cells, Solution


def widened(problem: Problem, samples: Iterable[np.ndarray], bounds: np.ndarray | None = None) -> np.ndarray:
    """Return bounds that also hold some fields, each sampled as (cells, points). Collective.

    A field may peak between its samples, so their range in each cell is added on both sides.
    """
    low, high = (np.inf, -np.inf) if bounds is None else bounds
    with problem.comm.together():
        for values in samples:
            least, most = values.min(axis=1), values.max(axis=1)
            low, high = (least - (most - least)).min(initial=low), (most + (most - least)).max(initial=high)
    return problem.comm.max(np.array([-low, high])) * [-1, 1]


def bounds_after(problem: Problem, forcing: Forcing, bounds: np.ndarray) -> np.ndarray:
    """Return the bounds once a forcing has acted. Collective."""
    if problem.exact or np.isinf(bounds).all():  # Errors are to measure the method itself.
        return np.array([-np.inf, np.inf])
    inflows = [forcing.source, -forcing.prescribed.values * problem.element.outward]
    faces = problem.boundaries.potentials(forcing.time)
    potentials = [each.values - problem.levels.of_cells(each.cells)[:, None] for each in faces]
    if wells := problem.wells:
        inflows.append(forcing.controls["wells"][wells.on_rate])
        potentials.append(forcing.controls["wells"][~wells.on_rate, None])
    low = -np.inf if any((rates < 0).any() for rates in inflows) else bounds[0]
    high = np.inf if any((rates > 0).any() for rates in inflows) else bounds[1]
    return widened(problem, potentials, np.array([low, high]))


class BoundedSolution(Solution):
    """A solution whose postprocessed pressure is cut off at the bounds."""

    def __init__(self, problem: Problem, conductances: Conductances, flow: Flow, bounds: np.ndarray) -> None:
        super().__init__(problem, conductances, flow)
        self.bounds, self._deepest_cut = bounds, 0.0

    def pressure(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        whole, hydrostatic = super().pressure(cells, reference), self.problem.hydrostatic(cells, reference)
        cut = np.clip(whole, hydrostatic + self.bounds[0], hydrostatic + self.bounds[1])
        self._deepest_cut = np.abs(whole - cut).max(initial=self._deepest_cut)
        return cut

    def was_cut_by(self, share: float) -> bool:
        """Tell whether a pressure read so far lost over some share of the gap between the bounds. Collective."""
        return self.problem.comm.any(self._deepest_cut > share * np.ptp(self.bounds) > 0)
