"""Take a rank's rows from a field that has a value for each cell, in a file or an array."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import ArrayValues, FileValues
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.array_files import open_array
from parmfmfe.formats.tables.field_data import FieldData, Positions
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formulas.units import unit_scale


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of a field, in SI. They may have gaps, which are not finite, and matter only in cells that use them.

    values: (rows, components): the rows asked for, or all of the file's if it gives their `positions`.
    explain_gap: gives the cause and the fix for the row with a gap, counted from the file's first, and its value.
    """

    values: np.ndarray
    explain_gap: Callable[[int, float], str]
    positions: Positions | None
    notes: list[str]
    warnings: list[str]


def read_rows(field: FileValues | ArrayValues, layout: Layout, start: int, stop: int) -> Rows:
    """Return the values of the cells `start` to `stop`."""
    try:
        if isinstance(field, ArrayValues):
            return _take(FieldData(np.asanyarray(field.values)), "the array", layout, start, stop, field.scale)
        with open_array(field.path, field.key, layout) as data:
            data.warnings += _unit_warnings(field, data.unit)
            if data.positions is not None:
                layout, start, stop = Layout(len(data.array), layout.components, None), 0, len(data.array)
            return _take(data, str(field.path), layout, start, stop, field.scale)
    except ParmfmfeError as error:
        raise ParmfmfeError(f"{field.place}: {error}") from None


def _unit_warnings(field: FileValues, unit: str | None) -> list[str]:
    """Warn if the file names another unit than the case does, since only the case's is applied."""
    if unit and field.quantity:
        with suppress(ParmfmfeError):
            if not math.isclose(unit_scale(unit, field.quantity, field.place), field.scale, rel_tol=1e-6):
                used = "as SI" if field.scale == 1 else "in the case's `unit`"
                return [
                    f'{field.place}: {field.path} says "{unit}", but is read {used}. To apply it, set unit = "{unit}".'
                ]
    return []


def _take(data: FieldData, label: str, layout: Layout, start: int, stop: int, scale: float) -> Rows:
    """Read no more of an array, a memory map or an HDF5 dataset than the slabs that hold the rows."""
    array, explain_line = data.array, data.explain_gap
    shape = tuple(array.shape)
    width = layout.width_of(shape, array.dtype, label)
    if start == stop:
        block, skipped = np.empty((0, width)), 0
    elif layout.count == 1:
        block, skipped = array[()], 0
    else:
        axis = next(axis for axis, size in enumerate(shape) if size > 1)
        slab = layout.count // shape[axis]
        block = array[(0,) * axis + (slice(start // slab, math.ceil(stop / slab)),)]
        skipped = start % slab
    with np.errstate(all="ignore"):
        stored = np.ma.filled(np.asanyarray(block, float), np.nan)
        stored = np.asarray(stored).reshape(-1, width)[skipped : skipped + stop - start]
        values = (stored * data.factor + data.offset) * scale
    values[np.isin(stored, data.markers)] = np.nan

    def explain_gap(row: int, value: float) -> str:
        if explain_line:
            return explain_line(row)
        index = ", ".join(map(str, np.unravel_index(row * width, shape) if shape else ()))
        found = "NaN" if np.isnan(value) else value
        return f"{label} has {found} at index [{index}], counting from 0. Give it a finite number."

    return Rows(values, explain_gap, data.positions, data.notes, data.warnings)
