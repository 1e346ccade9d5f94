"""Wells in the pressure system.

Each connection carries q = index (p_well - p_mean), spread evenly over its cells. The pressure of a well on a
rate is eliminated, which leaves the system symmetric and positive semidefinite.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Well
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import evaluate
from parmfmfe.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Connections:
    """Where wells are open to the rock. A connection takes one cell, or several as one larger cell.

    Known to every rank:
    well: (connections,), which of the case's wells.
    index: (connections,), the rate per pressure difference, with the viscosity divided in.
    datum: (wells, d), the point at which a well's pressure is given and reported.

    This rank's share, an entry for each owned cell of each connection:
    connection, cell: (entries,).
    weights: (entries, pressures). Over all ranks, a connection's weights add up to 1 and give its mean pressure.
    """

    well: np.ndarray
    index: np.ndarray
    datum: np.ndarray
    connection: np.ndarray
    cell: np.ndarray
    weights: np.ndarray


class Wells:
    """The wells' equations. Pressures here are (owned, pressures) potentials, less their part's reference."""

    def __init__(self, comm: Communicator, wells: tuple[Well, ...], connections: Connections) -> None:
        self.comm = comm
        self.wells = wells
        self.connections = connections
        self.on_rate = np.array([well.rate is not None for well in wells], bool)
        self._total_index = self.per_well(connections.index)

    def per_well(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each connection over each well."""
        return np.bincount(self.connections.well, values, len(self.wells)).astype(float)

    def controls(self, time: float) -> np.ndarray:
        """Return the rate or pressure that each well is set to."""
        values = []
        for well in self.wells:
            control = well.rate or well.pressure
            assert control is not None
            values.append(float(evaluate([control.expression], {"t": time})[0]))
            if not np.isfinite(values[-1]):
                raise ParmfmfeError(f"{control.place}: the value is not a finite number at t = {time:g}. Correct it.")
        return np.array(values)

    def flows(self, pressure: np.ndarray, controls: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the rate into each connection and the pressure in each well. Collective if there are wells."""
        links = self.connections
        if not self.wells:
            return np.empty(0), np.empty(0)
        shares = (pressure[links.cell] * links.weights).sum(axis=1)
        means = self.comm.sum(np.bincount(links.connection, shares, len(links.index)).astype(float))
        balanced = (controls + self.per_well(links.index * means)) / self._total_index
        bore = np.where(self.on_rate, balanced, controls)
        return links.index * (bore[links.well] - means), bore

    def spread(self, rates: np.ndarray, target: np.ndarray) -> None:
        """Add the connections' rates to the sources `target`, (owned, pressures)."""
        links = self.connections
        np.add.at(target, links.cell, rates[links.connection, None] * links.weights)

    def lumped_indices(self) -> np.ndarray:
        """Return what each connection adds to a diagonal likeness of the wells. A lone one on a rate adds nothing."""
        links = self.connections
        return links.index * np.where(self.on_rate[links.well], 1 - links.index / self._total_index[links.well], 1)
