"""Partitioning by a space-filling curve: each rank owns an equal run of the cells along a Hilbert curve."""

from collections.abc import Iterator

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import corner_points
from parmfmfe.mesh.slices import Cells
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route

KEY_BITS = 62
# A mesh is layered if its cells are this much thinner along z than along x and y.
FLAT = 3.0
# Columns stay whole unless they hold more cells than this on average, or give a rank this much over its share.
TALLEST, IMBALANCE = 1000, 0.1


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


def _curve_keys(comm: Communicator, points: np.ndarray) -> np.ndarray:
    """Return the Hilbert index of (n, d) points, whose axes have one scale. Collective."""
    scaled = points - comm.min(points.min(axis=0, initial=np.inf))
    bits = min(KEY_BITS // points.shape[1], 30)
    scaled *= (2**bits - 1) / (comm.max(float(scaled.max(initial=0.0))) or 1.0)
    keys = np.empty(len(points), np.int64)
    for chunk in chunks(len(points), 1):
        keys[chunk] = hilbert_keys(scaled[chunk], bits)
    return keys


def _typical_sizes(comm: Communicator, corners: np.ndarray) -> np.ndarray:
    """Return the sum of the cells' sizes along x, y and z. Collective."""
    _, count, d = corners.shape
    sizes, to_jacobian = np.zeros(d), np.kron((4 * corner_points(d).T - 2) / count, np.eye(d))
    for chunk in chunks(len(corners), count):
        jacobians = np.abs(to_jacobian @ corners[chunk].reshape(-1, count * d).T)
        sizes += jacobians.reshape(d, d, -1).max(axis=0).sum(axis=1)
    # Rounding keeps the order of summation, and so the number of ranks, from changing the curve.
    return np.float32(comm.sum(sizes)).astype(float)


def _candidate_keys(comm: Communicator, cells: Cells, grid_shape: tuple[int, ...] | None) -> Iterator[np.ndarray]:
    """Yield keys to sort the cells by, the most wanted first. Collective.

    Cells of one column share a key, so the preconditioner finds the column whole on one rank.
    """
    # Each axis is measured in typical cell sizes, so that the parts of a mesh of flat cells are compact in cells.
    sizes = _typical_sizes(comm, cells.corners)
    is_layered = len(sizes) == 3 and FLAT * sizes[2] < sizes[:2].min()
    if is_layered and grid_shape and comm.sum(len(cells)) <= TALLEST * grid_shape[0] * grid_shape[1]:
        j, i = np.divmod(cells.origin % (grid_shape[0] * grid_shape[1]), grid_shape[0])
        yield hilbert_keys(np.stack([i, j], axis=1), max(grid_shape[:2]).bit_length())
    centres = np.einsum("cvd->cd", cells.corners) / (cells.corners.shape[1] * sizes)
    if is_layered:
        yield _curve_keys(comm, centres[:, :2])
    yield _curve_keys(comm, centres)


def _splitters(comm: Communicator, keys: np.ndarray) -> np.ndarray:
    """Return the first key of each rank after rank 0, found for all at once by bisection. Collective."""
    ordered = np.sort(keys)
    wanted = comm.even_starts(comm.sum(len(keys)))[1:-1]
    splitters = np.zeros(comm.size - 1, np.int64)
    for bit in range(KEY_BITS - 1, -1, -1):
        trial = splitters | (1 << bit)
        splitters = np.where(comm.sum(np.searchsorted(ordered, trial)) <= wanted, trial, splitters)
    return splitters


class Migration:
    """Moves each cell's row of an array to its new rank, in the order of the cells' keys there. All is collective.

    Rows that stay are copied once, since on a large mesh these arrays would set the peak of memory.
    """

    def __init__(self, comm: Communicator, ranks: np.ndarray, keys: np.ndarray) -> None:
        self._leaving = np.flatnonzero(ranks != comm.rank)
        self._route, staying = Route(comm, ranks[self._leaving]), np.flatnonzero(ranks == comm.rank)
        # Equal keys keep the order that they had over all ranks.
        arrived, split = self._route.send(keys[self._leaving]), self._route.received_starts[comm.rank]
        order = np.argsort(np.insert(arrived, split, keys[staying]), kind="stable")
        self._sources = np.insert(np.zeros(len(arrived), np.int64), split, staying)[order]
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        self._arrivals = np.concatenate([places[:split], places[split + len(staying) :]])
        self.count = len(order)

    def move(self, rows: np.ndarray, spare: int = 0) -> np.ndarray:
        """Return the rows of this rank's new cells, and after them some `spare` ones that are not set."""
        arrived = self._route.send(rows, self._leaving)
        moved = np.empty((self.count + spare, *rows.shape[1:]), rows.dtype)
        if len(rows):
            rows.take(self._sources, axis=0, out=moved[: self.count], mode="clip")
        moved[self._arrivals] = arrived
        return moved


def partition(comm: Communicator, cells: Cells, grid_shape: tuple[int, ...] | None) -> Migration:
    """Choose the cells that each rank is to own, and their order along the curve. Collective."""
    ranks = np.zeros(len(cells), np.int64)
    for keys in _candidate_keys(comm, cells, grid_shape):
        if comm.size > 1:
            ranks = np.searchsorted(_splitters(comm, keys), keys, side="right")
        counts = comm.sum(np.bincount(ranks, minlength=comm.size))
        if counts.max() <= (1 + IMBALANCE) * counts.mean():
            break
    return Migration(comm, ranks, keys)
