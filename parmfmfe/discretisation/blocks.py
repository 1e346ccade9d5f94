"""The node blocks of the velocity mass matrix A: summed from cells, then inverted in packed storage."""

import numpy as np

from parmfmfe.discretisation import layout as layout_module
from parmfmfe.discretisation.layout import FIRST_ENTRY, SIZE, Layout
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES, aligned_zeros, load, reciprocal, store, zeros


@kernel(
    "void(f8[::1], i8[:, ::1], i4[:, ::1], i2[:, :, ::1], f8[::1], Array(f8, 4, 'A', readonly=True))",
    sources=(layout_module,),
)
def _add_cells(
    entries: np.ndarray,
    packs: np.ndarray,
    node_block: np.ndarray,
    dof_row: np.ndarray,
    weights: np.ndarray,
    resistance: np.ndarray,
) -> None:
    """Add each cell's d x d `resistance` at each node, times its quadrature weight, to that node's block."""
    for cell in range(node_block.shape[0]):
        for i in range(node_block.shape[1]):
            block = node_block[cell, i]
            if block < 0:
                continue
            first = packs[block // LANES, FIRST_ENTRY] + block % LANES
            for a in range(dof_row.shape[1]):
                for b in range(a + 1):
                    one, other = dof_row[cell, a, i], dof_row[cell, b, i]
                    weight = weights[i] if (one < 0) == (other < 0) else -weights[i]
                    row, column = max(abs(one), abs(other)) - 1, min(abs(one), abs(other)) - 1
                    entries[first + LANES * (row * (row + 1) // 2 + column)] += weight * resistance[cell, i, a, b]


@kernel("void(f8[::1], i8[:, ::1], f8[::1])", sources=(layout_module,))
def _invert(entries: np.ndarray, packs: np.ndarray, column: np.ndarray) -> None:
    """Invert every block in place, by symmetric Gauss-Jordan elimination, a pack at a time.

    An infinite or zero pivot gives a row and a column of zeros. column: work space for one column of a pack.
    """
    for pack in range(packs.shape[0] - 1):
        size, first = packs[pack, SIZE], packs[pack, FIRST_ENTRY]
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
        for at in range(first, packs[pack + 1, FIRST_ENTRY], LANES):  # The elimination leaves minus the inverse.
            store(entries, at, zeros() - load(entries, at))


BLOCK_KERNELS = (_add_cells, _invert)


class BlockBuilder:
    """Sums the blocks, a chunk of cells at a time, then inverts them where they lie."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.entries = aligned_zeros(layout.packs[-1, FIRST_ENTRY])

    def add_cells(self, cells: np.ndarray | slice, resistance: np.ndarray) -> None:
        """Add w DF^T K^-1 DF / |J| at each node, given without the weight w: (cells, nodes, d, d)."""
        layout = self.layout
        weights = layout.element.lobatto.weights
        _add_cells(self.entries, layout.packs, layout.node_block[cells], layout.dof_row[cells], weights, resistance)

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None:
        """Add a resistance, (cells, face nodes), to the flow through one outer face of some cells.

        An infinite one removes the unknown from its block, as a Neumann condition needs. A finite one is Robin's.
        """
        layout = self.layout
        nodes = layout.element.face_nodes[face]
        block = layout.node_block[cells[:, None], nodes]
        row = np.abs(layout.dof_row[cells[:, None], face // 2, nodes]).astype(np.int64) - 1
        at = layout.packs[block // LANES, FIRST_ENTRY] + block % LANES + LANES * (row * (row + 3) // 2)
        self.entries[at[block >= 0]] += (resistance * layout.element.face_weights)[block >= 0]

    def invert(self) -> np.ndarray:
        """Return the lower triangles of the inverses: for each pack, (entries, LANES), row by row."""
        _invert(self.entries, self.layout.packs, np.empty(LANES * self.layout.packs[:, SIZE].max()))
        return self.entries
