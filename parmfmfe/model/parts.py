"""The connected parts of the flow domain, each of which has a pressure level of its own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from parmfmfe.kernels.union_find import connected_components
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import Topology
from parmfmfe.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Parts:
    """of_cell: (local cells,), the part that each is in, from 0 to below `count` over all ranks."""

    comm: Communicator
    count: int
    of_cell: np.ndarray

    def total(self, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Add up over each part a value for each owned cell, or for each of some `cells`. Collective."""
        parts = self.of_cell[: len(values)] if cells is None else self.of_cell[cells]
        return self.comm.sum(np.bincount(parts, values, self.count).astype(float))


def find_parts(mesh: Mesh, topology: Topology, links: Iterable[Callable[[np.ndarray], np.ndarray]]) -> Parts:
    """Label the parts that shared faces and further `links` hold together. Collective.

    links: each takes a label for every local cell, and returns the (n, 2) pairs of labels that it connects.
    """
    comm, owned = mesh.comm, mesh.owned
    others = topology.cells_across(slice(owned))
    cells, faces = np.nonzero(others > np.arange(owned)[:, None])
    pairs = np.stack([cells, others[cells, faces]], axis=1)
    is_local = pairs[:, 1] < owned
    pieces, count = connected_components(owned, pairs[is_local])

    # The connected pieces of all ranks form a small graph, which every rank finishes by itself.
    starts = comm.starts(count)
    pieces = mesh.halo.extend(pieces + starts[comm.rank])
    edges = np.concatenate([pieces[pairs[~is_local]], *(link(pieces) for link in links)])
    labels, count = connected_components(int(starts[-1]), np.concatenate(comm.allgather(np.unique(edges, axis=0))))
    return Parts(comm, count, labels[pieces])
