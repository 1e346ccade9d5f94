"""Recharge, rivers, drains and evapotranspiration in the pressure system: inflows that depend on the local head."""

import copy

import numpy as np

from parmfmfe.case.model import Case, Exchange
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.model.columns import Columns
from parmfmfe.model.exchanges import CONDUCTANCE, HIGH, LOW, STAGE, bind_list, bind_table, is_plan_view
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock


def couple_exchanges(case: Case, grid: Grid, rock: Rock) -> "ExchangeCoupling | None":
    return ExchangeCoupling(case, grid, rock) if case.exchanges else None


class ExchangeCoupling:
    """A `NonlinearCoupling`. Its controls are the terms of `model.exchanges`, and its flows are (rows, pressures).

    item, cell: (rows,), the exchange and the owned cell of each row.
    slopes: (rows, pressures), minus the derivative of the flows by the head. Only a tangent has any.
    """

    unknown_count = 0
    notes: tuple[str, ...]

    def __init__(self, case: Case, grid: Grid, rock: Rock) -> None:
        self.comm, self.exchanges = grid.mesh.comm, case.exchanges
        has_tables = any(isinstance(each, Exchange) for each in case.exchanges)
        in_plan = is_plan_view(case, grid.mesh.dimension)
        columns = Columns(grid.mesh, grid.topology) if has_tables and not in_plan else None
        self.bound = [
            bind_table(each, rock, grid.element, grid.topology, columns)
            if isinstance(each, Exchange)
            else bind_list(each, rock, grid.element)
            for each in case.exchanges
        ]
        self.cell = np.concatenate([each.cells for each in self.bound])
        self.item = np.repeat(np.arange(len(self.bound)), [len(each.cells) for each in self.bound])
        self.slopes = np.zeros((len(self.cell), grid.element.pressure_count))
        view = "a plan view" if in_plan else "a vertical section, in which y is up"
        self.notes = (f"The 2D model is taken as {view}.",) if has_tables and grid.mesh.dimension == 2 else ()

    def terms(self, time: float) -> np.ndarray:
        """Return the terms of the law, with elevations as the case gives them. Collective."""
        with self.comm.together():
            found = [each.terms(time) for each in self.bound]
        return np.concatenate(found, axis=1)

    def links(self, labels: np.ndarray) -> np.ndarray:
        return np.empty((0, 2), np.int64)

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        terms = self.terms(0.0)
        conducts = terms[CONDUCTANCE].any(axis=1)
        return self.cell[conducts], terms[STAGE, conducts].max(axis=1)

    def with_rock(self, rock: Rock) -> "ExchangeCoupling":
        return self

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        terms = self.terms(time)
        terms[STAGE:] = levels.relative(terms[STAGE:], levels.parts.of_cell[self.cell, None])
        return terms

    def apply(self, pressure: np.ndarray, own: np.ndarray, result: np.ndarray, own_result: np.ndarray) -> None:
        self._add(self.slopes * pressure[self.cell], result)

    def sparse_entries(self, numbering: Numbering, own_numbers: np.ndarray) -> Entries:
        numbers = numbering.pressure_numbers(self.cell)[self.slopes > 0]
        return Entries(numbers, numbers, self.slopes[self.slopes > 0])

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        if controls is None:
            return -self.slopes * pressure[self.cell]
        rate, conductance, stage, low, high = controls
        return rate + conductance * (stage - np.clip(pressure[self.cell], low, high))

    def moved(self, flows: np.ndarray, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> np.ndarray:
        # Where the law stays linear, adding up the changes keeps the digits of a very large conductance.
        rate, conductance, stage, low, high = controls
        head, rise = pressure[self.cell], change[self.cell]
        is_linear = (low <= np.minimum(head, head - rise)) & (np.maximum(head, head - rise) <= high) & (conductance > 0)
        added = flows - conductance * rise
        # Their round-off must not take a flow past the ends of its range, as that of a drain past zero.
        least, most = (rate + conductance * (stage - np.where(is_linear, end, stage)) for end in (high, low))
        return np.where(is_linear, np.clip(added, least, most), self.flows(pressure, np.empty(0), controls))

    def tangent(self, pressure: np.ndarray, controls: np.ndarray, least: float = 0.0) -> "ExchangeCoupling":
        head, tangent = pressure[self.cell], copy.copy(self)
        is_sloping = (controls[LOW] <= head) & (head <= controls[HIGH])
        tangent.slopes = controls[CONDUCTANCE] * np.where(is_sloping, 1.0, least)
        return tangent

    def limit(self, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> None:
        # Newton's method would leap from one flat end of a ramp to the other and back. Stop it halfway up.
        head, (low, high) = pressure[self.cell], controls[LOW:]
        after = head + change[self.cell]
        leaps = (np.minimum(head, after) < low) & (np.maximum(head, after) > high) & (controls[CONDUCTANCE] > 0)
        rows, points = np.nonzero(leaps)
        steps = (low[leaps] + high[leaps]) / 2 - head[leaps]
        np.minimum.at(change, (self.cell[rows][steps > 0], points[steps > 0]), steps[steps > 0])
        np.maximum.at(change, (self.cell[rows][steps < 0], points[steps < 0]), steps[steps < 0])

    def _add(self, rates: np.ndarray, onto: np.ndarray) -> None:
        for point, column in enumerate(rates.T):
            onto[:, point] += np.bincount(self.cell, column, len(onto))

    def add_residual(self, flows: np.ndarray, residual: np.ndarray, own_residual: np.ndarray) -> None:
        self._add(flows, residual)

    def inflows(self, flows: np.ndarray) -> Inflows:
        names, kinds = [each.name for each in self.exchanges], [each.kind for each in self.exchanges]
        return Inflows(names, self.item, self.cell, flows, kinds)
