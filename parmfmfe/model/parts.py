"""The connected parts of the flow domain, each of which has a pressure level of its own."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.kernels.union_find import connected_components
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import Topology
from parmfmfe.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Parts:
    """of_cell: (local cells,), and of_well: (wells,). A well joins the parts that it passes through."""

    comm: Communicator
    count: int
    of_cell: np.ndarray
    of_well: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each owned cell over each part. Collective."""
        return self.comm.sum(np.bincount(self.of_cell[: len(values)], values, self.count).astype(float))


def find_parts(mesh: Mesh, topology: Topology, well_count: int, well_cells: np.ndarray) -> Parts:
    """Label the parts. well_cells: (n, 2), a well and an owned cell that it is open to. Collective."""
    comm, owned = mesh.comm, mesh.owned
    others = topology.neighbours[:owned] // (2 * mesh.dimension)
    cells, faces = np.nonzero(others > np.arange(owned)[:, None])
    pairs = np.stack([cells, others[cells, faces]], axis=1)
    is_local = pairs[:, 1] < owned
    pieces, count = connected_components(owned, pairs[is_local])

    # The pieces of all ranks, and the wells, form a small graph that every rank finishes by itself.
    starts = comm.starts(count)
    pieces = mesh.halo.extend(pieces + starts[comm.rank])
    links = [pieces[pairs[~is_local]], np.stack([starts[-1] + well_cells[:, 0], pieces[well_cells[:, 1]]], axis=1)]
    all_links = np.concatenate(comm.allgather(np.unique(np.concatenate(links), axis=0)))
    labels, count = connected_components(int(starts[-1]) + well_count, all_links)
    return Parts(comm, count, labels[pieces], labels[starts[-1] :])
