"""A field as its file holds it: the values, and all that the file states about them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Positions:
    """The coordinates that a table gives for its rows.

    points: (rows, 2 or 3). names: the columns, for messages.
    is_stated: the columns are named as coordinates. Otherwise they are the first of a table without names.
    """

    points: np.ndarray
    names: str
    is_stated: bool = True


@dataclass(eq=False)
class FieldData:
    """The values of a field, which are factor * array + offset, with gaps where the array is NaN or a marker.

    array: has a shape, a dtype and slices. It may be a memory map or an HDF5 dataset.
    unit: the one that the file names for the values.
    explain_gap: gives the message for a row that has a gap, if the file has lines to point to.
    positions: if given, `array` has a row for each, and they need not be in the order of the cells.
    """

    array: Any
    factor: float = 1.0
    offset: float = 0.0
    markers: tuple[float, ...] = ()
    unit: str | None = None
    explain_gap: Callable[[int], str] | None = None
    positions: Positions | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
