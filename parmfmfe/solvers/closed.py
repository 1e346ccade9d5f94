"""Parts of the domain in which nothing fixes the pressure: their sources must balance, and their level is ours."""

from dataclasses import replace

import numpy as np

from parmfmfe.discretisation.system import DarcySystem, Forcing
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.progress import Progress

# The share of the inflow and outflow by which they may differ: the rounding of typed numbers,
ROUNDING = 1e-6
# and, where a flux varies over a face, the error of integrating it.
FLUX_QUADRATURE = 1e-3


class ClosedParts:
    """The parts with no pressure condition and no storage. Making it is collective, and so is every method.

    pins: (owned, pressures). Added to the operator's diagonal, it ties one pressure of each closed part to zero.
        Balanced sources send no flow through the tie, so it changes nothing but the level.
    """

    def __init__(self, system: DarcySystem, capacity: np.ndarray | None) -> None:
        self.system = system
        parts, mesh = system.parts, system.mesh
        self.is_closed = ~system.anchored
        if capacity is not None:
            self.is_closed &= parts.total(capacity.sum(axis=1)) == 0
        self.exist = bool(self.is_closed.any())
        self.pins = np.zeros((mesh.owned, system.element.pressure_count))
        if self.exist:
            self._part = parts.of_cell[: mesh.owned]
            self._volumes = system.integrate()
            self._part_volumes = parts.total(self._volumes.sum(axis=1))
            # The tie goes in the cell that conducts best: in tight rock it would hardly hold the rest.
            conductance = system.subgrid.conductance[: mesh.owned].max(axis=1)
            is_best = conductance >= 0.5 * self._greatest(conductance)[self._part]
            rank = np.where(is_best, -mesh.cells.number[: mesh.owned].astype(float), -np.inf)
            self._pinned = np.flatnonzero((rank == self._greatest(rank)[self._part]) & self.is_closed[self._part])
            self.pins[self._pinned, 0] = conductance[self._pinned]

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        greatest = np.full(self.system.parts.count, -np.inf)
        np.maximum.at(greatest, self._part, values)
        return self.system.comm.max(greatest)

    def balance(self, forcing: Forcing, progress: Progress) -> Forcing:
        """Refuse sources that do not balance, and take from the others the little by which they miss."""
        if not self.exist:
            return forcing
        system, parts = self.system, self.system.parts
        owned = forcing.prescribed.cells < system.mesh.owned
        inflows = np.zeros((system.mesh.owned, 1 + 2 * system.mesh.dimension))
        inflows[:, 0] = forcing.source.sum(axis=1)
        inflows[forcing.prescribed.cells[owned], 1:] = -system.element.outflows(forcing.prescribed.values[owned])
        rates = np.where(system.wells.on_rate, forcing.well_controls, 0.0)
        net = parts.total(inflows.sum(axis=1)) + np.bincount(parts.of_well, rates, parts.count)
        gross = parts.total(np.abs(inflows[:, 1:]).sum(axis=1) + np.abs(forcing.source).sum(axis=1))
        gross += np.bincount(parts.of_well, np.abs(rates), parts.count)
        net[~self.is_closed] = 0
        shares = np.abs(net) / np.where(gross > 0, gross, 1)
        if shares.max() > ROUNDING:
            for part in np.flatnonzero(np.abs(net) > ROUNDING * gross + self._integration_errors(forcing, gross))[:1]:
                self._refuse(part, (gross[part] + net[part]) / 2, (gross[part] - net[part]) / 2)
        if shares.max() > 1e-10:
            progress.warn(
                f"The sources of a closed domain miss their balance by a share of {shares.max():.0e}. "
                "The difference is spread evenly over its volume."
            )
        return replace(forcing, source=forcing.source - (net / self._part_volumes)[self._part, None] * self._volumes)

    def _integration_errors(self, forcing: Forcing, gross: np.ndarray) -> np.ndarray:
        """Return how much of each part's imbalance the quadrature of its sources and fluxes could explain."""
        system = self.system
        finer = system.integrate(system.source, forcing.time, gauss(system.element.order + 6, system.mesh.dimension))
        errors = 2 * system.parts.total(np.abs((finer - forcing.source).sum(axis=1)))
        fluxes = [each.flux.expressions[0] for each in system.boundaries.conditions if each.flux]
        names = {name for expression in fluxes for name in expression.variables}
        return errors + FLUX_QUADRATURE * gross * any(name != "t" and not name.startswith("array") for name in names)

    def _refuse(self, part: int, inflow: float, outflow: float) -> None:
        system = self.system
        case, where = system.rock.case, "the domain"
        if system.parts.count > 1:
            cells = self._pinned[self._part[self._pinned] == part]
            found = system.comm.allgather([system.mesh.describe_cell(cell) for cell in cells])
            where = f"the disconnected part that holds {next(filter(None, found))[0]}"
        word = case.pressure_word
        raise ParmfmfeError(
            f"{case.label}: the sources do not balance. Nothing fixes the {word} in {where}, yet {inflow:.7g} flows "
            f"in and {outflow:.7g} out (in SI). Make the two equal, or give a boundary or a well a {word}."
        )

    def levels(self, pressure: np.ndarray) -> np.ndarray:
        """Return the mean pressure of each closed part, and 0 for the others."""
        if not self.exist:
            return np.zeros(self.system.parts.count)
        return self.is_closed * self.system.parts.total((pressure * self._volumes).sum(axis=1)) / self._part_volumes
