"""The connected parts of the flow domain, each of which has a pressure level of its own."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.kernels.cache import kernel
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import Topology
from parmfmfe.parallel.communicator import Communicator


@kernel("void(i8[:, ::1], i8[::1])")
def join_kernel(pairs: np.ndarray, root: np.ndarray) -> None:
    """Point each item at the lowest one that `pairs` connect it to (union-find)."""
    for pair in range(pairs.shape[0]):
        a, b = pairs[pair, 0], pairs[pair, 1]
        while root[a] != root[b]:
            if root[a] < root[b]:
                a, b = b, a
            above = root[a]
            root[a] = root[b]
            if above == a:
                break
            a = above
    for item in range(root.size):
        root[item] = root[root[item]]


def _components(count: int, pairs: np.ndarray) -> tuple[np.ndarray, int]:
    root = np.arange(count, dtype=np.int64)
    join_kernel(np.ascontiguousarray(pairs, np.int64), root)
    is_root = root == np.arange(count)
    return (np.cumsum(is_root) - 1)[root], int(is_root.sum())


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
    pieces, count = _components(owned, pairs[is_local])

    # The pieces of all ranks, and the wells, form a small graph that every rank finishes by itself.
    starts = comm.starts(count)
    pieces = mesh.halo.extend(pieces + starts[comm.rank])
    links = [pieces[pairs[~is_local]], np.stack([starts[-1] + well_cells[:, 0], pieces[well_cells[:, 1]]], axis=1)]
    all_links = np.concatenate(comm.allgather(np.unique(np.concatenate(links), axis=0)))
    labels, count = _components(int(starts[-1]) + well_count, all_links)
    return Parts(comm, count, labels[pieces], labels[starts[-1] :])
