"""The Gauss-Seidel kernel of the two-level preconditioner, against dense triangular solves."""

import numpy as np
import pytest

from parmfmfe.solvers.preconditioners.two_level import smoother_kernel


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_kernel_matches_dense_relaxation(dimension, backward):
    random, cells, turns, relaxation = np.random.default_rng(dimension), 6, np.array([0, 3, 1, 2], np.uint32), 1.25
    size = cells * len(turns)
    others = [random.choice(np.delete(np.arange(size), row), 2 * dimension, replace=False) for row in range(size)]
    columns = np.column_stack([np.arange(size), others]).astype(np.uint32)
    entries = np.column_stack([np.full(size, 8), -random.random((size, 2 * dimension))]).astype(np.float32)
    values = np.column_stack([relaxation / entries[:, 0], entries])
    matrix = np.zeros((size, size))
    np.put_along_axis(matrix, columns.astype(int), entries, 1)
    right, x = random.normal(size=(2, size))

    order = (len(turns) * np.arange(cells)[:: -1 if backward else 1, None] + turns).ravel()
    lower = np.tril(matrix[np.ix_(order, order)], -1) + 8 / relaxation * np.eye(size)
    expected, coarse = x.copy(), np.empty(cells)
    expected[order] += np.linalg.solve(lower, (right - matrix @ x)[order])
    smoother_kernel(dimension)(columns, values, right, x, turns, backward, np.empty(0))
    np.testing.assert_allclose(x, expected, atol=1e-13)
    smoother_kernel(dimension)(columns, values, right, x, turns, backward, coarse)
    np.testing.assert_allclose(coarse, (right - matrix @ x).reshape(cells, -1).sum(axis=1), atol=1e-12)
