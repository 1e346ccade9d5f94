"""Build the mesh of an Eclipse grid, with its rock."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import determinants_at_centres
from parmfmfe.element.layers import layer_tensors
from parmfmfe.element.validity import classify_cells
from parmfmfe.formats.eclipse.deck import Deck, read_deck
from parmfmfe.formats.eclipse.remarks import Remarks, cell_name, counted
from parmfmfe.mesh.corner_point import rock
from parmfmfe.mesh.corner_point.blocks import block_centred_grid
from parmfmfe.mesh.corner_point.columns import Columns, stack_columns
from parmfmfe.mesh.corner_point.dents import straighten_dents
from parmfmfe.mesh.corner_point.faults import fault_patches
from parmfmfe.mesh.corner_point.frame import Frame, deck_frame
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, PillarGrid, corner_point_grid
from parmfmfe.mesh.corner_point.names import name_boundaries, name_regions
from parmfmfe.mesh.corner_point.vertices import number_cells, number_vertices, pad_pinch_outs, unmatched_faces
from parmfmfe.mesh.patches import Contact, Patches
from parmfmfe.mesh.whole import WholeMesh

# The least thickness of a cell, as a share of the median one.
PADDING = 1e-5

_PLACES_SHOWN = 3
_FACE_NAMES = ("I-", "I+", "J-", "J+", "K-", "K+")


@dataclass(frozen=True, eq=False)
class _Cells:
    """points: (vertices, 3), in metres. pillar: (vertices,). vertices: (cells, 8). index: (cells,), within `shape`."""

    points: np.ndarray
    pillar: np.ndarray
    vertices: np.ndarray
    index: np.ndarray
    shape: tuple[int, ...]

    def corners(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield ranges of cells with their corners (cells, 8, 3), few enough to stay in the cache."""
        for chunk in chunks(len(self.vertices), 2):
            yield chunk, self.points[self.vertices[chunk]]

    def describe(self, cell: int, face: int | None = None) -> str:
        corners = self.vertices[cell] if face is None else self.vertices[cell, FACE_CORNERS[face]]
        position = ", ".join(f"{value:.8g}" for value in self.points[corners].mean(axis=0))
        name = f"{cell_name(self.index[cell], self.shape)} at ({position}) m"
        return name if face is None else f"face {_FACE_NAMES[face]} of {name}"


def read_eclipse(
    path: Path,
    unit: float | None = None,
    faults: str | None = None,
    permeability_axes: str = "layers",
) -> WholeMesh:
    """Read a GRDECL file or a whole deck as a mesh in metres, with z = -depth and no tangled cell.

    unit: metres per file unit, for a grid that states none.
    faults: whether faces that do not match are "open", as they are by default, "sealed" or "refused".
    permeability_axes: "layers" turns PERMX, PERMY and PERMZ with the grid; "global" lays them along x, y and z.

    A cell's reference axes are i, j and k. A cell that is all padding has the `origin` and the rock of the cell above
    it. So it only thickens that cell a little, and a layer that has ended carries no flow on through its padding.
    """
    remarks = Remarks(Path(path))
    if permeability_axes not in ("layers", "global"):
        raise remarks.error(f'permeability_axes is "{permeability_axes}", but must be "layers" or "global"')
    deck = read_deck(remarks)
    frame = deck_frame(deck, unit, remarks)
    active = _active_cells(deck, remarks)
    describe = corner_point_grid if deck.geometry.keys() & {"COORD", "ZCORN"} else block_centred_grid
    grid = describe(deck, active, remarks)
    deck.geometry.clear()
    columns = stack_columns(grid, active, remarks)
    number = number_cells(columns)
    cells = _place_cells(grid, columns, number_vertices(columns, number), frame, remarks)
    del grid
    _mend_or_refuse_tangled(cells, remarks)
    walls = unmatched_faces(columns, number, cells.vertices)
    patches = _account_for_faults(cells, walls, faults, remarks)

    used = np.zeros(deck.shape, dtype=bool)
    used.flat[columns.index[columns.solid]] = True
    origin = np.take_along_axis(columns.index, columns.before, axis=0)[columns.kept]
    principal = rock.principal_permeabilities(deck.arrays, used, remarks)
    permeability = None
    if principal is not None:
        permeability = _tensors(cells, principal[origin], permeability_axes)
        above = np.take_along_axis(number, columns.before, axis=0)[columns.bridge]
        permeability[number[columns.bridge]] = permeability[above]
    porosity = rock.porosities(deck.arrays, used, remarks)
    return WholeMesh(
        points=cells.points,
        cells=cells.vertices,
        origin=origin,
        origin_count=active.size,
        boundaries=name_boundaries(columns, number),
        regions=name_regions(deck.arrays, used, origin, remarks),
        cell_data={name: values.ravel() for name, values in deck.arrays.items()},
        walls=walls,
        patches=patches,
        permeability=permeability,
        layer_permeability=principal[origin] if principal is not None and permeability_axes == "layers" else None,
        porosity=None if porosity is None else porosity[origin],
        grid_shape=deck.shape[::-1],
        unit=unit or (deck.length_unit[1] if deck.length_unit else None),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
    )


def _active_cells(deck: Deck, remarks: Remarks) -> np.ndarray:
    """Return (nz, ny, nx)."""
    if "ACTNUM" not in deck.arrays:
        return np.ones(deck.shape, dtype=bool)
    flags = deck.arrays["ACTNUM"]
    remarks.require(
        "ACTNUM", flags, np.isin(flags, (0, 1, 2, 3)), "Use 1 for an active cell and 0 for an inactive one."
    )
    if not flags.any():
        raise remarks.error("ACTNUM is 0 in every cell, so there is nothing to solve on")
    return flags > 0


def _place_cells(grid: PillarGrid, columns: Columns, vertices: np.ndarray, frame: Frame, remarks: Remarks) -> _Cells:
    """Put each vertex on its pillar, with pinch-outs padded. vertices: (cells, 8)."""
    index = columns.index[columns.kept]
    pillar = np.empty(vertices.max() + 1, np.int64)
    pillar[vertices] = grid.corner_pillars(index)
    given = columns.levels[columns.kept]
    levels = np.empty(len(pillar))
    levels[vertices] = given
    metres = frame.axes[2, 2]
    given -= levels[vertices]
    moved = max(given.max(), -given.min())
    if moved > 1e-9 * columns.thickness:
        remarks.notes.append(f"Corners up to {moved * metres:.2g} m apart were taken for rounding, and merged.")
    # The padding must stand well clear of the round-off in depths, and in map coordinates on a dipping layer.
    extent = abs(frame.origin).max() / metres + abs(grid.pillars.reshape(-1, 2, 3)[pillar, 0, :2]).max()
    least = max(PADDING * columns.thickness, np.finfo(float).eps * (1e4 * abs(levels).max() + 1e2 * extent))
    if opened := pad_pinch_outs(levels, vertices, columns, least):
        remarks.notes.append(
            f"Pinch-outs in {counted(opened, 'cell')} were padded to a thickness of {least * metres:.2g} m."
        )
    points = frame.place(grid.positions(pillar, columns.direction * levels))
    return _Cells(points, pillar, vertices, index, grid.depths.shape[:3])


def _tensors(cells: _Cells, principal: np.ndarray, axes: str) -> np.ndarray:
    """Return the tensors at the cells' centres, (cells, 3, 3), from the permeabilities along i, j and k, (cells, 3)."""
    if axes == "global":
        return principal[..., None] * np.eye(3)
    tensors = np.empty((len(principal), 3, 3))
    for chunk, corners in cells.corners():
        tensors[chunk] = layer_tensors(corners, principal[chunk], np.full((1, 3), 0.5))[:, 0]
    return tensors


def _find_tangled(cells: _Cells) -> tuple[np.ndarray, int]:
    """Return a mask (cells,), and the sign of the Jacobian in most cells."""
    tangled = np.empty(len(cells.index), dtype=bool)
    right_handed = np.empty_like(tangled)
    for chunk, corners in cells.corners():
        tangled[chunk] = classify_cells(corners)[0]
        right_handed[chunk] = determinants_at_centres(corners) > 0
    # A cell that is wholly inside out is sound by itself, but lies on top of its neighbours.
    usual = bool(right_handed.mean() >= 0.5)
    return tangled | (right_handed != usual), 1 if usual else -1


# Coordinates so wild that they overflow end as tangled cells.
@np.errstate(over="ignore", invalid="ignore")
def _mend_or_refuse_tangled(cells: _Cells, remarks: Remarks) -> None:
    tangled, handedness = _find_tangled(cells)
    if not tangled.any():
        return
    shifts = np.linalg.norm(straighten_dents(cells.points, cells.vertices, cells.pillar, tangled, handedness), axis=1)
    remarks.warnings.append(
        f"The grid has {counted(tangled.sum(), 'cell')} with a dent or a straight angle in plan, starting with "
        f"{cells.describe(int(tangled.argmax()))}. To make every cell convex, "
        f"the reader shifted {counted(np.count_nonzero(shifts), 'pillar')} by up to {shifts.max():.2g} m."
    )
    tangled, _ = _find_tangled(cells)
    if tangled.any():
        places = "; ".join(cells.describe(cell) for cell in np.flatnonzero(tangled)[:_PLACES_SHOWN])
        raise remarks.error(
            f"the grid has {counted(tangled.sum(), 'tangled cell')}, starting with {places}. In such a cell the top "
            "and bottom cross, or the pillars cross, coincide or form a deep dent. Mend it, or set its ACTNUM to 0"
        )


def _account_for_faults(cells: _Cells, walls: np.ndarray, faults: str | None, remarks: Remarks) -> Patches | None:
    """Open, seal or refuse the faces that do not match, (n, 2), and say so."""
    if not len(walls):
        return None
    between_layers = np.count_nonzero(walls[:, 1] >= 4)
    causes = {"on faults": len(walls) - between_layers, "at gaps or overlaps between layers": between_layers}
    summary = " and ".join(f"{counted(count, 'face')} {cause}" for cause, count in causes.items() if count)
    if faults == "refused":
        places = "; ".join(cells.describe(cell, face) for cell, face in walls[:_PLACES_SHOWN])
        raise remarks.error(
            f"the grid has faces that do not match their neighbours: {summary}, starting with {places}. "
            'In [mesh], put faults = "open" to let fluid cross them, or "sealed" to make them walls'
        )
    patches = fault_patches(cells.points[:, 2], cells.vertices, cells.pillar, walls)
    if faults == "sealed":
        remarks.notes.append(f"Faces that do not match were sealed: {summary}.")
        return None if patches is None else patches.with_faults(Contact.SEALED)
    if patches is not None:
        remarks.notes.append(f"Fluid crosses faults where their {len(patches):,} faces overlap.")
    if between_layers:
        remarks.warnings.append(
            f"Gaps or overlaps between layers make walls of {counted(between_layers, 'face')}, starting with "
            f"{cells.describe(*walls[walls[:, 1] >= 4][0])}. Mend ZCORN if the layers are meant to touch."
        )
    return patches
