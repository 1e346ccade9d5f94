"""The tree finds the same pairs as comparing every point with every box."""

import numpy as np
import pytest

from parmfmfe.mesh.search import points_in_boxes


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("point_count", [0, 1, 5, 300])
@pytest.mark.parametrize("box_count", [0, 1, 200])
def test_pairs_match_a_full_comparison(dimension, point_count, box_count):
    random = np.random.default_rng(point_count)
    # Whole numbers make points coincide, and lie on the sides of boxes.
    points = random.integers(0, 8, (point_count, dimension)).astype(float)
    lower = random.integers(0, 8, (box_count, dimension)).astype(float)
    upper = lower + random.integers(0, 4, lower.shape)
    found = sorted([*pair] for batch in points_in_boxes(points, lower, upper) for pair in zip(*batch, strict=True))
    assert found == np.argwhere(((points >= lower[:, None]) & (points <= upper[:, None])).all(axis=2)).tolist()
