"""Build the mesh of an Eclipse grid, with its rock and its connections."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import cell_volumes, determinants_at_centres
from parmfmfe.element.layers import layer_tensors
from parmfmfe.element.validity import classify_cells
from parmfmfe.formats.eclipse.deck import Deck, read_deck
from parmfmfe.formats.eclipse.remarks import Remarks, cell_name, counted
from parmfmfe.formats.eclipse.results import SUFFIXES as EGRID_SUFFIXES
from parmfmfe.formats.eclipse.results import read_egrid
from parmfmfe.limits import BARRIER_SHARE, PADDING
from parmfmfe.mesh.connections import DISTANT, Connections
from parmfmfe.mesh.corner_point import rock
from parmfmfe.mesh.corner_point.blocks import block_centred_grid
from parmfmfe.mesh.corner_point.columns import Columns, clamp_overlaps, stack_columns
from parmfmfe.mesh.corner_point.contacts import Contacts, lateral_contacts, whole_face_contacts
from parmfmfe.mesh.corner_point.dents import straighten_dents
from parmfmfe.mesh.corner_point.faults import fault_patches
from parmfmfe.mesh.corner_point.frame import Frame, deck_frame
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, PillarGrid, corner_point_grid, previous_layers
from parmfmfe.mesh.corner_point.names import name_boundaries, name_regions
from parmfmfe.mesh.corner_point.pores import Pinch, has_pore_edits, pore_volumes, read_pinch, simulated_cells
from parmfmfe.mesh.corner_point.transmissibility import GridRock, changes_connections, connect_cells
from parmfmfe.mesh.corner_point.vertices import (
    number_cells,
    number_vertices,
    pad_pinch_outs,
    parted_cells,
    unmatched_faces,
)
from parmfmfe.mesh.patches import Contact, Patches, joined_faces
from parmfmfe.mesh.whole import WholeMesh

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


@dataclass(frozen=True, eq=False)
class DeckMesh:
    """A deck's mesh, with the grid as the deck gives it, before any padding or mending, and its place on the map."""

    mesh: WholeMesh
    grid: PillarGrid
    frame: Frame


def read_eclipse(
    path: Path,
    unit: float | None = None,
    faults: str | None = None,
    permeability_axes: str = "layers",
) -> WholeMesh:
    """Read the grid and rock of a GRDECL file, a whole deck or an EGRID file. See `mesh_deck`."""
    remarks = Remarks(Path(path))
    deck = read_egrid(remarks) if remarks.path.suffix.lower() in EGRID_SUFFIXES else read_deck(remarks)
    return mesh_deck(deck, remarks, unit, faults, permeability_axes).mesh


def mesh_deck(
    deck: Deck, remarks: Remarks, unit: float | None, faults: str | None, permeability_axes: str, as_model: bool = False
) -> DeckMesh:
    """Build a mesh in metres, with z = -depth and no tangled cell. A cell's reference axes are i, j and k.

    unit: metres per file unit, for a grid that states none.
    faults: whether faces that do not match are "open", as they are by default, "sealed" or "refused".
    permeability_axes: "layers" turns PERMX, PERMY and PERMZ with the grid; "global" lays them along x, y and z.
    as_model: keep and connect the cells just as a simulator does. Otherwise blocks are tilted, cells without pores
        conduct, and a layer that has vanished is padded. Such padding has the `origin` and the rock of the cell above
        it. So it only thickens that cell a little, and a layer that has ended carries no flow on.
    """
    if permeability_axes not in ("layers", "global"):
        raise remarks.error(f'permeability_axes is "{permeability_axes}", but must be "layers" or "global"')
    frame = deck_frame(deck, unit, remarks)
    metres, active = frame.axes[2, 2], _active_cells(deck, remarks)
    if deck.geometry.keys() & {"COORD", "ZCORN"}:
        grid = corner_point_grid(deck, active, remarks)
        clamp_overlaps(grid, active, remarks)
    else:
        grid = block_centred_grid(deck, active, remarks, tilted=not as_model)
    deck.geometry.clear()
    pinch, pores, connected = None, None, None
    if as_model or has_pore_edits(deck):
        pores = pore_volumes(deck, grid, active, metres, remarks)
    if as_model and pores is not None:
        pinch = read_pinch(deck, metres)
        active, connected = simulated_cells(deck, grid, pores, active, pinch, remarks)
    columns = stack_columns(grid, active, remarks, connected)
    number = number_cells(columns)
    cells = _place_cells(grid, columns, number_vertices(columns, number), frame, remarks)
    _mend_or_refuse_tangled(cells, remarks)
    walls = unmatched_faces(columns, number, cells.vertices)
    patches = _account_for_faults(cells, walls, parted_cells(columns, number), faults, as_model, remarks)

    used = np.zeros(deck.shape, dtype=bool)
    used.flat[columns.index[columns.solid]] = True
    origin = np.take_along_axis(columns.index, columns.before, axis=0)[columns.kept]
    principal = rock.principal_permeabilities(deck.arrays, used, remarks, as_model)
    permeability = None
    if principal is not None:
        if as_model and principal.any():  # A simulator keeps a cell with no permeability, and closes its faces.
            principal[used.ravel() & ~principal.any(axis=1)] = BARRIER_SHARE * np.median(principal[principal > 0])
        permeability = _tensors(cells, principal[origin], permeability_axes)
        above = np.take_along_axis(number, columns.before, axis=0)[columns.bridge]
        permeability[number[columns.bridge]] = permeability[above]
    porosity = rock.porosities(deck.arrays, used, remarks)
    if pores is not None and (porosity is not None or "PORV" in deck.deferred):
        volumes = np.concatenate([cell_volumes(corners) for _, corners in cells.corners()])
        porosity = pores.ravel() / np.where(used.ravel(), np.bincount(origin, volumes, used.size), np.inf)
    connections = None
    if as_model or changes_connections(deck):
        connections = _connect(deck, grid, metres, columns, used, principal, pinch, remarks)
    mesh = WholeMesh(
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
        connections=connections,
        grid_shape=deck.shape[::-1],
        unit=unit or (deck.length_unit[1] if deck.length_unit else None),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
    )
    return DeckMesh(mesh, grid, frame)


def _connect(
    deck: Deck,
    grid: PillarGrid,
    metres: float,
    columns: Columns,
    used: np.ndarray,
    principal: np.ndarray | None,
    pinch: Pinch | None,
    remarks: Remarks,
) -> Connections | None:
    """Return all a model's connections, or else those of a grid that differ from what its rock and geometry give."""
    if principal is None:
        remarks.warnings.append("The grid has no PERMX, so its multipliers and non-neighbour connections do not act.")
        return None
    is_closed = rock.closed_directions(deck.arrays) & (pinch is not None)
    along_axes = principal.copy()
    along_axes[~used.ravel(), 2] = rock.vertical_permeabilities(deck.arrays)[~used.ravel()]
    previous = previous_layers(columns.solid)
    is_open = columns.linked | columns.parted
    stacked = columns.solid & (previous >= 0) & (is_open | (pinch is not None))
    upper = np.take_along_axis(columns.index, previous, axis=0)[stacked]
    margin = 2 * columns.tolerance + len(columns.solid) * PADDING * columns.thickness
    lateral = lateral_contacts(grid, used, columns.direction, margin)
    contacts = Contacts.join([lateral, whole_face_contacts(grid, upper, columns.index[stacked], 2)])
    is_open = np.concatenate([np.ones(len(lateral.near), bool), is_open[stacked]])
    table = connect_cells(deck, GridRock(grid, metres, used, along_axes, is_closed), contacts, is_open, pinch, remarks)
    if pinch is not None:
        return table
    # Cells with no permeability are left out later on, unless the case gives them one.
    changed = (table.multiplier != 1) & (principal[table.origins].any(axis=2).all(axis=1) | (table.kind == DISTANT))
    return table.take(np.flatnonzero(changed)).by_geometry() if changed.any() else None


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


def _account_for_faults(
    cells: _Cells, walls: np.ndarray, parted: np.ndarray, faults: str | None, as_model: bool, remarks: Remarks
) -> Patches | None:
    """Open, seal or refuse the faces that do not match, (n, 2), and say so.

    parted: (pairs, 2), the cells on either side of a gap between layers. In a model these are joined in any case.
    """
    upper, lower = (np.stack([parted[:, side], np.full(len(parted), 5 - side)], axis=1) for side in (0, 1))
    gaps = joined_faces(upper, lower, 3)
    if as_model:
        walls = walls[walls[:, 1] < 4]
    else:
        gaps = replace(gaps, contact=np.full(len(gaps), int(Contact.FAULT)))
    on_faults = fault_patches(cells.points[:, 2], cells.vertices, cells.pillar, walls)
    patches, between_layers = Patches.join([on_faults, gaps]), np.count_nonzero(walls[:, 1] >= 4)
    causes = {"on faults": len(walls) - between_layers, "at gaps between layers": between_layers}
    summary = " and ".join(f"{counted(count, 'face')} {cause}" for cause, count in causes.items() if count)
    if faults == "refused" and len(walls):
        places = "; ".join(cells.describe(cell, face) for cell, face in walls[:_PLACES_SHOWN])
        raise remarks.error(
            f"the grid has faces that do not match their neighbours: {summary}, starting with {places}. "
            'In [mesh], put faults = "open" to let fluid cross them, or "sealed" to make them walls'
        )
    if faults == "sealed" and len(walls):
        remarks.notes.append(f"Faces that do not match were sealed: {summary}.")
        return None if patches is None else patches.with_faults(Contact.SEALED)
    if on_faults is not None:
        remarks.notes.append(f"Fluid crosses faults where their {len(on_faults):,} faces overlap.")
    if len(parted):
        remarks.notes.append(f"Fluid crosses gaps or missing layers in {counted(len(parted), 'place')}.")
    return patches
