"""Solving small transport cases."""

import meshio
import numpy as np

from parmfmfe.case.load import load_case
from parmfmfe.element.quadrature import lattice
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case


def solve(comm, table):
    """Return the outcome of a case given as a dict."""
    case, progress = load_case(table), Progress()
    outcome = run_case(build_problem(build_grid(comm, case, progress), case, progress), progress)
    outcome.finish(progress)
    return outcome


def cell_values(outcome, name):
    """Return some cell data of all ranks, in the order of the cells' numbers."""
    mesh = outcome.solution.problem.mesh
    values = np.zeros(mesh.global_count)
    values[mesh.cells.number[: mesh.owned]] = outcome.cell_data[name]
    return mesh.comm.sum(values)


def particle_ends(outcome):
    """Return the ends, times and exits of the particles."""
    particles = outcome.summary["transport"]["particles"]
    ends, times, exits = ([each[key] for each in particles] for key in ("end", "time", "exit"))
    return np.array(ends), np.array(times), exits


def along_x(cells, order=2, **medium):
    """Return a case in the unit square or cube, driven from xmin to xmax."""
    return {
        "order": order,
        "mesh": {"cells": cells, "size": [1] * len(cells)},
        "medium": {"permeability": 1, "porosity": 0.2, **medium},
        "boundary": {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}},
    }


def rough_mesh(count, dimension):
    """Return a unit square or cube whose inner vertices are moved at random, and whose cells are turned at random."""
    random, shape = np.random.default_rng(dimension), (count + 1,) * dimension
    steps = lattice(np.arange(count + 1), dimension)
    points = (steps + random.uniform(-0.2, 0.2, steps.shape) * (steps % count != 0)) / count
    cells = []
    for first in lattice(np.arange(count), dimension):
        corners = lattice(np.arange(2), dimension)[:, random.permutation(dimension)] ^ random.integers(0, 2, dimension)
        cells.append(np.ravel_multi_index((first + corners).T[::-1], shape)[[0, 1, 3, 2, 4, 5, 7, 6][: 2**dimension]])
    return meshio.Mesh(points, [("quad" if dimension == 2 else "hexahedron", np.array(cells))])


def radial(order, count):
    """Return a case with the velocity 1 / r away from the origin, in the square from (1, 1) to (2, 2)."""
    return {
        "order": order,
        "mesh": {"cells": [count, count], "origin": [1, 1], "size": [1, 1]},
        "medium": {"permeability": 1, "porosity": 0.2},
        "exact": {"pressure": "-log(x^2 + y^2) / 2"},
        "solver": {"tolerance": 1e-12},
    }
