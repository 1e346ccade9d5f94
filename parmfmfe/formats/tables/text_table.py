"""Split text into rows of cells, whatever separates them."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import chain, compress
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables import text_form
from parmfmfe.formats.tables.text_numbers import explain_cell, find_thousands_mark, parse_cells
from parmfmfe.formulas.numerals import with_plain_signs


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a text that are not blank.

    cells: row after row. widths, lines: (rows,), the number of cells in each and its line in the file.
    names: one for each column, or none. delimiter: None for white space. numeric: the columns with numbers.
    units: the row below the names, if there is one as wide.
    skipped: the other lines above the rows, and the comments among them, each after its number.
    grid_size: the cells along x, y and z, if a GSLIB heading gives them.
    """

    path: Path
    names: list[str]
    delimiter: str | None
    numeric: set[int]
    cells: list[str]
    widths: np.ndarray
    lines: np.ndarray
    units: list[str]
    skipped: list[tuple[int, str]]
    grid_size: tuple[int, ...] | None

    @property
    def rows(self) -> int:
        return len(self.widths)

    @property
    def width(self) -> int:
        return len(self.names) or int(self.widths[0])

    def heading_of(self, index: int) -> str:
        """Return a column's name, followed by its unit in brackets if there is a row of units."""
        name = self.names[index] if self.names else ""
        return f"{name} ({self.units[index].strip('()[]')})" if self.units else name

    def with_first_row_as_names(self) -> "Table":
        width = self.widths[0]
        names = [cell.strip() for cell in self.cells[:width]]
        return replace(self, names=names, cells=self.cells[width:], widths=self.widths[1:], lines=self.lines[1:])

    def numbers(self, gaps: bool = False) -> np.ndarray:
        """Return every cell as a number. gaps: as for `parse_cells`."""
        return parse_cells(self.path, self.cells, np.repeat(self.lines, self.widths), self.delimiter, gaps)

    def cells_of(self, index: int) -> list[str]:
        """Return one cell of each row."""
        # A spreadsheet may leave out a row's last cells, which shifts nothing. A gap between spaces shifts the rest.
        uneven = (self.widths > self.width) | ((self.widths < self.width) & (not (self.names and self.delimiter)))
        if uneven.any():
            row = uneven.argmax()
            raise ParmfmfeError(
                f"{self.path}, line {self.lines[row]}: the row has {self.widths[row]} cell(s), but the table has "
                f"{self.width} columns. Look for a missing value, or a stray separator."
            )
        positions = np.where(index < self.widths, np.cumsum(self.widths) - self.widths + index, -1)
        return list(map([*self.cells, ""].__getitem__, positions.tolist()))

    def column(self, index: int, gaps: bool = False) -> np.ndarray:
        """Return one cell of each row as a number. gaps: as for `parse_cells`."""
        cells = self.cells_of(index)
        grouped = find_thousands_mark(cells)
        if grouped and (other := self._decimal_with("." if "," in grouped else ",")):
            line = self.lines[[cell.strip() for cell in cells].index(grouped)]
            raise ParmfmfeError(
                f'{self.path}, line {line}: "{grouped}" is ambiguous: its mark may group thousands, since "{other}" '
                "has the other mark for its decimals. Save the file with one decimal mark, and none for thousands."
            )
        return parse_cells(self.path, cells, self.lines, self.delimiter, gaps)

    def has_numbers(self, index: int) -> bool:
        """Tell whether a column holds numbers in most rows, or else nothing but numbers and gaps."""
        try:
            return index in self.numeric or bool(np.isfinite(self.column(index, gaps=True)).any())
        except ParmfmfeError:
            return False

    def may_group_thousands(self, cells: list[str]) -> str | None:
        """Return a cell like 1.250, if the others that are written like 980 suggest that it is a whole number too."""
        grouped = find_thousands_mark(cells)
        return grouped if grouped and any(re.fullmatch(r"\s*[+-]?[1-9][0-9]{1,2}\s*", cell) for cell in cells) else None

    def explain(self, position: int) -> str:
        """Return the message for a gap at a position in `cells`."""
        row = int(np.searchsorted(np.cumsum(self.widths), position, side="right"))
        return self.explain_at(row, position - int(self.widths[:row].sum()))

    def explain_at(self, row: int, column: int) -> str:
        cell = self.cells[int(self.widths[:row].sum()) + column] if column < self.widths[row] else ""
        return explain_cell(self.path, self.lines[row], cell)

    def _decimal_with(self, mark: str) -> str | None:
        """Return a cell whose decimal mark is surely this one."""
        decimal = re.compile(rf"\s*[+-]?(?:0[{mark}][0-9]+|[0-9]+[{mark}](?:[0-9]{{1,2}}|[0-9]{{4,}}))(?:[eE].*)?\s*")
        return next((cell.strip() for cell in self.cells if mark in cell and decimal.fullmatch(cell)), None)


def split_table(path: Path, text: str, count: int, key: str | None) -> Table:
    """Return the table in a text. What is wanted settles doubts: the column `key`, or else `count` numbers."""
    text = with_plain_signs(text)
    lines = text_form.plain_lines(text)
    names = text_form.gslib_names(lines)
    grid_size = text_form.gslib_grid_size(lines) if names else None
    sample = text_form.sample_rows(lines[2 + len(names) :] if names else lines)
    if not sample:
        raise ParmfmfeError(f"{path}: the file has no row of numbers. It must have a value for each cell.")
    delimiter = text_form.find_delimiter(sample)
    numeric = text_form.numeric_columns(sample, delimiter)
    first = 2 + len(names) if names else text_form.find_first_row(lines, delimiter, numeric)
    written = text.split("\n")
    heading = written[:first]  # with its comments, since numpy.savetxt puts the names in one
    skipped = [(0, heading[0])] if names else list(enumerate(heading))
    if delimiter == "," and not text_form.commas_separate("\n".join(lines[first:]), heading, None if key else count):
        delimiter = None
        numeric = text_form.numeric_columns(sample, delimiter)

    # Spreadsheets pad rows with empty cells.
    padding = f" \t\f\v{delimiter or ''}"
    lines = [line.rstrip(padding) for line in lines[first:]]
    filled = np.fromiter(map(bool, lines), bool, len(lines))
    skipped += [(at, written[at]) for at in (np.flatnonzero(~filled) + first).tolist()]
    lines, numbers = list(compress(lines, filled)), np.flatnonzero(filled) + first + 1
    quoted = '"' in text
    try:
        widths = np.fromiter(map(len, text_form.split_rows(lines, delimiter, quoted)), int)
        cells = list(chain.from_iterable(text_form.split_rows(lines, delimiter, quoted)))
        names = names or text_form.find_names(heading, delimiter, int(np.bincount(widths).argmax()), key or "")
    except csv.Error as error:
        raise ParmfmfeError(f"{path}: a cell is too long ({error}). Look for a stray quotation mark.") from None
    if len(widths) != len(lines):
        row = next((row for row, line in enumerate(lines) if line.count('"') % 2), 0)
        raise ParmfmfeError(f"{path}, line {numbers[row]}: a quotation mark is not closed on its line. Close it.")
    units, skipped = _without_names([entry for entry in skipped if entry[1].strip(padding)], first, names, delimiter)
    skipped = [(at + 1, line) for at, line in skipped]
    return Table(path, names, delimiter, numeric, cells, widths, numbers, units, skipped, grid_size)


def _without_names(
    skipped: list[tuple[int, str]], first: int, names: list[str], delimiter: str | None
) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the row of units, and the skipped lines but for it and the names. first: the first row's line."""
    heading = [entry for entry in skipped if entry[0] < first]
    for index, (_, line) in enumerate(heading):
        # Over one column any title passes for a name, so it is only one if it is a word, perhaps with its unit.
        is_title = len(names) == 1 and not re.fullmatch(r"[\s#]*[\w\"]+\s*(?:[(\[].*[)\]]\"?)?[\s,;]*", line)
        is_title |= any(map(text_form.is_number, names))
        if names and not is_title and names == text_form.find_names([line], delimiter, len(names)):
            below = heading[index + 1][1].split(delimiter) if index + 1 < len(heading) else []
            has_units = len(below) == len(names) > 1 and not any(map(text_form.is_number, below))
            units = [unit.strip(' "') for unit in below] if has_units else []
            return units, skipped[:index] + skipped[index + 1 + has_units :]
    return [], skipped
