"""Small cases and meshes that many tests share."""

import meshio
import numpy as np

import parmfmfe
from parmfmfe.case.load import example_path, load_case
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem

LEFT_TO_RIGHT = {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}}
TENSORS = {2: [[3, 1], [1, 2]], 3: [[3, 1, 0.5], [1, 2, 0.3], [0.5, 0.3, 1]]}
LINEAR = {2: "1 + 2*x - y", 3: "1 + 2*x - y + 0.5*z"}
RING = [0, 1, 3, 2, 4, 5, 7, 6]  # Between corners that run x fastest and VTK's order, either way.


def summary(**table):
    return parmfmfe.solve(table).summary


def example(name, *overrides):
    """Return a shipped example as a dict."""
    return dict(load_case(example_path(name), overrides).table)


def problem_of(table, comm=None):
    case, progress = load_case(table), Progress()
    return build_problem(build_grid(comm or Communicator(), case, progress), case, progress)


def rough_grid(shape, seed=0, roughness=0.2):
    """Return the points and the cells, x fastest, of a unit box whose inner vertices are moved at random."""
    dimension = len(shape)
    steps = np.indices([n + 1 for n in shape]).reshape(dimension, -1, order="F").T
    moves = np.random.default_rng(seed).uniform(-roughness, roughness, steps.shape) * ((steps > 0) & (steps < shape))
    strides = np.cumprod([1, *(n + 1 for n in shape[:-1])])
    firsts = np.indices(shape).reshape(dimension, -1, order="F").T @ strides
    corners = np.indices((2,) * dimension).reshape(dimension, -1, order="F").T @ strides
    return (steps + moves) / shape, firsts[:, None] + corners


def turned_cells(shape, random):
    """Return the vertices of a box's cells, each with its axes permuted and reversed at random."""
    dimension, cells = len(shape), rough_grid(shape)[1]
    for cell in cells:
        corners = cell.reshape((2,) * dimension).transpose(random.permutation(dimension))
        cell[:] = np.flip(corners, np.flatnonzero(random.random(dimension) < 0.5)).flatten()
    return cells


def as_meshio(points, cells):
    return meshio.Mesh(points, [("quad" if cells.shape[1] == 4 else "hexahedron", cells[:, RING[: cells.shape[1]]])])


def rough_mesh(shape, seed=0):
    return as_meshio(*rough_grid(shape, seed))


def field_with_flat_corners(shape, share=0.02, margin=1e-3, seed=0):
    """Return a case of thin layers of uneven rock, in which a share of the columns are nearly triangles in plan."""
    random = np.random.default_rng(seed)
    points, cells = rough_grid(shape, roughness=0)
    pillars = points.reshape(shape[2] + 1, shape[1] + 1, shape[0] + 1, 3) * shape
    places = np.mgrid[1 : shape[1] : 2, 1 : shape[0] : 2].reshape(2, -1)
    j, i = random.permutation(places, axis=1)[:, : round(share * shape[0] * shape[1])]
    pillars[:, j, i, :2] += 0.5 - margin  # Onto the diagonal of the next cell, but for the margin.
    permeability = np.exp(2 * random.normal(size=len(cells)))
    return {
        "mesh": {"file": as_meshio(pillars.reshape(-1, 3) * [100, 100, 2], cells)},
        "medium": {"permeability": [permeability, permeability, permeability / 10]},
        "boundary": LEFT_TO_RIGHT,
    }
