"""Sines and cosines in SIMD lanes. Without AVX-512 NumPy finds them one at a time, which dominates many formulas."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES, broadcast, load, store

# pi / 2 as a sum. The first two terms have 32 bits, so that their products with a count of quadrants are exact.
_QUADRANT = (1.5707963267341256, 6.07710049817245e-11, 8.333742918520879e-20)
_LARGEST_ANGLE = 1e6
# Taylor's series, highest term first. Within pi / 4 of zero the next terms are below 1e-19.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8, 0, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(9, 0, -1))
_FEWEST_VALUES = 256
# Adding this and taking it away again rounds to a whole number.
_ROUNDER = 1.5 * 2**52


@kernel("void(Array(f8, 1, 'C', readonly=True), f8, f8[::1])")
def sine_kernel(angles: np.ndarray, shift: float, result: np.ndarray) -> None:
    """Set result = sin(angles + shift pi / 2), by Cody and Waite's reduction. There must be LANES angles or more."""
    one, two, half, quarter, rounder = broadcast(1), broadcast(2), broadcast(0.5), broadcast(0.25), broadcast(_ROUNDER)
    for start in range(0, len(angles), LANES):
        at = min(start, len(angles) - LANES)
        x = load(angles, at)
        quadrants = x * broadcast(2 / math.pi) + rounder - rounder
        for term in _QUADRANT:
            x = x - quadrants * broadcast(term)
        square, sine, cosine = x * x, broadcast(0), broadcast(0)
        for term in _SINE:
            sine = (sine + broadcast(term)) * square
        for term in _COSINE:
            cosine = (cosine + broadcast(term)) * square
        # The last bit of the quadrant chooses the function, and the one before it the sign.
        quadrants = quadrants + broadcast(shift)
        halves = quadrants * half - quarter + rounder - rounder
        turns = halves * half - quarter + rounder - rounder
        is_odd, is_negative = quadrants - two * halves, halves - two * turns
        value = (one - is_odd) * (x + x * sine) + is_odd * (one + cosine)
        store(result, at, (one - two * is_negative) * value)


def _in_lanes(plain: Callable[[Any], Any], shift: float) -> Callable[[Any], Any]:
    def function(angles: Any) -> Any:
        if np.size(angles) < _FEWEST_VALUES or not np.abs(angles).max() < _LARGEST_ANGLE:
            return plain(angles)
        result = np.empty(angles.shape)
        sine_kernel(angles.ravel(), shift, result.reshape(-1))
        return result

    return function


# These take floats or arrays of doubles, and agree with NumPy's to two units in the last place.
FAST_FUNCTIONS = {"sin": _in_lanes(np.sin, 0), "cos": _in_lanes(np.cos, 1)}
