"""Take a rank's rows from a field that has a value for each cell, in a file or an array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parmfmfe.case.model import ArrayValues, FileValues
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.array_files import open_array
from parmfmfe.formats.tables.layout import Layout


def read_rows(
    field: FileValues | ArrayValues,
    count: int,
    start: int,
    stop: int,
    components: Sequence[int] = (1,),
    grid_shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Return the values of cells `start` to `stop` of `count`, (stop - start, c), in SI.

    components: the numbers c that a cell may have. A d x d tensor has d * d, row by row.
    grid_shape: (nx, ny) or (nx, ny, nz), if the cells form a grid.
    """
    layout = Layout(count, tuple(components), grid_shape)
    try:
        if isinstance(field, ArrayValues):
            return _take(np.asanyarray(field.values), "the array", layout, start, stop, field.scale)
        with open_array(field.path, field.key, layout) as array:
            return _take(array, str(field.path), layout, start, stop, field.scale)
    except ParmfmfeError as error:
        raise ParmfmfeError(f"{field.place}: {error}") from None


def _take(array: Any, label: str, layout: Layout, start: int, stop: int, scale: float) -> np.ndarray:
    """Read no more of an array, a memory map or an HDF5 dataset than the slabs that hold the rows."""
    shape = tuple(array.shape)
    width = layout.width_of(shape, array.dtype, label)
    if start == stop:
        return np.empty((0, width))
    if layout.count == 1:
        block, skipped = array[()], 0
    else:
        axis = next(axis for axis, size in enumerate(shape) if size > 1)
        slab = layout.count // shape[axis]
        block = array[(0,) * axis + (slice(start // slab, math.ceil(stop / slab)),)]
        skipped = start % slab
    with np.errstate(all="ignore"):
        stored = np.ma.filled(np.asanyarray(block, float), np.nan)
        stored = np.asarray(stored).reshape(-1, width)[skipped : skipped + stop - start]
        rows = stored * scale
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        index = np.unravel_index((start + row) * width + column, shape) if shape else ()
        value = "NaN" if np.isnan(stored[row, column]) else stored[row, column]
        raise ParmfmfeError(
            f"{label} has {value} at index [{', '.join(map(str, index))}], counting from 0. "
            "Every cell needs a finite number."
        )
    return rows
