"""Read XDMF meshes, with their data inline, in HDF5 or in binary files, and with tags in further grids."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.hdf5 import open_hdf5
from parmfmfe.formats.meshes.contents import (
    Contents,
    Elements,
    Groups,
    cell_values,
    damaged,
    join_elements,
    join_parts,
    ragged_elements,
    spread_data,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.foreign import foreign_reader, parse_xml, read_dataset
from parmfmfe.formats.meshes.labels import groups_by_number, labelled_groups, merge_repeats
from parmfmfe.formats.meshes.numbers import parse_numbers, record_starts, whole_numbers
from parmfmfe.formats.meshes.polyhedra import polyhedron_elements, walk_faces
from parmfmfe.formats.meshes.shapes import CORNER_COUNTS, Shape
from parmfmfe.formats.meshes.structured import grid_elements, grid_points, uniform_axes
from parmfmfe.formats.meshes.tensors import in_vtk_order
from parmfmfe.text import read_text, require_file, resolve_path

_SHAPES = {
    "polyvertex": Shape.POINT,
    "polyline|edge": Shape.LINE,
    "tri": Shape.TRIANGLE,
    "quad": Shape.QUADRILATERAL,
    "tet": Shape.TETRAHEDRON,
    "pyramid": Shape.PYRAMID,
    "wedge": Shape.WEDGE,
    "hex": Shape.HEXAHEDRON,
}
_MIXED_SIZES = {  # nodes by type code; 0 where a count follows the code
    Shape.POINT: {1: 0},
    Shape.LINE: {2: 0, 34: 3},
    Shape.TRIANGLE: {4: 3, 36: 6},
    Shape.QUADRILATERAL: {5: 4, 35: 9, 37: 8},
    Shape.TETRAHEDRON: {6: 4, 38: 10},
    Shape.PYRAMID: {7: 5, 39: 13},
    Shape.WEDGE: {8: 6, 40: 15, 41: 18},
    Shape.HEXAHEDRON: {9: 8, 48: 20, 49: 24, 50: 27},
}
_POLYGON, _POLYHEDRON = 3, 16


@dataclass(frozen=True)
class _Document:
    root: Element
    folder: Path

    def find(self, pointer: str) -> Element:
        """Return the element that an XPath from the top of the file names."""
        path = re.sub(r"^/Xdmf/", "./", pointer.strip())
        found = self.root.find("." + path if path.startswith("//") else path)
        if found is None:
            raise damaged(f"it refers to {pointer.strip()[:80]}, which it does not hold")
        return found

    def child(self, grid: Element, tag: str) -> Element:
        """Return a grid's Topology or Geometry, which may be included from another grid."""
        found = grid.find(tag)
        for include in grid.iterfind("{*}include") if found is None else ():
            pointer = include.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            if tag in pointer and not include.get("href"):
                found = self.find(re.sub(r"\*\[self::.*", tag, pointer))
        if found is None:
            raise damaged(f"the grid '{grid.get('Name', '')}' has no {tag} in this file")
        return self.followed(found)

    def followed(self, element: Element) -> Element:
        reference = element.get("Reference")
        return self.find(element.text or "" if reference == "XML" else reference) if reference else element

    def arrays(self, parent: Element) -> list[np.ndarray]:
        """Return the values of the DataItems in an element."""
        return [self._array(self.followed(item)) for item in parent.iterfind("DataItem")]

    def _array(self, item: Element) -> np.ndarray:
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        shape = [int(word) for word in item.get("Dimensions", "-1").split()]
        kind = item.get("ItemType", item.get("Type", "Uniform")).lower()
        if kind == "hyperslab":
            selection, values = self.arrays(item)
            slabs = whole_numbers(selection, "a HyperSlab").reshape(3, -1).T.tolist()
            values = values[tuple(slice(start, start + step * count, step) for start, step, count in slabs)]
        elif kind != "uniform":
            raise ParmfmfeError(f"a DataItem of the type {kind} cannot be read. Store its values instead")
        elif form == "XML":
            values = parse_numbers(text, None)
        else:
            name, _, inner = text.rpartition(":") if form == "HDF" else (text, "", "")
            path = resolve_path(name, self.folder)
            if not path.exists():
                # Some programs store the name as seen from their working folder, and not from this file.
                path = resolve_path(re.split(r"[/\\]", name)[-1], self.folder)
            require_file(path)
            values = _read_hdf5(path, inner) if form == "HDF" else _read_binary(path, item, math.prod(shape))
        if shape != [-1] and values.size != math.prod(shape):
            raise damaged(f"a DataItem announces {' x '.join(map(str, shape))} values and holds {values.size}")
        return values if shape == [-1] else values.reshape(shape)


def read_xdmf(path: Path) -> Contents:
    with foreign_reader("XDMF"):
        document = _Document(parse_xml(read_text(path)), path.parent)
        notes: list[str] = []
        by_geometry: dict[str, list[Element]] = {}
        for domain in document.root.iterfind("Domain"):
            for grid in _plain_grids(domain, notes):
                by_geometry.setdefault(_identity(document.child(grid, "Geometry")), []).append(grid)
        contents = join_parts([_read_grids(document, grids) for grids in by_geometry.values()])
        contents.notes.extend(notes)
        return contents


def _plain_grids(parent: Element, notes: list[str]) -> list[Element]:
    grids = parent.findall("Grid")
    if parent.get("CollectionType", "").lower() == "temporal" and len(grids) > 1:
        grids = grids[-1:]
        notes.append("The file has several steps: the last is used.")
    is_plain = parent.tag == "Grid" and not grids
    return [parent] if is_plain else [plain for grid in grids for plain in _plain_grids(grid, notes)]


def _identity(element: Element) -> str:
    """Return text that is the same for two elements that hold, or point to, the same values."""
    return " ".join("".join(element.itertext()).split())


def _read_grids(document: _Document, grids: list[Element]) -> Contents:
    """Read grids that share their points. The first is the mesh, and the others add data, or tag cells or faces."""
    points = _points(document, grids[0])
    blocks: dict[str, tuple[Elements, np.ndarray]] = {}
    pieces: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    groups: Groups = []
    node_sets: Groups = []
    for grid in grids:
        topology = document.child(grid, "Topology")
        if (key := _identity(topology)) not in blocks:
            block = _elements(document, topology, len(points))
            blocks[key] = block, sum(len(rows) for _, rows in blocks.values()) + np.arange(len(block))
        rows = blocks[key][1]
        for attribute in grid.iterfind("Attribute"):
            if attribute.get("Center", "").lower() == "cell":
                name = attribute.get("Name", "")
                values = cell_values(name, document.arrays(attribute)[0], len(rows))
                if attribute.get("AttributeType", attribute.get("Type", "")).lower() == "tensor6":
                    values = in_vtk_order(values, ["xx", "xy", "xz", "yy", "yz", "zz"])
                pieces.setdefault(name, []).append((rows, values))
                if grid is not grids[0] and grid.find("Topology") is not None and grid.find("Time") is None:
                    groups += [(number, rows[members]) for number, members in groups_by_number(values)]
        for subset in grid.iterfind("Set"):
            name, kind = subset.get("Name", ""), subset.get("SetType", subset.get("Type", "")).lower()
            members = whole_numbers(document.arrays(subset)[0].ravel(), f"the set '{name}'")
            if kind == "node":
                node_sets.append((name, members))
            elif kind == "cell":
                groups.append((name, rows[members]))
            else:
                raise ParmfmfeError(f"the set '{name}' of the type '{kind}' cannot be read. Save it as a set of nodes")
    elements = join_elements(block for block, _ in blocks.values())
    sources = np.repeat(np.arange(len(blocks)), [len(block) for block, _ in blocks.values()])
    elements, merged = merge_repeats(elements, sources)
    data = {
        name: spread_data(name, [(merged[rows], values) for rows, values in piece], len(elements))
        for name, piece in pieces.items()
    }
    groups = [(name, merged[rows]) for name, rows in groups] + labelled_groups(data, elements)
    return Contents(points, elements, groups, node_sets=node_sets, data=data)


def _points(document: _Document, grid: Element) -> np.ndarray:
    geometry = document.child(grid, "Geometry")
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [array.ravel() for array in document.arrays(geometry)]
    if kind.startswith("ORIGIN"):
        return grid_points(uniform_axes(_grid_counts(document.child(grid, "Topology")), *(row[::-1] for row in arrays)))
    if kind.startswith("VX"):
        return grid_points(arrays)
    return np.stack(arrays, axis=1) if "_" in kind else arrays[0].reshape(-1, len(kind))


def _grid_counts(topology: Element) -> list[int]:
    """Return the points along x, y and z of a structured grid, which XDMF lists the other way round."""
    return [int(word) for word in reversed((topology.get("Dimensions") or topology.attrib["NumberOfElements"]).split())]


def _elements(document: _Document, topology: Element, point_count: int) -> Elements:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind.endswith("mesh"):
        return grid_elements(_grid_counts(topology), point_count)
    nodes = whole_numbers(document.arrays(topology)[0], "the Topology")
    if kind == "mixed":
        return _mixed_elements(nodes.ravel())
    if kind == "polygon":
        kind = {"3": "tri", "4": "quad"}.get(topology.get("NodesPerElement", str(nodes.shape[-1])), kind)
    shape = next((shape for pattern, shape in _SHAPES.items() if re.match(pattern, kind)), None)
    if shape is None:
        raise unsupported(f"cells of the type {kind!r}")
    size = int(topology.get("NodesPerElement") or kind.rpartition("_")[2].strip("_abcdefghijklmnopqrstuvwxyz") or 0)
    nodes = nodes.reshape(-1, size or CORNER_COUNTS[shape]) - int(topology.get("BaseOffset", 0))
    return uniform_elements(shape, nodes, np.arange(len(nodes)))


def _mixed_elements(values: np.ndarray) -> Elements:
    shapes, sizes, skipped = np.zeros((3, len(values)), np.int64)
    for shape, size_of in _MIXED_SIZES.items():
        for code, size in size_of.items():
            places = np.flatnonzero(values[:-1] == code)
            shapes[places], sizes[places], skipped[places] = shape, size or values[places + 1], 1 if size else 2
    places = np.flatnonzero(values[:-1] == _POLYGON)
    sizes[places], skipped[places] = values[places + 1], 2
    shapes[places] = np.where(sizes[places] == 3, Shape.TRIANGLE, Shape.QUADRILATERAL)
    places = np.flatnonzero(values[:-1] == _POLYHEDRON)
    shapes[places], skipped[places] = Shape.EMPTY, walk_faces(values, places + 1)[1] - places
    starts = record_starts(skipped + sizes, "the mixed Topology")
    if (is_other := (values[starts] == _POLYGON) & (sizes[starts] > 4)).any():
        raise unsupported(f"polygons with more than four sides, such as cell {is_other.argmax()}")
    elements = ragged_elements(shapes[starts], values, starts + skipped[starts], sizes[starts], np.arange(len(starts)))
    if len(rows := np.flatnonzero(values[starts] == _POLYHEDRON)):
        solids = polyhedron_elements(walk_faces(values, starts[rows] + 1)[0], rows)
        elements.shapes[rows], elements.corners[rows] = solids.shapes, solids.corners
    return elements


def _read_hdf5(path: Path, inner: str) -> np.ndarray:
    with open_hdf5(path) as store:
        if inner not in store:
            raise damaged(f"{path} has no dataset {inner}")
        return read_dataset(store[inner])


def _read_binary(path: Path, item: Element, count: int) -> np.ndarray:
    kind = item.get("NumberType", item.get("DataType", "Float")).lower()
    size = 1 if kind.endswith("char") else item.get("Precision", "4")
    dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind[0].replace('c', 'i')}{size}"
    return np.frombuffer(path.read_bytes(), dtype, count, int(item.get("Seek", 0)))
