"""DIS and DISV: the cells of a model, and the mesh of them.

MODFLOW joins each cell to its neighbours in the layer, whatever their elevations. So each cell of the mesh is an
upright prism with its own top and bottom, and shares only the numbers of its vertices with its neighbours. Velocity
DOFs are volume rates, so such a staircase conducts as a flat grid of the same transmissivities does.
"""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import InputFile
from parmfmfe.importers.modflow.loading import Loaded, through_flopy
from parmfmfe.importers.modflow.plan import Plan, polygonal_plan, rectangular_plan
from parmfmfe.mesh.patches import Contact, Patches, joined_faces
from parmfmfe.mesh.topology import find_topology
from parmfmfe.mesh.touching import as_patches, find_touching
from parmfmfe.mesh.whole import WholeMesh

# Sides that are this share of a cell apart still touch.
_GAP = 1e-5
_LENGTHS = {"feet": ("ft", 0.3048), "meters": ("m", 1.0), "centimeters": ("cm", 0.01)}


@dataclass(frozen=True, eq=False)
class LayeredGrid:
    """The cells, in MODFLOW's order, which is that of a field. Lengths are in metres, at their true positions.

    shape: layers, rows and columns; a DISV grid has one row. top, bottom, domain: (cells,), the last being IDOMAIN.
    rotation: of the model's axes, anticlockwise in radians. unit: the name of its unit of length, if it states one.
    """

    shape: tuple[int, int, int]
    is_rectangular: bool
    plan: Plan
    top: np.ndarray
    bottom: np.ndarray
    domain: np.ndarray
    rotation: float
    unit: str | None
    metres: float

    @property
    def size(self) -> int:
        return len(self.top)

    @property
    def layer_size(self) -> int:
        return len(self.plan.areas)

    @property
    def is_active(self) -> np.ndarray:
        return self.domain > 0

    @property
    def areas(self) -> np.ndarray:
        return np.tile(self.plan.areas, self.shape[0])

    @property
    def centres(self) -> np.ndarray:
        return np.column_stack([np.tile(self.plan.centres, (self.shape[0], 1)), (self.top + self.bottom) / 2])

    @property
    def index_shape(self) -> tuple[int, ...]:
        """The range of each number of a CELLID."""
        return self.shape if self.is_rectangular else self.shape[::2]

    def describe(self, cell: int) -> str:
        return f"cell {tuple(int(index) + 1 for index in np.unravel_index(cell, self.index_shape))}"

    def refuse(self, is_bad: np.ndarray, label: str, fault: str) -> None:
        """Refuse the model if any active cell is marked."""
        if (is_bad := is_bad & self.is_active).any():
            raise ParmfmfeError(f"{label}: in {self.describe(int(is_bad.argmax()))}, {fault}.")

    def cells_named(self, identifiers: list[tuple[int, ...]], place: str) -> np.ndarray:
        """Return the cells that some CELLIDs, counted from 0, stand for. Each must be active."""
        with through_flopy(place):
            indices = np.array(identifiers, np.int64).reshape(len(identifiers), len(self.index_shape))
        cells = np.ravel_multi_index(tuple(indices.T), self.index_shape, mode="clip")
        is_outside = ((indices < 0) | (indices >= self.index_shape)).any(axis=1)
        if (is_bad := is_outside | ~self.is_active[cells]).any():
            row = int(is_bad.argmax())
            fault = "outside the grid" if is_outside[row] else "removed by IDOMAIN"
            raise ParmfmfeError(f"{place}: cell {tuple((indices[row] + 1).tolist())} is {fault}. Correct or remove it.")
        return cells

    def below(self) -> np.ndarray:
        """Return the active cell under each, past any with IDOMAIN -1, or -1 for none."""
        below = np.full(self.size, -1)
        for first in range(self.size - self.layer_size, 0, -self.layer_size):
            lower = np.arange(first, first + self.layer_size)
            below[lower - self.layer_size] = np.select(
                [self.domain[lower] > 0, self.domain[lower] < 0], [lower, below[lower]], -1
            )
        return np.where(self.is_active, below, -1)


def read_grid(file: InputFile, loaded: Loaded) -> LayeredGrid:
    options = file.options
    unit, metres = _LENGTHS.get(options["length_units"].keyword(1) if "length_units" in options else "", (None, 1.0))
    x, y, degrees = (options[name].number(1) if name in options else 0.0 for name in ("xorigin", "yorigin", "angrot"))
    layers = int(loaded.data(file, "nlay"))
    if file.kind == "dis":
        shape = (layers, int(loaded.data(file, "nrow")), int(loaded.data(file, "ncol")))
        widths = loaded.array(file, "delr", shape[2]), loaded.array(file, "delc", shape[1])
        if not (np.concatenate(widths) > 0).all():
            raise ParmfmfeError(f"{file.label}: a value of DELR or DELC is not positive. Correct it.")
        plan = rectangular_plan(*widths)
    else:
        shape = (layers, 1, int(loaded.data(file, "ncpl")))
        plan = _read_polygons(file, loaded, shape[2])
    rotation = np.radians(degrees)
    turn = metres * np.array([[np.cos(rotation), np.sin(rotation)], [-np.sin(rotation), np.cos(rotation)]])
    points, centres = (each @ turn + [metres * x, metres * y] for each in (plan.points, plan.centres))
    plan = replace(plan, points=points, centres=centres, areas=plan.areas * metres**2)
    count = len(plan.areas)
    surfaces = metres * np.r_[loaded.array(file, "top", count), loaded.array(file, "botm", layers * count)]
    domain = loaded.array(file, "idomain", layers * count, 1).astype(np.int64)
    grid = LayeredGrid(
        shape, file.kind == "dis", plan, surfaces[:-count], surfaces[count:], domain, rotation, unit, metres
    )
    if not grid.is_active.any():
        raise ParmfmfeError(f"{file.label}: IDOMAIN leaves no active cell. Correct it.")
    grid.refuse(~(grid.top > grid.bottom), file.label, "the top is not above the bottom. Correct it, or set IDOMAIN")
    return grid


def _read_polygons(file: InputFile, loaded: Loaded, count: int) -> Plan:
    vertices, cells = loaded.data(file, "vertices"), loaded.data(file, "cell2d")
    with through_flopy(file.label):
        vertices, cells = vertices[np.argsort(vertices["iv"])], cells[np.argsort(cells["icell2d"])]
        polygons = [[int(vertex) for vertex in row[4 : 4 + row[3]]] for row in cells.tolist()]
        points, centres = (
            np.column_stack([each[name] for name in each.dtype.names[1:3]]) for each in (vertices, cells)
        )
    if len(polygons) != count or any(len(ring) < 3 or min(ring) < 0 or max(ring) >= len(points) for ring in polygons):
        raise ParmfmfeError(f"{file.label}: CELL2D must list {count:,} cells, each with 3 or more of the VERTICES.")
    return polygonal_plan(points.astype(float), polygons, centres.astype(float), file.label)


def _hanging_faces(plan: Plan, number: np.ndarray) -> Patches | None:
    """Return the faces that meet at hanging nodes. number: (layers, quadrilaterals), of the mesh's cells, or -1."""
    if not plan.has_hanging_nodes:
        return None
    unmatched = np.flatnonzero(find_topology(plan.quadrilaterals).neighbours < 0)
    if (sides := as_patches(find_touching(plan.points, plan.quadrilaterals, unmatched, _GAP))) is None:
        return None
    layer, row = np.nonzero(number[:, sides.cell] >= 0)
    sides, heights = sides.take(row), np.broadcast_to([[0.0], [0.0], [1.0], [1.0]], (len(row), 4, 1))
    return replace(
        sides,
        cell=number[layer, sides.cell],
        surface=sides.surface * len(number) + layer,
        contact=np.full(len(row), int(Contact.JOINED)),
        chart=np.concatenate([np.tile(sides.chart, (1, 2, 1)), heights], axis=2),
    )


def _passed_through(grid: LayeredGrid, number: np.ndarray, levels: np.ndarray) -> Patches:
    """Join the cells above and below those with IDOMAIN -1, unless they have a level of vertices in common."""
    under = grid.below().reshape(len(number), -1)[:, grid.plan.cell] // grid.layer_size
    layer, piece = np.nonzero((under >= 0) & (levels[under] != levels[1:, None]))
    upper, lower = number[layer, piece], number[under[layer, piece], piece]
    return joined_faces(np.c_[upper, np.full(len(upper), 4)], np.c_[lower, np.full(len(lower), 5)], 3)


def build_mesh(grid: LayeredGrid) -> WholeMesh:
    """Return the active cells, with a region for each layer."""
    plan, domain = grid.plan, grid.domain.reshape(grid.shape[0], -1)
    layer, piece = np.nonzero(domain[:, plan.cell] > 0)
    origin = layer * grid.layer_size + plan.cell[piece]
    # A layer that flow passes through everywhere takes no level of vertices.
    levels = np.r_[0, np.cumsum((domain >= 0).any(axis=1))]
    level = np.stack([levels[layer + 1], levels[layer]], axis=1)
    cells = (level[:, :, None] * len(plan.points) + plan.quadrilaterals[piece, None]).reshape(-1, 8)
    spacing = np.sqrt(np.median(plan.areas))
    flat = np.column_stack(
        [np.tile(plan.points, (levels[-1] + 1, 1)), -spacing * np.arange(levels[-1] + 1).repeat(len(plan.points))]
    )
    corners = flat[cells]
    corners[:, :4, 2], corners[:, 4:, 2] = grid.bottom[origin, None], grid.top[origin, None]
    number = np.full((grid.shape[0], len(plan.cell)), -1)
    number[layer, piece] = np.arange(len(cells))
    return WholeMesh(
        points=flat,
        cells=cells,
        corners=corners,
        patches=Patches.join([_hanging_faces(plan, number), _passed_through(grid, number, levels)]),
        origin=origin,
        origin_count=grid.size,
        regions={f"layer{number + 1}": np.flatnonzero(layer == number) for number in np.unique(layer)},
        grid_shape=grid.shape[::-1] if grid.is_rectangular else None,
        unit=grid.metres if grid.unit else None,
    )
