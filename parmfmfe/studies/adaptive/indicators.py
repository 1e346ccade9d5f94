"""Where the error of a reported number comes from.

That error is about the product of the errors of two flows: the case's own, and the dual one that the number drives.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.results.estimate import corner_energies, error_factors, face_contrasts, find_energies
from parmfmfe.results.overlap_errors import OverlapErrors

# An estimate is this many times the sum of its indicators, which are calibrated to be right at a singular corner.
SAFETY = 1.3
# A neighbour that is this many times more permeable feeds a cell's corner, and is refined with it.
FEEDING = 4.0
# Halving a cell removes nearly all of a smooth error, but only about this share of a singular one.
ROUGH_GAIN = 0.1


@dataclass(frozen=True, eq=False)
class Indicators:
    """Errors in each owned cell.

    errors: (owned,). rough, corners: (owned,), the parts that a higher order would not cure, and that lie at corners.
    by_axis: (owned, d), the same errors, each shared among the axes along which the cell is too long.
    """

    errors: np.ndarray
    rough: np.ndarray
    corners: np.ndarray
    by_axis: np.ndarray

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return self.errors, self.rough, self.corners, self.by_axis

    def __add__(self, other: "Indicators") -> "Indicators":
        return Indicators(*map(np.add, self.columns, other.columns))

    def scaled(self, factors: np.ndarray | float) -> "Indicators":
        """Multiply by a number, or by one for each cell."""
        return Indicators(*((each.T * factors).T for each in self.columns))

    def product(self, other: "Indicators") -> "Indicators":
        """Given the squared errors of two flows, return the products of their errors."""
        errors, rough, corners, by_axis = (np.sqrt(a * b) for a, b in zip(self.columns, other.columns, strict=True))
        return Indicators(errors, rough, corners, shared_among(errors, by_axis))


def shared_among(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Divide (n,) errors among the axes in proportion to (n, d) weights."""
    return weights / np.maximum(reduce(np.add, weights.T), 1e-300)[:, None] * errors[:, None]


class ErrorGauge:
    """Finds the squared errors, in the K^-1 norm, of any flows of one problem. All is collective."""

    def __init__(self, problem: Problem, conductances: Conductances) -> None:
        self.problem, self.conductances = problem, conductances
        self.contrasts = face_contrasts(problem, conductances)
        self.overlaps = OverlapErrors(problem, conductances) if problem.traces else None

    def measure(self, flow: Flow) -> tuple[Indicators, np.ndarray]:
        """Return those of a flow, and its energy in each cell."""
        energies = find_energies(self.problem, self.conductances, flow)
        factors = error_factors(energies, self.problem.element.order)
        corners = factors * corner_energies(energies, self.conductances, self.contrasts)
        errors = factors * energies.unresolved + corners
        found = Indicators(errors, errors * energies.roughness(), corners, shared_among(errors, energies.by_axis))
        if self.overlaps:
            by_axis = self.overlaps.of(flow.coupled["traces"])
            errors = reduce(np.add, by_axis.T)
            found += Indicators(errors, np.zeros(len(errors)), np.zeros(len(errors)), by_axis)
        return found, energies.whole

    def urgencies(self, indicators: Indicators) -> np.ndarray:
        """Return the error that halving each owned cell would remove, in it or at a corner that it feeds."""
        mesh, topology = self.problem.mesh, self.problem.topology
        asked = mesh.halo.extend(ROUGH_GAIN * indicators.corners[:, None] * (self.contrasts > FEEDING))
        neighbours = topology.neighbours[: mesh.owned]
        gains = indicators.errors - (1 - ROUGH_GAIN) * indicators.rough
        urgent = reduce(np.maximum, np.where(neighbours < 0, 0.0, asked.take(neighbours)).T, gains)
        cells, faces = topology.overlaps.cells, topology.overlaps.faces
        is_own = cells < mesh.owned
        np.maximum.at(urgent, cells[is_own], asked[cells, faces][:, ::-1][is_own])
        return urgent
