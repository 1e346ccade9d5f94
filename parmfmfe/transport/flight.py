"""The time of flight, u . grad(tau) = porosity, and the share that each inlet and well has in every cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.polynomials import lagrange_basis
from parmfmfe.element.quadrature import gauss
from parmfmfe.model.integrals import integrate
from parmfmfe.transport.currents import Currents
from parmfmfe.transport.openings import Openings
from parmfmfe.transport.pores import pore_density
from parmfmfe.transport.sweeps import Bounds
from parmfmfe.transport.upwind import Upwind

# Time grows along the flow. The 10% margin keeps the limiter from acting on a smooth solution.
TIMES = Bounds(undershoot=0.9, ceiling=np.inf, tolerance=1e-11)
SHARES = Bounds(undershoot=0.0, ceiling=1.0, tolerance=1e-8)
# An inlet or well with less than this share of the flow is only the solver's error, and gets no field.
NEGLIGIBLE = 1e-9
_BALANCING_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Flight:
    """times: (owned,), the mean over each cell, and NaN in a cell that no water reaches.

    shares: the name of each inlet and its (owned,) share. They add up to 1, or to 0 where no water reaches.
    mean: the time at the outflow, weighted by the rate; None if nothing flows.

    The *ends* by which water enters or leaves the model are the openings, and then the supplies.
    origins: (shares,), the end of each share. arrivals: (shares, ends), the rate at which its water leaves by each.
    arrival_times: (ends,), the time times the rate of all that leaves by each.
    """

    times: np.ndarray
    shares: list[tuple[str, np.ndarray]]
    mean: float | None
    converged: bool
    origins: np.ndarray
    arrivals: np.ndarray
    arrival_times: np.ndarray


def pore_moments(problem: Problem, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Integrate the porosity, and 1, against the basis of `order` Gauss points: (owned, points) each. Collective."""
    rule, line = gauss(problem.element.order + 1, problem.mesh.dimension), gauss(order, 1).line
    pores = pore_density(problem.rock, rule.points) @ (lagrange_basis(line, rule.points) * rule.weights[:, None])
    return pores, integrate(problem.rock, problem.element) @ lagrange_basis(line, problem.element.gauss.points)


def _origins(
    problem: Problem, openings: Openings, currents: Currents, upwind: Upwind
) -> Iterator[tuple[int, str, np.ndarray, np.ndarray]]:
    """Yield the end, the name, the load and the inlet values of everything that gives water. Collective."""
    least, inlets = NEGLIGIBLE * currents.total, np.arange(len(openings.names))
    for opening in np.flatnonzero(upwind.inflows() > least):
        yield int(opening), openings.names[opening], np.zeros(currents.gains.shape), (inlets == opening).astype(float)
    # Without a source in the case, the flow's is just the rounding by which a closed domain's wells differ.
    for end, supply in list(enumerate(currents.supplies, len(inlets)))[problem.source.is_zero :]:
        if problem.comm.sum(float(np.maximum(supply.rates, 0).sum())) > least:
            yield end, supply.name, currents.exchanged([supply], 1), np.zeros(len(inlets))


def find_flight(
    problem: Problem,
    openings: Openings,
    currents: Currents,
    pressure: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
) -> Flight:
    """Follow the currents from where they enter. pressure: (owned,), which falls along them. Collective."""
    pores, volumes = moments
    upwind = Upwind(problem, openings, currents, pressure, volumes)
    times = upwind.solve(pores, np.zeros(len(openings.names)), TIMES)
    shares, origins, arrivals, converged = [], [], [], times.converged
    for end, name, load, inlets in _origins(problem, openings, currents, upwind):
        tracer = upwind.solve(load, inlets, SHARES)
        shares.append((name, np.minimum(tracer.means, 1)))
        origins.append(end)
        arrivals.append(tracer.discharges)
        converged &= tracer.converged

    # The bounds act on each share alone, so their sum strays a little. Far below 1, the water is the solver's error.
    total = sum((share for _, share in shares), np.zeros(len(pores)))
    reached = total > 0.5
    for _, share in shares:
        share /= np.where(reached, total, np.inf)
    mean = float(times.discharges.sum() / upwind.rates.sum()) if shares and upwind.rates.any() else None
    rates = upwind.rates.copy()
    rates[len(openings.names)] *= not problem.source.is_zero
    balanced = _balanced(np.reshape(arrivals, (len(origins), len(rates))), rates)
    means = np.where(reached, times.means, np.nan)
    return Flight(means, shares, mean, converged, np.array(origins, np.int64), balanced, times.discharges)


def _balanced(arrivals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Scale (origins, ends) arrivals in turn to each end's rate, and back to each origin's, which is exact as given."""
    given = arrivals.sum(axis=1, keepdims=True)
    for _ in range(_BALANCING_ROUNDS):
        arrivals = arrivals * given / np.maximum(arrivals.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        taken = arrivals.sum(axis=0)
        arrivals *= np.divide(rates, taken, out=np.zeros(len(rates)), where=taken > 0.5 * rates)
    return arrivals
