"""The Cholesky factors of many 2 x 2 or 3 x 3 matrices, with the checks that a permeability needs."""

import numpy as np

from parmfmfe.kernels.cache import kernel


@kernel("i8(Array(f8, 3, 'C', readonly=True), f8, f8[:, :, ::1])")
def cholesky_kernel(m: np.ndarray, asymmetry: float, factors: np.ndarray) -> int:
    """Factorise m, (d, d, count). Return the first matrix that is not symmetric positive definite, or -1.

    asymmetry: how far m_ij and m_ji may differ, as a share of sqrt(m_ii m_jj).
    """
    limit = asymmetry * asymmetry
    for n in range(m.shape[2]):
        xx, yx, yy = m[0, 0, n], m[1, 0, n], m[1, 1, n]
        is_skew = (yx - m[0, 1, n]) ** 2 > limit * xx * yy
        a = np.sqrt(xx)
        b = yx / a
        last = c = np.sqrt(yy - b * b)
        factors[0, 0, n], factors[0, 1, n], factors[1, 0, n], factors[1, 1, n] = a, 0.0, b, c
        if len(m) == 3:
            zx, zy, zz = m[2, 0, n], m[2, 1, n], m[2, 2, n]
            is_skew |= ((zx - m[0, 2, n]) ** 2 > limit * xx * zz) | ((zy - m[1, 2, n]) ** 2 > limit * yy * zz)
            e = zx / a
            f = (zy - e * b) / c
            last = np.sqrt(zz - (e * e + f * f))
            factors[2, 0, n], factors[2, 1, n], factors[2, 2, n] = e, f, last
            factors[0, 2, n] = factors[1, 2, n] = 0.0
        if is_skew or not last > 0:
            return n
    return -1


def checked_cholesky(matrices: np.ndarray, asymmetry: float) -> tuple[np.ndarray, tuple[int, int] | None]:
    """Return the lower factors of (cells, points, d, d), and the cell and point of the first that has none, if any."""
    by_entry = np.ascontiguousarray(matrices.transpose(2, 3, 0, 1))
    factors, shape = np.empty(by_entry.shape), (*by_entry.shape[:2], len(matrices) * matrices.shape[1])
    failed = cholesky_kernel(by_entry.reshape(shape), asymmetry, factors.reshape(shape))
    return factors.transpose(2, 3, 0, 1), None if failed < 0 else divmod(failed, matrices.shape[1])
