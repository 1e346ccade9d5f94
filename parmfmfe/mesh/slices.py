"""A mesh before partitioning: each rank holds a contiguous range of cells, a slice, with no ghosts or adjacency."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np

from parmfmfe.mesh.connections import Connections
from parmfmfe.mesh.patches import Patches
from parmfmfe.mesh.whole import WholeMesh
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of, number_distinct

# The tag of a face that has no neighbour yet lies inside the domain: a sealed fault, or the side of a cell left out.
WALL = -1


@dataclass(frozen=True, eq=False)
class Cells:
    """A row for each cell. Corners and faces are ordered as in `element.geometry`.

    number: (cells,), int64, from 0 without gaps over all ranks. It does not depend on the partition.
    vertices: (cells, 2^d), int64 global vertex numbers.
    corners: (cells, 2^d, d), their coordinates.
    origin: (cells,), int64, the unrefined cell of the file or box, which is the row of a field.
    tag: (cells,), int32, and face_tags: (cells, 2d), int32. A tag stands for a set of names; 0 for none.
    root: (cells,), int64, the number of the unrefined cell that it is part of. extent: (cells, 2, d), its lower and
        upper corner in the reference cell of that one. Both are None if the mesh is unrefined.
    start: (cells, 2^d, d), the corners of the cell that adaptive refinement began with, or None without any.
    """

    number: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray
    origin: np.ndarray
    tag: np.ndarray
    face_tags: np.ndarray
    root: np.ndarray | None = None
    extent: np.ndarray | None = None
    start: np.ndarray | None = None

    @property
    def selecting(self) -> np.ndarray:
        """The corners by which a case selects cells, so that adaptive refinement cannot change the model."""
        return self.corners if self.start is None else self.start

    def __len__(self) -> int:
        return len(self.number)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Cells":
        """Apply a function that picks or moves rows to each array."""
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return Cells(**{name: function(rows) for name, rows in columns.items() if rows is not None})

    def take(self, rows: np.ndarray | slice) -> "Cells":
        return self.map(lambda column: column[rows])


def child_extents(parents: np.ndarray | None, boxes: np.ndarray) -> np.ndarray:
    """Return `Cells.extent` of children, from their parents' and from their boxes in those parents: (n, 2, d) each."""
    return boxes if parents is None else parents[:, :1] + boxes * np.diff(parents, axis=1)


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The mesh's metadata, which is the same on every rank.

    label: what messages call the mesh.
    vertex_bound: every global vertex number is below it.
    boundaries, regions: name -> the tags that carry it.
    origin_count, grid_shape, notes, warnings, unit: as in `WholeMesh`.
    """

    label: str
    dimension: int
    vertex_bound: int
    origin_count: int
    boundaries: dict[str, tuple[int, ...]] = field(default_factory=dict)
    regions: dict[str, tuple[int, ...]] = field(default_factory=dict)
    grid_shape: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unit: float | None = None


@dataclass(frozen=True, eq=False)
class MeshSlice:
    """This rank's share of a mesh. Ranks hold consecutive ranges of cell numbers, of any length.

    cell_data: name -> this rank's consecutive rows of an (origin_count, components) float64 array.
    rock: the same for those of `WholeMesh`'s permeability, layer_permeability and porosity that the file has.
    connections, patches: this rank's rows of each table, if the mesh has one.
    """

    catalogue: Catalogue
    cells: Cells
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    rock: dict[str, np.ndarray] = field(default_factory=dict)
    connections: Connections | None = None
    patches: Patches | None = None


def _tag_groups(groups: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, dict[str, tuple[int, ...]]]:
    """Give one tag to each combination of overlapping groups. Return (count,) tags, and each group's tags."""
    tags = np.zeros(count, np.int32)
    unused = 1
    for members in groups.values():
        numbers, distinct = number_distinct(tags[members, None])
        tags[members] = unused + numbers
        unused += distinct
    return tags, {name: tuple(np.unique(tags[members]).tolist()) for name, members in groups.items()}


def slice_whole(mesh: WholeMesh, label: str) -> MeshSlice:
    """Return a whole mesh as one slice."""
    count, faces = len(mesh.cells), 2 * mesh.dimension
    tag, regions = _tag_groups(mesh.regions, count)
    sides = {name: pairs[:, 0] * faces + pairs[:, 1] for name, pairs in mesh.boundaries.items()}
    face_tags, boundaries = _tag_groups(sides, count * faces)
    face_tags[mesh.walls[:, 0] * faces + mesh.walls[:, 1]] = WALL
    rock = {}
    for name in ("permeability", "layer_permeability", "porosity"):
        if (values := getattr(mesh, name)) is not None:
            rock[name] = np.zeros((mesh.origin_count, values[0].size))
            rock[name][mesh.origin] = values.reshape(count, -1)
    catalogue = Catalogue(
        label, mesh.dimension, len(mesh.points), mesh.origin_count, boundaries, regions, mesh.grid_shape, mesh.notes,
        mesh.warnings, mesh.unit,
    )  # fmt: skip
    vertices, origin = mesh.cells.astype(np.int64), mesh.origin.astype(np.int64)
    corners = mesh.points[vertices] if mesh.corners is None else mesh.corners
    cells = Cells(np.arange(count), vertices, corners, origin, tag, face_tags.reshape(count, faces))
    cell_data = {name: np.asarray(values, float).reshape(len(values), -1) for name, values in mesh.cell_data.items()}
    return MeshSlice(catalogue, cells, cell_data, rock, mesh.connections, mesh.patches)


def share_from_first(comm: Communicator, mesh: MeshSlice | None) -> MeshSlice:
    """Spread a mesh that rank 0 holds evenly over the ranks; the others pass None. Collective."""

    def map_arrays(piece: MeshSlice, function: Callable[[np.ndarray], np.ndarray]) -> MeshSlice:
        cell_data = {name: function(rows) for name, rows in piece.cell_data.items()}
        rock = {name: function(rows) for name, rows in piece.rock.items()}
        connections = None if piece.connections is None else piece.connections.map(function)
        patches = None if piece.patches is None else piece.patches.map(function)
        return MeshSlice(piece.catalogue, piece.cells.map(function), cell_data, rock, connections, patches)

    empty = comm.broadcast(None if mesh is None else map_arrays(mesh, lambda rows: rows[:0]))
    assert empty is not None
    return map_arrays(mesh or empty, lambda rows: spread_evenly(comm, rows))


def spread_evenly(comm: Communicator, rows: np.ndarray) -> np.ndarray:
    """Move the consecutive rows that ranks hold, so that each holds an equal share. Collective."""
    if comm.size == 1:
        return rows
    starts = comm.starts(len(rows))
    indices = np.arange(starts[comm.rank], starts[comm.rank + 1])
    return Route(comm, holder_of(comm.even_starts(int(starts[-1])), indices)).send(rows)
