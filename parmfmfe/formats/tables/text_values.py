"""Find a field in a text file: a run of numbers, columns of a table, or an Eclipse keyword."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.keyword_values import is_keyword_file, read_keyword
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.text_form import bare_name
from parmfmfe.formats.tables.text_table import Table, split_table
from parmfmfe.text import choose, read_text

_BLOCK = re.compile(r"block *([1-9][0-9]{0,8})", re.IGNORECASE)
_TENSOR_ENDINGS = {
    2: "x y",
    3: "x y z",
    4: "xx xy yx yy",
    9: "xx xy xz yx yy yz zx zy zz",
}


def read_text_values(path: Path, key: str | None, layout: Layout) -> np.ndarray:
    """Return (cells,) or (cells, components) finite numbers."""
    text = read_text(path)
    if is_keyword_file(text):
        return read_keyword(path, text, key, layout)
    block = _BLOCK.fullmatch(key or "")
    if key is not None and not block:
        table = split_table(path, text, layout.count, key)
        return _columns(table, [_find_column(table, key)], layout)[:, 0]
    table = split_table(path, text, layout.count, None)
    if block:
        return _block(table, int(block[1]), layout)
    if table.width > 1 and table.rows == layout.count:
        return _unnamed_columns(table, layout)
    return _run(table, layout)


def _run(table: Table, layout: Layout) -> np.ndarray:
    """Return all the numbers, however many stand on a line."""
    if table.width > 1 and table.names and table.delimiter and table.width not in layout.grid_axes[-1:]:
        raise _wrong_length(table, table.rows, layout)
    values = table.numbers()
    if len(values) != layout.count:
        blocks, rest = divmod(len(values), layout.count)
        advice = ' If the file holds one field after another, choose one with key = "block 1".'
        raise _wrong_length(table, len(values), layout, advice if blocks and not rest else "")
    if layout.grid_axes == (table.width, table.rows) != (table.rows, table.width):
        raise ParmfmfeError(
            f"{table.path} has {table.rows} rows of {table.width} values, and looks transposed: x runs fastest, "
            f"so this grid needs {table.width} rows of {table.rows}. Transpose it, or put one value on each line."
        )
    return values


def _block(table: Table, number: int, layout: Layout) -> np.ndarray:
    values = table.numbers()
    blocks, rest = divmod(len(values), layout.count)
    if rest:
        raise _wrong_length(table, len(values), layout)
    if number > blocks:
        raise ParmfmfeError(f"{table.path} has no block {number}: it ends after {blocks} x {layout.count} values.")
    return values.reshape(blocks, -1)[number - 1]


def _unnamed_columns(table: Table, layout: Layout) -> np.ndarray:
    """Return the only column of numbers, or else all, if they can be nothing but a diagonal or a tensor."""
    names = list(map(bare_name, table.names))
    # pandas writes its row numbers under an empty name.
    columns = [column for column in sorted(table.numeric) if names[column : column + 1] != [""]]
    endings = _TENSOR_ENDINGS.get(len(columns), "").split()
    stems = {name.rstrip("xyz") for name in names}
    named_as_tensor = len(stems) == 1 and stems != {""} and all(map(str.endswith, names, endings))
    is_tensor = len(columns) == table.width and table.width in layout.components and (named_as_tensor or not names)
    if is_tensor or (names and len(columns) == 1):
        values = _columns(table, columns, layout)
        numbers_the_cells = values[0, 0] in (0, 1) and layout.count > 1 and (np.diff(values[:, 0]) == 1).all()
        if named_as_tensor or not numbers_the_cells:
            return values
    example = f'"{table.names[-1]}"' if table.names else table.width
    listed = f" ({', '.join(table.names[:20])})" if table.names else ""
    raise ParmfmfeError(f"{table.path} has {table.width} columns{listed}. Choose one, as in key = {example}.")


def _find_column(table: Table, key: str) -> int:
    """Return the column that has this name, with or without its unit in brackets, or this number from 1."""
    if key not in table.names and re.fullmatch(r"[0-9]{1,10}", key):
        if not 1 <= int(key) <= table.width:
            raise ParmfmfeError(f"{table.path} has no column {key}: its columns are 1 to {table.width}.")
        return int(key) - 1
    if not table.names:
        raise ParmfmfeError(
            f'{table.path} has no row of names for its {table.width} column(s), in which to find "{key}". '
            "Add one, or give the column's number as the key."
        )
    alike = [name for name in table.names if bare_name(name) == key.strip().casefold()]
    chosen = alike[0] if len(alike) == 1 else key
    return table.names.index(choose(table.path, "column", chosen, table.names))


def _columns(table: Table, columns: list[int], layout: Layout) -> np.ndarray:
    values = np.stack([table.column(column) for column in columns], axis=1)
    if len(values) != layout.count:
        raise _wrong_length(table, len(values), layout)
    return values


def _wrong_length(table: Table, found: int, layout: Layout, advice: str = "") -> ParmfmfeError:
    start = f" The values start on line {table.lines[0]}." if table.lines[0] > 1 else ""
    return ParmfmfeError(f"{table.path} {layout.wrong_length(found)}{start}{advice}")
