"""Upscaling under periodic conditions, and across faults and interfaces."""

import numpy as np
import pytest

from tests.support.cases import TENSORS, as_meshio, rough_mesh
from tests.support.decks import MILLIDARCY
from tests.support.faulted import block, halves, together
from tests.support.shared import shared_path
from tests.support.upscaling import box, upscaled

all_conditions = pytest.mark.parametrize("conditions", ["fixed", "linear", "periodic"])


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_uniform_full_tensor_comes_back(any_comm, dimension):
    """Opposite sides of these meshes do not match."""
    for mesh in ({"file": rough_mesh([3] * dimension)}, {"file": halves(dimension), "faults": "open"}):
        found = upscaled({"mesh": mesh, "medium": {"permeability": TENSORS[dimension]}}, "periodic", comm=any_comm)
        np.testing.assert_allclose(found.tensors[0], TENSORS[dimension], atol=1e-8)


def test_each_block_of_a_sheared_grid_is_periodic_by_itself(any_comm):
    table = {"mesh": {"cells": [4, 3], "map": ["x + y/2", "y"]}, "medium": {"permeability": TENSORS[2]}}
    np.testing.assert_allclose(upscaled(table, "periodic", (2, 3), any_comm).tensors, [TENSORS[2]] * 6, atol=1e-8)


def test_slanted_layers_give_their_means_along_and_across(any_comm):
    table = {"order": 5, "mesh": {"cells": [6, 6]}, "medium": {"permeability": "2 + sin(2*pi*(x + y))"}}
    along, across = 2, np.sqrt(3)
    expected = (along + across) / 2 * np.eye(2) + (across - along) / 2 * (1 - np.eye(2))
    np.testing.assert_allclose(upscaled(table, "periodic", comm=any_comm).tensors[0], expected, atol=1e-5)


@pytest.mark.parametrize("barrier", [0, 1e-9])
def test_a_barrier_stops_a_periodic_flow(any_comm, barrier):
    found = upscaled(box(np.array([[1, 1], [barrier, barrier], [1, 1.0]])), "periodic", comm=any_comm).tensors[0]
    np.testing.assert_allclose(found.diagonal(), [2 / 3, 3 * barrier], rtol=1e-6, atol=1e-13)


@all_conditions
@pytest.mark.parametrize("counts", [(2, 1), (1, 2)])
def test_hanging_nodes_change_nothing(any_comm, conditions, counts):
    mesh = as_meshio(*together(block([2, 2], 0, [0.5, 1]), block([2, 4], [0.5, 0], [1, 1]), merged=True))
    tensors = upscaled({"mesh": {"file": mesh}, "medium": {"permeability": 3}}, conditions, counts, any_comm).tensors
    np.testing.assert_allclose(tensors, [3 * np.eye(2)] * len(tensors), atol=1e-8)


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
def test_an_interface_counts_in_its_own_block(any_comm, conditions):
    table = box(np.ones((1, 4)), interface={"wall": {"where": "abs(x - 1) < 0.1", "conductance": 0.5}})
    np.testing.assert_allclose(upscaled(table, conditions, (2, 1), any_comm).along_axes, [[0.5, 1], [1, 1]], rtol=1e-8)


def test_tilted_layers_are_near_opms_tensor(comm):
    mesh = {"file": str(shared_path("data/grdecl/upscaling/PeriodicTilted.grdecl")), "permeability_axes": "global"}
    found = upscaled({"order": 1, "mesh": mesh, "fluid": {"viscosity": 1}}, "periodic", comm=comm).tensors[0]
    # OPM's third axis is the depth.
    np.testing.assert_allclose(found / MILLIDARCY, [[473, 0, 144.9], [0, 550, 0], [144.9, 0, 254.1]], atol=12)
