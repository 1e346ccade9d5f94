"""The wells' part in a gradient: through the heads around them, and through their indices.

A connection carries q = index * mean(drive), where the drive rises with the bore's pressure and falls with the cell's.
"""

from dataclasses import replace

import numpy as np

from parmfmfe.discretisation.couplings.wells import WellCoupling
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.parallel.exchange import gather_rows
from parmfmfe.results.near_wells import RadialFlow
from parmfmfe.results.readings import Probes
from parmfmfe.studies.gradient.outputs import Objective

# Indices come of a long chain of geometry, so their derivatives are differences over this step in ln K. An index is
# close to proportional to K, and they hold to seven digits.
STEP = 1e-7


class WellAdjoint:
    """The wells, linearised at a flow. All is collective."""

    def __init__(self, problem: Problem, wells: WellCoupling, flow: Flow, probes: Probes) -> None:
        self.problem, self.wells, self.probes, self.links = problem, wells, probes, wells.connections
        self.rates = flow.coupled["wells"]
        self.law = wells.linearised(flow.pressure, flow.controls["wells"])

    def _per_connection(self, values: np.ndarray, connection: np.ndarray | None = None) -> np.ndarray:
        connection = self.links.connection if connection is None else connection
        return self.problem.comm.sum(np.bincount(connection, values, len(self.rates)).astype(float))

    def _by_entry(self, adjoint: np.ndarray, objective: Objective | None) -> np.ndarray:
        """Return the derivative by the rate against each pressure function of each entry."""
        return adjoint[self.links.cell] + (objective.inflows["wells"][:, None] if objective else 0.0)

    def _by_rate(self, adjoint: np.ndarray, objective: Objective | None) -> np.ndarray:
        """Return the derivative by a disturbance of each connection's rate, after the bores have answered it."""
        links, wells, radial = self.links, self.wells, self.probes.radial
        by_rate = self._per_connection((self._by_entry(adjoint, objective) * links.weights).sum(axis=1))
        if objective and radial:
            by_rate += self._per_connection(objective.probes[radial.rows] * radial.per_rate[:, 0], radial.piece)
        slopes = links.index * self.law.by_bore
        by_bore = wells.per_well(by_rate * slopes) + (objective.bores if objective else 0.0)
        return by_rate - (self.law.is_free * by_bore / wells.per_well(slopes))[links.well]

    def add_transposed(self, adjoint: np.ndarray, objective: Objective | None, result: np.ndarray) -> None:
        """Add the derivative by the pressures to `result`. It and the adjoint are (owned, pressures)."""
        links = self.links
        by_mean = (self._by_rate(adjoint, objective) * links.index)[links.connection, None]
        np.add.at(result, links.cell, -by_mean * links.weights * self.law.by_head)

    def add_gradient(self, adjoint: np.ndarray, objective: Objective, gradient: np.ndarray) -> None:
        """Add the derivative by the rock of the wells' cells to `gradient`, (owned,)."""
        problem, links, by_rate = self.problem, self.links, self._by_rate(adjoint, objective)
        by_weight = self.rates[links.connection, None] * self._by_entry(adjoint, objective)
        by_weight += (by_rate * links.index)[links.connection, None] * self.law.drives
        colours, radial = self._colours(), self._radial(objective, self.probes.radial)
        for colour in range(problem.comm.max(int(colours.max(initial=-1))) + 1):
            wells = self.wells.with_rock(problem.rock.scaled(np.exp(STEP * (colours == colour))))
            moved = wells.connections
            change = by_rate * self.rates * (moved.index / links.index - 1)
            change += self._per_connection((by_weight * (moved.weights - links.weights)).sum(axis=1))
            if radial.any() and self.probes.located:
                other = replace(problem, couplings=problem.couplings | {"wells": wells})
                change += self._radial(objective, RadialFlow(other, self.probes.located)) - radial
            is_moved = colours[links.cell] == colour
            shares = change / np.maximum(self._per_connection(is_moved), 1) / np.expm1(STEP)
            np.add.at(gradient, links.cell, is_moved * shares[links.connection])
        self._add_contrasts(objective, gradient)

    def _radial(self, objective: Objective, radial: RadialFlow | None) -> np.ndarray:
        """Return what the radial flow around each connection adds to the weighted probes."""
        if radial is None:
            return np.zeros(len(self.rates))
        return self.rates * self._per_connection(objective.probes[radial.rows] * radial.per_rate[:, 0], radial.piece)

    def _add_contrasts(self, objective: Objective, gradient: np.ndarray) -> None:
        """The radial flow passes into a probe's rock by the factor 2 / (1 + its permeability over the well's)."""
        radial, located, links = self.probes.radial, self.probes.located, self.links
        if radial is None or located is None:
            return
        terms = objective.probes[radial.rows] * radial.per_rate[:, 0] * self.rates[radial.piece]
        terms *= radial.contrast / (1 + radial.contrast)
        np.add.at(gradient, located.cells[radial.rows], -terms)
        largest = self.problem.rock.largest[links.cell]
        shares = self._per_connection(terms, radial.nearest) / self._per_connection(largest)
        np.add.at(gradient, links.cell, largest * shares[links.connection])

    def _colours(self) -> np.ndarray:
        """Colour the wells' local cells, so that no connection has two unrefined cells alike. Others get -1."""
        origins, links = self.problem.mesh.cells.origin, self.links
        pairs = np.unique(gather_rows(self.problem.comm, np.stack([links.connection, origins[links.cell]], 1)), axis=0)
        distinct, members = np.unique(pairs[:, 1], return_inverse=True)
        rivals: list[set[int]] = [set() for _ in distinct]
        for group in np.split(members, np.flatnonzero(np.diff(pairs[:, 0])) + 1):
            for member in group:
                rivals[member].update(group.tolist())
        colours = np.full(len(distinct), -1)
        for member, others in enumerate(rivals):
            colours[member] = min(set(range(len(others))) - set(colours[list(others)].tolist()))
        places = np.searchsorted(distinct, origins).clip(max=len(distinct) - 1)
        return np.where(distinct[places] == origins, colours[places], -1)
