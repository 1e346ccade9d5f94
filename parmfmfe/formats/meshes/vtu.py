"""Read VTK's XML grids of every kind, in one piece or several, however their arrays are stored."""

import base64
import lzma
import re
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes import vtk_cells
from parmfmfe.formats.meshes.contents import Contents, Elements, cell_values, damaged, join_elements, join_parts
from parmfmfe.formats.meshes.foreign import foreign_reader, parse_xml
from parmfmfe.formats.meshes.labels import labelled_groups
from parmfmfe.formats.meshes.numbers import parse_numbers, whole_numbers
from parmfmfe.formats.meshes.polyhedra import Polyhedra, separate_points, walk_faces
from parmfmfe.formats.meshes.structured import grid_elements, grid_points, uniform_axes
from parmfmfe.formats.meshes.tensors import in_vtk_order
from parmfmfe.text import read_text, require_file, resolve_path

_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_KINDS = ("UnstructuredGrid", "StructuredGrid", "RectilinearGrid", "ImageData", "PolyData")
_POLYDATA_TYPES = {"Verts": 2, "Lines": 4, "Polys": vtk_cells.POLYGON, "Strips": 6}
# Holds the place of each cell of a structured piece in the whole grid, until the pieces are joined.
_PLACE = "\0place"


@dataclass(frozen=True)
class _Document:
    """The XML of a file, and the bytes appended to it, which are either raw or in base64."""

    root: Element
    appended: bytes
    raw: bool

    def array(self, tag: Element) -> np.ndarray:
        """Return the numbers of a DataArray, flat."""
        form = tag.get("format", "ascii").lower()
        if form == "ascii":
            return parse_numbers(tag.text or "", None)
        if form == "binary":
            stored = _decode_base64((tag.text or "").encode())
        else:
            start = int(tag.attrib["offset"])
            later = [offset for other in self.root.iter() if (offset := int(other.get("offset", 0))) > start]
            stored = self.appended[start : min(later, default=None)]
            stored = stored if self.raw else _decode_base64(stored)
        return np.frombuffer(self._unpack(stored, tag.get("Name", "Points")), self._dtype(tag.attrib["type"]))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self.root.get("byte_order") == "BigEndian" else "<")

    def _unpack(self, stored: bytes, name: str) -> bytes:
        header_type = self._dtype(self.root.get("header_type", "UInt32"))
        first = int(np.frombuffer(stored, header_type, 1)[0])
        compressor = self.root.get("compressor")
        if not compressor:
            if header_type.itemsize + first > len(stored):
                raise damaged(f"the array '{name}' ends before the {first} bytes that it announces")
            return stored[header_type.itemsize : header_type.itemsize + first]
        if compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise ParmfmfeError(f"{compressor} cannot be read. Save the file with ZLib, or without compression")
        # The header: the number of blocks, their size, the last one's size, and each one's compressed size.
        header = np.frombuffer(stored, header_type, 3 + first)
        position, blocks = header.nbytes, []
        for size in header[3:].tolist():
            decompress = zlib.decompress if "ZLib" in compressor else lzma.decompress
            blocks.append(decompress(stored[position : position + size]))
            position += size
        return b"".join(blocks)


def read_vtu(path: Path) -> Contents:
    with foreign_reader("VTK XML"):
        documents = [_open(path)]
        if sources := documents[0].root.findall("*/Piece[@Source]"):
            documents = [_open(resolve_path(piece.attrib["Source"], path.parent)) for piece in sources]
        for document in documents:
            if document.root.get("type") not in _KINDS:
                raise ParmfmfeError(
                    f"it holds a {document.root.get('type')}, which is not one grid. "
                    "Name one of its blocks, or join them (in ParaView, with Merge Blocks) and save that"
                )
        pieces = [(document, piece) for document in documents for piece in document.root.iterfind("*/Piece")]
        contents = join_parts([_read_piece(*pair) for pair in pieces if int(pair[1].get("NumberOfCells", 1))])
        elements, data = contents.elements, contents.data
        if _PLACE in data:
            order = np.lexsort(data.pop(_PLACE).T)
            elements = replace(elements.select(order), numbers=np.arange(len(order)))
            data = {name: values[order] for name, values in data.items()}
        return replace(contents, elements=elements, data=data, groups=labelled_groups(data, elements))


def _open(path: Path) -> _Document:
    require_file(path)
    data = path.read_bytes()
    appended = _APPENDED.search(data)
    if not appended or b"raw" not in appended[1]:
        data = read_text(path).encode()
        appended = _APPENDED.search(data)
    if not appended:
        return _Document(parse_xml(data.decode()), b"", raw=False)
    end = data.rfind(b"</AppendedData>")
    if end < appended.end():
        raise damaged("its AppendedData has no end")
    root = parse_xml(data[: appended.start()].decode(errors="replace") + "</VTKFile>")
    return _Document(root, data[appended.end() : end], raw=b"raw" in appended[1])


def _decode_base64(encoded: bytes) -> bytes:
    """Decode text in which the header and the data may each have been encoded, and padded, on their own."""
    return b"".join(base64.b64decode(run + b"==") for run in encoded.split(b"=") if run.strip())


def _read_piece(document: _Document, piece: Element) -> Contents:
    data, parts = {}, None
    if "Extent" in piece.attrib:
        points, elements, data[_PLACE] = _structured_piece(document, piece)
    else:
        points = _points(document, piece)
        if len(points) != int(piece.attrib["NumberOfPoints"]):
            raise damaged(f"a piece does not hold the {piece.attrib['NumberOfPoints']} points that it announces")
        if document.root.get("type") == "PolyData":
            kinds = [(tag, code) for tag, code in _POLYDATA_TYPES.items() if int(piece.get(f"NumberOf{tag}", 0))]
            elements = join_elements(_listed_cells(document, piece, tag, code) for tag, code in kinds)
        else:
            elements = _listed_cells(document, piece, "Cells")
            if any("face" in tag.attrib["Name"] for tag in piece.iterfind("Cells/DataArray")):
                parts = separate_points(elements, len(points))
    for tag in piece.iterfind("CellData/DataArray"):
        if tag.get("type") not in ("String", "Bit"):
            names = [tag.get(f"ComponentName{component}", "") for component in range(6)]
            values = cell_values(tag.attrib["Name"], document.array(tag), len(elements))
            data[tag.attrib["Name"]] = in_vtk_order(values, names)
    for tag in piece.iterfind(f"PointData/DataArray[@Name='{vtk_cells.GHOST_ARRAY}']"):
        vtk_cells.hide_cells_at_hidden_points(data, elements, document.array(tag))
    notes = []
    ghosts = data.get(vtk_cells.GHOST_ARRAY, np.zeros(len(elements))).astype(np.int64) & vtk_cells.DUPLICATE_CELL > 0
    if ghosts.any():
        elements, data = elements.select(~ghosts), {name: values[~ghosts] for name, values in data.items()}
        notes.append("Ghost cells, which are copies of the cells of other pieces, are left out.")
    return Contents(points, elements, data=data, parts=parts, notes=notes)


def _points(document: _Document, piece: Element) -> np.ndarray:
    (coordinates,) = piece.findall("Points/DataArray")
    return document.array(coordinates).reshape(-1, int(coordinates.get("NumberOfComponents") or 3))


def _structured_piece(document: _Document, piece: Element) -> tuple[np.ndarray, Elements, np.ndarray]:
    """Return the points and the cells of a piece, and each cell's indices in the whole grid, (cells, 3)."""
    first, last = np.array(piece.attrib["Extent"].split(), np.int64).reshape(3, 2).T
    counts, kind = (last - first + 1).tolist(), document.root.attrib["type"]
    if kind == "StructuredGrid":
        points = _points(document, piece)
    elif kind == "RectilinearGrid":
        points = grid_points([document.array(tag) for tag in piece.iterfind("Coordinates/DataArray")])
    else:
        (grid,) = document.root.findall(kind)
        defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
        origin, spacing, axes = (np.array(grid.get(*entry).split(), float) for entry in defaults.items())
        points = origin + grid_points(uniform_axes(counts, first * spacing, spacing)) @ axes.reshape(3, 3).T
    elements = grid_elements(counts, len(points))
    places = np.unravel_index(np.arange(len(elements)), np.maximum(last - first, 1), order="F")
    return points, elements, first + np.column_stack(places).astype(float)


def _listed_cells(document: _Document, piece: Element, name: str, code: int | None = None) -> Elements:
    """Return the cells under the tag `name`, which lists their types unless all have the type `code`."""
    tags = piece.iterfind(f"{name}/DataArray")
    arrays = {tag.attrib["Name"]: whole_numbers(document.array(tag), tag.attrib["Name"]) for tag in tags}
    count, nodes, ends = int(piece.attrib[f"NumberOf{name}"]), arrays["connectivity"], arrays["offsets"]
    types = arrays["types"] if code is None else np.full(len(ends), code)
    if not len(ends) == len(types) == count or ends[-1] != len(nodes):
        raise damaged(f"a piece does not hold the {count} cells that it announces")
    sizes, is_polyhedron = np.diff(ends, prepend=0), types == vtk_cells.POLYHEDRON
    polyhedra = None
    if "faces" in arrays:
        polyhedra = walk_faces(arrays["faces"], np.append(0, arrays["faceoffsets"][is_polyhedron])[:-1])[0]
    elif "polyhedron_to_faces" in arrays:  # from VTK 9.4 on
        bounds, faces = np.append(0, arrays["face_offsets"]), arrays["polyhedron_to_faces"]
        counts = np.diff(arrays["polyhedron_offsets"], prepend=0)[is_polyhedron]
        polyhedra = Polyhedra(counts, bounds[faces], np.diff(bounds)[faces], arrays["face_connectivity"])
    return vtk_cells.vtk_elements(types, nodes, ends - sizes, sizes, polyhedra)
