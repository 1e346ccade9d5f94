"""Take a mesh that meshio holds, or let meshio read one."""

import re
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import (
    Contents,
    Elements,
    Groups,
    cell_values,
    join_elements,
    rows_by_value,
    spread_data,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.foreign import foreign_reader
from parmfmfe.formats.meshes.labels import labelled_groups, merge_repeats, physical_members
from parmfmfe.formats.meshes.polyhedra import Polyhedra, polyhedron_elements, separate_points
from parmfmfe.formats.meshes.shapes import RING_ORDER, Shape

_SHAPES = {
    "vertex": Shape.POINT,
    "line|curve": Shape.LINE,
    "triangle|polygon3$": Shape.TRIANGLE,
    "quad|pixel|polygon4$": Shape.QUADRILATERAL,
    "tetra": Shape.TETRAHEDRON,
    "pyramid": Shape.PYRAMID,
    "wedge": Shape.WEDGE,
    "hexahedron|voxel": Shape.HEXAHEDRON,
}


def read_through_meshio(path: Path, module: str) -> Contents:
    """Read with one of meshio's modules, because meshio.read may end the process."""
    with foreign_reader(module.capitalize()) as printed:
        mesh = getattr(meshio, module).read(str(path))
    contents = read_from_meshio(mesh)
    remarks = " ".join(printed.getvalue().split())
    return replace(contents, warnings=[f"meshio says: {remarks}"] if remarks else [])


def read_from_meshio(mesh: meshio.Mesh) -> Contents:
    if not isinstance(mesh, meshio.Mesh):
        raise ParmfmfeError(f"it must be a path or a meshio.Mesh, not a {type(mesh).__name__}")
    with foreign_reader("meshio"):
        starts = np.cumsum([0, *(len(block.data) for block in mesh.cells)])
        elements = join_elements(_block(block, start) for block, start in zip(mesh.cells, starts, strict=False))
        data = {
            name: cell_values(name, np.concatenate(blocks), len(elements))
            for name, blocks in mesh.cell_data.items()
            if blocks and np.asarray(blocks[0]).dtype.kind in "biuf"
        }
        groups: Groups = [
            (str(name), np.arange(start, end)[np.asarray(rows, np.int64)])
            for name, blocks in mesh.cell_sets.items()
            if not str(name).startswith("gmsh:")
            for start, end, rows in zip(starts, starts[1:], blocks, strict=False)
            if rows is not None
        ]
        if "gmsh:physical" in data:
            physical = np.abs(data["gmsh:physical"]).astype(np.int64)
            names = {tuple(np.ravel(value).tolist()[::-1]): name for name, value in mesh.field_data.items()}
            groups += [(names.get(key, str(key[1])), rows) for key, rows in physical_members(elements, physical)]
            elements, rows = merge_repeats(elements, physical)
            groups = [(name, rows[members]) for name, members in groups]
            data = {name: spread_data(name, [(rows, values)], len(elements)) for name, values in data.items()}
        elif families := getattr(mesh, "cell_tags", None):
            groups += [(name, rows) for tag, rows in rows_by_value(data["cell_tags"]) for name in families.get(tag, [])]
        else:
            groups += labelled_groups(data, elements)
        node_sets = [(str(name), np.asarray(rows, np.int64)) for name, rows in mesh.point_sets.items()]
        has_polyhedra = any(block.type.startswith("polyhedron") for block in mesh.cells)
        parts = separate_points(elements, len(mesh.points)) if has_polyhedra else None
        return Contents(np.asarray(mesh.points, float), elements, groups, node_sets=node_sets, data=data, parts=parts)


def _block(block: meshio.CellBlock, start: int) -> Elements:
    kind = block.type.lower()
    if kind.startswith("polyhedron"):
        faces = [face for cell in block.data for face in cell]
        counts, sizes = (np.fromiter(map(len, lists), np.int64) for lists in (block.data, faces))
        polyhedra = Polyhedra(counts, np.cumsum(sizes) - sizes, sizes, np.concatenate(faces).astype(np.int64))
        return polyhedron_elements(polyhedra, start + np.arange(len(counts)))
    if kind == "polygon":
        kind += str(len(block.data[0]))
    shape = next((shape for pattern, shape in _SHAPES.items() if re.search(pattern, kind)), None)
    if shape is None:
        raise unsupported(f"cells of the type {block.type!r}")
    nodes = np.asarray(block.data, np.int64)
    if kind in ("pixel", "voxel"):
        nodes = nodes[:, RING_ORDER[: nodes.shape[1]]]
    return uniform_elements(shape, nodes, start + np.arange(len(nodes)))
