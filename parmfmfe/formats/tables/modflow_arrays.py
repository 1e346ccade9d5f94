"""Read an array in MODFLOW's text form, where a control record such as `INTERNAL FACTOR 0.5` heads each layer."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.field_data import FieldData
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.statements import apply_statements
from parmfmfe.formats.tables.text_numbers import parse_cells
from parmfmfe.formulas.numerals import UNSIGNED, to_float
from parmfmfe.text import choose, excerpt

_NUMBER = rf"[+-]?{UNSIGNED}"
_FORMAT = r"'?\((?:FREE|[0-9P,]*+[EFGDI]S?[0-9.]++)\)'?"
# MODFLOW 6's records, then those of earlier versions: in free form, and in fixed form after a unit number.
_RECORDS = (
    rf"CONSTANT[ \t]+(?P<constant>{_NUMBER})",
    rf"INTERNAL(?:[ \t]+(?:FACTOR[ \t]+(?P<factor>{_NUMBER})|IPRN[ \t]+-?[0-9]+))*",
    rf"(?:INTERNAL|[1-9][0-9]*)[ \t]+(?P<old_factor>{_NUMBER})[ \t]*{_FORMAT}.*",
    r"(?P<elsewhere>OPEN/CLOSE[ \t]+\S|EXTERNAL[ \t]+[0-9]).*",
)
_RECORD = re.compile(rf"^[ \t]*+(?:{'|'.join(_RECORDS)})[ \t]*(?:[#!].*)?$", re.IGNORECASE | re.MULTILINE)
_NAME = re.compile(r"\s*(?!nan\b)([a-z]\w*)(?:\s+LAYERED)?\s*", re.IGNORECASE)
_SEARCHED = 20_000


def has_control_records(text: str) -> bool:
    return bool(_RECORD.search(text[:_SEARCHED]))


def read_modflow_array(path: Path, text: str, key: str | None, layout: Layout) -> FieldData:
    """Return the (cells,) values of the array `key`, which a file with one array need not name."""
    arrays: dict[str, list[tuple[re.Match[str], int, list[tuple[int, str]]]]] = {}
    body: list[tuple[int, str]] | None = None
    name, skipped = "", []
    for number, line in enumerate(text.split("\n"), 1):
        plain = re.split(r"[#!]|//", line, maxsplit=1)[0]
        if record := _RECORD.match(line):
            body = []
            arrays.setdefault(name, []).append((record, number, body))
        elif named := _NAME.fullmatch(plain):
            name, body = named[1], None
        elif body is None or not plain.strip() or re.match(r"\s*(?:BEGIN|END)\b", plain, re.IGNORECASE):
            skipped.append((number, line))
        else:
            body.extend((number, word) for word in re.split(r"[\s,;]+|(?<=[0-9])(?=-[0-9]*\.)", plain) if word)
    layers = arrays[choose(path, "array", key, list(arrays))]
    values = np.concatenate([_layer(path, *layer, layout.count // len(layers)) for layer in layers])
    if len(values) != layout.count:
        raise ParmfmfeError(f"{path} {layout.wrong_length(len(values))}")
    data = FieldData(values)
    factors = dict.fromkeys(record["factor"] or record["old_factor"] or "1" for record, _, _ in layers)
    data.notes.append(f"{path} was read as a MODFLOW array, with the factor {' or '.join(factors)}.")
    apply_statements(path, skipped, [], data)
    if layout.grid_shape:
        grid = values.reshape(layout.grid_shape[::-1])
        if not np.array_equal(grid, np.flip(grid, tuple(range(grid.ndim - 1))), equal_nan=True):
            data.warnings.append(
                f"{path}: MODFLOW lists the northern row and the top layer first, but the values are taken in the "
                "mesh's order, which in a box starts from the south and the bottom. Reverse them if need be."
            )
    return data


def _layer(path: Path, record: re.Match[str], line: int, body: list[tuple[int, str]], count: int) -> np.ndarray:
    if record["elsewhere"]:
        raise ParmfmfeError(
            f"{path}, line {line}: {excerpt(record[0].strip())} refers to another file. Put that file's values here, "
            "below a line INTERNAL with the same FACTOR."
        )
    if record["constant"] and not body:
        return np.full(count, to_float(record["constant"]))
    if record["constant"] or not body:
        raise ParmfmfeError(f"{path}, line {line}: values must follow INTERNAL, and none may follow CONSTANT.")
    lines, words = zip(*body, strict=True)
    repeats, cells = zip(*(_repeated(word, count) for word in words), strict=True)
    values = np.repeat(parse_cells(path, list(cells), np.array(lines), None, gaps=True), repeats)
    # To MODFLOW a factor of zero means none.
    return values * (to_float(record["factor"] or record["old_factor"] or "1") or 1.0)


def _repeated(word: str, most: int) -> tuple[int, str]:
    """Split Fortran's N*value. A count over `most` is cut to just over it, which is as wrong and takes no memory."""
    match = re.fullmatch(r"([0-9]{1,18})\*(.+)", word)
    return (min(int(match[1]), most + 1), match[2]) if match else (1, word)
