"""The entries that traces add to the pressure system, exactly, for preconditioners that work on that system itself."""

from typing import Any

import numpy as np

from parmfmfe.discretisation.couplings.traces import TraceCoupling
from parmfmfe.discretisation.layout import FIRST_ENTRY, Layout
from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.kernels.simd import LANES
from parmfmfe.mesh.distributed import matching_pairs


def _inverse_rows(traces: TraceCoupling, layout: Layout, inverses: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the rows of A^-1 for the faces' outward DOFs, over the DOFs of some cells, and those cells."""
    from scipy import sparse

    element = layout.element
    axes, nodes = traces.faces[:, None] // 2, element.face_nodes[traces.faces]
    blocks = layout.node_block[traces.cells[:, None], nodes].ravel()
    ours = (layout.dof_row[traces.cells[:, None], axes, nodes] * element.outward[axes, nodes]).astype(np.int64).ravel()
    is_reached = np.zeros(LANES * len(layout.packs), bool)
    is_reached[blocks[blocks >= 0]] = True
    cells, places = np.nonzero(is_reached[layout.node_block])
    order = np.argsort(layout.node_block[cells, places], kind="stable")
    rows, found = matching_pairs(layout.node_block[cells, places][order], blocks)
    reached, numbers = np.unique(cells, return_inverse=True)
    cells, numbers, places = cells[order[found]], numbers[order[found], None], places[order[found], None]
    ours, theirs = ours[rows, None], layout.dof_row[cells, :, places[:, 0]].astype(np.int64)
    high, low = np.maximum(abs(ours), abs(theirs)) - 1, np.minimum(abs(ours), abs(theirs)) - 1
    first = layout.packs[blocks[rows] // LANES, FIRST_ENTRY] + blocks[rows] % LANES
    values = inverses[first[:, None] + LANES * (high * (high + 1) // 2 + low)] * np.sign(ours * theirs)
    columns = numbers * element.outward.size + np.arange(element.dimension) * element.node_count + places
    shape = (len(blocks), len(reached) * element.outward.size)
    matrix = sparse.csr_matrix((values.ravel(), (rows.repeat(element.dimension), columns.ravel())), shape)
    matrix.eliminate_zeros()
    return matrix, reached


def exact_entries(traces: TraceCoupling, numbering: Numbering, layout: Layout, inverses: np.ndarray) -> Entries:
    """Return this rank's rows of -B A^-1 C^T, of its transpose, and of C A^-1 C^T + M. Collective.

    inverses: the operator's.
    """
    from scipy import sparse

    element, own_numbers = layout.element, numbering.own_numbers("traces")
    numbers, overlaps = traces.local_traces(own_numbers).ravel(), traces.overlap_entries(own_numbers)
    if not len(numbers):
        return overlaps
    inverse, cells = _inverse_rows(traces, layout, inverses)
    if not len(cells):  # All the faces are ghosts' that touch no owned cell.
        return overlaps
    outflows = sparse.kron(sparse.eye(len(traces.cells)), traces.outflow_matrix, "csr")
    divergence = sparse.kron(sparse.eye(len(cells)), sparse.csr_matrix(element.divergence_matrix().T), "csr")
    to_pressures = (outflows @ (inverse @ divergence)).tocoo()
    axes, nodes = traces.faces[:, None] // 2, element.face_nodes[traces.faces]
    # A ghost that no block reaches has no column, and nothing in its rows either.
    places = np.searchsorted(cells, traces.cells)[:, None].clip(max=len(cells) - 1)
    signs = element.outward[axes, nodes] * (layout.node_block[traces.cells[:, None], nodes] >= 0)
    dofs = (places * element.outward.size + axes * element.node_count + nodes).ravel()
    to_traces = (outflows @ inverse[:, dofs] @ sparse.diags(signs.ravel()) @ outflows.T).tocoo()

    def owned_rows(is_owned: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
        return Entries(rows[is_owned], columns[is_owned], values[is_owned])

    trace, pressure = numbers[to_pressures.row], numbering.pressure_numbers(cells).ravel()[to_pressures.col]
    is_owned_pressure = cells[to_pressures.col // element.pressure_count] < layout.owned
    parts = [
        owned_rows(to_pressures.row < traces.unknown_count, trace, pressure, -to_pressures.data),
        owned_rows(is_owned_pressure, pressure, trace, -to_pressures.data),
        owned_rows(
            to_traces.row < traces.unknown_count, numbers[to_traces.row], numbers[to_traces.col], to_traces.data
        ),
    ]
    return Entries.join([*parts, overlaps])
