"""A solution of the flow equations, and its residual."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.water_table import Wetting


@dataclass(eq=False)
class Flow:
    """A solution on the owned cells. Its pressure is the potential less the problem's levels.

    pressure, source, stored: (owned, pressures). The last two are the rates at which fluid is injected,
        and goes into storage, integrated against each pressure function.
    velocity: (owned, d, nodes), as in `Element`.
    controls, coupled: each coupling's controls and flows.
    total: the flow through the domain. mass_balance: the worst cell's imbalance over that.
    discrepancy: the whole domain's imbalance over that.
    own: the unknowns that follow the pressures in a vector, such as traces.
    solver: the summary's account of the solve.
    saturated: under a water table, the velocity that the same heads would drive through saturated rock.
    wetting: what turns that into `velocity`.
    """

    time: float
    pressure: np.ndarray
    velocity: np.ndarray
    source: np.ndarray
    stored: np.ndarray
    controls: dict[str, np.ndarray]
    coupled: dict[str, np.ndarray]
    total: float = 0.0
    mass_balance: float = 0.0
    discrepancy: float = 0.0
    solver: dict[str, Any] = field(default_factory=dict)
    saturated: np.ndarray | None = None
    own: np.ndarray = field(default_factory=lambda: np.empty(0))
    wetting: Wetting | None = None


def coupled_inflows(problem: Problem, flow: Flow) -> dict[str, Inflows]:
    """Return what each coupling brings into the model."""
    return {name: coupling.inflows(flow.coupled[name]) for name, coupling in problem.couplings.items()}


def residual_of(problem: Problem, flow: Flow) -> np.ndarray:
    """Return the net inflow of each equation, from the flow's own rates, as a vector of unknowns. Collective."""
    numbering, divergence = problem.numbering, problem.element.divergence_matrix().T
    residual = np.zeros(numbering.size)
    cells = numbering.pressures(residual)
    np.subtract(flow.source - flow.stored, flow.velocity.reshape(-1, len(divergence)) @ divergence, out=cells)
    for name, coupling in problem.couplings.items():
        coupling.add_residual(flow.coupled[name], cells, numbering.own(residual, name))
    if problem.traces is not None:
        numbering.own(residual, "traces")[:] += problem.traces.outflows(flow.velocity).ravel()
    return residual


def residual_terms(problem: Problem, flow: Flow) -> float:
    """Return the norm that the residual would have if none of its terms cancelled. Collective."""
    terms, sizes = np.abs(flow.source) + np.abs(flow.stored), np.abs(problem.element.divergence_matrix().T)
    for each in coupled_inflows(problem, flow).values():
        np.add.at(terms, each.cell, np.abs(each.rates))
    velocity = flow.velocity.reshape(-1, len(sizes))
    for chunk in chunks(len(terms), len(sizes)):
        terms[chunk] += np.abs(velocity[chunk]) @ sizes
    return problem.comm.norm(terms)
