"""Reading a field without a mesh."""

import numpy as np

from parmfmfe.case.values import read_rows
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.layout import Layout


def whole_rows(field, count, start, stop, components=(1,), grid_shape=None):
    """Return rows of a field, and refuse a gap as a cell that needs its value would."""
    rows = read_rows(field, Layout(count, components, grid_shape), start, stop)
    for row, column in np.argwhere(~np.isfinite(rows.values))[:1]:
        raise ParmfmfeError(f"{field.place}: {rows.explain_gap(start + row, rows.values[row, column])}")
    return rows.values
