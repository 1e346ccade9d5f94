"""Match a table's rows to the cells, by its columns of cell numbers or of coordinates."""

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables import column_roles
from parmfmfe.formats.tables.field_data import Positions
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.text_table import Table


def find_positions(table: Table, others: dict[int, str], layout: Layout) -> Positions | None:
    """Return the coordinates of the rows. others: the names of the numeric columns that do not hold the values."""
    if not table.names:
        leading = list(range(layout.dimension))
        values = _numbers(table, leading) if leading and set(leading) <= others.keys() else None
        return None if values is None else Positions(values, f"1 to {len(leading)}", is_stated=False)
    columns = [column for column in column_roles.coordinate_columns(others)[:2] if column is not None]
    height = column_roles.coordinate_columns(others)[2]
    if height is not None and (len(columns) == 1 if layout.dimension == 2 else len(columns) == 2):
        columns.append(height)
    if len(columns) < 2:
        return None
    points = np.stack([table.column(column) for column in columns], axis=1)
    if others[columns[-1]].lower().startswith(("depth", "tvd")):
        points[:, -1] *= -1
    return Positions(points, ", ".join(others[column] for column in columns))


def order_rows(
    table: Table, others: dict[int, str], layout: Layout, notes: list[str], warnings: list[str]
) -> np.ndarray | None:
    """Return the row of each cell, or -1 for none, if the table numbers its cells. Arguments are as above."""
    if not table.names:
        if 0 in others and (first := _numbers(table, [0])) is not None and _is_shuffled(first[:, 0], layout.count):
            warnings.append(
                f"{table.path}: column 1 looks like cell numbers out of order, but has no name, so the rows are taken "
                'in their order. To place them by it, name it "cell".'
            )
        return None
    indices = column_roles.index_columns(others)
    if sum(column is not None for column in indices) > 1:
        return _by_indices(table, indices, layout, notes, warnings)
    column = column_roles.number_column(others)
    if column is None or (numbers := _numbers(table, [column])) is None:
        return None
    name = f'"{others[column]}"' if others[column] else "row labels"
    if _is_shuffled(numbers[:, 0], layout.count):
        warnings.append(f"{table.path}: the rows are out of order, and were placed by their cell numbers ({name}).")
        return np.argsort(numbers[:, 0])
    if table.rows == layout.count and others[column] and (np.diff(numbers[:, 0]) <= 0).any():
        warnings.append(
            f"{table.path}: the column {name} does not number the {layout.count} cells once each from 0 or 1, "
            "so the rows are taken in their order."
        )
    return None


def _numbers(table: Table, columns: list[int]) -> np.ndarray | None:
    """Return columns that may prove to be of no use, or None if they do not hold a number in every row."""
    try:
        return np.stack([table.column(column) for column in columns], axis=1)
    except ParmfmfeError:
        return None


def _is_shuffled(numbers: np.ndarray, count: int) -> bool:
    """Tell whether these are the numbers of all cells, from 0 or from 1, in another order."""
    is_each_once = numbers.min() in (0, 1) and np.array_equal(np.sort(numbers), numbers.min() + np.arange(count))
    return is_each_once and bool((np.diff(numbers) < 0).any())


def _by_indices(
    table: Table, columns: list[int | None], layout: Layout, notes: list[str], warnings: list[str]
) -> np.ndarray | None:
    given = [axis for axis, column in enumerate(columns) if column is not None]
    names = ", ".join(table.names[column] for column in columns if column is not None)
    indices = _numbers(table, [column for column in columns if column is not None])
    if indices is None or (indices % 1).any():
        return None
    indices -= indices.min() > 0
    cells = None
    shape = (*(layout.grid_shape or ()), 1, 1, 1)[:3]
    if layout.grid_shape and indices.min() >= 0 and (indices < np.array(shape)[given]).all():
        cells = (indices @ np.cumprod((1, *shape[:2]))[given]).astype(np.int64)
    if cells is None or len(np.unique(cells)) < len(cells):
        if layout.grid_shape or (np.lexsort(indices.T) != np.arange(table.rows)).any():
            grid = f"its grid of {' x '.join(map(str, layout.grid_shape))}" if layout.grid_shape else "a grid"
            warnings.append(
                f"{table.path}: the columns {names} do not name the mesh's cells once each as those of {grid}, "
                "so the rows are taken in their order."
            )
        return None
    order = np.full(layout.count, -1)
    order[cells] = np.arange(len(cells))
    if "row" in names.lower() or "lay" in names.lower():
        warnings.append(
            f"{table.path}: the rows were placed by {names}, which count along the mesh's own axes. In a box that is "
            "from the south and the bottom, where MODFLOW counts from the north and the top."
        )
    elif (order != np.arange(layout.count)).any():
        notes.append(f"{table.path}: the rows were placed by the columns {names}, as indices along x, y and z.")
    return order
