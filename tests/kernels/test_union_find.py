"""Union-find against SciPy's graph search."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from parmfmfe.kernels.union_find import connected_components


@pytest.mark.parametrize("edges", [0, 40, 150, 600])
def test_components_match_a_graph_search(edges):
    pairs = np.random.default_rng(edges).integers(300, size=(edges, 2))
    graph = sparse.coo_matrix((np.ones(edges), tuple(pairs.T)), (300, 300))
    expected_count, expected = csgraph.connected_components(graph, directed=False)
    labels, count = connected_components(300, pairs)
    assert count == expected_count
    np.testing.assert_array_equal(labels, expected)  # Both count components in the order of their lowest items.
