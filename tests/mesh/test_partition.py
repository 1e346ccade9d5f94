"""The partition keeps the columns of a layered mesh whole, unless that would leave ranks idle."""

import numpy as np
import pytest

from tests.support.cases import as_meshio, problem_of, rough_grid

POINTS, CELLS = rough_grid((9, 8, 5), roughness=0)


def mesh_of(table, comm):
    return problem_of({"order": 1, "mesh": table, "medium": {"permeability": 1}}, comm).mesh


@pytest.mark.mpi
@pytest.mark.parametrize(
    "table",
    [
        {"cells": [9, 8, 5], "size": [900, 800, 10], "map": ["x + 30*z", "y", "z + x/50"]},
        {"file": as_meshio(POINTS * [900, 800, 10], CELLS)},
    ],
)
def test_columns_stay_whole(comm, table):
    mesh = mesh_of(table, comm)
    heights = np.bincount(mesh.cells.origin[: mesh.owned] % 72, minlength=72)
    assert set(heights) == {0, 5}


@pytest.mark.mpi
def test_a_single_column_is_shared_out(comm):
    assert mesh_of({"cells": [1, 1, 4 * comm.size]}, comm).owned == 4
