"""Partitioning by a space-filling curve: each rank owns an equal run of the cells along a Hilbert curve."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import jacobians
from parmfmfe.mesh.slices import Cells
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route

KEY_BITS = 62


def hilbert_keys(points: np.ndarray, bits: int) -> np.ndarray:
    """Return the place along the Hilbert curve of (n, d) integer points below 2^bits.

    The method is that of Skilling, "Programming the Hilbert curve" (2004).
    """
    axes = [points[:, axis].astype(np.int32) for axis in range(points.shape[1])]
    for bit in range(bits - 1, 0, -1):
        below = (1 << bit) - 1
        for axis in axes:
            reflected = -((axis >> bit) & 1) & below
            exchanged = (axes[0] ^ axis) & (below ^ reflected)
            axes[0] ^= reflected | exchanged
            axis ^= exchanged
    keys = np.zeros(len(points), np.int64)
    for bit in range(bits - 1, -1, -1):
        for axis in axes:
            keys <<= 1
            keys |= (axis >> bit) & 1
    for shift in (1, 2, 4, 8, 16, 32):  # From the Gray code to the plain number.
        keys ^= keys >> shift
    return keys


def _curve_keys(comm: Communicator, corners: np.ndarray) -> np.ndarray:
    """Return the Hilbert index of each cell's centre. Collective."""
    dimension = corners.shape[-1]
    centres = np.einsum("cvd->cd", corners) / corners.shape[1]
    low = comm.min(centres.min(axis=0, initial=np.inf))
    # Measure each axis in typical cell sizes, so that the parts of a mesh of flat cells are compact in cells.
    sizes = np.zeros(dimension)
    for chunk in chunks(len(corners), 1):
        sizes += np.abs(jacobians(corners[chunk], np.full((1, dimension), 0.5))).max(axis=3).sum(axis=(0, 1))
    # Rounding keeps the order of summation, and so the number of ranks, from changing the curve.
    scaled = (centres - low) / np.float32(comm.sum(sizes))
    bits = min(KEY_BITS // dimension, 30)
    scaled *= (2**bits - 1) / (comm.max(float(scaled.max(initial=0.0))) or 1.0)
    keys = np.empty(len(corners), np.int64)
    for chunk in chunks(len(corners), 1):
        keys[chunk] = hilbert_keys(scaled[chunk], bits)
    return keys


def _splitters(comm: Communicator, keys: np.ndarray) -> np.ndarray:
    """Return the first key of each rank after rank 0, found for all at once by bisection. Collective."""
    ordered = np.sort(keys)
    wanted = comm.even_starts(comm.sum(len(keys)))[1:-1]
    splitters = np.zeros(comm.size - 1, np.int64)
    for bit in range(KEY_BITS - 1, -1, -1):
        trial = splitters | (1 << bit)
        splitters = np.where(comm.sum(np.searchsorted(ordered, trial)) <= wanted, trial, splitters)
    return splitters


def partition(comm: Communicator, cells: Cells) -> Cells:
    """Return the cells that this rank is to own, in their order along the curve. Collective."""
    keys = _curve_keys(comm, cells.corners)
    if comm.size > 1:
        route = Route(comm, np.searchsorted(_splitters(comm, keys), keys, side="right"))
        keys, cells = route.send(keys), cells.map(route.send)
    return cells.take(np.argsort(keys, kind="stable"))
