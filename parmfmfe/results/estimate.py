"""The error estimate: the gap between the velocity u and -K grad s, for a continuous pressure s, in the K^-1 norm.

By the theorem of Prager and Synge the square of that gap is the sum of the squared errors of u and of s, if u has the
right divergence and s the right boundary values.
"""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.matrices import empty_stack
from parmfmfe.element.polynomials import kronecker, lagrange_basis
from parmfmfe.element.quadrature import lobatto
from parmfmfe.results.continuous import ContinuousPressure
from parmfmfe.results.pointwise import full_chunks, gap_terms
from parmfmfe.results.solution import Solution

# A cell is flat if it conducts this much better along one of its axes than along another.
FLAT = 30.0
# In a flat cell, closing a jump costs at most this many times the conductance that limits the flow which it drives.
JUMP_WEIGHT_LIMIT = 4.0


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
    element, conductance = pressure.problem.element, pressure.conductances[cells].T.copy()
    gradient, all_steps = _gradient(pressure.broken[cells], slopes), pressure.face_steps(cells)
    for axis in range(element.dimension):
        faces, across = slice(2 * axis, 2 * axis + 2), np.delete(conductance, axis, axis=0)
        steps = all_steps[:, faces].reshape(len(cells), -1)
        normal = np.minimum(conductance[axis], across.max(axis=0))
        # How a jump varies along an axis that hardly conducts says nothing of the flow.
        for weak, variation in zip(across, _variations(element), strict=True):
            if (loss := 1 - _scale(weak, normal)).any():
                steps = steps - steps @ variation * loss[:, None]
        for along, slope in enumerate(slopes):
            scale = _scale(normal if along == axis else conductance[axis], conductance[along])
            gradient[..., along] += steps @ slope[element.face_nodes[faces].ravel()] * scale[:, None]
    return gradient


@cache
def _variations(element: Element) -> list[np.ndarray]:
    """Return the matrices that take from values on two opposite faces their mean along each axis of the faces."""
    line, axes = lobatto(element.order + 1, 1), range(element.dimension - 1)
    keep = np.eye(len(line.weights))
    return [kronecker([*(keep - line.weights * (a == b) for b in axes), np.eye(2)]).T for a in axes]


def _scale(limit: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(JUMP_WEIGHT_LIMIT * limit / conductance, 1))


def _gradient(values: np.ndarray, slopes: list[np.ndarray]) -> np.ndarray:
    gradient = empty_stack(values.shape, len(slopes))
    rise = values - values[:, :1]  # The level's round-off would pass for a strong flow across a thin cell.
    for axis, slope in enumerate(slopes):
        np.matmul(rise, slope, out=gradient[..., axis])
    return gradient


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a steady flow's velocity. It is 0 where nothing flows. Collective."""
    problem, element = solution.problem, solution.problem.element
    owned = problem.mesh.owned
    pressure = ContinuousPressure(solution)
    conductance = solution.conductances.along_axes[:owned].T
    is_flat = reduce(np.maximum, conductance) > FLAT * reduce(np.minimum, conductance)
    gaps, energies = np.zeros((2, owned))
    with problem.comm.together():
        for members, rule in solution.cells_by_rule():
            slopes = [lagrange_basis(element.lobatto.line, rule.points, axis).T for axis in range(element.dimension)]
            for flat in (False, True):
                for cells in full_chunks(members[is_flat[members] == flat], element.node_count):
                    if flat:
                        gradient = _flat_gradient(pressure, cells, slopes)
                    else:
                        gradient = _gradient(pressure.at_nodes(cells), slopes)
                    velocity = solution.velocity_on(cells, rule)
                    terms = gap_terms(problem.rock, cells, rule.points, velocity, gradient)
                    gaps[cells], energies[cells] = np.abs(terms @ rule.weights)
    energy = problem.comm.sum(float(energies.sum()))
    shares = gaps / energy if energy else np.zeros(owned)
    return Estimate(float(np.sqrt(problem.comm.sum(float(shares.sum())))), np.sqrt(shares))
