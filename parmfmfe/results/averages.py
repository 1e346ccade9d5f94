"""Means of a solution over cells, and over the cells of the user's file, which refinement may have cut up."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.quadrature import gauss
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of
from parmfmfe.results.solution import Solution


def cell_means(solution: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the owned cells' volumes, mean pressures, and mean velocities, (owned, d). Collective."""
    problem, mesh = solution.problem, solution.problem.mesh
    rule = gauss(problem.element.order + 1, mesh.dimension)
    volumes, pressures = np.empty((2, mesh.owned))
    velocities = np.empty((mesh.owned, mesh.dimension))
    with mesh.comm.together():
        for chunk in chunks(mesh.owned, len(rule.weights)):
            mapped = problem.rock.cell_map(chunk, rule.points)
            weights = mapped.volume * rule.weights
            volumes[chunk] = weights.sum(axis=1)
            weights /= volumes[chunk, None]
            unknown = solution.flow.pressure[chunk] @ problem.element.pressure_basis(rule.points).T
            pressures[chunk] = (weights * (unknown + problem.hydrostatic(chunk, rule.points))).sum(axis=1)
            velocities[chunk] = np.einsum("cp,cpd->cd", weights, solution.velocity(chunk, rule.points, mapped))
    return volumes, pressures, velocities


def row_means(comm: Communicator, rows: np.ndarray, count: int, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return this rank's even share of `count` rows, each the weighted mean of the cells that belong to it. Collective.

    rows, weights: (owned,). values: (owned, columns). NaN is left out of a mean, and stands where nothing is left.
    """
    starts = comm.even_starts(count)
    route, size = Route(comm, holder_of(starts, rows)), starts[comm.rank + 1] - starts[comm.rank]
    rows, values, weights = route.send(rows) - starts[comm.rank], route.send(values), route.send(weights)
    means = np.full((size, values.shape[1]), np.nan)
    for column, mean in zip(values.T, means.T, strict=True):
        known = np.isfinite(column)
        sums, totals = (np.bincount(rows[known], each[known], size) for each in (weights * column, weights))
        np.divide(sums, totals, out=mean, where=totals > 0)
    return means
