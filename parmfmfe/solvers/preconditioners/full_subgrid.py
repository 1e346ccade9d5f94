"""The order-1 method on the subgrid: unlike two-point flux, it sees skew cells and rotated tensors."""

from dataclasses import replace
from itertools import chain

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.assembled import SparseRows, assemble
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.layout import plan_layout
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.element import make_element
from parmfmfe.element.geometry import corner_points, face_corners
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.topology import find_topology, number_nodes
from parmfmfe.solvers import petsc
from parmfmfe.solvers.backends import make_inverse
from parmfmfe.solvers.linear import OneLevel
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# The most pressures, by dimension, for which a factorisation pays.
LARGEST_FACTORISED = {2: 2_500_000, 3: 60_000}


def full_subgrid_rows(problem: Problem) -> SparseRows:
    """Return the matrix, which has up to 3^d entries a row on a logically rectangular mesh. Not collective."""
    element, mesh = problem.element, problem.mesh
    k, d, each = element.order, element.dimension, element.pressure_count
    steps = lattice(np.arange(k), d)
    # The Lobatto node at each corner of each subcell, (k^d, 2^d), and the subcell's sides, (k^d, d).
    corners = (steps[:, None] + corner_points(d).astype(int)) @ (k + 1) ** np.arange(d)
    sides = np.diff(element.lobatto.line)[steps]
    stretch = (sides[:, :, None] * sides[:, None] / sides.prod(axis=1)[:, None, None])[:, None]

    vertices = number_nodes(problem.topology, k)[0][:, corners].reshape(-1, 2**d)
    layout = plan_layout(make_element(1, d), find_topology(vertices), np.arange(mesh.owned * each))
    blocks = BlockBuilder(layout)
    for chunk in chunks(len(mesh.cells), corners.size):
        resistance = problem.rock.resistance(chunk, element.lobatto.points)[:, corners] * stretch
        blocks.add_cells(slice(chunk.start * each, chunk.stop * each), resistance.reshape(-1, 2**d, d, d))
    overlapping = problem.traces.resistances() if problem.traces else ()  # The traces' entries open them again.
    closed = (replace(faces, values=np.full(faces.values.shape, np.inf)) for faces in overlapping)
    for faces in chain(problem.boundaries.resistances(), problem.barriers.resistances(problem.rock, element), closed):
        axis, far = divmod(faces.face, 2)
        rim = np.flatnonzero(steps[:, axis] == far * (k - 1))
        nodes = np.searchsorted(element.face_nodes[faces.face], corners[rim][:, face_corners(d)[faces.face]])
        values = faces.values[:, nodes] * (sides[rim, axis] / sides[rim].prod(axis=1))[:, None]
        blocks.add_faces((faces.cells[:, None] * each + rim).ravel(), faces.face, values.reshape(-1, nodes.shape[1]))
    return assemble(layout, blocks.invert())


def build(survey: Survey, given: Ingredients) -> OneLevel | None:
    """Factorise the matrix where multigrid cannot invert it, as for oblique cells."""
    if not survey.is_skew:
        return None
    problem, comm = given.problem, given.problem.comm
    is_small = problem.numbering.starts[-1] <= LARGEST_FACTORISED[problem.mesh.dimension]
    can_factorise = survey.asked == "auto" and is_small and (comm.size == 1 or petsc.has_package("mumps"))
    if can_factorise and (survey.is_oblique or not survey.has_classical_multigrid):
        method = "cholesky"
    elif survey.is_oblique:
        return None
    else:
        method = survey.multigrid
    return OneLevel(
        "full subgrid",
        make_inverse(comm, lambda: given.whole_matrix(full_subgrid_rows(problem), given.entries), method, False),
    )
