"""What a deck has said of its grid so far, whether in text or in binary files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.arrays import CellArrays
from parmfmfe.formats.eclipse.binary import read_arrays
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.limits import MAX_CELLS
from parmfmfe.parallel.memory import describe_bytes, memory_headroom
from parmfmfe.text import excerpt

# About what reading takes for each cell. A grid that cannot fit is refused unread.
_BYTES_PER_CELL = 600
# Of a grid file's arrays, those that describe the main grid.
GRID_FILE_ARRAYS = frozenset({"GRIDHEAD", "COORD", "ZCORN", "ACTNUM", "GRIDUNIT", "MAPUNITS", "MAPAXES"})


@dataclass(eq=False)
class GridState:
    """geometry: COORD, ZCORN, DXV, DYV, DZV or DEPTHZ -> (values,).

    units: GRIDUNIT or MAPUNITS -> the words that state it, and metres per unit.
    map_axes: (3, 2). on_map: the coordinates are the map's already.
    """

    cells: CellArrays | None = None
    geometry: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, tuple[str, float]] = field(default_factory=dict)
    map_axes: np.ndarray | None = None
    on_map: bool = False

    def sized(self, error: Callable[[str], ParmfmfeError]) -> CellArrays:
        if self.cells is None:
            raise error("SPECGRID or DIMENS must come first. If this file is part of a deck, give the deck")
        return self.cells

    def geometry_size(self, name: str, error: Callable[[str], ParmfmfeError]) -> tuple[int, str]:
        """Return how many values an array of the geometry has, and the grid's size in words."""
        nz, ny, nx = self.sized(error).shape
        pillars = (nx + 1) * (ny + 1)
        sizes = {"COORD": 6 * pillars, "ZCORN": 8 * nx * ny * nz, "DXV": nx, "DYV": ny, "DZV": nz, "DEPTHZ": pillars}
        return sizes[name], f"a grid of {nx} x {ny} x {nz} cells"

    def set_geometry(self, name: str, values: np.ndarray) -> None:
        values[np.isinf(values)] = np.nan
        self.geometry[name] = values

    def set_record(self, name: str, record: Record) -> None:
        """Act on SPECGRID, DIMENS, MAPAXES, GRIDUNIT or MAPUNITS."""
        if name in ("SPECGRID", "DIMENS"):
            self._set_dimensions(record)
        elif name == "MAPAXES":
            self.map_axes = np.array([record.number(index) for index in range(6)]).reshape(3, 2)
        else:
            unit = record.word(0, "METRES")
            if unit not in keywords.LENGTH_UNITS:
                raise record.error(f"the unit {excerpt(unit, 40)} is unknown. Use METRES, FEET or CM")
            self.units[name] = (f"{name} {unit}", keywords.LENGTH_UNITS[unit])
            if name == "GRIDUNIT":
                self.on_map = record.word(1, "") == "MAP"

    def _set_dimensions(self, record: Record) -> None:
        sizes = [record.number(index) for index in range(3)]
        shown = " x ".join(f"{size:g}" for size in sizes)
        if any(size < 1 or size % 1 for size in sizes):
            raise record.error(f"the numbers of cells must be positive and whole, not {shown}")
        if record.word(4, "F").startswith("T"):
            raise record.error(keywords.REFUSED["RADIAL"])
        nx, ny, nz = (int(size) for size in sizes)
        if self.cells is None:
            room = max(min(memory_headroom().values(), default=MAX_CELLS), 0)
            if nx * ny * nz * _BYTES_PER_CELL > room:
                raise record.error(
                    f"{shown} cells are past the limit of {room // _BYTES_PER_CELL:,} that can be read in the "
                    f"{describe_bytes(room)} of free memory. Check the sizes, or ask for more memory"
                )
            self.cells = CellArrays(nx, ny, nz)
        elif self.cells.shape != (nz, ny, nx):
            earlier = " x ".join(map(str, self.cells.shape[::-1]))
            raise record.error(f"it gives {shown} cells, but the grid already has {earlier}. Make the two agree")

    def load(self, path: Path, only: frozenset[str] | None = None) -> dict[str, np.ndarray]:
        """Take in the arrays of a binary file, or `only` some of them. Returns the others.

        The arrays of local grids, which follow the main one's, are left out but for their heading LGR.
        """
        others: dict[str, np.ndarray] = {}
        is_local = False
        for name, values in read_arrays(path):
            is_local = name == "LGR" or (is_local and name != "ENDLGR")
            is_wanted = not is_local and (only is None or name in only)
            if not (is_wanted and self._take(path, name, values)) and (name == "LGR" or not is_local):
                others.setdefault(name, values)
        return others

    def _take(self, path: Path, name: str, values: np.ndarray) -> bool:
        record = Record([str(value) for value in values[:7]], f"{path}: {name}")
        if name == "GRIDHEAD":
            self._set_dimensions(Record(record.items[1:4], record.place))
        elif name in ("SPECGRID", "DIMENS", "MAPAXES", "GRIDUNIT", "MAPUNITS"):
            if name != "MAPAXES" or any(record.number(index, 0) for index in range(6)):
                self.set_record(name, record)
        elif name in keywords.GEOMETRY_ARRAYS:
            self.set_geometry(name, sized_numbers(record, values, *self.geometry_size(name, record.error)))
        elif (cells := self.sized(record.error)).accepts(name):
            cells.store(name, sized_numbers(record, values, cells.box_size, "the grid, or the current box,"))
        else:
            return False
        return True


def sized_numbers(record: Record, values: np.ndarray, count: int, meaning: str) -> np.ndarray:
    """Return a binary file's array once it has proved to hold `count` numbers."""
    if values.dtype.kind != "f":
        raise record.error("it holds text, not numbers. Export the file again")
    if len(values) != count:
        raise record.error(f"it has {len(values)} values, but {meaning} needs {count}. Is it from another model?")
    return values
