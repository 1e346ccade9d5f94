"""Sparse matrices whose rows are spread over the ranks."""

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.discretisation.numbering import Entries
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of


def to_owners(comm: Communicator, starts: np.ndarray, entries: Entries) -> Entries:
    """Send each entry to the rank that has its row. starts: (ranks + 1,), each rank's first row. Collective."""
    route = Route(comm, holder_of(starts, entries.rows))
    return Entries(*map(route.send, (entries.rows, entries.columns, entries.values)))


def with_entries(rows: SparseRows, entries: Entries, first: int, count: int) -> SparseRows:
    """Add entries to the `count` rows from the global row `first`. `rows` has global columns, and may be fewer."""
    starts = np.pad(rows.starts, (0, count + 1 - len(rows.starts)), mode="edge")
    if not len(entries.rows):
        return SparseRows(starts, rows.columns, rows.values)
    from scipy import sparse

    shape = (count, int(max(rows.columns.max(initial=0), entries.columns.max())) + 1)
    ours = sparse.csr_matrix((rows.values, rows.columns, starts), shape)
    total = ours + sparse.csr_matrix((entries.values, (entries.rows - first, entries.columns)), shape)
    return SparseRows(total.indptr, total.indices, total.data)
