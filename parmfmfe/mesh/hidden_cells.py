"""The cells that a file holds but hides, which keep their rows in a field as an Eclipse grid's inactive cells do."""

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import Contents
from parmfmfe.formats.meshes.shapes import Shape
from parmfmfe.formats.meshes.vtk_cells import DUPLICATE_CELL, GHOST_ARRAY, HIDDEN_CELL, REFINED_CELL

# Cell data in which other programs mark an inactive cell by 0. It is only data to VTK, which shows those cells.
_ACTIVITY_NAMES = ("actnum", "idomain", "ibound", "active")


def visible_cells(contents: Contents, rows: np.ndarray, notes: list[str], warnings: list[str]) -> np.ndarray:
    """Return the positions in `rows`, the file's cells, of those that are neither hidden nor empty."""
    is_hidden = contents.elements.shapes[rows] == Shape.EMPTY
    if GHOST_ARRAY in contents.data:
        flags = np.nan_to_num(contents.data[GHOST_ARRAY][rows]).astype(np.int64).reshape(len(rows), -1)[:, 0]
        is_hidden |= flags & (DUPLICATE_CELL | REFINED_CELL | HIDDEN_CELL) > 0
    if is_hidden.all():
        raise ParmfmfeError(f"all of its cells are hidden by {GHOST_ARRAY}. Remove that array, or show some cells")
    if is_hidden.any():
        notes.append(f"The file's hidden or empty cells ({is_hidden.sum():,}) are left out.")
    for name, values in contents.data.items():
        if name.lower() in _ACTIVITY_NAMES and (count := np.count_nonzero(values[rows[~is_hidden]] == 0)):
            warnings.append(
                f'The cell data "{name}" marks {count:,} cells as inactive, but they are part of the mesh. '
                "To leave them out, hide or remove them in the file, or give them no permeability."
            )
    return np.flatnonzero(~is_hidden)
