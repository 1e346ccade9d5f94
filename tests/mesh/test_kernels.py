"""The kernels that match and measure cells, against plain versions."""

import numpy as np
import pytest

from parmfmfe.element import geometry
from parmfmfe.element.quadrature import lobatto
from parmfmfe.mesh import candidates, measures
from parmfmfe.mesh.topology import find_topology, number_nodes
from tests.support.cases import rough_grid, turned_cells


@pytest.mark.parametrize("shape", [(7, 5), (4, 3, 2), (200, 1, 1)])
def test_faces_match_by_their_sets_of_vertices(shape):
    random = np.random.default_rng(0)
    cells = turned_cells(shape, random)
    cells = random.choice(2**50, cells.max() + 1, replace=False)[cells]
    sides = {}
    for side, face in enumerate(cells[:, geometry.face_corners(len(shape))].reshape(-1, cells.shape[1] // 2)):
        sides.setdefault(frozenset(face), []).append(side)
    expected = np.full(2 * len(shape) * len(cells), -1)
    for pair in (each for each in sides.values() if len(each) == 2):
        expected[pair] = pair[::-1]
    np.testing.assert_array_equal(find_topology(cells).neighbours.ravel(), expected)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 2)])
def test_nodes_have_one_number_for_each_position(shape, order):
    cells = turned_cells(shape, np.random.default_rng(order))
    points = geometry.positions(rough_grid(shape)[0][cells], lobatto(order + 1, len(shape)).points)
    nodes, count = number_nodes(find_topology(cells), order)
    of_node = np.full((count, len(shape)), np.nan)
    of_node[nodes] = points
    np.testing.assert_allclose(of_node[nodes], points, atol=1e-14)
    assert count == np.prod(order * np.array(shape) + 1) == len(np.unique(nodes))


@pytest.mark.parametrize("roughness", [0, 0.2])
@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 2)])
def test_measures_match_plain_geometry(shape, roughness):
    random, d = np.random.default_rng(0), len(shape)
    corners = (rough_grid(shape, roughness=roughness)[0] @ random.normal(size=(d, d)))[turned_cells(shape, random)]
    np.testing.assert_allclose(measures.cell_volumes(corners), geometry.cell_volumes(corners))
    np.testing.assert_allclose(measures.distortions(corners), geometry.distortions(corners), atol=1e-14)

    points = lobatto(3, d).points
    jacobian = geometry.jacobians(corners, points)
    for count in (1, len(points)):
        factors = np.tril(random.uniform(0.5, 1, (len(corners), count, d, d)))
        root = np.linalg.inv(factors) @ jacobian
        expected = root.swapaxes(2, 3) @ root / (3 * np.abs(np.linalg.det(jacobian)))[..., None, None]
        found = measures.mass_integrand(corners, points, factors, 3)
        np.testing.assert_allclose(found, expected, atol=1e-12 * expected.max())
        assert (found.strides[1] == 0) == (count == 1 and not roughness)


@pytest.mark.parametrize("shape", [(6, 40), (4, 3, 30)])
def test_the_search_finds_every_holder_and_few_others_in_dipping_layers(monkeypatch, shape):
    monkeypatch.setattr(candidates, "PAIRS_AT_ONCE", 50)
    random, (vertices, cells) = np.random.default_rng(0), rough_grid(shape, roughness=0.05)
    vertices[:, -1] = 0.01 * vertices[:, -1] + 0.4 * vertices[:, 0]
    corners, holders = vertices[cells] + 6e3, random.integers(len(cells), size=500)
    points = geometry.positions(corners[holders], random.random((500, 1, len(shape))))[:, 0]
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    batches = candidates.candidate_pairs(points, corners, lower, upper, np.full(lower.shape, 1e-9))
    found = {pair for batch in batches for pair in zip(*batch, strict=True)}
    assert found >= set(zip(holders, range(500), strict=True))
    in_boxes = ((points[:, None] >= lower) & (points[:, None] <= upper)).all(axis=2).sum()
    assert len(found) < 2 * 500 < in_boxes / 10
