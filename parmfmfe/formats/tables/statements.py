"""What the titles and comments of a text table state about its values."""

import re
from pathlib import Path

from parmfmfe.formats.tables.field_data import FieldData
from parmfmfe.formulas.numerals import UNSIGNED, to_float
from parmfmfe.formulas.units import is_unit
from parmfmfe.text import excerpt

_VALUE = rf"[\s:=;,]+([+-]?(?:[0-9]+,[0-9]+|{UNSIGNED}))[\s;,]*"
_FACTOR = re.compile(rf"\s*(?:(?:scale|scaling)?[ _]?factor|multiplier|cnstnt){_VALUE}", re.IGNORECASE)
_MARKER = re.compile(rf"[\s#%!/-]*(?:no[ _]?data|missing|_?fill)(?:[ _]?value)?{_VALUE}", re.IGNORECASE)
_UNIT = re.compile(r"[\s#%!/-]*units?[\s:=;,]+(.{1,30}?)[\s;,]*", re.IGNORECASE)
_HOLDS_NUMBER = re.compile(r"(?<![\w^])[0-9]|\b[a-z][0-9]+[\^*]", re.IGNORECASE)
_LOGARITHM = re.compile(
    r"(?<![a-z])(?:log(?:10|arithm\w*)|ln|log(?=[ _]?[(k]|[ _]perm))(?:k\b|(?![a-z])|(?<=log))", re.I
)
_CHANGES_VALUES = re.compile(r"factor|multipl|scale|offset|divide|times|[x*] ?1(?:0|e)|no[ _]?data|missing", re.I)
_SHOWN = 3


def apply_statements(path: Path, skipped: list[tuple[int, str]], names: list[str], data: FieldData) -> None:
    """Enter in `data` the factor, marker or unit that skipped lines state, and report the others that hold numbers.

    skipped: the titles and comments, with their lines' numbers. names: the headings of the columns that were read.
    """
    unused = []
    for number, line in skipped:
        if factor := _FACTOR.fullmatch(line):
            data.factor *= to_float(factor[1])
            data.warnings.append(f"{path}, line {number}: the values are multiplied by this factor, {factor[1]}.")
        elif marker := _MARKER.fullmatch(line):
            data.markers += (to_float(marker[1]),)
        elif (unit := _UNIT.fullmatch(line)) and is_unit(unit[1]):
            data.unit = unit[1]
        elif _LOGARITHM.search(line) or (_HOLDS_NUMBER.search(line) and _CHANGES_VALUES.search(line)):
            data.warnings.append(
                f"{path}, line {number}: {excerpt(line.strip())} was skipped, and the values are used as they stand. "
                "If it says how to convert them, convert them in the file."
            )
        elif _HOLDS_NUMBER.search(line):
            unused.append(f"line {number}, {excerpt(line.strip())}")
    if unused:
        more = f"; and {len(unused) - _SHOWN:,} more" if len(unused) > _SHOWN else ""
        data.notes.append(f"{path}: titles or comments with numbers were skipped: {'; '.join(unused[:_SHOWN])}{more}.")
    for name in names:
        if (unit := re.search(r"[(\[]([^)\]]+)[)\]]\s*$", name)) and is_unit(unit[1]):
            data.unit = unit[1]
        if _LOGARITHM.search(name):
            data.warnings.append(
                f"{path}: the heading {excerpt(name)} speaks of logarithms, but the values are used as they stand."
            )
