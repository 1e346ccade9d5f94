"""The error estimate: the gap between the velocity u and -K grad s, for a continuous pressure s, in the K^-1 norm.

By the theorem of Prager and Synge the square of that gap is the sum of the squared errors of u and of s, if u has the
right divergence and s the right boundary values.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.matrices import (
    adjugates,
    empty_stack,
    multiply,
    solve_lower,
    squared_lengths,
    transform,
    transpose,
)
from parmfmfe.element.polynomials import kronecker, lagrange_basis
from parmfmfe.element.quadrature import lobatto
from parmfmfe.results.continuous import ContinuousPressure
from parmfmfe.results.solution import Solution

# A cell is flat if it conducts this much better along one of its axes than along another.
FLAT = 30.0
# In a flat cell, closing a jump costs at most this many times the conductance that limits the flow which it drives.
DEAREST = 4.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative to the norm of the whole velocity. cells: (owned,), whose squares add up to that of `total`."""

    total: float
    cells: np.ndarray


def _flat_gradient(pressure: ContinuousPressure, cells: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
    """Return the reference gradient that stands in for that of s in flat cells, (cells, points, d).

    Means at the nodes would close each jump within one cell, at the price of the cell's best conductance. The true
    pressure does it far more cheaply: in a thin layer at a barrier, or over a whole stack of thin cells. So each
    face's jump is closed by itself, and the slopes that this adds along the better axes are scaled down.
    """
    element, conductance = pressure.system.element, pressure.system.subgrid.conductance[cells]
    gradient = _gradient(pressure.broken[cells], slopes)
    line = lobatto(element.order + 1, 1)
    for axis in range(element.dimension):
        faces, across = [2 * axis, 2 * axis + 1], np.delete(conductance, axis, axis=1).T
        limit = np.repeat(conductance[:, axis, None], element.dimension, axis=1)
        limit[:, axis] = np.minimum(limit[:, axis], reduce(np.maximum, across))
        steps = np.hstack([pressure.face_steps(cells, face) for face in faces])
        # How a jump varies along an axis that hardly conducts says nothing of the flow.
        for place, weak in enumerate(across):
            factors = [np.eye(len(line.line))] * len(across)
            factors[place] = factors[place] - line.weights
            variation = steps @ kronecker([*factors, np.eye(2)]).T
            steps -= variation * (1 - _scale(weak, limit[:, axis]))[:, None]
        for along, slope in enumerate(slopes):
            scaled = steps * _scale(limit[:, along], conductance[:, along])[:, None]
            gradient[..., along] += scaled @ slope[element.face_nodes[faces].ravel()]
    return gradient


def _scale(limit: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(DEAREST * limit / conductance, 1))


def _gradient(values: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
    gradient = empty_stack(values.shape, len(slopes))
    rise = values - values[:, :1]  # The level's round-off would pass for a strong flow across a thin cell.
    for axis, slope in enumerate(slopes):
        np.matmul(rise, slope, out=gradient[..., axis])
    return gradient


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a steady flow's velocity. It is 0 where nothing flows. Collective."""
    system, element = solution.system, solution.system.element
    rock, owned = system.rock, system.mesh.owned
    pressure = ContinuousPressure(solution)
    conductance = system.subgrid.conductance[:owned].T
    is_flat = reduce(np.maximum, conductance) > FLAT * reduce(np.minimum, conductance)
    gaps, energy = np.zeros(owned), 0.0
    with system.comm.together():
        for members, rule in solution.cells_by_rule():
            slopes = [lagrange_basis(element.lobatto.line, rule.points, axis).T for axis in range(element.dimension)]
            for flat in (False, True):
                chosen = members[is_flat[members] == flat]
                for chunk in chunks(len(chosen), element.node_count):
                    cells = chosen[chunk]
                    gradient = (
                        _flat_gradient(pressure, cells, slopes) if flat else _gradient(pressure.at_nodes(cells), slopes)
                    )
                    mapped = rock.cell_map(cells, rule.points)
                    factor = rock.mobility_factor(cells, rule.points)
                    flux = solve_lower(factor, solution.velocity(cells, rule.points, mapped)[..., None])[..., 0]
                    adjugate = adjugates(mapped.jacobian)
                    determinant = multiply(adjugate[..., :1, :], mapped.jacobian[..., :1])[..., 0]
                    pull = transform(transpose(factor), transform(transpose(adjugate), gradient)) / determinant
                    gaps[cells] = (squared_lengths(flux + pull) * mapped.volume) @ rule.weights
                    energy += float(((squared_lengths(flux) * mapped.volume) @ rule.weights).sum())
    energy = system.comm.sum(energy)
    shares = gaps / energy if energy else np.zeros(owned)
    return Estimate(float(np.sqrt(system.comm.sum(float(shares.sum())))), np.sqrt(shares))
