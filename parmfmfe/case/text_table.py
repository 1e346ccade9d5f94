"""Split text into a heading and rows of cells, whatever separates them."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, compress, islice
from pathlib import Path

import numpy as np

from parmfmfe.case.numerals import UNSIGNED, with_plain_signs
from parmfmfe.case.text_numbers import parse_cells
from parmfmfe.errors import ParmfmfeError

_NUMBER = re.compile(rf"[+-]?(?:{UNSIGNED}(?:[+-][0-9]{{3}})?|nan|inf|infinity)", re.IGNORECASE)
_COMMENT_MARK = r"(?:#(?![A-Z/]+[!?0A]\b|[A-Z]+[!?])|%|//|--|!)"  # but #N/A and #DIV/0! are a spreadsheet's errors
_COMMENT = re.compile(rf'(?:^"?|[ \t]){_COMMENT_MARK}.*', re.MULTILINE)
_STARTS_COMMENT = re.compile(rf'\s*"?{_COMMENT_MARK}+')
_WORD = re.compile(r"""[^\s,;"']+""")
_NAME = re.compile(r'"[^"]*"|\S+(?: +[(\[][^)\]]{0,40}[)\]])?')
# A comma that cannot mark decimals: it lacks a digit on one side, or another is in the same word.
_SEPARATING_COMMA = re.compile(r",(?:(?<![0-9],)|(?![0-9])|[^\s,]*+,)")
_HEADING_LINES = 1000


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a text that are not blank.

    cells: row after row. widths, lines: (rows,), the number of cells in each and its line in the file.
    names: one for each column, or none. delimiter: None for white space.
    """

    path: Path
    names: list[str]
    delimiter: str | None
    cells: list[str]
    widths: np.ndarray
    lines: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.widths)

    @property
    def width(self) -> int:
        return int(self.widths[0])

    def numbers(self) -> np.ndarray:
        """Return every cell as a number."""
        return parse_cells(self.path, self.cells, np.repeat(self.lines, self.widths), self.delimiter)

    def column(self, index: int) -> np.ndarray:
        """Return one cell of each row as a number."""
        # A spreadsheet may leave out a row's last cells, which shifts nothing. A gap between spaces shifts the rest.
        limit = len(self.names) or self.width
        uneven = (self.widths <= index) | (
            self.widths > limit if self.names and self.delimiter else self.widths != limit
        )
        if uneven.any():
            row = uneven.argmax()
            raise ParmfmfeError(
                f"{self.path}, line {self.lines[row]}: the row has {self.widths[row]} cell(s), but the table has "
                f"{limit} columns. Look for a missing value, or a stray separator."
            )
        positions = np.cumsum(self.widths) - self.widths + index
        cells = list(map(self.cells.__getitem__, positions.tolist()))
        return parse_cells(self.path, cells, self.lines, self.delimiter)


def split_table(path: Path, text: str, count: int | None) -> Table:
    """Return the table in a text. count: how many numbers are wanted, or None if a column is."""
    lines = with_plain_signs(text).split("\n")
    first = _first_row(path, lines)
    heading = [_STARTS_COMMENT.sub("", line, 1) if _STARTS_COMMENT.match(line) else line for line in lines[:first]]
    body = "\n".join(lines[first:])
    if any(mark in body for mark in ("#", "%", "//", "--", "!")):
        body = _COMMENT.sub("", body)
    delimiter = _find_delimiter(body, heading, count)
    # Spreadsheets pad rows with empty cells.
    lines = [line.rstrip(f" \t{delimiter or ''}") for line in body.split("\n")]
    filled = np.fromiter(map(bool, lines), bool, len(lines))
    lines = list(compress(lines, filled))
    quoted = '"' in body
    try:
        widths = np.fromiter(map(len, _rows(lines, delimiter, quoted)), int)
        cells = list(chain.from_iterable(_rows(lines, delimiter, quoted)))
        if len(widths) != len(lines) or not cells:
            raise csv.Error
        names = _find_names(heading, delimiter, int(widths[:_HEADING_LINES].max()))
    except csv.Error:
        raise ParmfmfeError(f"{path}: a quotation mark is not closed on its line. Close or remove it.") from None
    return Table(path, names, delimiter, cells, widths, np.flatnonzero(filled) + first + 1)


def _first_row(path: Path, lines: list[str]) -> int:
    """Return the first line that is all numbers, or that has numbers where the next line has them."""
    filled = ((index, line) for index, line in enumerate(lines) if not _STARTS_COMMENT.match(line))
    words = ((index, _WORD.findall(_COMMENT.sub("", line[:2000]))) for index, line in filled if _WORD.search(line))
    previous, was_mixed = 0, False
    for index, row in islice(words, _HEADING_LINES):
        numeric = [bool(_NUMBER.fullmatch(word)) for word in row]
        if was_mixed and any(numeric) and not all(numeric) and _are_alike(lines[previous], lines[index]):
            return previous
        if row and all(numeric):
            return index
        previous, was_mixed = index, any(numeric)
    if was_mixed:
        return previous
    raise ParmfmfeError(f"{path}: the file has no row of numbers. It must have a value for each cell.")


def _are_alike(line: str, other: str) -> bool:
    """Tell whether two lines that mix words and numbers are rows of a table, and not lines of a title."""
    for separator in (";", "\t", ",", None):
        patterns = [
            [bool(_NUMBER.fullmatch(cell.strip(' "').replace(",", "."))) for cell in row]
            for row in _rows([line[:2000].replace('"', ""), other[:2000].replace('"', "")], separator, False)
        ]
        if patterns[0] == patterns[1] and any(patterns[0]):
            return separator is not None or sum(patterns[0]) >= len(patterns[0]) / 2
    return False


def _find_delimiter(body: str, heading: list[str], count: int | None) -> str | None:
    bare = re.sub(r'"[^"\n]*"', "0", body) if '"' in body else body
    if ";" in bare:
        return ";"
    if "\t" in bare and not re.search(r"[0-9] +[-+.0-9]|,\t", bare[:10_000]):
        return "\t"
    if "," not in bare:
        return None
    if "." in bare or _SEPARATING_COMMA.search(bare):
        return ","
    # Each "1,5" is either one number or two.
    words, commas = len(bare.split()), bare.count(",")
    rows = sum(1 for line in bare.split("\n") if line.strip())
    if words == count or commas != rows or words != rows:
        named_pair = words == rows == commas and len(_find_names(heading, ",", 2)) == 2 and ", " not in heading[-1]
        return "," if named_pair else None
    if count is None and not _find_names(heading, ",", 2) and _find_names(heading, None, 1):
        return None
    return "," if count is None or 2 * words == count else None


def _rows(lines: Iterable[str], delimiter: str | None, quoted: bool) -> Iterator[list[str]]:
    if not quoted:
        return (line.split(delimiter) for line in lines)
    if delimiter is None:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True)


def _find_names(heading: list[str], delimiter: str | None, width: int) -> list[str]:
    """Return the last line of the heading that has a name for each column, passing over a row of units."""
    for line in reversed(heading):
        line = line.rstrip(f" \t{delimiter or ''}")
        if width == 1:
            names = [line]
        elif delimiter:
            names = next(_rows([line], delimiter, True), [])
        else:
            names = _NAME.findall(line)
        names = [name.strip(" \t\"'") for name in names]
        named = any(name and name[0] not in "([-=" for name in names)
        if named and (len(names) == width or (delimiter and len(names) > width)):
            return names
    return []
