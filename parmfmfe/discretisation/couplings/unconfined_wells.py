"""Wells under a water table, by Dupuit and Thiem: a connection carries q = index (P(well's head) - mean of P(head)).

P is the integral of the cell's saturation over the head. It is the head itself in a confined cell, and constant below
the cell's bottom, so a layer above the water in the bore seeps freely into it. A well whose water would fall below
its lowest cell gives what the aquifer yields, and no more.
"""

import copy
from dataclasses import replace

import numpy as np

from parmfmfe.case.model import Case, Well
from parmfmfe.discretisation.couplings.wells import WellCoupling, WellLaw
from parmfmfe.discretisation.grid import Grid
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock
from parmfmfe.model.saturation import DRY_SHARE, bottom_and_thickness, marked_cells, saturation_integral

_MOST_ITERATIONS = 100


def couple_unconfined_wells(case: Case, grid: Grid, rock: Rock) -> "UnconfinedWells | None":
    return UnconfinedWells(case.wells, grid, rock) if case.wells and case.has_water_table else None


class UnconfinedWells(WellCoupling):
    """A `NonlinearCoupling`, with the flows and the controls of its base."""

    def __init__(self, wells: tuple[Well, ...], grid: Grid, rock: Rock) -> None:
        super().__init__(wells, grid, rock)
        cells = self.connections.cell
        self._is_unconfined = marked_cells(rock)[cells, None]
        self._elevation, self._thickness = bottom_and_thickness(
            grid.mesh.cells.corners[cells], grid.element.gauss.points
        )
        self._bottom = self._elevation
        self._full_index = self.connections.index
        self._law: WellLaw | None = None  # Only a tangent has one.

    def with_rock(self, rock: Rock) -> "UnconfinedWells":
        return UnconfinedWells(self.wells, self.grid, rock)

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        self._bottom = self._elevation - levels.of_cells(self.connections.cell)[:, None]
        return super().controls(time, levels)

    def _means(self, values: np.ndarray) -> np.ndarray:
        """Average values at the Gauss points of this rank's entries over each connection. Collective."""
        links = self.connections
        shares = np.bincount(links.connection, (values * links.weights).sum(axis=1), len(links.index))
        return self.comm.sum(shares.astype(float))

    def _saturations(self, heads: np.ndarray) -> np.ndarray:
        level = (heads - self._bottom) / self._thickness
        return np.where(self._is_unconfined, np.clip(level, 0, 1) + DRY_SHARE, 1.0)

    def _drives(self, heads: np.ndarray, bores: np.ndarray) -> np.ndarray:
        gap = bores[self.well_of, None] - heads
        integral = saturation_integral((heads - self._bottom) / self._thickness, gap / self._thickness)
        return np.where(self._is_unconfined, self._thickness * integral + DRY_SHARE * gap, gap)

    def _rates(self, heads: np.ndarray, bores: np.ndarray) -> np.ndarray:
        return self.connections.index * self._means(self._drives(heads, bores))

    def _extreme(self, values: np.ndarray) -> np.ndarray:
        greatest = np.full(len(self.wells), -np.inf)
        np.maximum.at(greatest, self.well_of, values.max(axis=1))
        return self.comm.max(greatest)

    def bores(self, pressure: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the head in each well, and whether it has run dry. Collective."""
        heads = pressure[self.connections.cell]
        floor = -self._extreme(np.where(self._is_unconfined, -self._bottom, np.inf))
        floor = np.minimum(floor, -self._extreme(-heads))
        has_floor = self.on_rate & np.isfinite(floor)
        is_dry = has_floor & (self.per_well(self._rates(heads, np.where(has_floor, floor, 0.0))) > controls)
        is_free = self.on_rate & ~is_dry
        top = self._extreme(self._bottom + self._thickness * self._is_unconfined)
        scale = self._extreme(self._thickness)
        bores = np.select([is_dry, is_free], [floor, np.maximum(top, self._extreme(heads))], controls)
        # The rate is a convex function of the well's head, so Newton's method closes in from above.
        for _ in range(_MOST_ITERATIONS):
            slopes = self.per_well(self.connections.index * self._means(self._saturations(bores[self.well_of, None])))
            steps = is_free * (controls - self.per_well(self._rates(heads, bores))) / slopes
            bores = bores + steps
            if (np.abs(steps) <= 1e-12 * (scale + np.abs(bores))).all():
                break
        return bores, is_dry

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        if controls is not None:
            return self._rates(pressure[self.connections.cell], self.bores(pressure, controls)[0])
        if self._law is None:
            return np.zeros(len(self.connections.index))
        at_points, at_bores, is_free = self._law.by_head, self._law.by_bore, self._law.is_free
        drawn = self._full_index * self._means(at_points * pressure[self.connections.cell])
        rises = is_free * self.per_well(drawn) / self.per_well(self._full_index * at_bores)
        return self._full_index * at_bores * rises[self.connections.well] - drawn

    def moved(self, flows: np.ndarray, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> np.ndarray:
        return self.flows(pressure, np.empty(0), controls)

    def linearised(self, pressure: np.ndarray, controls: np.ndarray) -> WellLaw:
        heads, (bores, is_dry) = pressure[self.connections.cell], self.bores(pressure, controls)
        at_bores = self._means(self._saturations(bores[self.well_of, None]))
        return WellLaw(self._drives(heads, bores), self._saturations(heads), at_bores, self.on_rate & ~is_dry)

    def tangent(self, pressure: np.ndarray, controls: np.ndarray, least: float = 0.0) -> "UnconfinedWells":
        """Its `flows` are exact. Its matrix, which serves the preconditioner, is a symmetric one near them."""
        tangent, links, law = copy.copy(self), self.connections, self.linearised(pressure, controls)
        tangent._law = law
        tangent.connections = replace(links, index=links.index * self._means(np.asarray(law.by_head)))
        return tangent

    def limit(self, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> None:
        """The water table's own limits serve."""

    def pressures(self, pressure: np.ndarray, controls: np.ndarray, levels: Levels) -> np.ndarray:
        return self.bores(pressure, controls)[0] + levels.values[self._greatest_label(levels.parts.of_cell)]
