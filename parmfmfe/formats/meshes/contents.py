"""What a mesh file holds, in one form for all formats."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.shapes import ABSENT, CORNER_COUNTS, Shape, shapes_among

Groups = list[tuple[str, np.ndarray]]
"""Names and their members. Entries that share a name are one group."""

SIDE_RINGS: dict[Shape, tuple[tuple[int, ...], ...]] = {
    Shape.TRIANGLE: ((0, 1), (1, 2), (2, 0)),
    Shape.QUADRILATERAL: ((0, 1), (1, 2), (2, 3), (3, 0)),
}
"""The sides of plane elements, which all formats number alike."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Elements of any dimension, in the file's order.

    shapes: (elements,), Shape codes. corners: (elements, 8), in VTK's order, padded with ABSENT.
    numbers: (elements,), as the file numbers them. curved: (elements,), whether there were nodes besides the corners.
    """

    shapes: np.ndarray
    corners: np.ndarray
    numbers: np.ndarray
    curved: np.ndarray

    def __len__(self) -> int:
        return len(self.shapes)

    def select(self, rows: np.ndarray) -> "Elements":
        return Elements(self.shapes[rows], self.corners[rows], self.numbers[rows], self.curved[rows])

    def renumbered(self, node_numbers: np.ndarray) -> "Elements":
        """Replace the file's node numbers in the corners by their positions in node_numbers."""
        used = np.arange(8) < CORNER_COUNTS[self.shapes, None]
        corners = self.corners.copy()
        corners[used] = positions_of(self.corners[used], node_numbers, "node")
        return Elements(self.shapes, corners, self.numbers, self.curved)


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's mesh before any splitting or checking. Corners and sets refer to rows of points and elements.

    points: (points, 2 or 3).
    groups: rows of elements. Cells make a region, and faces a boundary.
    face_sets: (faces, 4) vertices, padded with ABSENT.
    node_sets: rows of points.
    data: name -> (elements,) or (elements, components).
    parts: (points,), where the file is made of pieces that cannot share points: the piece of each point.
    """

    points: np.ndarray
    elements: Elements
    groups: Groups = field(default_factory=list)
    face_sets: Groups = field(default_factory=list)
    node_sets: Groups = field(default_factory=list)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    parts: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def uniform_elements(shape: Shape, nodes: np.ndarray, numbers: np.ndarray) -> Elements:
    """Make elements of one shape from (elements, nodes) node numbers, the corners first."""
    count, width = nodes.shape
    return ragged_elements(
        np.full(count, shape), nodes.ravel(), np.arange(count) * width, np.full(count, width), numbers
    )


def ragged_elements(
    shapes: np.ndarray, nodes: np.ndarray, starts: np.ndarray, sizes: np.ndarray, numbers: np.ndarray
) -> Elements:
    """Make elements of which the i-th has the nodes nodes[starts[i] : starts[i] + sizes[i]], the corners first."""
    needed = CORNER_COUNTS[shapes]
    short = np.flatnonzero((sizes < needed) | (starts < 0) | (starts + sizes > len(nodes)))
    if short.size:
        raise damaged(f"element {numbers[short[0]]} has too few nodes for a {Shape(shapes[short[0]]).name.lower()}")
    corners = np.full((len(shapes), 8), ABSENT)
    for corner in range(needed.max(initial=0)):
        present = needed > corner
        corners[present, corner] = nodes[starts[present] + corner]
    return Elements(shapes.astype(np.int8), corners, numbers, sizes > needed)


def side_vertices(
    name: str, elements: Elements, sides: np.ndarray, table: Mapping[Shape, tuple[tuple[int, ...], ...]]
) -> np.ndarray:
    """Return the (elements, 4) vertices of one side of each element. Sides count from 1 through the table's rings."""
    vertices = np.full((len(sides), 4), ABSENT)
    known = np.zeros(len(sides), bool)
    for shape in shapes_among(elements.shapes):
        for side, ring in enumerate(table.get(shape, ()), 1):
            chosen = (elements.shapes == shape) & (sides == side)
            vertices[chosen, : len(ring)] = elements.corners[chosen][:, ring]
            known |= chosen
    if not known.all():
        raise damaged(f"'{name}' uses side {sides[~known][0]} of element {elements.numbers[~known][0]}, which has none")
    return vertices


def join_elements(blocks: Iterable[Elements]) -> Elements:
    blocks = [uniform_elements(Shape.POINT, np.empty((0, 1), np.int64), np.empty(0, np.int64)), *blocks]
    names = ("shapes", "corners", "numbers", "curved")
    return Elements(*(np.concatenate([getattr(block, name) for block in blocks]) for name in names))


def join_parts(parts: Sequence[Contents]) -> Contents:
    """Put together pieces that each have their own points."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        raise damaged("there is no mesh in it")
    groups: Groups = []
    face_sets: Groups = []
    node_sets: Groups = []
    blocks = []
    data: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    point_count = element_count = 0
    for part in parts:
        check_corners(part)
        elements = part.elements
        corners = np.where(elements.corners == ABSENT, ABSENT, elements.corners + point_count)
        blocks.append(Elements(elements.shapes, corners, elements.numbers, elements.curved))
        groups += [(name, rows + element_count) for name, rows in part.groups]
        face_sets += [(name, np.where(rows == ABSENT, ABSENT, rows + point_count)) for name, rows in part.face_sets]
        node_sets += [(name, rows + point_count) for name, rows in part.node_sets]
        for name, values in part.data.items():
            data.setdefault(name, []).append((element_count + np.arange(len(elements)), values))
        point_count += len(part.points)
        element_count += len(elements)
    return Contents(
        np.concatenate([in_space(part.points) for part in parts]),
        join_elements(blocks),
        groups,
        face_sets,
        node_sets,
        {name: spread_data(name, pieces, element_count) for name, pieces in data.items()},
        np.repeat(np.arange(len(parts)), [len(part.points) for part in parts]),
        [note for part in parts for note in part.notes],
        [warning for part in parts for warning in part.warnings],
    )


def check_corners(contents: Contents) -> None:
    """Refuse elements and sets that refer to points which the file does not have."""
    for sets, least in ((contents.face_sets, ABSENT), (contents.node_sets, 0)):
        for name, rows in sets:
            if ((rows < least) | (rows >= len(contents.points))).any():
                raise damaged(f"'{name}' uses a node that is not among its {len(contents.points)}")
    elements = contents.elements
    used = np.arange(8) < CORNER_COUNTS[elements.shapes, None]
    stray = np.flatnonzero((used & ((elements.corners < 0) | (elements.corners >= len(contents.points)))).any(axis=1))
    if stray.size:
        raise damaged(f"element {elements.numbers[stray[0]]} uses a node that is not among its {len(contents.points)}")


def in_space(points: np.ndarray) -> np.ndarray:
    """Return (points, 3) coordinates, with zeros for those that are missing."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise damaged(f"its coordinates have the shape {points.shape}")
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def cell_values(name: str, values: np.ndarray, count: int) -> np.ndarray:
    """Return an array with an entry for each of count elements as float64, (count,) or (count, components)."""
    if not values.size or not count or values.size % count:
        raise damaged(f"the cell data '{name}' has {values.size} values for {count} cells")
    return values.astype(float).reshape(count if values.size == count else (count, -1))


def spread_data(name: str, pieces: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """Make one array for all elements from pairs of rows and their values. Other rows are NaN."""
    components = pieces[0][1].shape[1:]
    data = np.full((count, *components), np.nan)
    for rows, values in pieces:
        if values.shape != (len(rows), *components):
            raise damaged(f"the cell data '{name}' does not have one value of one size for each element")
        data[rows] = values
    return data


def positions_of(wanted: np.ndarray, numbers: np.ndarray, kind: str) -> np.ndarray:
    """Return where each wanted number is in numbers, which may have gaps and any order."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise damaged(f"{kind} {repeated[0]} is defined twice")
    found = np.searchsorted(ordered, wanted)
    missing = found == len(ordered)
    if not missing.any():
        missing = ordered[found] != wanted
    if missing.any():
        raise damaged(f"{kind} {wanted[missing][0]} is used but never defined")
    return order[found]


def rows_by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Return each distinct whole number in values, with the rows that have it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return [(int(value), rows) for value, rows in zip(distinct, np.split(order, starts[1:]), strict=False)]


class DamagedMeshError(ParmfmfeError):
    """A file does not hold what its format asks for."""


def damaged(cause: str) -> ParmfmfeError:
    return DamagedMeshError(f"{cause}. The file is cut short or damaged: export the mesh again")


def axisymmetric(sign: str, to_make_plane: str) -> ParmfmfeError:
    return ParmfmfeError(
        f"{sign}, so it is axisymmetric, and a 2D mesh is solved as a plane one. Revolve it into a 3D sector; or "
        f"{to_make_plane}, multiply the permeability, storage, porosity, sources and fluxes by 2*pi*x, and solve that"
    )


def unsupported(kind: str) -> ParmfmfeError:
    return ParmfmfeError(
        f"it has {kind}, which cannot be used. Mesh with quadrilaterals, triangles, hexahedra, tetrahedra or wedges"
    )
