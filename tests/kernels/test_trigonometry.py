"""The SIMD sine and cosine against NumPy's."""

import numpy as np
import pytest

from parmfmfe.kernels.trigonometry import FAST_FUNCTIONS


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_they_match_numpy(name):
    random = np.random.default_rng(0)
    ordinary = random.uniform(-1, 1, (50, 1000)) * 10 ** random.uniform(-20, 6, 1000)
    for angles in (ordinary, ordinary.T, np.pi / 4 * np.arange(-4000, 4000), 1e12 * ordinary):
        np.testing.assert_allclose(FAST_FUNCTIONS[name](angles), getattr(np, name)(angles), rtol=5e-16, atol=0)
    assert np.isnan(FAST_FUNCTIONS[name](np.full(1000, np.nan))).all()
