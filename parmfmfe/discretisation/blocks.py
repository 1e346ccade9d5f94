"""The node blocks of the mass matrix A: summed from cells and inverted, in packed storage."""

import numpy as np

from parmfmfe.discretisation.layout import Layout
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES, load, reciprocal, store, zeros


def aligned_zeros(count: int) -> np.ndarray:
    """Return zeros that start on a cache line, so that no group of lanes straddles two."""
    # Before NumPy 2.2, `np.zeros` alone does not ask for huge pages, which spare the operator many misses of the TLB.
    memory = np.full(count + LANES, 0.0)
    skipped = -memory.ctypes.data // 8 % LANES
    return memory[skipped : skipped + count]


@kernel("void(f8[::1], i8[:, ::1], i4[:, ::1], i2[:, :, ::1], f8[::1], f8[:, :, :, :])")
def _add_cells(
    entries: np.ndarray,
    packs: np.ndarray,
    node_block: np.ndarray,
    slot_row: np.ndarray,
    weights: np.ndarray,
    resistance: np.ndarray,
) -> None:
    for cell in range(node_block.shape[0]):
        for i in range(node_block.shape[1]):
            block = node_block[cell, i]
            if block < 0:
                continue
            first = packs[block // LANES, 2] + block % LANES
            for a in range(slot_row.shape[1]):
                for b in range(a + 1):
                    one, other = slot_row[cell, a, i], slot_row[cell, b, i]
                    weight = weights[i] if (one < 0) == (other < 0) else -weights[i]
                    row, column = max(abs(one), abs(other)) - 1, min(abs(one), abs(other)) - 1
                    entries[first + LANES * (row * (row + 1) // 2 + column)] += weight * resistance[cell, i, a, b]


@kernel("void(f8[::1], i8[:, ::1], f8[::1])")
def _invert(entries: np.ndarray, packs: np.ndarray, column: np.ndarray) -> None:
    """Invert in place by symmetric Gauss-Jordan elimination, which leaves minus the inverse.

    An infinite or zero pivot gives a row and a column of zeros.
    """
    for pack in range(packs.shape[0] - 1):
        size, first = packs[pack, 0], packs[pack, 2]
        for p in range(size):
            for i in range(size):
                at = max(i, p) * (max(i, p) + 1) // 2 + min(i, p)
                store(column, LANES * i, load(entries, first + LANES * at))
            pivot = reciprocal(load(column, LANES * p))
            at = first
            for i in range(size):
                factor = load(column, LANES * i) * pivot
                for j in range(i + 1):
                    other = load(column, LANES * j)
                    if i == p:
                        store(entries, at, zeros() - pivot if j == p else other * pivot)
                    else:
                        store(entries, at, factor if j == p else load(entries, at) - factor * other)
                    at += LANES
        for at in range(first, packs[pack + 1, 2], LANES):
            store(entries, at, zeros() - load(entries, at))


BLOCK_KERNELS = (_add_cells, _invert)


class BlockBuilder:
    """Sums the blocks, a chunk of cells at a time, then inverts them where they lie."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.entries = aligned_zeros(layout.packs[-1, 2])

    def add_cells(self, cells: np.ndarray | slice, resistance: np.ndarray) -> None:
        """Add w DF^T K^-1 DF / |J| at each node, given without the weight w: (cells, nodes, d, d)."""
        layout = self.layout
        weights = layout.element.lobatto.weights
        _add_cells(self.entries, layout.packs, layout.node_block[cells], layout.slot_row[cells], weights, resistance)

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None:
        """Add a resistance, (cells, face nodes), to the flow through one outer face of some cells.

        An infinite one removes the unknown from its block, as a prescribed flux needs.
        """
        layout = self.layout
        nodes = layout.element.face_nodes[face]
        block = layout.node_block[cells[:, None], nodes]
        row = np.abs(layout.slot_row[cells[:, None], face // 2, nodes]).astype(np.int64) - 1
        at = layout.packs[block // LANES, 2] + block % LANES + LANES * (row * (row + 3) // 2)
        self.entries[at[block >= 0]] += (resistance * layout.element.face_weights)[block >= 0]

    def invert(self) -> np.ndarray:
        """Return the lower triangles of the inverses: for each pack, (entries, LANES), row by row."""
        _invert(self.entries, self.layout.packs, np.empty(LANES * self.layout.packs[:, 0].max()))
        return self.entries
