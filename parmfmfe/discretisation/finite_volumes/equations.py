"""The water balance of each cell of a MODFLOW model, and its matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from parmfmfe.case.simulation import Barriers, no_barriers
from parmfmfe.discretisation.finite_volumes.conduction import Conduction, LinkFlows
from parmfmfe.discretisation.finite_volumes.links import cell_values, find_layers, find_links
from parmfmfe.discretisation.finite_volumes.storage import CellStorage
from parmfmfe.discretisation.finite_volumes.wells import WellTerms
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.storage import unconfined_storage
from parmfmfe.model.exchanges import CONDUCTANCE, STAGE


@dataclass(frozen=True, eq=False)
class Stresses:
    """What acts in one time step, with elevations above the equations' datum.

    terms: (5, rows), of the exchanges, as in `model.exchanges`. is_holding: (rows,), CHD's in force, two a cell.
    is_held: (local cells,). source: (owned,), any other inflow.
    volumes: (owned,), stored at the step's start, or None in a steady step. rate: 1 over the step's length.
    wells: gives the terms of the case's own wells at some heads.
    """

    conduction: Conduction
    terms: np.ndarray
    is_holding: np.ndarray
    is_held: np.ndarray
    source: np.ndarray
    volumes: np.ndarray | None
    rate: float
    wells: Callable[[np.ndarray], WellTerms] | None = None


@dataclass(frozen=True, eq=False)
class Balance:
    """The flows at some heads.

    exchanged: (rows,), the exchanges' inflows. stored, residual: (owned,), the flow into storage and the net inflow.
    diagonal: (owned,), of the matrix. is_free: (owned,), the cells whose heads are unknown.
    """

    links: LinkFlows
    exchanged: np.ndarray
    stored: np.ndarray
    residual: np.ndarray
    diagonal: np.ndarray
    is_free: np.ndarray
    wells: WellTerms | None


class CellEquations:
    """Heads are (owned,), above `datum` so that they keep their digits. All is collective.

    Without NEWTON, a convertible cell whose head is at its bottom or below is dry, and takes no part.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.case.simulation is not None
        self.problem, self.simulation, self.owned = problem, problem.case.simulation, problem.mesh.owned
        self.comm, self.extend = problem.comm, problem.mesh.halo.extend
        start, layers = cell_values(problem, "start")[: self.owned, 0], find_layers(problem)
        start = np.where(layers.is_convertible[: self.owned], np.maximum(start, layers.bottom[: self.owned] - 1), start)
        self.datum: float = (self.comm.max(start.max(initial=-np.inf)) + self.comm.min(start.min(initial=np.inf))) / 2
        self.start = cell_values(problem, "start")[: self.owned, 0] - self.datum
        self.layers = layers = replace(layers, top=layers.top - self.datum, bottom=layers.bottom - self.datum)
        self.links = links = find_links(problem, layers)
        self.storage: CellStorage | None = None
        self.may_dry = layers.is_convertible[: self.owned] & (not self.simulation.formulation.newton)
        self.wetdry = cell_values(problem, "wetdry")[: self.owned, 0]
        self._conductions: dict[Barriers | None, Conduction] = {}
        self._beneath, self._over = np.full((2, len(layers.area)), -1)
        upper, lower = links.cells[:, links.sideways :]
        self._beneath[upper], self._over[lower] = lower, upper
        self.is_lowest = self._beneath[: self.owned] < 0

        exchanges, names = problem.exchanges, [each.name for each in problem.case.exchanges]
        self.cell, item = (exchanges.cell, exchanges.item) if exchanges else np.empty((2, 0), np.int64)
        self._is_constant_head, self._is_areal = (
            np.array([name in group for name in names], bool)[item]
            for group in (self.simulation.constant_heads, self.simulation.areal)
        )
        # A link has a term in the row of each of its owned cells: on the diagonal, and towards the other cell.
        self._sides = sides = np.flatnonzero(links.cells.ravel() < self.owned)
        self._rows = links.cells.ravel()[sides]
        rows, columns = np.r_[self._rows, : self.owned], np.r_[links.cells[::-1].ravel()[sides], : self.owned]
        self._order = np.lexsort((columns, rows))
        starts = np.r_[0, np.bincount(rows, minlength=self.owned).cumsum()]
        self._matrix = sparse.csr_matrix(
            (np.zeros(len(rows)), columns[self._order], starts), (self.owned, len(layers.area))
        )
        signs = np.where(sides < links.cells.shape[1], -1.0, 1.0)
        self._inflow = sparse.csr_matrix(
            (signs, (self._rows, sides % max(len(links.width), 1))), (self.owned, len(links.width))
        )

    def set_capacity(self, capacity: np.ndarray) -> None:
        """Give the cells their storage. capacity: (owned, pressures), as `FlowSolver` has it."""
        problem, own = self.problem, slice(self.owned)
        drainable, converts = np.zeros(self.owned), np.zeros(self.owned, bool)
        if problem.water_table:
            parts = unconfined_storage(problem, capacity)
            capacity, drainable, converts = (
                parts.elastic,
                (parts.drainable * parts.thickness).sum(axis=1),
                parts.converts[:, 0],
            )
        bottom, top = self.layers.bottom[own], self.layers.top[own]
        self.storage = CellStorage(
            self.simulation.formulation, capacity.sum(axis=1), drainable, converts, bottom, top, self.datum
        )

    def conduction(self, barriers: Barriers | None) -> Conduction:
        """Return the links' law with some barriers, or with none."""
        if barriers not in self._conductions:
            simulation, origins = self.simulation, self.problem.mesh.cells.origin
            self._conductions = {
                key: each for key, each in self._conductions.items() if key is None or barriers is None
            }
            self._conductions[barriers] = Conduction(
                simulation.formulation,
                self.layers,
                self.links,
                origins,
                barriers or no_barriers(),
                simulation.length_unit,
            )
        return self._conductions[barriers]

    def stresses(self, time: float, source: np.ndarray, start: np.ndarray | None, rate: float) -> Stresses:
        """Return those of the step that ends at a time. start: the heads before it, unless it is steady."""
        simulation, exchanges = self.simulation, self.problem.exchanges
        barriers = simulation.barriers[simulation.steps.period[simulation.steps.at(time)]]
        points = exchanges.terms(time) if exchanges else np.empty((5, 0, 1))
        terms = np.concatenate([points[:STAGE].sum(axis=2), points[STAGE:, :, 0] - self.datum])
        is_holding = self._is_constant_head & (terms[CONDUCTANCE] > 0)
        is_held = self.extend(np.bincount(self.cell[is_holding], minlength=self.owned) > 0)
        volumes = None if start is None or self.storage is None else self.storage.volumes(start)[0]
        return Stresses(self.conduction(barriers), terms, is_holding, is_held, source, volumes, rate)

    def holding(self, head: np.ndarray, stresses: Stresses) -> np.ndarray:
        """Return the heads, with those of CHD put in."""
        head = head.copy()
        head[self.cell[stresses.is_holding]] = stresses.terms[STAGE, stresses.is_holding]
        return head

    def is_dry(self, head: np.ndarray, stresses: Stresses) -> np.ndarray:
        return self.may_dry & (head <= self.layers.bottom[: self.owned]) & ~stresses.is_held[: self.owned]

    def _along_columns(self, values: np.ndarray, is_dry: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Add to each dry cell's values, (owned, n), those of its neighbour in `others`, until they settle."""
        found, takes = values, np.flatnonzero(is_dry & (others[: self.owned] >= 0))
        while True:
            before, found = found, values.copy()
            found[takes] += self.extend(before)[others[takes]]
            if not self.comm.any((found != before).any()):
                return found

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values, self.owned).astype(float)

    def balance(self, head: np.ndarray, stresses: Stresses) -> Balance:
        links, is_dry = self.links, self.is_dry(head, stresses)
        is_free, has_dry = ~is_dry & ~stresses.is_held[: self.owned], self.comm.any(is_dry.any())
        is_open = ~stresses.is_held[links.cells].all(axis=0) if stresses.is_held.any() else None
        felt, acts = head, is_free[self.cell]
        if has_dry:
            is_open = ~self.extend(is_dry)[links.cells].any(axis=0) & (True if is_open is None else is_open)
            # Recharge and evapotranspiration reach down to the highest wet cell.
            felt, reaches = self._along_columns(np.stack([head * is_free, is_free], 1), is_dry, self._beneath).T
            acts |= self._is_areal & (reaches[self.cell] > 0)
        found = stresses.conduction.flows(self.extend(head), is_open)
        rate, conductance, stage, low, high = stresses.terms
        here = felt[self.cell]
        exchanged = acts * (rate + conductance * (stage - np.clip(here, low, high)))
        inflow, diagonal = self._sum(exchanged), self._sum(acts * conductance * ((low < here) & (here <= high)))
        wells = stresses.wells(head) if stresses.wells else None
        if wells:
            inflow, diagonal = inflow + wells.inflow, diagonal + wells.diagonal
        if has_dry:
            passed = self.extend(
                self._along_columns(np.stack([inflow, diagonal], 1) * is_dry[:, None], is_dry, self._over)
            )
            found.flows[links.sideways :] += passed[links.cells[0, links.sideways :], 0]
            diagonal += np.where(self._over >= 0, passed[self._over, 1], 0.0)[: self.owned]
        stored = np.zeros(self.owned)
        if stresses.volumes is not None and self.storage is not None:
            volumes, slopes = self.storage.volumes(head)
            stored = stresses.rate * is_free * (volumes - stresses.volumes)
            diagonal += stresses.rate * slopes
        residual = self._inflow @ found.flows + inflow + is_free * stresses.source - stored
        exchanged[stresses.is_holding] = -residual[self.cell[stresses.is_holding]] / 2
        diagonal += np.bincount(self._rows, found.slopes.ravel()[self._sides], self.owned)
        return Balance(found, exchanged, stored, residual * is_free, diagonal, is_free, wells)

    def outflows(self, flows: np.ndarray) -> np.ndarray:
        """Return the flow out through each face, (owned, 6), given that of each link."""
        faces = 6 * self._rows + self.links.faces.ravel()[self._sides]
        return np.bincount(faces, np.r_[flows, -flows][self._sides], 6 * self.owned).astype(float).reshape(-1, 6)

    def matrix(self, balance: Balance, diagonal: np.ndarray) -> Any:
        """Return the matrix, (owned, local cells), with a `diagonal`. The next call overwrites it."""
        beside = -balance.links.slopes[::-1].ravel()[self._sides]
        if not (is_free := self.extend(balance.is_free)).all():
            beside *= np.tile(is_free[self.links.cells].all(axis=0), 2)[self._sides]
        np.take(np.concatenate([beside, diagonal]), self._order, out=self._matrix.data)
        return self._matrix

    def rewetted(self, head: np.ndarray, stresses: Stresses) -> np.ndarray:
        """Return the heads, with those dry cells wet again whose neighbours have passed their WETDRY."""
        rewetting, links, bottom = self.simulation.formulation.rewetting, self.links, self.layers.bottom[: self.owned]
        assert rewetting is not None
        is_dry = self.is_dry(head, stresses)
        offered = self.extend(np.where(is_dry | stresses.is_held[: self.owned], -np.inf, head))[links.cells[::-1]]
        is_vertical = self._sides % max(len(links.width), 1) >= links.sideways
        counts, highest = is_vertical | (self.wetdry[self._rows] > 0), np.full(self.owned, -np.inf)
        np.maximum.at(highest, self._rows[counts], offered.ravel()[self._sides[counts]])
        wets = is_dry & (self.wetdry != 0) & (highest >= bottom + np.abs(self.wetdry))
        depth = np.abs(self.wetdry) if rewetting.from_threshold else highest - bottom
        return np.where(wets, bottom + rewetting.factor * np.where(wets, depth, 0.0), head)
