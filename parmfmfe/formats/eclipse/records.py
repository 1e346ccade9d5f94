"""The records of a keyword, whose items are read by position, and whose errors name the file and the line."""

import math
from dataclasses import dataclass

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.remarks import sentence
from parmfmfe.text import excerpt

FORTRAN = str.maketrans("dD,", "ee ")


@dataclass(frozen=True)
class Record:
    """The items up to a slash. A defaulted item is None. Positions count from 0 here, and from 1 in messages.

    place: the start of a message, such as "FIELD.DATA, line 7: COMPDAT".
    """

    items: list[str | None]
    place: str

    def error(self, message: str) -> ParmfmfeError:
        return ParmfmfeError(f"{self.place}: {sentence(message)}")

    def text(self, index: int) -> str | None:
        """Return an item as it is written, or None if it is defaulted or left off."""
        item = self.items[index] if index < len(self.items) else None
        return None if item in ("", "1*") else item

    def word(self, index: int, default: str | None = None, choices: tuple[str, ...] = ()) -> str:
        """Return an item in upper case. Without a default it is required."""
        word = self.text(index) or default
        if word is None:
            raise self.error(f"item {index + 1} of a record is missing")
        if choices and word.upper() not in choices:
            raise self.error(f"item {index + 1} of a record is {excerpt(word, 40)}. Use one of {', '.join(choices)}")
        return word.upper()

    def number(self, index: int, default: float | None = None) -> float:
        """Return an item as a finite number. Without a default it is required."""
        item = self.text(index)
        if item is None:
            if default is None:
                raise self.error(f"item {index + 1} of a record is missing: it must be a number")
            return default
        try:
            value = float(item.translate(FORTRAN))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.error(f"item {index + 1} of a record is {excerpt(item, 40)}, not a number")
        return value

    def amount(self, index: int, default: float | None = None) -> float:
        """Return an item that may not be negative."""
        value = self.number(index, default)
        if value < 0 or 1e100 < value < math.inf:
            raise self.error(f"item {index + 1} of a record is {value:g}, but must be from 0 to 1e100")
        return value

    def whole(self, index: int, default: int | None = None) -> int:
        value = self.number(index, default)
        if value % 1 or abs(value) >= 2**31:
            raise self.error(f"item {index + 1} of a record is {value:g}, but must be a whole number")
        return int(value)

    def numbers(self) -> list[float]:
        """Return all the items, with NaN for a defaulted one."""
        return [self.number(index, math.nan) for index in range(len(self.items))]

    def cell(self, ijk: tuple[int, ...], shape: tuple[int, int, int], subject: str = "the cell") -> int:
        """Return the i-fastest index of a cell counted from 1, in a grid of shape (nz, ny, nx)."""
        (i, j, k), (nz, ny, nx) = ijk, shape
        if not (1 <= i <= nx and 1 <= j <= ny and 1 <= k <= nz):
            raise self.error(
                f"{subject} at i={i}, j={j}, k={k} lies outside the grid of {nx} x {ny} x {nz} cells. Correct it"
            )
        return i - 1 + nx * (j - 1 + ny * (k - 1))


@dataclass(frozen=True)
class Statement:
    """A keyword with its records, and the section in which it stands."""

    keyword: str
    section: str
    records: list[Record]
