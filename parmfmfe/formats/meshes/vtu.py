"""Read VTK's XML unstructured grids, in one piece or several, however their arrays are stored."""

import base64
import lzma
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import Contents, cell_values, damaged, join_parts, vtk_elements
from parmfmfe.formats.meshes.foreign import foreign_reader, parse_xml
from parmfmfe.formats.meshes.labels import labelled_groups
from parmfmfe.formats.meshes.numbers import parse_numbers, whole_numbers
from parmfmfe.text import read_text, require_file, resolve_path

_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_DUPLICATE_CELL = 1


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
    with foreign_reader("VTU"):
        documents = [_open(path)]
        if sources := documents[0].root.findall("PUnstructuredGrid/Piece"):
            documents = [_open(resolve_path(piece.attrib["Source"], path.parent)) for piece in sources]
        for document in documents:
            if document.root.get("type") != "UnstructuredGrid":
                raise ParmfmfeError(
                    f"it holds a {document.root.get('type')}, not an UnstructuredGrid. "
                    "Convert it (in ParaView, with Append Datasets) or save it as legacy .vtk"
                )
        pieces = [(document, piece) for document in documents for piece in document.root.iterfind("*/Piece")]
        return join_parts([_read_piece(*pair) for pair in pieces if int(pair[1].attrib["NumberOfCells"])])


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
    count, point_count = int(piece.attrib["NumberOfCells"]), int(piece.attrib["NumberOfPoints"])
    (coordinates,) = piece.findall("Points/DataArray")
    points = document.array(coordinates).reshape(-1, int(coordinates.get("NumberOfComponents") or 3))
    tags = {tag.attrib["Name"]: tag for tag in piece.iterfind("Cells/DataArray")}
    nodes, ends, types = (whole_numbers(document.array(tags[key]), key) for key in ("connectivity", "offsets", "types"))
    if len(points) != point_count or not len(ends) == len(types) == count or ends[-1] != len(nodes):
        raise damaged(f"a piece does not hold the {point_count} points and {count} cells that it announces")
    sizes = np.diff(ends, prepend=0)
    elements = vtk_elements(types, nodes, ends - sizes, sizes)
    data = {
        tag.attrib["Name"]: cell_values(tag.attrib["Name"], document.array(tag), count)
        for tag in piece.iterfind("CellData/DataArray")
        if tag.get("type") not in ("String", "Bit")
    }
    notes = []
    ghosts = data.pop("vtkGhostType", np.zeros(count)).astype(np.int64) & _DUPLICATE_CELL > 0
    if ghosts.any():
        elements, data = elements.select(~ghosts), {name: values[~ghosts] for name, values in data.items()}
        notes.append("Ghost cells, which are copies of the cells of other pieces, are left out.")
    return Contents(points, elements, labelled_groups(data, elements), data=data, notes=notes)
