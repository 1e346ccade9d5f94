"""The mesh that a rank works on: the cells that it owns, and as ghosts all that share a vertex with them."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.mesh.connections import Connections
from parmfmfe.mesh.partition import partition
from parmfmfe.mesh.slices import WALL, Catalogue, Cells, MeshSlice
from parmfmfe.mesh.topology import FaceKind, Topology, find_topology
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of
from parmfmfe.parallel.halo import Halo


@dataclass(frozen=True, eq=False)
class Mesh:
    """This rank's cells: the `owned` ones first, then the ghosts. A rank may own none.

    global_count: the cells of all ranks together.
    cell_data, rock, connections: slices of the file's arrays, as in `MeshSlice`; `cells.origin` gives a cell's row.
    """

    comm: Communicator
    catalogue: Catalogue
    cells: Cells
    owned: int
    global_count: int
    halo: Halo
    cell_data: dict[str, np.ndarray]
    rock: dict[str, np.ndarray]
    connections: Connections | None = None

    @property
    def dimension(self) -> int:
        return self.catalogue.dimension

    def describe_cell(self, cell: int) -> str:
        """Name a local cell for a message: its row in a field, counted from 1, and its position."""
        return f"cell {self.cells.origin[cell] + 1} at {describe_point(self.cells.corners[cell].mean(axis=0))}"


def describe_point(point: np.ndarray | tuple[float, ...]) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"


def matching_pairs(ordered: np.ndarray, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every (i, j) with queries[i] == ordered[j], as two arrays. `ordered` is sorted."""
    first = np.searchsorted(ordered, queries)
    counts = np.searchsorted(ordered, queries, side="right") - first
    i = np.repeat(np.arange(len(queries)), counts)
    return i, np.arange(len(i)) + np.repeat(first - (np.cumsum(counts) - counts), counts)


def _find_halo(comm: Communicator, vertices: np.ndarray, vertex_bound: int) -> Halo:
    """Find who needs which owned cells. Each vertex has a home rank, which hears who touches it. Collective."""
    if comm.size == 1:
        return Halo(comm, np.empty(0, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64))
    touched = np.unique(vertices)
    to_home = Route(comm, holder_of(comm.even_starts(vertex_bound), touched))
    heard = to_home.send(touched)
    order = np.argsort(heard, kind="stable")
    heard, senders = heard[order], to_home.senders[order]
    i, j = matching_pairs(heard, heard)
    i, j = i[i != j], j[i != j]
    shared = Route(comm, senders[i]).send(np.stack([heard[i], senders[j]], axis=1))

    shared = shared[np.argsort(shared[:, 0])]
    corner, match = matching_pairs(shared[:, 0], vertices.ravel())
    count = max(len(vertices), 1)
    ranks, cells = np.divmod(np.unique(shared[match, 1] * count + corner // vertices.shape[1]), count)
    route = Route(comm, ranks)
    return Halo(comm, cells, route.sent_starts, route.received_starts)


def distribute(comm: Communicator, mesh: MeshSlice) -> Mesh:
    """Partition a mesh in slices, and add the ghosts. Collective."""
    owned = partition(comm, mesh.cells)
    halo = _find_halo(comm, owned.vertices, mesh.catalogue.vertex_bound)
    cells = owned.map(halo.extend)
    return Mesh(
        comm, mesh.catalogue, cells, len(owned), comm.sum(len(owned)), halo, mesh.cell_data, mesh.rock, mesh.connections
    )


def mesh_topology(mesh: Mesh) -> Topology:
    """Match up the local cells, and tell the kind of every face. A ghost's owner knows best. Collective."""
    topology = find_topology(mesh.cells.vertices)
    kinds = topology.kinds[: mesh.owned]
    kinds[(kinds == FaceKind.OUTER) & (mesh.cells.face_tags[: mesh.owned] == WALL)] = FaceKind.WALL
    return replace(topology, kinds=mesh.halo.extend(kinds))


def in_slices(mesh: Mesh, cells: Cells) -> MeshSlice:
    """Return some of the owned `cells` to slices, renumbered without gaps in their old order. Collective."""
    comm = mesh.comm
    cells = cells.map(Route(comm, holder_of(comm.even_starts(mesh.global_count), cells.number)).send)
    cells = cells.take(np.argsort(cells.number))
    number = comm.starts(len(cells))[comm.rank] + np.arange(len(cells))
    return MeshSlice(mesh.catalogue, replace(cells, number=number), mesh.cell_data, mesh.rock, mesh.connections)


def keep_cells(mesh: Mesh, topology: Topology, kept: np.ndarray) -> Mesh:
    """Return the mesh of the `kept` cells, (local cells,), with walls where the others were. Collective."""
    owned = slice(mesh.owned)
    cells = mesh.cells.take(owned)
    exposed = topology.is_shared(owned) & ~kept[topology.cells_across(owned)]
    cells = replace(cells, face_tags=np.where(exposed, np.int32(WALL), cells.face_tags))
    return distribute(mesh.comm, in_slices(mesh, cells.take(np.flatnonzero(kept[owned]))))
