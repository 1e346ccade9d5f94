"""Read legacy VTK files, text or binary: unstructured, structured and rectilinear grids, and polygonal data."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from parmfmfe.formats.meshes.contents import Contents, Elements, cell_values, damaged, join_elements
from parmfmfe.formats.meshes.foreign import foreign_reader
from parmfmfe.formats.meshes.labels import labelled_groups
from parmfmfe.formats.meshes.numbers import parse_numbers, record_starts, whole_numbers
from parmfmfe.formats.meshes.polyhedra import separate_points
from parmfmfe.formats.meshes.structured import grid_elements, grid_points, uniform_axes
from parmfmfe.formats.meshes.vtk_cells import GHOST_ARRAY, POLYHEDRON, hide_cells_at_hidden_points, vtk_elements
from parmfmfe.text import read_text

_TYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8", "vtkidtype": "i4",
    **{f"vtktype{kind}{8 * size}": f"{kind[0]}{size}" for kind in ("int", "uint", "float") for size in (1, 2, 4, 8)},
}  # fmt: skip
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "EDGE_FLAGS": 1,
    "PEDIGREE_IDS": 1,
}
_POLYDATA_TYPES = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
_HEADER = re.compile(rb"\s*# vtk DataFile[^\n]*\n(?:[^\n]*\n)??\s*(ASCII|BINARY)[ \t\r]*\n", re.IGNORECASE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_NEXT_KEYWORD = re.compile(rb"\n[ \t]*(?!nan\b|inf\b)[^\s0-9.+-]", re.IGNORECASE)
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
"""All nodes, and for each cell where its nodes start and how many they are."""


class _Cursor:
    """A place in the file, from which keyword lines and the arrays after them are read in turn."""

    def __init__(self, path: Path) -> None:
        self.data = path.read_bytes()
        header = _HEADER.match(self.data)
        self.binary = bool(header and header[1].upper() == b"BINARY")
        if not self.binary:
            self.data = read_text(path).encode()
            header = _HEADER.match(self.data)
        if not header:
            raise damaged("it does not start with '# vtk DataFile', a title, and ASCII or BINARY")
        self.position = header.end()
        self.words: list[str] = []

    def next_line(self) -> list[str]:
        """Return the words of the next line that is no metadata, or none at the end of the file."""
        while line := _LINE.match(self.data, self.position):
            self.position, self.words = line.end(), line[1].decode(errors="replace").split()
            if self.words != ["METADATA"]:
                break
            blank = _BLANK_LINE.search(self.data, self.position - 1)
            self.position = blank.end() if blank else len(self.data)
        return self.words

    def accept(self, keyword: str) -> bool:
        """Read the next line if it starts with the keyword."""
        before = self.position, self.words
        if [word.upper() for word in self.next_line()[:1]] == [keyword]:
            return True
        self.position, self.words = before
        return False

    def array(self, count: int, type_name: str) -> np.ndarray:
        start, place = self.position, " ".join(self.words)[:60]
        if self.binary and type_name.lower() == "bit":
            values = np.unpackbits(self.array(-(-count // 8), "unsigned_char"))[:count]
        elif self.binary:
            dtype = np.dtype(">" + _TYPES[type_name.lower()])
            held = min(max(count, 0), (len(self.data) - start) // dtype.itemsize)
            values = np.frombuffer(self.data, dtype, held, start)
            self.position += values.nbytes
        else:
            keyword = _NEXT_KEYWORD.search(self.data, start - 1)
            self.position = keyword.start() + 1 if keyword else len(self.data)
            values = parse_numbers(self.data[start : self.position].decode(), self.data.count(b"\n", 0, start) + 1)
        if len(values) != count:
            raise damaged(f"'{place}' announces {count} numbers and {len(values)} follow")
        return values

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            if not self.binary:
                self.position = self.data.index(b"\n", self.position) + 1
                continue
            # The top two bits of a string's length say how many bytes that length takes.
            width = 8 >> (self.data[self.position] >> 6)
            length = int.from_bytes(self.data[self.position : self.position + width]) % 2 ** (8 * width - 2)
            self.position += width + length


def read_vtk(path: Path) -> Contents:
    with foreign_reader("VTK"):
        cursor = _Cursor(path)
        geometry: dict[str, np.ndarray] = {}
        cells: dict[str, Cells] = {}
        arrays: dict[str, np.ndarray] = {}
        point_arrays: dict[str, np.ndarray] = {}
        count, on_cells = 0, False
        while words := cursor.next_line():
            keyword = words[0].upper()
            if keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
                geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[1:], float).reshape(3)
            elif keyword == "POINTS":
                geometry[keyword] = _as_declared(cursor.array(3 * int(words[1]), words[2]).reshape(-1, 3), words[2])
            elif keyword.endswith("_COORDINATES") and len(keyword) == len("X_COORDINATES"):
                geometry[keyword[0]] = cursor.array(int(words[1]), words[2])
            elif keyword == "CELL_TYPES":
                geometry[keyword] = whole_numbers(cursor.array(int(words[1]), "int"), keyword)
            elif keyword in ("CELLS", *_POLYDATA_TYPES):
                cells[keyword] = _read_cells(cursor, words)
            elif keyword in ("POINT_DATA", "CELL_DATA"):
                count, on_cells = int(words[1]), keyword == "CELL_DATA"
            elif keyword != "DATASET":
                (arrays if on_cells else point_arrays).update(_read_attributes(cursor, words, count))
        points, elements = _grid(geometry, cells)
        data = {unquote(name): cell_values(name, values, len(elements)) for name, values in arrays.items()}
        if GHOST_ARRAY in point_arrays:
            hide_cells_at_hidden_points(data, elements, point_arrays[GHOST_ARRAY])
        parts = separate_points(elements, len(points)) if POLYHEDRON in geometry.get("CELL_TYPES", ()) else None
        return Contents(points, elements, labelled_groups(data, elements), data=data, parts=parts)


def _as_declared(points: np.ndarray, type_name: str) -> np.ndarray:
    """Round single-precision points as VTK does, so that text and binary agree, unless that would blur the mesh."""
    if type_name.lower() != "float" or not points.size:
        return points
    rounded = points.astype(np.float32)
    return rounded if (np.abs(rounded - points) <= 1e-7 * np.ptp(points, axis=0)).all() else points


def _read_cells(cursor: _Cursor, words: list[str]) -> Cells:
    keyword, count, size = words[0], int(words[1]), int(words[2])
    if cursor.accept("OFFSETS"):
        offsets = whole_numbers(cursor.array(count, cursor.words[1]), "OFFSETS")
        if not cursor.accept("CONNECTIVITY"):
            raise damaged(f"{keyword} has no CONNECTIVITY")
        return whole_numbers(cursor.array(size, cursor.words[1]), "CONNECTIVITY"), offsets[:-1], np.diff(offsets)
    values = whole_numbers(cursor.array(size, "int"), keyword)
    starts = record_starts(values + 1, keyword)
    if len(starts) != count:
        raise damaged(f"{keyword} announces {count} cells and holds {len(starts)}")
    return values, starts + 1, values[starts]


def _read_attributes(cursor: _Cursor, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Read the arrays of one attribute, which has count tuples unless it says otherwise."""
    keyword, colour_type = words[0].upper(), "unsigned_char"
    if keyword == "SCALARS":
        cursor.accept("LOOKUP_TABLE")
        return {words[1]: cursor.array(count * int([*words, "1"][3]), words[2])}
    if keyword in _COMPONENTS:
        return {words[1]: cursor.array(count * _COMPONENTS[keyword], words[2])}
    if keyword == "TEXTURE_COORDINATES":
        return {words[1]: cursor.array(count * int(words[2]), words[3])}
    arrays = {}
    if keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        cursor.array(int(words[2]) * (count if keyword == "COLOR_SCALARS" else 4), colour_type)
    elif keyword == "FIELD":
        for _ in range(int(words[2])):
            name, components, tuples, type_name = cursor.next_line()
            if type_name.lower().endswith("string"):
                cursor.skip_strings(int(components) * int(tuples))
            else:
                arrays[name] = cursor.array(int(components) * int(tuples), type_name)
    else:
        raise damaged(f"it has {words[0][:40]!r} where a keyword of VTK should be")
    return arrays


def _grid(geometry: dict[str, np.ndarray], cells: dict[str, Cells]) -> tuple[np.ndarray, Elements]:
    if "DIMENSIONS" in geometry:
        counts = whole_numbers(geometry["DIMENSIONS"], "DIMENSIONS").tolist()
        if "POINTS" in geometry:
            points = geometry["POINTS"]
        elif "X" in geometry:
            points = grid_points([geometry[axis] for axis in "XYZ"])
        else:
            points = grid_points(uniform_axes(counts, geometry.get("ORIGIN", np.zeros(3)), geometry["SPACING"]))
        return points, grid_elements(counts, len(points))
    if "POINTS" not in geometry or not cells:
        raise damaged(f"it has no {'CELLS' if 'POINTS' in geometry else 'POINTS'}")
    if "CELLS" not in cells:
        kinds = [(code, cells[keyword]) for keyword, code in _POLYDATA_TYPES.items() if keyword in cells]
        return geometry["POINTS"], join_elements(
            vtk_elements(np.full(len(kind[1]), code), *kind) for code, kind in kinds
        )
    if len(geometry.get("CELL_TYPES", ())) != len(cells["CELLS"][1]):
        raise damaged("CELL_TYPES does not give one type for each cell")
    return geometry["POINTS"], vtk_elements(geometry["CELL_TYPES"], *cells["CELLS"])
