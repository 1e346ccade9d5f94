"""What the solver needs of a coupling."""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np

from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock


@dataclass(frozen=True, eq=False)
class Inflows:
    """The rates at which a coupling brings fluid into owned cells from outside the model.

    names: of its items, such as wells, the same on every rank.
    item, cell: (n,), positions in `names` and owned cells. rates: (n, pressures), against each pressure function.
    kinds: the case's table for each name, such as "well". By default the coupling's own name, in the singular.
    """

    names: list[str]
    item: np.ndarray
    cell: np.ndarray
    rates: np.ndarray
    kinds: list[str] | None = None


class Coupling(Protocol):
    """A symmetric positive semidefinite term of the pressure system, with any unknowns that it adds.

    Every rank has the coupling or none has, and every method may be collective. Below, `pressure` and `residual` are
    (owned, pressures), and `own` and `own_residual` are (unknown_count,).

    Its *flows* are an array of its own choosing that is affine in the unknowns. Iterative refinement adds up their
    corrections, as it does the velocity's, so they keep their digits where the pressures nearly cancel.
    """

    unknown_count: int
    notes: tuple[str, ...]

    def links(self, labels: np.ndarray) -> np.ndarray:
        """Given a label for each local cell, return the (n, 2) pairs of labels between which it carries flow."""

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the local cells that it ties to a prescribed potential, and that potential at t = 0: both (n,)."""

    def with_rock(self, rock: Rock) -> Self:
        """Return the same coupling for another permeability."""

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        """Return its prescribed rates and potentials, the latter relative to the levels."""

    def apply(self, pressure: np.ndarray, own: np.ndarray, result: np.ndarray, own_result: np.ndarray) -> None:
        """Add its matrix times the unknowns to the results."""

    def sparse_entries(self, numbering: Numbering, own_numbers: np.ndarray) -> Entries:
        """Return a symmetric M-matrix near its own, for the preconditioner."""

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        """Return its flows, or without `controls`, their change for a change of the unknowns."""

    def add_residual(self, flows: np.ndarray, residual: np.ndarray, own_residual: np.ndarray) -> None:
        """Add the net inflow that its flows bring to each equation."""

    def inflows(self, flows: np.ndarray) -> Inflows:
        """Return the part of its flows that comes from outside the model."""


@runtime_checkable
class NonlinearCoupling(Coupling, Protocol):
    """A coupling whose flows are any function of the pressures. Only its tangents have a matrix."""

    def tangent(self, pressure: np.ndarray, controls: np.ndarray, least: float = 0.0) -> Coupling:
        """Return its linearisation. least: the share of its conductance that a term keeps while it is switched off."""

    def moved(self, flows: np.ndarray, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Return its flows at a pressure, given those before the last `change` of it."""

    def limit(self, pressure: np.ndarray, change: np.ndarray, controls: np.ndarray) -> None:
        """Shorten, in place, a Newton step that would go beyond the reach of its tangent."""
