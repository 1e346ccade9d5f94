"""The compiled Cholesky factors against LAPACK's."""

import numpy as np
import pytest

from parmfmfe.kernels.cholesky import checked_cholesky


@pytest.mark.parametrize("d", [2, 3])
def test_factors_match_lapack_and_faults_are_placed(d):
    roots = np.random.default_rng(d).normal(size=(5, 4, d, d))
    matrices = roots @ roots.swapaxes(2, 3) + np.eye(d)
    factors, failed = checked_cholesky(matrices, 1e-5)
    np.testing.assert_allclose(factors, np.linalg.cholesky(matrices), atol=1e-14)
    assert failed is None
    for i, j in np.ndindex(d, d):
        spoilt = matrices.copy()
        spoilt[3, 1, i, j] -= 100 if i == j else 1e-3
        assert checked_cholesky(spoilt, 1e-5)[1] == (3, 1)
