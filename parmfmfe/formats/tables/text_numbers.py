"""Turn the cells of a text file into numbers, quickly, or name the first that is not one."""

import math
import re
from itertools import chain
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.numerals import AMBIGUOUS_COMMA, explain_ambiguous_comma
from parmfmfe.text import excerpt

# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[+-][0-9]{3}$)", re.MULTILINE)
_GAP = re.compile(r"^ *(?:#?N/?A|<NA>|null|none)? *$", re.MULTILINE | re.IGNORECASE)
_GROUPED = r"^ *[+-]?[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+(?:{decimal}[0-9]*)? *$"


def parse_cells(
    path: Path, cells: list[str], lines: np.ndarray, delimiter: str | None, gaps: bool = False
) -> np.ndarray:
    """Return (cells,) numbers. lines: (cells,), where each stands in the file.

    gaps: return NaN for a cell that is empty or says NaN, NA or the like, and let infinities pass.
    """
    # Python's float would read 1_0 as ten.
    text = "\n".join(cells).replace("_", "?")
    values = _floats(text)
    if values is None:
        text = (_GAP.sub("nan", text) if gaps else text).replace("D", "e").replace("d", "e")
        if "," in text:
            text = _without_commas(path, text, cells, lines, delimiter)
        values = _floats(text)
    if values is None:
        text = _BARE_EXPONENT.sub("e", _ungroup(text, "[ '\u2019]", r"\."))
        values = _floats(text)
    if values is not None and (gaps or np.isfinite(values).all()):
        return values
    index = next(index for index, cell in enumerate(text.split("\n")) if not _is_number(cell, gaps))
    raise ParmfmfeError(explain_cell(path, lines[index], cells[index]))


def explain_cell(path: Path, line: int, cell: str) -> str:
    """Return the message for a cell that must hold a finite number, and does not."""
    cause = f"{excerpt(cell.strip())} is not a finite number" if cell.strip() else "a value is missing"
    if _is_number(cell, may_be_gap=False) and "_" not in cell:
        cause = f"{cell.strip()} marks a missing value"
    return f"{path}, line {line}: {cause}. Put a number there."


def find_thousands_mark(cells: list[str]) -> str | None:
    """Return the first cell like 1.250 or 1,250, if all that have a mark are such, so that it may group thousands."""
    marked = (cell.strip() for cell in cells if "." in cell or "," in cell)
    first = next(marked, "")
    pattern = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}{re.escape(first[-4:-3])}[0-9]{{3}}")
    return first if first[-4:-3] in (".", ",") and all(map(pattern.fullmatch, chain([first], marked))) else None


def _without_commas(path: Path, text: str, cells: list[str], lines: np.ndarray, delimiter: str | None) -> str:
    """Read all commas of a column alike: as decimal marks, or as groups of thousands."""
    if "." in text and not re.search(r",(?![0-9]{3}(?:[,.]| *$))|\.[0-9]*,", text, re.MULTILINE):
        return _ungroup(text, ",", r"\.")
    with_commas = (index for index, cell in enumerate(cells) if "," in cell)
    if delimiter != ";" and all(AMBIGUOUS_COMMA.fullmatch(cells[index].strip()) for index in with_commas):
        index = text.count("\n", 0, text.index(","))
        raise ParmfmfeError(f"{path}, line {lines[index]}: {explain_ambiguous_comma(cells[index].strip())}")
    if re.search(r",[0-9]{3},", text):
        return _ungroup(text, ",", r"\.")
    if "." in text:
        text = _ungroup(text, r"\.", ",")
    if "." in text:
        point, comma = (text.count("\n", 0, text.index(mark)) for mark in ".,")
        raise ParmfmfeError(
            f"{path}, line {lines[point]}: {excerpt(cells[point])} has a point, but {excerpt(cells[comma])} on "
            f"line {lines[comma]} has a comma. Use one decimal mark throughout."
        )
    return text.replace(",", ".")


def _ungroup(text: str, group: str, decimal: str) -> str:
    """Remove the marks between thousands. `group` and `decimal` are patterns."""
    grouped = re.compile(_GROUPED.format(group=group, decimal=decimal), re.MULTILINE)
    mark = re.compile(group)
    return grouped.sub(lambda match: mark.sub("", match[0]), text)


def _floats(text: str) -> np.ndarray | None:
    try:
        return np.fromiter(map(float, text.split("\n")), float)
    except ValueError:
        return None


def _is_number(cell: str, may_be_gap: bool) -> bool:
    try:
        return math.isfinite(float(cell)) or may_be_gap
    except ValueError:
        return False
