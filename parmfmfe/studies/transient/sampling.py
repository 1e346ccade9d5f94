"""Following rates and pressures that vary smoothly within a time step.

A step sees them at its stages alone. So it is cut into pieces over which they are nearly linear, and in each piece the
inner stage takes up what the stages' weights would miss of their integral. A pump then moves its true volume.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from parmfmfe.discretisation.forcing import Forcing, forcing_at
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.quadrature import gauss
from parmfmfe.formulas.expression import Expression, evaluate
from parmfmfe.formulas.tree import operands_first
from parmfmfe.mesh.locate import cell_boxes, mesh_box
from parmfmfe.model.fields import AXES
from parmfmfe.studies.transient.schedule import driving_formulas

# A formula is nearly linear if it keeps within this share of its range of the chord: a cycle takes eight pieces.
BEND = 0.05
MOST_PIECES, MOST_INTERVALS = 64, 4096
# Shares of a step that no regular cycle is in phase with.
_SHARES = np.sort(np.arange(1, 1025) * (np.sqrt(5) - 1) / 2 % 1)


def _parts_in_time(formulas: Iterable[Expression]) -> list[Expression]:
    """Return the formulas that hold t, and their largest parts that hold nothing else, which no place can hide."""
    formulas = [each for each in formulas if "t" in each.variables]
    mixed = [node for node in operands_first(formulas) if node.variables > {"t"}]
    return [*formulas, *(part for node in mixed for part in node.operands if part.variables == {"t"})]


class Sampling:
    """All is collective. With an exact solution it does nothing, as errors are to measure the scheme itself."""

    def __init__(self, problem: Problem) -> None:
        assert problem.case.time is not None
        self.problem = problem
        self._formulas = [] if problem.exact else _parts_in_time(driving_formulas(problem.case).values())
        if self._formulas:
            least, most = mesh_box(problem.mesh, *cell_boxes(problem.mesh.cells.corners))
            self._places = dict(zip(AXES, (least + (most - least) * [[0.29], [0.83]]).T[..., None], strict=False))
            self._ranges = np.ptp(self._values(problem.case.time.end * _SHARES), axis=1)

    def _values(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = evaluate(self._formulas, self._places | {"t": times})
        return np.nan_to_num(np.vstack([np.broadcast_to(each, (2, len(times))) for each in values]), posinf=0, neginf=0)

    def intervals(self, start: float, end: float) -> int:
        """Return into how many equal intervals a time without breaks must be cut, or 0 if all is linear in it.

        That is over MOST_INTERVALS if none suffice.
        """
        if not self._formulas:
            return 0
        values, count = self._values(start + (end - start) * _SHARES), 1
        ranges = np.maximum(self._ranges, np.ptp(values, axis=1))[:, None]
        while count <= MOST_INTERVALS:
            knots = np.linspace(1e-9, 1 - 1e-9, count + 1)  # Clear of a break at either end.
            chords = np.array([np.interp(_SHARES, knots, row) for row in self._values(start + (end - start) * knots)])
            bends = np.abs(values - chords) - 1e-11 * np.abs(values)
            if (bends <= BEND * ranges).all():
                return count if count > 1 or (bends > 0).any() else 0
            count *= 2
        return count

    def with_true_mean(self, inner: Forcing, stages: list[tuple[float, float]], intervals: int) -> Forcing:
        """Return the forcing of the inner stage, changed so that the stages together give the mean over the piece.

        stages: the time and the weight of the piece's start, of its inner stage, and of its end.
        """
        (begin, _), (_, inner_weight), (finish, _) = stages
        rule = gauss(5, 1)
        times = begin + (finish - begin) * (np.arange(intervals)[:, None] + rule.line).ravel() / intervals
        terms = [*zip(times.tolist(), np.tile(rule.weights, intervals) / intervals, strict=True)]
        terms += [(time, -weight) for time, weight in stages if weight]
        given = _arrays(inner)
        sums = [each.astype(float) for each in given]
        for time, weight in terms:
            for total, base, values in zip(sums, given, _arrays(forcing_at(self.problem, time, inner)), strict=True):
                if values is not base and values.shape == base.shape:
                    total += (
                        weight
                        / inner_weight
                        * np.subtract(values, base, out=np.zeros(base.shape), where=values != base)
                    )
        source, load, prescribed, *controls = sums
        return Forcing(
            inner.time,
            source,
            replace(inner.load, values=load),
            replace(inner.prescribed, values=prescribed),
            dict(zip(inner.controls, controls, strict=True)),
        )


def _arrays(forcing: Forcing) -> list[np.ndarray]:
    return [forcing.source, forcing.load.values, forcing.prescribed.values, *forcing.controls.values()]
