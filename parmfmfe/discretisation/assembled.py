"""Entries of the Schur complement S, for preconditioners: the blocks between cells, or the whole sparse matrix."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from parmfmfe.discretisation import layout as layout_module
from parmfmfe.discretisation.layout import FIRST_ENTRY, Layout
from parmfmfe.element.geometry import corner_points
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The rows of this rank's pressures in CSR form. Columns count local pressures, the ghosts' last."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def diagonal_positions(self) -> np.ndarray:
        """Return the place of each row's diagonal entry, which is always stored."""
        rows = np.arange(len(self.starts) - 1, dtype=self.columns.dtype)
        return np.flatnonzero(self.columns == np.repeat(rows, np.diff(self.starts)))


class _Blocks(NamedTuple):
    """node_block, dof_row, packs: as in `Layout`. inverses: as `BlockBuilder.invert` returns them."""

    node_block: Annotated[np.ndarray, "i4[:, ::1]"]
    dof_row: Annotated[np.ndarray, "i2[:, :, ::1]"]
    packs: Annotated[np.ndarray, "i8[:, ::1]"]
    inverses: Annotated[np.ndarray, "f8[::1]"]


@kernel("void(_Blocks, f8[:, :, ::1], i8[:, ::1], f8[:, :, ::1])", sources=(layout_module,))
def pair_kernel(blocks: _Blocks, divergence: np.ndarray, pairs: np.ndarray, result: np.ndarray) -> None:
    """Add B_one A^-1 B_other^T, over the nodes that they share, for each pair of cells.

    divergence: (nodes, d, pressures), B of one cell. result: (pairs, pressures, pressures).
    """
    nodes, dimension, each = divergence.shape
    for pair in range(pairs.shape[0]):
        one, other = pairs[pair, 0], pairs[pair, 1]
        for i in range(nodes):
            block = blocks.node_block[one, i]
            first = blocks.packs[block // LANES, FIRST_ENTRY] + block % LANES
            for j in range(nodes):
                if blocks.node_block[other, j] != block:
                    continue
                for b in range(dimension):
                    theirs = blocks.dof_row[other, b, j]
                    for p in range(each):
                        total = 0.0
                        for a in range(dimension):
                            ours = blocks.dof_row[one, a, i]
                            row, column = max(abs(ours), abs(theirs)) - 1, min(abs(ours), abs(theirs)) - 1
                            entry = blocks.inverses[first + LANES * (row * (row + 1) // 2 + column)]
                            total += divergence[i, a, p] * (entry if (ours < 0) == (theirs < 0) else -entry)
                        if total != 0:
                            for q in range(each):
                                result[pair, p, q] += total * divergence[j, b, q]


def touching_cells(layout: Layout, groups: np.ndarray | None = None) -> Any:
    """Return a SciPy CSR matrix, (owned, local cells), with an entry for each two cells that share a vertex.

    groups: (owned,), labels. If they are given, only cells with the same label count, and ghosts do not.
    """
    from scipy import sparse

    element = layout.element
    corners = element.order * corner_points(element.dimension) @ (element.order + 1) ** np.arange(element.dimension)
    vertices = layout.node_block[:, corners.astype(int)].astype(np.int64) + 1
    if groups is not None:
        vertices = vertices[: layout.owned] + (groups.astype(np.int64)[:, None] << 32)
    distinct, numbers = np.unique(vertices.ravel(), return_inverse=True)
    starts = np.arange(0, vertices.size + 1, len(corners))
    incidence = sparse.csr_matrix((np.ones(vertices.size, bool), numbers, starts), (len(vertices), len(distinct)))
    touching = incidence[: layout.owned] @ incidence.T
    touching.sort_indices()
    return touching


def cell_blocks(layout: Layout, inverses: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return the blocks of S, (pairs, pressures, pressures), for (pairs, 2) of an owned cell and a local one."""
    element = layout.element
    each = element.pressure_count
    divergence = np.ascontiguousarray(element.divergence_matrix().reshape(each, element.dimension, -1).T)
    blocks, result = (
        _Blocks(layout.node_block, layout.dof_row, layout.packs, inverses),
        np.zeros((len(pairs), each, each)),
    )
    pair_kernel(blocks, divergence, np.ascontiguousarray(pairs, np.int64), result)
    return result


def assemble(layout: Layout, inverses: np.ndarray) -> SparseRows:
    """Return the owned rows of B A^-1 B^T."""
    from scipy import sparse

    touching, each = touching_cells(layout), layout.element.pressure_count
    pairs = np.stack([np.repeat(np.arange(layout.owned), np.diff(touching.indptr)), touching.indices], axis=1)
    blocks = cell_blocks(layout, inverses, pairs)
    # A cell that is closed all round has an empty row at order 1. Its diagonal must be there to be added to.
    blocks[pairs[:, 0] == pairs[:, 1]] += np.finfo(float).tiny * np.eye(each)
    shape = (each * layout.owned, each * len(layout.node_block))
    matrix = sparse.bsr_matrix((blocks, touching.indices, touching.indptr), shape, blocksize=(each, each)).tocsr()
    matrix.eliminate_zeros()
    return SparseRows(matrix.indptr, matrix.indices, matrix.data)
