"""The postprocessing kernel against its plain twin."""

import numpy as np
import pytest

from parmfmfe.element.polynomials import legendre_basis
from parmfmfe.element.quadrature import gauss
from parmfmfe.results.fit import GradientFit


@pytest.mark.parametrize(("degree", "dimension"), [(1, 2), (4, 2), (1, 3), (3, 3)])
def test_kernel_matches_dense_solve(degree, dimension):
    random, rule = np.random.default_rng(degree), gauss(degree + 1, dimension)
    roots = random.normal(size=(11, len(rule.weights), dimension, dimension))
    metric = roots @ roots.swapaxes(2, 3) + np.eye(dimension)
    right = random.normal(size=(11, len(rule.weights) - 1))
    slopes = np.array([legendre_basis(degree, rule.points, axis)[:, 1:] for axis in range(dimension)])
    stiffness = np.einsum("api,cpab,bpj->cij", slopes, metric, slopes, optimize=True)
    expected = np.linalg.solve(stiffness, right[..., None])[..., 0]
    np.testing.assert_allclose(GradientFit(degree, rule).solve(metric, right), expected, atol=1e-12)
