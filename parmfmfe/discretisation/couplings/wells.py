"""Wells in the pressure system. Each connection carries q = index (p_well - p_mean), spread evenly over its cells.

The pressure of a well on a rate is an unknown, so that multigrid sees the bore join its cells. The flows eliminate it
again, which meets the rate exactly however far CG has come.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Case, Well
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import evaluate
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.deck_wells import connect_wells


@dataclass(frozen=True, eq=False)
class WellLaw:
    """A connection's rate is its index times the weighted sum of its `drives`, (entries, pressures).

    by_head: minus their derivatives by the cells' pressures. by_bore: (connections,), that of the sum by the well's.
    is_free: (wells,), whether the well's pressure follows from its rate.
    """

    drives: np.ndarray
    by_head: np.ndarray | float
    by_bore: np.ndarray | float
    is_free: np.ndarray


def couple_wells(case: Case, grid: Grid, rock: Rock) -> "WellCoupling | None":
    return WellCoupling(case.wells, grid, rock) if case.wells else None


class WellCoupling:
    """A `Coupling`, whose flows are the rates into the rock, (connections,), the same on every rank.

    Rank 0 holds its unknowns. well_of: (entries,), the well of each of this rank's entries of `connections`.
    """

    def __init__(self, wells: tuple[Well, ...], grid: Grid, rock: Rock) -> None:
        self.wells, self.grid, self.comm = wells, grid, grid.mesh.comm
        self.connections = links = connect_wells(wells, rock, grid.element, grid.topology)
        self.notes = links.notes
        self.on_rate = np.array([well.rate is not None for well in wells], bool)
        self.unknown_count = int(self.on_rate.sum()) if self.comm.rank == 0 else 0
        self.well_of = links.well[links.connection]
        self._total_index = self.per_well(links.index)
        self._heights = links.datum @ rock.weight

    def per_well(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each connection over each well."""
        return np.bincount(self.connections.well, values, len(self.wells)).astype(float)

    def _greatest_label(self, labels: np.ndarray) -> np.ndarray:
        """Return for each well the greatest of the labels, (local cells,), of its cells."""
        greatest = np.zeros(len(self.wells), np.int64)
        np.maximum.at(greatest, self.well_of, labels[self.connections.cell])
        return self.comm.max(greatest)

    def parts(self, levels: Levels) -> np.ndarray:
        """Return the connected part that each well is in."""
        return self._greatest_label(levels.parts.of_cell)

    def links(self, labels: np.ndarray) -> np.ndarray:
        return np.stack([labels[self.connections.cell], self._greatest_label(labels)[self.well_of]], axis=1)

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        is_held = ~self.on_rate[self.well_of]
        return self.connections.cell[is_held], (self._settings(0.0) - self._heights)[self.well_of[is_held]]

    def with_rock(self, rock: Rock) -> "WellCoupling":
        return WellCoupling(self.wells, self.grid, rock)

    def _settings(self, time: float) -> np.ndarray:
        """Return the rate or pressure that each well is set to."""
        values = []
        for well in self.wells:
            control = well.rate or well.pressure
            assert control is not None
            values.append(float(evaluate([control.expression], {"t": time})[0]))
            if not np.isfinite(values[-1]):
                raise ParmfmfeError(f"{control.place}: the value is not a finite number at t = {time:g}. Correct it.")
        return np.array(values)

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        settings, parts = self._settings(time), self.parts(levels)
        return np.where(self.on_rate, settings, levels.relative(settings - self._heights, parts))

    def _shares(self, pressure: np.ndarray) -> np.ndarray:
        """Return this rank's share of the mean pressure around each connection."""
        links = self.connections
        shares = (pressure[links.cell] * links.weights).sum(axis=1)
        return np.bincount(links.connection, shares, len(links.index)).astype(float)

    def _bores(self, means: np.ndarray, controls: np.ndarray | float) -> np.ndarray:
        balanced = (controls + self.per_well(self.connections.index * means)) / self._total_index
        return np.where(self.on_rate, balanced, controls)

    def apply(self, pressure: np.ndarray, own: np.ndarray, result: np.ndarray, own_result: np.ndarray) -> None:
        links, bores = self.connections, np.zeros(len(self.wells))
        if len(own):
            bores[self.on_rate] = own
        outflows = links.index * self.comm.sum(self._shares(pressure) - bores[links.well])
        np.add.at(result, links.cell, outflows[links.connection, None] * links.weights)
        if len(own):
            own_result -= self.per_well(outflows)[self.on_rate]

    def sparse_entries(self, numbering: Numbering, own_numbers: np.ndarray) -> Entries:
        links, bores = self.connections, np.zeros(len(self.wells), np.int64)
        bores[self.on_rate] = self.comm.broadcast(own_numbers)
        pressures, on_rate = numbering.pressure_numbers(links.cell), self.on_rate[self.well_of]
        conductances = links.index[links.connection, None] * links.weights
        held, free = pressures[~on_rate].ravel(), pressures[on_rate].ravel()
        to_bores = bores[self.well_of[on_rate]].repeat(pressures.shape[1])
        ties = Entries(held, held, conductances[~on_rate].ravel())
        return Entries.join([ties, Entries.between(free, to_bores, conductances[on_rate].ravel())])

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        links, means = self.connections, self.comm.sum(self._shares(pressure))
        return links.index * (self._bores(means, 0.0 if controls is None else controls)[links.well] - means)

    def linearised(self, pressure: np.ndarray, controls: np.ndarray) -> WellLaw:
        """Return the connections' law, and its derivatives, at some pressures. Collective."""
        bores = self._bores(self.comm.sum(self._shares(pressure)), controls)
        return WellLaw(bores[self.well_of, None] - pressure[self.connections.cell], 1.0, 1.0, self.on_rate)

    def add_residual(self, flows: np.ndarray, residual: np.ndarray, own_residual: np.ndarray) -> None:
        np.add.at(residual, self.connections.cell, self.inflows(flows).rates)

    def inflows(self, flows: np.ndarray) -> Inflows:
        links, names = self.connections, [well.name for well in self.wells]
        return Inflows(names, self.well_of, links.cell, flows[links.connection, None] * links.weights)

    def pressures(self, pressure: np.ndarray, controls: np.ndarray, levels: Levels) -> np.ndarray:
        """Return the pressure in each well, at its datum. Collective."""
        bores = self._bores(self.comm.sum(self._shares(pressure)), controls)
        return bores + (levels.values[self.parts(levels)] + self._heights)
