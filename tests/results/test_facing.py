"""The kernel that pairs the nodes of neighbouring cells, against a plain search."""

import numpy as np
import pytest

from parmfmfe.element.element import make_element
from parmfmfe.mesh.topology import find_topology, number_nodes
from parmfmfe.results.continuous import facing_kernel
from tests.support.cases import turned_cells


@pytest.mark.parametrize(("shape", "order"), [((4, 3), 3), ((3, 2, 2), 1), ((3, 2, 2), 3)])
def test_kernel_matches_a_plain_search(shape, order):
    face_nodes = make_element(order, len(shape)).face_nodes
    topology = find_topology(turned_cells(shape, np.random.default_rng(order)))
    nodes = number_nodes(topology, order)[0]
    found, expected = np.empty((2, len(nodes), *face_nodes.shape), np.int64)
    for cell, face, i in np.ndindex(expected.shape):
        beyond = topology.neighbours[cell, face]
        other = cell if beyond < 0 else beyond // len(face_nodes)
        expected[cell, face, i] = other * nodes.shape[1] + list(nodes[other]).index(nodes[cell, face_nodes[face, i]])
    facing_kernel(nodes, topology.neighbours, face_nodes, np.arange(len(nodes)), found)
    np.testing.assert_array_equal(found, expected)
