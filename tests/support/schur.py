"""B A^-1 B^T from products of sparse matrices: the plain version of the kernels that apply and assemble it."""

import numpy as np
from scipy import sparse

from parmfmfe.discretisation.layout import FIRST_ENTRY, SIZE
from parmfmfe.kernels.simd import LANES


def _inverse_matrix(layout, inverses):
    """Return A^-1, and the first of each block's unknowns in it."""
    sizes = layout.packs[:-1, SIZE]
    first_unknown = np.zeros((len(sizes), LANES), np.int64)
    pieces, used = [sparse.csr_matrix((0, 0))], 0
    for size in np.unique(sizes):
        packs = np.flatnonzero(sizes == size)
        i, j = np.indices((size, size))
        triangle = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        starts = layout.packs[packs, FIRST_ENTRY, None] + np.arange(LANES)
        blocks = inverses[starts.reshape(-1, 1, 1) + LANES * triangle]
        count = len(blocks)
        first_unknown[packs] = used + size * np.arange(count).reshape(-1, LANES)
        used += size * count
        pieces.append(sparse.bsr_matrix((blocks, np.arange(count), np.arange(count + 1))).tocsr())
    return sparse.block_diag(pieces, "csr"), first_unknown.ravel()


def plain_schur_complement(layout, inverses):
    """Return the owned rows of B A^-1 B^T."""
    inverse, first_unknown = _inverse_matrix(layout, inverses)
    cells, axes, nodes = np.nonzero(layout.dof_row)
    rows = layout.dof_row[cells, axes, nodes]
    dofs = np.ravel_multi_index((cells, axes, nodes), layout.dof_row.shape)
    unknowns = first_unknown[layout.node_block[cells, nodes]] + np.abs(rows) - 1
    # From the rows of A to the DOFs of each cell.
    shape = (layout.dof_row.size, inverse.shape[0])
    restriction = sparse.csr_matrix((np.sign(rows), (dofs, unknowns)), shape, float)

    count = len(layout.node_block)
    divergence = layout.element.divergence_matrix()
    each_cell = np.broadcast_to(divergence, (count, *divergence.shape))
    shape = (count * divergence.shape[0], count * divergence.shape[1])
    full = sparse.bsr_matrix((each_cell, np.arange(count), np.arange(count + 1)), shape).tocsr() @ restriction
    owned = layout.owned * layout.element.pressure_count
    return full[:owned] @ inverse @ full.T
