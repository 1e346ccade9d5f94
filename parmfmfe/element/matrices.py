"""Arithmetic on many 2 x 2 or 3 x 3 matrices at once.

Stacks have the shape (..., rows, columns), but each entry is contiguous in memory, so that every
operation here is a plain pass over long arrays. NumPy's own stacked routines are many times slower.
"""

import numpy as np


def empty_stack(shape: tuple[int, ...], *entries: int) -> np.ndarray:
    """Return an array of shape (*shape, *entries) in which each entry is contiguous."""
    count = len(entries)
    return np.moveaxis(np.empty(entries + shape), range(count), range(-count, 0))


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ right, with the leading axes broadcast."""
    shape = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    product = empty_stack(shape, left.shape[-2], right.shape[-1])
    for i, j in np.ndindex(product.shape[-2:]):
        entry = np.multiply(left[..., i, 0], right[..., 0, j], out=product[..., i, j])
        for inner in range(1, left.shape[-1]):
            entry += left[..., i, inner] * right[..., inner, j]
    return product


def transform(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return each matrix times its vector, (..., d)."""
    return multiply(matrices, vectors[..., None])[..., 0]


def transpose(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def squared_lengths(vectors: np.ndarray) -> np.ndarray:
    total = vectors[..., 0] ** 2
    for axis in range(1, vectors.shape[-1]):
        total += vectors[..., axis] ** 2
    return total


def _cofactor(m: np.ndarray, i: int, j: int) -> np.ndarray:
    if m.shape[-1] == 2:
        return m[..., 1 - i, 1 - j] * (-1) ** (i + j)
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return m[..., a, c] * m[..., b, d] - m[..., a, d] * m[..., b, c]


def determinants(matrices: np.ndarray) -> np.ndarray:
    total = matrices[..., 0, 0] * _cofactor(matrices, 0, 0)
    for j in range(1, matrices.shape[-1]):
        total += matrices[..., 0, j] * _cofactor(matrices, 0, j)
    return total


def adjugates(matrices: np.ndarray) -> np.ndarray:
    """Return the adjugate of each matrix: its inverse times its determinant."""
    result = empty_stack(matrices.shape[:-2], *matrices.shape[-2:])
    for i, j in np.ndindex(matrices.shape[-2:]):
        result[..., j, i] = _cofactor(matrices, i, j)
    return result


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Return the lower factors L of L L^T. The last entry is not above 0 where a matrix is not positive definite."""
    size = matrices.shape[-1]
    factor = empty_stack(matrices.shape[:-2], size, size)
    with np.errstate(all="ignore"):
        for i in range(size):
            for j in range(i + 1):
                rest = matrices[..., i, j] - sum(factor[..., i, k] * factor[..., j, k] for k in range(j))
                factor[..., j, i] = 0
                factor[..., i, j] = np.sqrt(rest) if i == j else rest / factor[..., j, j]
    return factor


def solve_lower(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return L^-1 right, for lower triangular L and (..., d, columns) `right`."""
    result = empty_stack(np.broadcast_shapes(factor.shape[:-2], right.shape[:-2]), *right.shape[-2:])
    for i in range(right.shape[-2]):
        reciprocal = 1 / factor[..., i, i]
        for j in range(right.shape[-1]):
            rest = right[..., i, j]
            for k in range(i):
                rest = rest - factor[..., i, k] * result[..., k, j]
            np.multiply(rest, reciprocal, out=result[..., i, j])
    return result
