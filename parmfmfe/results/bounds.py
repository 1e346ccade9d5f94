"""The bounds that the maximum principle sets on the pressure, and the limiter that reports a solution within them.

The potential stays within the range of its initial and prescribed values, but injection lifts the upper bound, and
extraction the lower. A polynomial breaks them beside a front thinner than its cell, or a sharp corner of the rock.
As the true pressure does not,
cutting the polynomial off there brings it nearer the truth. The state that is stepped is never cut.

Bounds are arrays (2,): the least and the greatest value of the solver's unknown.
"""

from collections.abc import Iterable

import numpy as np

from parmfmfe.discretisation.flow import Flow, coupled_inflows
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.results.solution import Cells, Solution
from parmfmfe.results.water_levels import level_warnings

# A reading that is cut by more than this share of the range of pressure gets a warning.
NOTICEABLE = 1e-3
THIN_FRONT = (
    "In some steps a front was thinner than the cells, so the results beside it are rough. Where they left the range "
    "of the initial and prescribed values they were cut off. If those times matter, refine the mesh at the front."
)
_OVERSHOOT = (
    "At a probe or another point that was asked for, the {} lay outside the range of the prescribed values, which the "
    "true one cannot, and was cut off. The cells there are too coarse for the rock: refine, or use --accuracy."
)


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


def bounds_after(problem: Problem, flow: Flow, bounds: np.ndarray | None = None) -> np.ndarray:
    """Return the bounds once a flow's forcing has acted. Without earlier ones it is steady. Collective."""
    if problem.exact or (bounds is not None and np.isinf(bounds).all()):  # Errors are to measure the method itself.
        return np.array([-np.inf, np.inf])
    if problem.traces and problem.comm.any(flow.controls["traces"].any()):  # Gravity drives a periodic flow.
        return np.array([-np.inf, np.inf])
    with problem.comm.together():
        inflows = [flow.source, -problem.boundaries.prescribed_velocity(flow.time).values * problem.element.outward]
        faces = problem.boundaries.potentials(flow.time)
    potentials = [each.values - problem.levels.of_cells(each.cells)[:, None] for each in faces]
    inflows += [each.rates for name, each in coupled_inflows(problem, flow).items() if name != "wells"]
    if wells := problem.wells:
        inflows.append(flow.controls["wells"][wells.on_rate])
        potentials.append(flow.controls["wells"][~wells.on_rate, None])
    low, high = (0.0, 0.0) if bounds is None else bounds  # The level lies among the prescribed values.
    low = -np.inf if any((rates < 0).any() for rates in inflows) else low
    high = np.inf if any((rates > 0).any() for rates in inflows) else high
    return widened(problem, potentials, np.array([low, high]))


class BoundedSolution(Solution):
    """A solution whose readings are cut off at the bounds, and in a transient case its whole field too."""

    def __init__(self, problem: Problem, conductances: Conductances, flow: Flow, bounds: np.ndarray) -> None:
        super().__init__(problem, conductances, flow)
        self.bounds, self._deepest_cut = bounds, 0.0

    def limit(self, pressure: np.ndarray, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Cut off pressures, (cells, points), at the bounds."""
        hydrostatic = self.problem.hydrostatic(cells, reference)
        cut = np.clip(pressure, hydrostatic + self.bounds[0], hydrostatic + self.bounds[1])
        self._deepest_cut = np.abs(pressure - cut).max(initial=self._deepest_cut)
        return cut

    def pressure(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        whole = super().pressure(cells, reference)
        return self.limit(whole, cells, reference) if self.problem.case.time else whole

    def was_cut_by(self, share: float) -> bool:
        """Tell whether a pressure read since the last call lost over some share of the range. Collective."""
        known = np.r_[self.bounds[np.isfinite(self.bounds)], self.flow.pressure.ravel()]
        deepest, high, minus_low = self.problem.comm.max(
            [self._deepest_cut, known.max(initial=-np.inf), -known.min(initial=np.inf)]
        )
        self._deepest_cut = 0.0
        return bool(deepest > share * (high + minus_low) > 0)

    def warnings(self) -> list[str]:
        """Warn of water levels, and if the readings since the last call were cut by more than a trifle. Collective."""
        case, found = self.problem.case, level_warnings(self.problem, self.flow)
        if self.was_cut_by(NOTICEABLE):
            found.append(THIN_FRONT if case.time else _OVERSHOOT.format(case.pressure_word))
        return found
