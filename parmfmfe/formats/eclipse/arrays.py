"""Cell arrays as a deck builds them up: given in boxes, then copied and edited."""

import numpy as np

from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.remarks import counted
from parmfmfe.formats.eclipse.scanner import COMMA_HINT, DEFAULTED, Scanner

# i1, i2, j1, j2, k1, k2: counted from 1, ends included.
Box = tuple[int, ...]

# With repeat counts, a short file could otherwise fill the memory with arrays that nothing uses.
MOST_ARRAYS_KEPT = 64

_OPERATIONS: dict[str, np.ufunc] = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


class CellArrays:
    """values: name -> (nz, ny, nx), NaN where nothing has been given. box: the cells that input now applies to."""

    def __init__(self, nx: int, ny: int, nz: int) -> None:
        self.shape = (nz, ny, nx)
        self.whole_grid: Box = (1, nx, 1, ny, 1, nz)
        self.box: Box = self.whole_grid
        self.values: dict[str, np.ndarray] = {}

    def set_box(self, scanner: Scanner) -> None:
        self.box = self._box(scanner, scanner.record(), 0, self.whole_grid)

    def read(self, scanner: Scanner) -> None:
        """Read the current keyword's values into the current box."""
        i1, i2, j1, j2, k1, k2 = self.box
        layer = (i2 - i1 + 1) * (j2 - j1 + 1)
        # Sizes and tops may stop after some layers, and then carry on downwards.
        step = layer if scanner.keyword in keywords.BLOCK_ARRAYS else 0
        meaning = f"the {'grid' if self.box == self.whole_grid else 'box'} of {i2 - i1 + 1} x {j2 - j1 + 1} x "
        given = scanner.numbers(layer * (k2 - k1 + 1), f"{meaning}{k2 - k1 + 1} cells", step)
        self._store(scanner.keyword, given)

    def read_if_cell_array(self, scanner: Scanner) -> bool:
        """Read an unknown keyword as data if it has one number for each cell, and say whether it did."""
        if len(self.values) >= MOST_ARRAYS_KEPT:
            return False
        i1, i2, j1, j2, k1, k2 = self.box
        given = scanner.numbers_if_any((i2 - i1 + 1) * (j2 - j1 + 1) * (k2 - k1 + 1))
        if given is not None:
            self._store(scanner.keyword, given)
        return given is not None

    def edit(self, scanner: Scanner) -> list[str]:
        """Apply the records of EQUALS, COPY and their kin. Returns the names of the arrays that were passed over."""
        passed_over = []
        box = self.box
        for items in scanner.records():
            box = self._box(scanner, items, 2, box)
            copying = scanner.keyword == "COPY"
            target = _array_name(scanner, items, 1 if copying else 0)
            if target not in keywords.CELL_ARRAYS | keywords.REGION_ARRAYS and target not in self.values:
                passed_over.append(target)
            elif copying:
                source = self._existing(scanner, _array_name(scanner, items, 0), box)
                self._view(target, box)[...] = source
            elif scanner.keyword == "EQUALS":
                self._view(target, box)[...] = scanner.number(items, 1)
            else:
                view = self._existing(scanner, target, box)
                with np.errstate(over="ignore", invalid="ignore"):
                    _OPERATIONS[scanner.keyword](view, scanner.number(items, 1), out=view)
        return passed_over

    def _store(self, name: str, given: np.ndarray) -> None:
        view = self._view(name, self.box)
        given = given.reshape(-1, *view.shape[1:])
        np.copyto(view[: len(given)], given, where=given != DEFAULTED)

    def _view(self, name: str, box: Box) -> np.ndarray:
        if name not in self.values:
            self.values[name] = np.full(self.shape, 1.0 if name in keywords.DEFAULT_ONE else np.nan)
        i1, i2, j1, j2, k1, k2 = box
        return self.values[name][k1 - 1 : k2, j1 - 1 : j2, i1 - 1 : i2]

    def _existing(self, scanner: Scanner, name: str, box: Box) -> np.ndarray:
        if name not in self.values and name not in keywords.DEFAULT_ONE:
            raise scanner.error(f"{name} has no values yet. Give them before this record", scanner.position - 1)
        return self._view(name, box)

    def _box(self, scanner: Scanner, items: list[str | None], first: int, previous: Box) -> Box:
        limits = items[first:]
        if not any(limits):
            return previous
        # "PERMZ 0,1 /" would otherwise pass for the value 0 and a box that starts at i=1.
        if len(limits) > 6 or len(limits) == 1:
            raise scanner.error(
                f"a record ends with {counted(len(limits), 'item')} where a box has 6. Is a / missing?{COMMA_HINT}",
                scanner.position - 1,
            )
        box = [scanner.number(items, first + index, default) for index, default in enumerate(self.whole_grid)]
        for axis, low, high, size in zip("ijk", box[::2], box[1::2], self.whole_grid[1::2], strict=True):
            if not 1 <= low <= high <= size or low % 1 or high % 1:
                raise scanner.error(
                    f"the box runs from {axis}={low:g} to {high:g}, but needs rising whole numbers from 1 to {size}",
                    scanner.position - 1,
                )
        return tuple(int(limit) for limit in box)


def _array_name(scanner: Scanner, items: list[str | None], index: int) -> str:
    name = items[index] if index < len(items) else None
    if not name or not name[0].isalpha():
        raise scanner.error(f"item {index + 1} of a record must be the name of an array", scanner.position - 1)
    return name.upper()
