"""Non-neighbour connections: q = T (p_a - p_b) between the mean pressures of two cells, spread evenly over each.

A cell that was refined takes part as a whole. Under two-point flux the overlaps of faults are such connections too.
"""

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.mesh.cell_groups import CellGroups
from parmfmfe.model.integrals import integrate
from parmfmfe.model.levels import Levels
from parmfmfe.model.links import find_links
from parmfmfe.model.rock import Rock


def couple_links(case: Case, grid: Grid, rock: Rock) -> "LinkCoupling | None":
    ends, transmissibilities = find_links(grid.mesh, rock.is_two_point)
    return LinkCoupling(grid, rock, ends, transmissibilities) if grid.mesh.comm.any(len(ends)) else None


class LinkCoupling:
    """A `Coupling`, whose flows are the rates from the first end to the second of this rank's links, (links,).

    groups: has a request for each end of each link, in the order of (links, 2).
    cells: (members,), the owned cells at the ends of any rank's links.
    weights: (members, pressures), which add up to 1 over an end and give its mean pressure.
    """

    unknown_count = 0
    notes: tuple[str, ...] = ()

    def __init__(self, grid: Grid, rock: Rock, ends: np.ndarray, transmissibilities: np.ndarray) -> None:
        """ends, transmissibilities: as `find_links` returns them."""
        mesh = grid.mesh
        self.element = grid.element
        self.groups = CellGroups(mesh.comm, mesh.cells.origin[: mesh.owned], ends.ravel())
        self.cells = self.groups.members
        volumes = integrate(rock, grid.element)[self.cells]
        self.weights = volumes / self.groups.totals(volumes.sum(axis=1))[:, None]
        # A cell of no permeability has left the mesh, and its links go with it.
        self._is_whole = (self.groups.greatest(self.cells).reshape(-1, 2) >= 0).all(axis=1)
        self.conductances = transmissibilities * self._is_whole / rock.viscosity

    def _at_ends(self, numbers: np.ndarray) -> np.ndarray:
        """Given a whole number for each local cell, return one from either end of each link, (links, 2)."""
        return self.groups.greatest(numbers[self.cells]).reshape(-1, 2)[self._is_whole]

    def links(self, labels: np.ndarray) -> np.ndarray:
        return self._at_ends(labels)

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0, np.int64), np.empty(0)

    def with_rock(self, rock: Rock) -> "LinkCoupling":
        return self

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        return np.empty(0)

    def apply(self, pressure: np.ndarray, own: np.ndarray, result: np.ndarray, own_result: np.ndarray) -> None:
        self.add_residual(-self.flows(pressure, own, None), result, own_result)

    def sparse_entries(self, numbering: Numbering, own_numbers: np.ndarray) -> Entries:
        shares = self.element.gauss.weights
        first, second = self._at_ends(numbering.first_pressures).T[..., None] + np.arange(len(shares))
        return Entries.between(
            first.ravel(), second.ravel(), np.outer(self.conductances[self._is_whole], shares).ravel()
        )

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        means = self.groups.gather((pressure[self.cells] * self.weights).sum(axis=1)).reshape(-1, 2)
        return self.conductances * (means[:, 0] - means[:, 1])

    def add_residual(self, flows: np.ndarray, residual: np.ndarray, own_residual: np.ndarray) -> None:
        gains = self.groups.scatter(np.outer(flows, [-1.0, 1.0]).ravel())
        np.add.at(residual, self.cells, gains[:, None] * self.weights)

    def inflows(self, flows: np.ndarray) -> Inflows:
        none = np.empty(0, np.int64)
        return Inflows([], none, none, self.weights[:0])
