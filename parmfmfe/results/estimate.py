"""The error estimate: the energy of the part of each cell's velocity that its pressure is too coarse to drive.

With K / viscosity = L L^T, that is the part of L^-1 u above degree k-1, from its values at the nodes. It needs nothing
of the neighbours, so it serves across faults, barriers and hanging nodes alike. It misses one thing: where permeable
cells touch only at a corner, the true flow passes through the corner itself, and far more than the tight cells show.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.element.element import Element
from parmfmfe.element.polynomials import kronecker, legendre_line
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.measures import cell_volumes
from parmfmfe.results.overlap_errors import OverlapErrors
from parmfmfe.results.pointwise import full_chunks, whitened_velocity
from parmfmfe.results.solution import Solution

# The squared error over the unresolved energy. Where the velocity is smooth it is this, measured at orders 1 to 3.
SMOOTH = 2.5
# At a singular corner it is about the first plus the second times ln(order), measured at a slit and on checkerboards.
ROUGH = 5.5, 5.0
# A cell is wholly rough once its energy falls by no more than this factor from degree k-1 to degree k.
SLOW_DECAY = 0.06


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative to the norm of the whole velocity. cells: (owned,), whose squares add up to that of `total`."""

    total: float
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class Energies:
    """Squared K^-1 norms in each owned cell.

    whole, unresolved, highest: (owned,), of the velocity, of its part above degree k-1, and of that of degree k-1.
    by_axis: (owned, d), of its parts of degree k along each axis.
    """

    whole: np.ndarray
    unresolved: np.ndarray
    highest: np.ndarray
    by_axis: np.ndarray

    def roughness(self) -> np.ndarray:
        """Return a number from 0, where the modes decay fast and a higher order would pay, to 1: (owned,)."""
        return (self.unresolved / np.maximum(SLOW_DECAY * self.highest, self.unresolved).clip(min=1e-300)) ** 2


@cache
def _tables(element: Element) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix from nodal values to orthonormal Legendre modes, and which modes each energy counts."""
    k, d = element.order, element.dimension
    line = np.linalg.inv(legendre_line(k, element.lobatto.line) * np.sqrt(2 * np.arange(k + 1) + 1))
    degrees = lattice(np.arange(k + 1), d)
    counted = [np.ones(len(degrees)), degrees.max(axis=1) == k, degrees.max(axis=1) == k - 1, degrees == k]
    return kronecker([line] * d).T.copy(), np.column_stack(counted)


def find_energies(problem: Problem, conductances: Conductances, flow: Flow) -> Energies:
    """Collective."""
    element, rock, velocity = problem.element, problem.rock, flow.velocity
    if flow.saturated is not None:  # Under a water table, L has the root of the saturation as a factor.
        velocity = np.copysign(np.sqrt(np.abs(velocity * flow.saturated)), velocity)
    to_modes, counted = _tables(element)
    if problem.relative is not None:
        velocity = velocity / np.sqrt(problem.relative[: len(velocity)])
    points, sums = element.lobatto.points, np.empty((len(velocity), counted.shape[1]))

    def energies(values: np.ndarray) -> np.ndarray:
        modes = values.reshape(-1, len(points)) @ to_modes
        return (np.square(modes, out=modes) @ counted).reshape(*values.shape[:2], -1)

    # In a box of uniform rock, and under two-point flux, each reference component has a resistance of its own.
    is_diagonal = conductances.is_uniform[: len(velocity)] | rock.is_two_point
    diagonal = np.flatnonzero(is_diagonal)
    for chunk in chunks(len(diagonal), len(points)):
        cells = diagonal[chunk]
        sums[cells] = np.einsum(
            "can,ca->cn", energies(velocity.take(cells, axis=0)), 1 / conductances.along_axes[cells]
        )
    with problem.comm.together():
        for cells in full_chunks(np.flatnonzero(~is_diagonal), len(points)):
            terms = whitened_velocity(rock, cells, points, velocity[cells].swapaxes(1, 2))
            volumes = np.abs(terms[0] @ element.lobatto.weights) / rock.thickness
            sums[cells] = energies(terms[1:]).sum(axis=0) * volumes[:, None]
    return Energies(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3:])


def face_contrasts(problem: Problem, conductances: Conductances) -> np.ndarray:
    """Return how many times more permeable the rock beyond each face is, across the face: (owned, 2d).

    That is 0 at outer faces and walls. Over several overlaps it is the greatest.
    """
    mesh, topology, d = problem.mesh, problem.topology, problem.mesh.dimension
    corners = mesh.cells.corners
    slopes = (2 * lattice(np.arange(2.0), d) - 1).T / 2 ** (d - 1)
    permeability = np.empty((len(corners), d))
    for chunk in chunks(len(corners), 2**d):
        edges = slopes @ corners[chunk]
        permeability[chunk] = np.einsum("cai,cai->ca", edges, edges) / cell_volumes(corners[chunk])[:, None]
    permeability *= conductances.along_axes
    neighbours = topology.neighbours[: mesh.owned]
    beyond = np.where(neighbours < 0, 0.0, permeability.take(neighbours // 2))
    cells, faces = topology.overlaps.cells, topology.overlaps.faces
    is_own = cells < mesh.owned
    np.maximum.at(beyond, (cells[is_own], faces[is_own]), permeability[cells, faces // 2][:, ::-1][is_own])
    return beyond / permeability[: mesh.owned].repeat(2, axis=1)


def corner_energies(energies: Energies, conductances: Conductances, contrasts: np.ndarray) -> np.ndarray:
    """Return what flow through the corners of each owned cell adds to its unresolved energy.

    Between two neighbours that are r times more permeable, on different axes, a corner conducts as sqrt(r), as in a
    checkerboard. In a flat cell it conducts more again by the root of its anisotropy, but no more than the neighbours.
    """
    best, along = np.maximum(contrasts[:, ::2], contrasts[:, 1::2]).T, conductances.along_axes[: len(contrasts)].T
    added, by_axis = np.zeros(len(contrasts)), energies.by_axis.T
    for a, b in combinations(range(len(best)), 2):
        ratio, flatness = np.minimum(best[a], best[b]), along[a] / along[b]
        factor = np.minimum(np.sqrt(ratio * np.maximum(flatness, 1 / flatness)), ratio) / 2
        # A corner shows along both axes, but in a flat cell only along the one that conducts less.
        shown = np.minimum(2 * (by_axis[a] + flatness * by_axis[b]) / (1 + flatness), energies.unresolved)
        np.maximum(added, (factor - 1) * shown, out=added)
    return added


def error_factors(energies: Energies, order: int) -> np.ndarray:
    """Return each owned cell's squared error over its unresolved energy."""
    return SMOOTH + (ROUGH[0] + ROUGH[1] * np.log(order) - SMOOTH) * energies.roughness()


def estimate_error(solution: Solution) -> Estimate:
    """Estimate the error of a steady flow's velocity. It is under 1, and 0 where nothing flows. Collective."""
    problem, conductances = solution.problem, solution.conductances
    energies = find_energies(problem, conductances, solution.flow)
    corners = corner_energies(energies, conductances, face_contrasts(problem, conductances))
    errors = error_factors(energies, problem.element.order) * (energies.unresolved + corners)
    if problem.traces:
        errors += OverlapErrors(problem, conductances).of(solution.flow.coupled["traces"]).sum(axis=1)
    error, energy = problem.comm.sum(np.array([errors.sum(), energies.whole.sum()]))
    # The error is orthogonal to the velocity, so the true flow's energy is the sum of the two.
    whole = error + energy or 1.0
    return Estimate(float(np.sqrt(error / whole)), np.sqrt(errors / whole))
