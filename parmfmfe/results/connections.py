"""The rate of each connection between a well and the rock."""

from typing import Any

import numpy as np

from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem


def connection_readings(problem: Problem, flow: Flow) -> dict[str, list[dict[str, Any]]]:
    """Return for each well its connections, in order along it. Collective.

    Each has its rate into the rock, the centre of its cells, and on a grid the first of those cells, counted from 1.
    """
    wells, mesh = problem.wells, problem.mesh
    assert wells is not None
    links = wells.connections
    sums, first = np.zeros((len(links.well), mesh.dimension + 1)), np.full(len(links.well), mesh.catalogue.origin_count)
    centres = np.column_stack([mesh.cells.corners[links.cell].mean(axis=1), np.ones(len(links.cell))])
    np.add.at(sums, links.connection, centres * links.weights.sum(axis=1, keepdims=True))
    np.minimum.at(first, links.connection, mesh.cells.origin[links.cell])
    sums, first = mesh.comm.sum(sums), mesh.comm.min(first)

    readings: dict[str, list[dict[str, Any]]] = {well.name: [] for well in wells.wells}
    shape = mesh.catalogue.grid_shape
    for well, rate, total, row in zip(links.well, flow.coupled["wells"].tolist(), sums, first, strict=True):
        cell = {"cell": [int(index) + 1 for index in np.unravel_index(row, shape, order="F")]} if shape else {}
        readings[wells.wells[well].name].append({**cell, "position": (total[:-1] / total[-1]).tolist(), "rate": rate})
    return readings
