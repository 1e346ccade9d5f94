"""Find a field in a text file: a run of numbers, a matrix, columns of a table, or an Eclipse or MODFLOW array."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables import column_roles
from parmfmfe.formats.tables.field_data import FieldData, Positions
from parmfmfe.formats.tables.keyword_values import is_keyword_file, read_keyword
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.modflow_arrays import has_control_records, read_modflow_array
from parmfmfe.formats.tables.row_order import find_positions, order_rows
from parmfmfe.formats.tables.statements import apply_statements
from parmfmfe.formats.tables.text_form import bare_name, is_number
from parmfmfe.formats.tables.text_numbers import parse_cells
from parmfmfe.formats.tables.text_table import Table, split_table
from parmfmfe.formulas.numerals import with_plain_signs
from parmfmfe.text import choose, read_text

_BLOCK = re.compile(r"block *([1-9][0-9]{0,8})", re.IGNORECASE)


def read_text_values(path: Path, key: str | None, layout: Layout) -> FieldData:
    """Return a field whose array is (cells,) or (cells, components), or has a row for each of its positions."""
    text = with_plain_signs(read_text(path))
    if has_control_records(text):
        return read_modflow_array(path, text, key, layout)
    if is_keyword_file(text):
        return read_keyword(path, text, key, layout)
    block = _BLOCK.fullmatch(key or "")
    table = split_table(path, text, layout.count, None if block else key)
    if _has_numbers_for_names(table, layout, key):
        table = table.with_first_row_as_names()
    columns: list[int] = []
    if block:
        data = _block(table, int(block[1]), layout)
    elif key is not None:
        data = _columns(table, columns := [find_column(table, key)], layout)
    elif table.width > 1 and (
        table.rows == layout.count or (len(table.cells) != layout.count and _names_places(table))
    ):
        data = _columns(table, columns := _value_columns(table, layout), layout)
    elif _has_row_labels(table, layout):
        data = _labelled_matrix(table)
    else:
        data, columns = _run(table, layout), [0] * (table.width == 1)
    # Over a matrix, a title of as many words as it has columns passes for their names.
    headings = [table.heading_of(column) for column in columns] or [" ".join(table.names)]
    apply_statements(path, table.skipped, headings, data)
    data.warnings += _doubts(table, columns, layout)
    return data


def find_column(table: Table, key: str) -> int:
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


def _has_numbers_for_names(table: Table, layout: Layout, key: str | None) -> bool:
    """Tell whether the first row labels the columns with numbers, as pandas does, and the rest then fits the mesh."""
    width, rows = int(table.widths[0]), table.rows - 1
    first = [cell.strip() for cell in table.cells[:width]]
    has_corner = width > 1 and not is_number(first[0]) and all(map(is_number, first[1:]))
    counts_from_zero = first == [str(column) for column in range(width)] and len(table.cells) != layout.count
    if table.names or not (has_corner or counts_from_zero) or table.rows == layout.count:
        return False
    return rows == layout.count or (key is None and rows * (width - has_corner) == layout.count)


def _has_row_labels(table: Table, layout: Layout) -> bool:
    """Tell whether a table is a matrix with a value for each cell, after a first column that labels its rows."""
    if table.rows * (table.width - 1) != layout.count or (table.widths != table.width).any():
        return False
    labels = [cell.strip() for cell in table.cells[:: table.width]]
    counts = labels[0] in ("0", "1") and labels == [str(int(labels[0]) + row) for row in range(table.rows)]
    return counts or (bool(table.names) and (not table.names[0] or all(map(is_number, table.names[1:]))))


def _labelled_matrix(table: Table) -> FieldData:
    """Return the values beside the row labels. Labels that are numbers, and do not just count, are x and y."""
    values = np.stack([table.column(column, gaps=True) for column in range(1, table.width)], axis=1)
    data = FieldData(values.ravel(), explain_gap=lambda at: table.explain(at + at // (table.width - 1) + 1))
    data.notes.append(f"{table.path}: the first column was taken as the labels of the rows.")
    if table.names and all(map(is_number, [*table.names[1:], *table.cells[:: table.width]])):
        x = parse_cells(table.path, table.names[1:], np.full(table.width - 1, table.lines[0] - 1), table.delimiter)
        y = table.column(0)
        if not all(labels[0] in (0, 1) and (np.diff(labels) == 1).all() for labels in (x, y)):
            points = np.column_stack([np.tile(x, len(y)), np.repeat(y, len(x))])
            data.positions = Positions(points[:, ::-1] if bare_name(table.names[0]) == "x" else points, "labels")
    return data


def _run(table: Table, layout: Layout) -> FieldData:
    """Return all the numbers, however many stand on a line."""
    if table.width > 1 and table.names and table.delimiter and table.width not in layout.grid_axes[-1:]:
        raise _wrong_length(table, table.rows, layout)
    values = table.numbers(gaps=len(table.cells) == layout.count)
    if len(values) != layout.count:
        blocks, rest = divmod(len(values), layout.count)
        advice = ' If the file holds one field after another, choose one with key = "block 1".'
        raise _wrong_length(table, len(values), layout, advice if blocks and not rest else "")
    if layout.grid_axes == (table.width, table.rows) != (table.rows, table.width):
        raise ParmfmfeError(
            f"{table.path} has {table.rows} rows of {table.width} values, and looks transposed: x runs fastest, "
            f"so this grid needs {table.width} rows of {table.rows}. Transpose it, or put one value on each line."
        )
    return FieldData(values, explain_gap=table.explain)


def _block(table: Table, number: int, layout: Layout) -> FieldData:
    blocks, rest = divmod(len(table.cells), layout.count)
    values = table.numbers(gaps=not rest)
    if rest:
        raise _wrong_length(table, len(values), layout)
    if number > blocks:
        raise ParmfmfeError(f"{table.path} has no block {number}: it ends after {blocks} x {layout.count} values.")
    first = (number - 1) * layout.count
    return FieldData(values[first : first + layout.count], explain_gap=lambda at: table.explain(first + at))


def _numeric_names(table: Table) -> dict[int, str]:
    return {at: table.names[at] if table.names else "" for at in range(table.width) if table.has_numbers(at)}


def _place_columns(table: Table) -> set[int | None]:
    """Return the columns that say where each row lies, by coordinates or by indices. One alone says too little."""
    names = _numeric_names(table)
    found = [set(find(names)) - {None} for find in (column_roles.coordinate_columns, column_roles.index_columns)]
    return {column for columns in found if len(columns) > 1 for column in columns}


def _names_places(table: Table) -> bool:
    return 0 < len(_place_columns(table)) < len(table.numeric)


def _value_columns(table: Table, layout: Layout) -> list[int]:
    """Return the only column of values, or else all, if they can be nothing but a diagonal or a tensor."""
    places = _place_columns(table)
    # pandas writes its row numbers under an empty name.
    names = {at: name for at, name in _numeric_names(table).items() if at not in places and (name or not table.names)}
    values = {at: name for at, name in names.items() if not name or at != column_roles.number_column(names)}
    if (tensor := column_roles.tensor_columns(values)) and len(tensor) in layout.components:
        return tensor
    if places and len(values) == 1:
        return list(values)
    is_unnamed = all(map(is_number, names.values())) if table.names else len(names) == table.width
    # On a flat mesh three columns are more likely x, y and a value than a diagonal.
    fits = len(names) in layout.components and (len(names), layout.dimension) != (3, 2)
    if (is_unnamed and fits) or (table.names and len(names) == 1):
        first = table.column(min(names), gaps=True)
        if not (first[0] in (0, 1) and layout.count > 1 and (np.diff(first) == 1).all()):
            return list(names)
    example = f'"{table.names[-1]}"' if table.names else table.width
    listed = f" ({', '.join(table.names[:20])})" if table.names else ""
    raise ParmfmfeError(f"{table.path} has {table.width} columns{listed}. Choose one, as in key = {example}.")


def _columns(table: Table, columns: list[int], layout: Layout) -> FieldData:
    """Return some columns, with their rows in the order of the cells as far as the other columns tell it."""
    values = np.stack([table.column(column, gaps=True) for column in columns], axis=1)
    data = FieldData(values)
    others = {at: name for at, name in _numeric_names(table).items() if at not in columns}
    positions = find_positions(table, others, layout)
    is_located = positions is not None and positions.is_stated
    order = None if is_located else order_rows(table, others, layout, data.notes, data.warnings)
    if order is not None:
        data.array = np.where(order[:, None] >= 0, values[order], np.nan)
    elif table.rows == layout.count or (is_located and table.rows < layout.count):
        data.positions = positions
    else:
        raise _wrong_length(table, table.rows, layout)
    data.explain_gap = _gap_explainer(table, columns, values, order)
    return data


def _gap_explainer(
    table: Table, columns: list[int], values: np.ndarray, order: np.ndarray | None
) -> Callable[[int], str]:
    def explain(cell: int) -> str:
        row = cell if order is None else order[cell]
        if row < 0:
            return f"{table.path} has no row for a cell. Add one."
        return table.explain_at(row, columns[np.isfinite(values[row]).argmin()])

    return explain


def _doubts(table: Table, columns: list[int], layout: Layout) -> list[str]:
    """Return a warning for each reading that a rule has settled, but that the file leaves open."""
    doubts = []
    if table.grid_size and layout.grid_shape and table.grid_size != (*layout.grid_shape, 1)[:3]:
        stated, actual = (" x ".join(map(str, shape)) for shape in (table.grid_size, layout.grid_shape))
        doubts.append(f"{table.path} is headed by the size {stated}, but its values fill a grid of {actual} in turn.")
    if table.width == 1 and table.rows > 1 and all(re.fullmatch(r"[0-9]+,[0-9]+", cell) for cell in table.cells):
        wholes = np.sort([float(cell.partition(",")[0]) for cell in table.cells])
        if wholes[0] in (0, 1) and (np.diff(wholes) == 1).all():
            doubts.append(
                f'{table.path}: "{table.cells[0]}" was read with a decimal comma, though the digits before the commas '
                "count the lines. If they are cell numbers, choose the values with key = 2."
            )
    for cells in map(table.cells_of, set(columns)) if columns and table.width > 1 else [table.cells]:
        if grouped := table.may_group_thousands(cells):
            doubts.append(
                f'{table.path}: "{grouped}" was read as a decimal number, though its mark may group thousands. '
                "If it does, save the file without such marks."
            )
    return doubts


def _wrong_length(table: Table, found: int, layout: Layout, advice: str = "") -> ParmfmfeError:
    start = f" The values start on line {table.lines[0]}." if table.lines[0] > 1 else ""
    return ParmfmfeError(f"{table.path} {layout.wrong_length(found)}{start}{advice}")
