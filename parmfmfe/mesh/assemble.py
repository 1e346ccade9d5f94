"""Make a checked mesh of quadrilaterals or hexahedra from the contents of a file."""

from dataclasses import replace

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import Contents, Elements, check_corners, in_space
from parmfmfe.formats.meshes.faces import unpaired_faces
from parmfmfe.formats.meshes.shapes import ABSENT, DIMENSIONS, FACES, Shape, neighbouring_corners, shapes_among
from parmfmfe.formats.meshes.tensors import with_axes
from parmfmfe.formats.meshes.vtk_cells import GHOST_ARRAY
from parmfmfe.mesh.checks import NumberedMesh, check_mesh, check_repeats, describe_position
from parmfmfe.mesh.contacts import coincident_points
from parmfmfe.mesh.groups import find_boundaries, find_regions
from parmfmfe.mesh.hidden_cells import visible_cells
from parmfmfe.mesh.pinch_outs import open_pinch_outs
from parmfmfe.mesh.split import reduce_collapsed_cells, split_cells
from parmfmfe.mesh.whole import WholeMesh

_FLAT = 1e-6
"""A mesh whose extent along an axis is under this share of its width is plane."""
_COINCIDENT = 1e-3
"""Points of two parts coincide within this share of the shortest edge at them."""
_LARGEST_COORDINATE = 1e50


def assemble_mesh(contents: Contents, unit: float | None, faults: str | None = None) -> WholeMesh:
    """Split, flatten, check and scale. Messages give positions in the file's own unit. faults: as in [mesh]."""
    check_corners(contents)
    dimensions = DIMENSIONS[contents.elements.shapes]
    dimension = int(dimensions.max(initial=0))
    if dimension < 2:
        raise ParmfmfeError(
            "it has no surface or volume cells. Mesh in 2D or 3D before saving; "
            "once there are physical groups, Gmsh saves only the cells that are in one"
        )
    notes, warnings = list(contents.notes), list(contents.warnings)
    rows = np.flatnonzero((dimensions == dimension) | (contents.elements.shapes == Shape.EMPTY))
    origin = visible_cells(contents, rows, notes, warnings)
    points = in_space(contents.points)
    cells = contents.elements.select(rows[origin])
    _check_coordinates(points, cells)
    # An export that lost a kind of cell, or a file that was cut short between two lines, shows only in this way.
    loose = np.count_nonzero(np.bincount(contents.elements.corners.ravel() + 1, minlength=len(points) + 1)[1:] == 0)
    if loose and not contents.elements.curved.any():
        notes.append(f"No element uses {loose} of the file's {len(points)} nodes.")

    # Where faults are open, faces that coincide may as well be shared, whichever parts their vertices are in.
    vertex_of = _weld_parts(points, cells, np.arange(len(points)) if faults == "open" else contents.parts, notes)
    cells = replace(cells, corners=vertex_of[cells.corners])
    # The file names faces by the vertices of `named`, which differ from those of `cells` where layers are opened.
    if layers := open_pinch_outs(points, cells):
        points, cells, named, origin = layers.points, layers.cells, layers.closed, origin[layers.sources]
        vertex_of = layers.merged[vertex_of]
        notes.append(layers.note)
    else:
        cells = named = _plain_cells(points, cells, notes)
    if cells.curved.any():
        notes.append(
            f"Only the corners of the {cells.curved.sum()} second-order or higher cells are used: edges are straight."
        )
    used = np.zeros(len(points) + 1, bool)
    used[cells.corners] = True
    used[ABSENT] = False
    # Points that no cell uses all become one vertex past the end, so that faces with them match nothing.
    compact = np.where(used, np.cumsum(used) - 1, used.sum())
    compact[ABSENT] = ABSENT
    cells, named = (replace(each, corners=compact[each.corners]) for each in (cells, named))
    points = points[used[:-1]]
    data = {name: values[rows] for name, values in contents.data.items() if name != GHOST_ARRAY}
    if dimension == 2:
        axes = _plane_axes(points, notes)
        points, data = points[:, axes[:2]], {name: with_axes(values, axes) for name, values in data.items()}

    check_repeats(points, cells.corners, cells.numbers)
    split = split_cells(points, cells.shapes, cells.corners)
    numbered = NumberedMesh(split.points, split.cells, cells.numbers[split.parents], len(points))
    patches = check_mesh(numbered, faults, notes, warnings)
    if len(split.cells) > len(cells):
        before = " and ".join(shape.counted(int((cells.shapes == shape).sum())) for shape in shapes_among(cells.shapes))
        after = (Shape.QUADRILATERAL if dimension == 2 else Shape.HEXAHEDRON).counted(len(split.cells))
        notes.append(f"The mesh's {before} {'was' if len(cells) == 1 else 'were'} split into {after}.")

    return WholeMesh(
        points=split.points if unit is None else split.points * unit,
        cells=np.ascontiguousarray(split.cells),
        origin=origin[split.parents],
        origin_count=len(rows),
        boundaries=find_boundaries(contents, compact[vertex_of], named, split, notes, warnings),
        regions=find_regions(contents, rows, origin[split.parents]),
        cell_data={name: values for name, values in data.items() if not np.isnan(values).all()},
        patches=patches,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _check_coordinates(points: np.ndarray, cells: Elements) -> None:
    invalid = np.append(~(np.abs(points) < _LARGEST_COORDINATE).all(axis=1), False)[cells.corners]
    if invalid.any():
        cell, corner = np.argwhere(invalid)[0]
        raise ParmfmfeError(
            f"cell {cells.numbers[cell]} has a vertex at {describe_position(points[cells.corners[cell, corner]])}. "
            f"Coordinates must be numbers under {_LARGEST_COORDINATE:g}, not NaN or infinite"
        )


def _plain_cells(points: np.ndarray, cells: Elements, notes: list[str]) -> Elements:
    """Return cells that can be split: without collapsed edges, and with no pyramids."""
    shapes, corners = reduce_collapsed_cells(cells.shapes, cells.corners)
    pyramids = np.flatnonzero(shapes == Shape.PYRAMID)
    if pyramids.size:
        position = describe_position(points[corners[pyramids[0], :5]].mean(axis=0))
        raise ParmfmfeError(
            f"cell {cells.numbers[pyramids[0]]} at {position} is a pyramid ({Shape.PYRAMID.counted(len(pyramids))} in "
            "all), which cannot be split into hexahedra that match its neighbours. "
            "Mesh with hexahedra, tetrahedra and wedges only"
        )
    if collapsed := np.count_nonzero(shapes != cells.shapes):
        notes.append(
            f"Cells that repeat a vertex ({collapsed}) were taken as the triangles, wedges or tetrahedra they are."
        )
    return replace(cells, shapes=shapes, corners=corners)


def _weld_parts(points: np.ndarray, cells: Elements, parts: np.ndarray | None, notes: list[str]) -> np.ndarray:
    """Merge the coincident points of separate parts. Return each point's representative, with ABSENT appended."""
    target = np.append(np.arange(len(points)), ABSENT)
    if parts is None:
        return target
    shortest = np.full(len(points), np.inf)
    for shape in FACES.keys() & shapes_among(cells.shapes):
        corners = cells.corners[cells.shapes == shape]
        for corner, vertices in enumerate(corners.T[corners[0] != ABSENT]):
            edges = points[corners[:, neighbouring_corners(shape, corner)]] - points[vertices, None]
            lengths = np.linalg.norm(edges, axis=2)
            np.minimum.at(shortest, vertices, np.where(lengths > 0, lengths, np.inf).min(axis=1))
    shortest[np.isinf(shortest)] = 0
    outer = np.setdiff1d(unpaired_faces(cells)[1], [ABSENT])
    target[outer] = outer[coincident_points(points[outer], _COINCIDENT * shortest[outer], parts[outer])]
    if merged := np.count_nonzero(target[outer] != outer):
        notes.append(f"The file's parts were joined where they touch, by merging {merged} coincident vertices.")
    return target


def _plane_axes(points: np.ndarray, notes: list[str]) -> list[int]:
    """Return the two axes in whose plane a mesh of surface cells lies, and then the one across it."""
    extents = np.ptp(points, axis=0)
    normal = 2 - int(extents[::-1].argmin())
    if extents[normal] > _FLAT * np.median(extents) + 4 * np.spacing(np.abs(points[:, normal]).max()):
        raise ParmfmfeError(
            "it has only surface cells, and they do not lie in one coordinate plane: the extents along x, y and z are "
            f"{describe_position(extents)}. Flatten a 2D mesh; for a 3D one, mesh the volume too "
            "(in Gmsh, also put it in a Physical Volume)"
        )
    if normal != 2:
        first, second = (name for axis, name in enumerate("xyz") if axis != normal)
        notes.append(f"The mesh lies in the {first}-{second} plane: its {first} and {second} are called x and y.")
    return [*(axis for axis in range(3) if axis != normal), normal]
