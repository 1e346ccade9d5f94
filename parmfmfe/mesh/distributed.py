"""The mesh that a rank works on: the cells that it owns, and as ghosts all that share a vertex or overlap one."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.kernels.cache import expect_kernels
from parmfmfe.mesh.connections import Connections
from parmfmfe.mesh.matching import MATCHING_KERNELS, number_vertices
from parmfmfe.mesh.overlaps import Overlaps, find_overlaps, no_overlaps, owners_of
from parmfmfe.mesh.partition import partition
from parmfmfe.mesh.patches import Patches, lone_faces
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
    patches: those of the owned cells, or None if no rank has any. overlaps: the pairs of faces that they lead to.
    """

    comm: Communicator
    catalogue: Catalogue
    cells: Cells
    owned: int
    global_count: int
    halo: Halo
    cell_data: dict[str, np.ndarray]
    rock: dict[str, np.ndarray]
    connections: Connections | None
    patches: Patches | None
    overlaps: Overlaps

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


def _find_halo(comm: Communicator, vertices: np.ndarray, vertex_bound: int, wanted: np.ndarray) -> Halo:
    """Find who needs which owned cells. Each vertex has a home rank, which hears who touches it. Collective.

    wanted: (n, 2), further pairs of another rank and an owned cell that it needs.
    """
    if comm.size == 1:
        return Halo(comm, np.empty(0, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64))
    expect_kernels(comm, MATCHING_KERNELS, lambda: None)
    local, touched = number_vertices(vertices)
    to_home = Route(comm, holder_of(comm.even_starts(vertex_bound), touched))
    heard = to_home.send(touched)
    first = comm.even_starts(vertex_bound)[comm.rank]
    is_shared = np.bincount(heard - first)[heard - first] > 1
    near = np.flatnonzero(to_home.reply(is_shared)[local].ravel())
    order = np.flatnonzero(is_shared)[np.argsort(heard[is_shared], kind="stable")]
    heard, senders = heard[order], to_home.senders[order]
    i, j = matching_pairs(heard, heard)
    i, j = i[i != j], j[i != j]
    shared = Route(comm, senders[i]).send(np.stack([heard[i], senders[j]], axis=1))

    shared = shared[np.argsort(shared[:, 0])]
    corner, match = matching_pairs(shared[:, 0], vertices.ravel()[near])
    count = max(len(vertices), 1)
    ranks, cells = np.divmod(
        np.union1d(shared[match, 1] * count + near[corner] // vertices.shape[1], wanted @ [count, 1]), count
    )
    route = Route(comm, ranks)
    return Halo(comm, cells, route.sent_starts, route.received_starts)


def rows_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the position of each of the `wanted` numbers among distinct `numbers`, or -1."""
    if not len(numbers) or not wanted.size:
        return np.full(wanted.shape, -1)
    order = np.argsort(numbers)
    rows = order[np.searchsorted(numbers[order], wanted).clip(max=len(order) - 1)]
    return np.where(numbers[rows] == wanted, rows, -1)


def distribute(comm: Communicator, mesh: MeshSlice) -> Mesh:
    """Partition a mesh in slices, find its overlaps, and add the ghosts. Collective."""
    migration = partition(comm, mesh.cells, mesh.catalogue.grid_shape)
    numbers, owned = migration.move(mesh.cells.number), migration.count
    patches, overlaps = mesh.patches, no_overlaps(mesh.catalogue.dimension)
    owners = overlaps.cells
    if patches is not None:
        patches = patches.map(Route(comm, owners_of(comm, numbers, patches.cell)).send)
        overlaps, owners = find_overlaps(comm, patches)
    pairs, sides = np.nonzero(owners != comm.rank)
    wanted = np.stack([owners[pairs, sides], rows_of(numbers, overlaps.cells[pairs, 1 - sides])], axis=1)
    halo = _find_halo(comm, migration.move(mesh.cells.vertices), mesh.catalogue.vertex_bound, wanted)

    def with_ghosts(rows: np.ndarray) -> np.ndarray:
        moved = migration.move(rows, halo.ghost_starts[-1])
        moved[owned:] = halo.begin(moved[:owned])()
        return moved

    cells = mesh.cells.map(with_ghosts)
    overlaps = replace(overlaps, cells=rows_of(cells.number, overlaps.cells))
    tables = mesh.cell_data, mesh.rock, mesh.connections, patches, overlaps
    return Mesh(comm, mesh.catalogue, cells, owned, comm.sum(owned), halo, *tables)


def mesh_topology(mesh: Mesh) -> Topology:
    """Match up the local cells, and tell the kind of every face. A ghost's owner knows best. Collective."""
    topology = find_topology(mesh.cells.vertices)
    kinds, is_wall = topology.kinds, mesh.cells.face_tags == WALL
    if mesh.patches is not None:
        is_wall[rows_of(mesh.cells.number, mesh.patches.cell), mesh.patches.face] = True
    kinds[(kinds == FaceKind.OUTER) & is_wall] = FaceKind.WALL
    kinds[mesh.overlaps.cells, mesh.overlaps.faces] = FaceKind.OVERLAPPING
    return replace(topology, kinds=mesh.halo.extend(kinds[: mesh.owned]), overlaps=mesh.overlaps)


def in_slices(mesh: Mesh, cells: Cells) -> MeshSlice:
    """Return some of the owned `cells` to slices, renumbered without gaps in their old order. Collective."""
    comm, patches = mesh.comm, mesh.patches
    starts = comm.even_starts(mesh.global_count)
    cells = cells.map(Route(comm, holder_of(starts, cells.number)).send)
    cells = cells.take(np.argsort(cells.number))
    number = comm.starts(len(cells))[comm.rank] + np.arange(len(cells))
    if patches is not None:
        patches = patches.map(Route(comm, holder_of(starts, patches.cell)).send)
        rows = rows_of(cells.number, patches.cell)
        patches = replace(patches.take(rows >= 0), cell=number[rows[rows >= 0]])
    cells = replace(cells, number=number)
    return MeshSlice(mesh.catalogue, cells, mesh.cell_data, mesh.rock, mesh.connections, patches)


def keep_cells(mesh: Mesh, topology: Topology, kept: np.ndarray) -> Mesh:
    """Return the mesh of the `kept` cells, (local cells,), with walls where the others were. Collective."""
    owned = slice(mesh.owned)
    cells = mesh.cells.take(owned)
    exposed = topology.is_shared(owned) & ~kept[topology.cells_across(owned)]
    tags = np.where(exposed, np.int32(WALL), cells.face_tags)
    # A group of inner faces keeps those that become walls, on whichever side it listed them.
    rows, faces = np.nonzero(exposed & kept[owned, None])
    names = np.maximum(cells.face_tags[rows, faces], mesh.cells.face_tags.ravel()[topology.neighbours[rows, faces]])
    rows, faces = rows[names > 0], faces[names > 0]
    tags[rows, faces] = names[names > 0]
    walls = lone_faces(cells.number[rows], faces, mesh.dimension)
    mesh, cells = replace(mesh, patches=Patches.join([mesh.patches, walls], mesh.comm)), replace(cells, face_tags=tags)
    return distribute(mesh.comm, in_slices(mesh, cells.take(np.flatnonzero(kept[owned]))))
