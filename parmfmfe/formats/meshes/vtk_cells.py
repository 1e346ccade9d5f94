"""VTK's cell types, and the flags with which it hides cells."""

import numpy as np

from parmfmfe.formats.meshes.contents import Elements, damaged, ragged_elements, rows_by_value, unsupported
from parmfmfe.formats.meshes.polyhedra import Polyhedra, polyhedron_elements, walk_faces
from parmfmfe.formats.meshes.shapes import ABSENT, RING_ORDER, Shape

POLYGON, POLYHEDRON = 7, 42
GHOST_ARRAY = "vtkGhostType"
# Its bits on cells: a copy of another piece's cell, one that finer cells replace, and a hidden one. Then on points.
DUPLICATE_CELL, REFINED_CELL, HIDDEN_CELL = 1, 8, 32
HIDDEN_POINT = 2

_TYPES = {  # linear, quadratic, Lagrange and Bezier
    Shape.EMPTY: (0,),
    Shape.POINT: (1, 2),
    Shape.LINE: (3, 4, 21, 35, 68, 75),
    Shape.TRIANGLE: (5, 22, 34, 69, 76),
    Shape.QUADRILATERAL: (8, 9, 23, 28, 30, 70, 77),
    Shape.TETRAHEDRON: (10, 24, 71, 78),
    Shape.PYRAMID: (14, 27, 37, 74, 81),
    Shape.WEDGE: (13, 26, 31, 32, 73, 80),
    Shape.HEXAHEDRON: (11, 12, 25, 29, 33, 72, 79),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_OTHER_NAMES = {POLYGON: "polygons", 15: "pentagonal prisms", 16: "hexagonal prisms"}
_PIXEL_AND_VOXEL = (8, 11)


def vtk_elements(
    types: np.ndarray, nodes: np.ndarray, starts: np.ndarray, sizes: np.ndarray, polyhedra: Polyhedra | None = None
) -> Elements:
    """Make elements, numbered from 0, from VTK's cell types. See `ragged_elements`.

    polyhedra: the faces of the cells of that type. Without it their nodes list the faces, as in a legacy file.
    """
    shapes = np.full(len(types), Shape.EMPTY, np.int8)
    for code, rows in rows_by_value(types):
        if code == POLYGON and np.isin(sizes[rows], (3, 4)).all():
            shapes[rows] = np.where(sizes[rows] == 3, Shape.TRIANGLE, Shape.QUADRILATERAL)
        elif code in _SHAPES:
            shapes[rows] = _SHAPES[code]
        elif code != POLYHEDRON:
            raise unsupported(f"{_OTHER_NAMES.get(code, 'cells')} of VTK type {code}, such as cell {rows[0]}")
    elements = ragged_elements(shapes, nodes, starts, np.where(shapes == Shape.EMPTY, 0, sizes), np.arange(len(types)))
    x_fastest = np.isin(types, _PIXEL_AND_VOXEL)
    elements.corners[x_fastest] = elements.corners[x_fastest][:, RING_ORDER]
    if len(rows := np.flatnonzero(types == POLYHEDRON)):
        if polyhedra is None:
            polyhedra, ends = walk_faces(nodes, starts[rows])
            if (wrong := ends != (starts + sizes)[rows]).any():
                raise damaged(f"the polyhedron that is cell {rows[wrong.argmax()]} does not list its faces")
        solids = polyhedron_elements(polyhedra, rows)
        elements.shapes[rows], elements.corners[rows] = solids.shapes, solids.corners
    return elements


def hide_cells_at_hidden_points(data: dict[str, np.ndarray], elements: Elements, point_flags: np.ndarray) -> None:
    """Flag in the cell `data` each cell that has a hidden point, which is how VTK blanks a structured grid."""
    is_hidden = np.append(point_flags.astype(np.int64) & HIDDEN_POINT > 0, False)
    touches = is_hidden[np.clip(elements.corners, ABSENT, len(point_flags))].any(axis=1)
    flags = data.get(GHOST_ARRAY, np.zeros(len(elements))).astype(np.int64)
    data[GHOST_ARRAY] = (flags | HIDDEN_CELL * touches).astype(float)
