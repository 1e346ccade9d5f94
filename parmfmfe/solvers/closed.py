"""Parts of the domain in which nothing fixes the pressure: their sources must balance, and their level is ours."""

from dataclasses import replace

import numpy as np

from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.integrals import integrate
from parmfmfe.progress import Progress

# The share of the inflow and outflow by which they may differ: the rounding of typed numbers,
ROUNDING = 1e-6
# and, where a flux varies over a face, the error of integrating it.
FLUX_QUADRATURE = 1e-3


class ClosedParts:
    """The parts with pure Neumann conditions and no storage, where S is singular. All is collective.

    conductances: (local cells, d), of each cell along its axes. capacity: as in `FlowSolver`.
    pins: (owned, pressures). Added to the operator's diagonal, it ties one pressure of each closed part to zero.
        Balanced sources send no flow through the tie, so it changes nothing but the level.
    """

    def __init__(self, problem: Problem, conductances: np.ndarray, capacity: np.ndarray | None) -> None:
        self.problem = problem
        parts, mesh = problem.parts, problem.mesh
        self.is_closed = ~problem.levels.is_anchored
        if capacity is not None:
            self.is_closed &= parts.total(capacity.sum(axis=1)) == 0
        self.exist = bool(self.is_closed.any())
        self.pins = np.zeros((mesh.owned, problem.element.pressure_count))
        if self.exist:
            self._part = parts.of_cell[: mesh.owned]
            self._volumes = integrate(problem.rock, problem.element)
            if problem.case.datum and not problem.comm.any((problem.rock.porosity.choice < 0).any()):
                self._volumes = integrate(problem.rock, problem.element, problem.rock.porosity) + 1e-12 * self._volumes
            self._part_volumes = parts.total(self._volumes.sum(axis=1))
            # The tie goes in the cell that conducts best: in tight rock it would hardly hold the rest.
            conductance = conductances[: mesh.owned].max(axis=1)
            is_best = conductance >= 0.5 * self._greatest(conductance)[self._part]
            rank = np.where(is_best, -mesh.cells.number[: mesh.owned].astype(float), -np.inf)
            self._pinned = np.flatnonzero((rank == self._greatest(rank)[self._part]) & self.is_closed[self._part])
            self.pins[self._pinned, 0] = conductance[self._pinned]

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        greatest = np.full(self.problem.parts.count, -np.inf)
        np.maximum.at(greatest, self._part, values)
        return self.problem.comm.max(greatest)

    def _net_and_gross(self, forcing: Forcing) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of each part's prescribed inflows, and that of their sizes."""
        problem, parts = self.problem, self.problem.parts
        is_owned = forcing.prescribed.cells < problem.mesh.owned
        terms = [
            (np.arange(problem.mesh.owned), forcing.source),
            (forcing.prescribed.cells[is_owned], -problem.element.outflows(forcing.prescribed.values[is_owned])),
        ]
        for name, coupling in problem.couplings.items():
            flows = coupling.flows(np.zeros_like(self.pins), np.zeros(coupling.unknown_count), forcing.controls[name])
            inflows = coupling.inflows(flows)
            terms.append((inflows.cell, inflows.rates))
        net = np.sum([parts.total(rates.sum(axis=1), cells) for cells, rates in terms], axis=0)
        return net, np.sum([parts.total(np.abs(rates).sum(axis=1), cells) for cells, rates in terms], axis=0)

    def balance(self, forcing: Forcing, progress: Progress) -> Forcing:
        """Refuse sources that do not balance, and take from the others the little by which they miss.

        A model with an initial state is in its pseudo-steady state instead: all its pores make up the difference alike.
        """
        if not self.exist:
            return forcing
        net, gross = self._net_and_gross(forcing)
        net[~self.is_closed] = 0
        shares = np.abs(net) / np.where(gross > 0, gross, 1) * (self.problem.case.datum is None)
        if shares.max() > ROUNDING:
            for part in np.flatnonzero(np.abs(net) > ROUNDING * gross + self._integration_errors(forcing, gross))[:1]:
                self._refuse(part, (gross[part] + net[part]) / 2, (gross[part] - net[part]) / 2)
        if shares.max() > 1e-10:
            progress.warn(
                f"The sources of a closed domain miss their balance by a share of {shares.max():.0e}. "
                "The difference is spread evenly over its volume."
            )
        return self.spread(forcing)

    def spread(self, forcing: Forcing) -> Forcing:
        """Make up any imbalance of each closed part evenly over its volume, as its storage would in the long run."""
        if not self.exist:
            return forcing
        net = self._net_and_gross(forcing)[0] * self.is_closed
        return replace(forcing, source=forcing.source - (net / self._part_volumes)[self._part, None] * self._volumes)

    def _integration_errors(self, forcing: Forcing, gross: np.ndarray) -> np.ndarray:
        """Return how much of each part's imbalance the quadrature of its sources and fluxes could explain."""
        problem, element = self.problem, self.problem.element
        finer = integrate(
            problem.rock, element, problem.source, forcing.time, gauss(element.order + 6, element.dimension)
        )
        errors = 2 * problem.parts.total(np.abs((finer - forcing.source).sum(axis=1)))
        fluxes = [each.flux.expressions[0] for each in problem.boundaries.conditions if each.flux]
        names = {name for expression in fluxes for name in expression.variables}
        return errors + FLUX_QUADRATURE * gross * any(name != "t" and not name.startswith("array") for name in names)

    def _refuse(self, part: int, inflow: float, outflow: float) -> None:
        problem = self.problem
        case, where = problem.case, "the domain"
        if problem.parts.count > 1:
            cells = self._pinned[self._part[self._pinned] == part]
            found = problem.comm.allgather([problem.mesh.describe_cell(cell) for cell in cells])
            where = f"the disconnected part that holds {next(filter(None, found))[0]}"
        word = case.pressure_word
        raise ParmfmfeError(
            f"{case.label}: the sources do not balance. Nothing fixes the {word} in {where}, yet {inflow:.7g} flows "
            f"in and {outflow:.7g} out (in SI). Make the two equal, or give a boundary or a well a {word}."
        )

    def remove_means(self, pressure: np.ndarray) -> None:
        """Shift the pressure, (owned, pressures), to a mean of zero in each closed part."""
        if self.exist:
            totals = self.problem.parts.total((pressure * self._volumes).sum(axis=1))
            pressure -= (self.is_closed * totals / self._part_volumes)[self._part, None]
