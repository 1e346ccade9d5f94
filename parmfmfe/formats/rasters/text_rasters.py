"""Read rasters in text: Esri ASCII grids, GRASS ASCII grids and Surfer's DSAA grids."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.raster import Raster
from parmfmfe.formats.tables.text_numbers import parse_cells
from parmfmfe.formulas.numerals import with_plain_signs
from parmfmfe.text import excerpt, read_text, suggest

_ESRI_KEYS = (
    "ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy", "nodata_value",
)  # fmt: skip
_GRASS_KEYS = ("north", "south", "east", "west", "rows", "cols", "null", "type", "multiplier", "proj", "zone")
_SPELLINGS = {"xllcentre": "xllcenter", "yllcentre": "yllcenter", "nodata": "nodata_value"}
_ENTRY = re.compile(r"\s*(?!nan\b|inf\b|null\b(?!:))([a-z_]+)[\s:=;,]+(\S+?)[\s;,]*\Z", re.IGNORECASE)
_START = re.compile(r"^[ \t]*(?:DSAA[ \t\r]*$|(?:ncols|nrows)[\s=;,]+[0-9]|(?:north|south):)", re.IGNORECASE | re.M)
_SURFER_BLANK = 1.7e38


def is_text_raster(start: bytes) -> bool:
    """Tell from a file's first bytes, in any encoding, whether it has the header of a raster."""
    return bool(_START.search(start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")))


def read_text_raster(path: Path) -> Raster:
    text = with_plain_signs(read_text(path))
    rows = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    if rows and rows[0][1].strip().upper() == "DSAA":
        return _read_surfer(path, rows[1:])
    entries = list(takewhile(lambda row: _ENTRY.fullmatch(row[1]), rows))
    header = _Header(path, entries)
    return (_read_grass if "north" in header.entries else _read_esri)(header, rows[len(entries) :])


class _Header:
    """The lines of the form "key value" that start a raster. entries: key -> its line's number, and its value."""

    def __init__(self, path: Path, rows: list[tuple[int, str]]) -> None:
        self.path = path
        self.entries: dict[str, tuple[int, str]] = {}
        for number, line in rows:
            key, value = _ENTRY.findall(line)[0]
            key = _SPELLINGS.get(key.lower(), key.lower())
            if key not in _ESRI_KEYS + _GRASS_KEYS:
                raise self.error(number, f"a raster's header has no {excerpt(key)}.{suggest(key, _ESRI_KEYS)}")
            if key in self.entries:
                raise self.error(number, f"{key} is given twice. Keep one.")
            self.entries[key] = number, value

    def error(self, line: int, message: str) -> ParmfmfeError:
        return ParmfmfeError(f"{self.path}, line {line}: {message}")

    def number(self, key: str) -> float:
        if key not in self.entries:
            raise ParmfmfeError(f"{self.path}: the raster's header lacks {key}. Add it, with nothing else on its line.")
        line, value = self.entries[key]
        return float(parse_cells(self.path, [value], np.array([line]), ";")[0])

    def positive(self, key: str, whole: bool = False) -> float:
        value = self.number(key)
        if value <= 0 or (whole and not value.is_integer()):
            raise self.error(self.entries[key][0], f"{key} must be a {'whole ' * whole}number above zero.")
        return value

    def values(self, rows: list[tuple[int, str]], counts: np.ndarray, blank_key: str) -> np.ndarray:
        """Return the values below the header, which come north first, as (rows, columns) with the south first."""
        line, blank = self.entries.get(blank_key, (0, "*"))
        values = _grid(self.path, *_words(self.path, rows, blank), counts)
        if re.match(r"[-+]?[.,]?[0-9]", blank):
            # A marker such as -3.4028235e38 is often written with other digits in the header than below it.
            marker = parse_cells(self.path, [blank], np.array([line]), ";")[0]
            values[np.isclose(values, marker, rtol=1e-5 if abs(marker) > 1e30 else 0, atol=0)] = np.nan
        return values[::-1]


def _words(path: Path, rows: list[tuple[int, str]], blank: str = "*") -> tuple[np.ndarray, np.ndarray]:
    """Return all the numbers of some lines, with NaN for the word `blank`, and the line of each."""
    split = [re.split(r"[\s;]+", line.strip(" \t;")) if ";" in line else line.split() for _, line in rows]
    lines = np.repeat([number for number, _ in rows], [len(words) for words in split]).astype(np.int64)
    cells = ["nan" if word == blank else word for words in split for word in words]
    return parse_cells(path, cells, lines, ";", gaps=True) if cells else np.empty(0), lines


def _grid(path: Path, values: np.ndarray, lines: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if len(values) != counts.prod():
        start = f", from line {lines[0]} on" if len(lines) else ""
        raise ParmfmfeError(
            f"{path}: the header announces {counts[0]:.0f} columns and {counts[1]:.0f} rows, but {len(values)} values "
            f"follow{start}. Correct the header, or export the raster again."
        )
    return values.reshape(int(counts[1]), -1)


def _read_esri(header: _Header, rows: list[tuple[int, str]]) -> Raster:
    counts = np.array([header.positive("ncols", whole=True), header.positive("nrows", whole=True)])
    pixel = np.array([header.positive(key if key in header.entries else "cellsize") for key in ("dx", "dy")])
    corner = [
        header.number(f"{axis}llcenter") - size / 2
        if f"{axis}llcenter" in header.entries
        else header.number(f"{axis}llcorner")
        for axis, size in zip("xy", pixel, strict=True)
    ]
    return Raster(str(header.path), header.values(rows, counts, "nodata_value"), np.array(corner), pixel)


def _read_grass(header: _Header, rows: list[tuple[int, str]]) -> Raster:
    counts = np.array([header.positive("cols", whole=True), header.positive("rows", whole=True)])
    lower, upper = (np.array([header.number(key) for key in keys]) for keys in (("west", "south"), ("east", "north")))
    if (upper <= lower).any():
        raise header.error(header.entries["north"][0], "north must be above south, and east above west.")
    factor = header.number("multiplier") if "multiplier" in header.entries else 1.0
    return Raster(str(header.path), factor * header.values(rows, counts, "null"), lower, (upper - lower) / counts)


def _read_surfer(path: Path, rows: list[tuple[int, str]]) -> Raster:
    """The header has the nodes along x and y, then the ranges of x, y and the values. Rows run from the south."""
    numbers, lines = _words(path, rows)
    counts, lower, upper = numbers[:2], numbers[2:6:2], numbers[3:6:2]
    if len(numbers) < 8 or not ((counts >= 2) & (counts % 1 == 0) & (lower < upper)).all():
        raise ParmfmfeError(f"{path}: DSAA must be followed by two counts of nodes, and the ranges of x, y and z.")
    values = _grid(path, numbers[8:], lines[8:], counts)
    pixel = (upper - lower) / (counts - 1)
    return Raster(str(path), np.where(values < _SURFER_BLANK, values, np.nan), lower - pixel / 2, pixel)
