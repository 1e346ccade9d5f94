"""Split text into rows of cells, whatever separates them."""

import csv
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables import text_form
from parmfmfe.formats.tables.text_numbers import parse_cells
from parmfmfe.formulas.numerals import with_plain_signs


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a text that are not blank.

    cells: row after row. widths, lines: (rows,), the number of cells in each and its line in the file.
    names: one for each column, or none. delimiter: None for white space. numeric: the columns with numbers.
    """

    path: Path
    names: list[str]
    delimiter: str | None
    numeric: set[int]
    cells: list[str]
    widths: np.ndarray
    lines: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.widths)

    @property
    def width(self) -> int:
        return len(self.names) or int(self.widths[0])

    def numbers(self) -> np.ndarray:
        """Return every cell as a number."""
        return parse_cells(self.path, self.cells, np.repeat(self.lines, self.widths), self.delimiter)

    def column(self, index: int) -> np.ndarray:
        """Return one cell of each row as a number."""
        # A spreadsheet may leave out a row's last cells, which shifts nothing. A gap between spaces shifts the rest.
        fewest = index + 1 if self.names and self.delimiter else self.width
        uneven = (self.widths < fewest) | (self.widths > self.width)
        if uneven.any():
            row = uneven.argmax()
            raise ParmfmfeError(
                f"{self.path}, line {self.lines[row]}: the row has {self.widths[row]} cell(s), but the table has "
                f"{self.width} columns. Look for a missing value, or a stray separator."
            )
        positions = np.cumsum(self.widths) - self.widths + index
        cells = list(map(self.cells.__getitem__, positions.tolist()))
        return parse_cells(self.path, cells, self.lines, self.delimiter)


def split_table(path: Path, text: str, count: int, key: str | None) -> Table:
    """Return the table in a text. What is wanted settles doubts: the column `key`, or else `count` numbers."""
    text = with_plain_signs(text)
    lines = text_form.plain_lines(text)
    sample = text_form.sample_rows(lines)
    if not sample:
        raise ParmfmfeError(f"{path}: the file has no row of numbers. It must have a value for each cell.")
    delimiter = text_form.find_delimiter(sample)
    names = text_form.gslib_names(lines)
    numeric = text_form.numeric_columns(sample, delimiter)
    first = 2 + len(names) if names else text_form.find_first_row(lines, delimiter, numeric)
    heading = text.split("\n", first)[:first]  # with its comments, since numpy.savetxt puts the names in one
    if delimiter == "," and not text_form.commas_separate("\n".join(lines[first:]), heading, None if key else count):
        delimiter = None
        numeric = text_form.numeric_columns(sample, delimiter)

    # Spreadsheets pad rows with empty cells.
    padding = f" \t\f\v{delimiter or ''}"
    lines = [line.rstrip(padding) for line in lines[first:]]
    filled = np.fromiter(map(bool, lines), bool, len(lines))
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
    return Table(path, names, delimiter, numeric, cells, widths, numbers)
