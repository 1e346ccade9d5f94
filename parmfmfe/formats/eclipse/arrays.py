"""Cell arrays as a deck builds them up: given in boxes, then copied and edited by box or by region."""

from collections.abc import Callable

import numpy as np

from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import counted
from parmfmfe.formats.eclipse.scanner import COMMA_HINT, DEFAULTED, Scanner

# i1, i2, j1, j2, k1, k2: counted from 1, ends included.
Box = tuple[int, ...]
# Some cells of an (nz, ny, nx) array: slices, or a mask.
Selection = tuple[slice, ...] | np.ndarray
# Some cells, and the function from their old values to their new ones.
Edit = tuple[Selection, Callable[[np.ndarray], np.ndarray | float]]
# The new values from the old ones, another array's, and two parameters.
Operation = Callable[[np.ndarray, np.ndarray, float, float], np.ndarray | float]

# With repeat counts, a short file could otherwise fill the memory with arrays that nothing uses.
MOST_ARRAYS_KEPT = 64

_OPERATE: dict[str, Operation] = {
    "MULTA": lambda old, x, a, b: a * x + b,
    "POLY": lambda old, x, a, b: old + a * x**b,
    "MULTIPLY": lambda old, x, a, b: old * x,
    "SLOG": lambda old, x, a, b: 10 ** (a + b * x),
    "LOG10": lambda old, x, a, b: np.log10(x),
    "LOGE": lambda old, x, a, b: np.log(x),
    "INV": lambda old, x, a, b: 1 / x,
    "MULTX": lambda old, x, a, b: a * x,
    "ADDX": lambda old, x, a, b: a + x,
    "COPY": lambda old, x, a, b: x,
    "MAXLIM": lambda old, x, a, b: np.minimum(x, a),
    "MINLIM": lambda old, x, a, b: np.maximum(x, a),
    "MULTP": lambda old, x, a, b: a * x**b,
    "ABS": lambda old, x, a, b: np.abs(x),
}
# The edits with one number, as operations of an array on itself.
_WITH_A_NUMBER = {"ADD": "ADDX", "ADDREG": "ADDX", "MULTIPLY": "MULTX", "MULTIREG": "MULTX"}
_WITH_A_NUMBER |= {"MINVALUE": "MINLIM", "MAXVALUE": "MAXLIM"}


def apply_edits(values: np.ndarray, edits: list[Edit]) -> np.ndarray:
    """Edit an (nz, ny, nx) array in place, and return it."""
    with np.errstate(all="ignore"):
        for cells, function in edits:
            values[cells] = function(values[cells])
    return values


class CellArrays:
    """The arrays so far, and the state that decides where input goes.

    values: name -> (nz, ny, nx), NaN where nothing has been given.
    deferred: the edits of PORV, TRANX, TRANY and TRANZ, which wait until the geometry has given those values.
    inherited: name -> (nz, ny, nx), the cells whose value is only that of the top layer.
    box: the cells that input now applies to. region_array: the one that an edit by region uses by default.
    """

    def __init__(self, nx: int, ny: int, nz: int) -> None:
        self.shape = (nz, ny, nx)
        self.whole_grid: Box = (1, nx, 1, ny, 1, nz)
        self.box: Box = self.whole_grid
        self.section = ""
        self.region_array = "FLUXNUM"
        self.values: dict[str, np.ndarray] = {}
        self.deferred: dict[str, list[Edit]] = {}
        self.inherited: dict[str, np.ndarray] = {}
        self._before_edit: dict[str, np.ndarray] = {}

    def start_section(self, name: str) -> None:
        """Multipliers start anew in the EDIT section, and are multiplied by the earlier ones at its end."""
        for key, earlier in self._before_edit.items():
            self.values[key] = earlier * self.values.get(key, 1.0)
        given = keywords.MULTIPLIERS & self.values.keys() if name == "EDIT" else ()
        self._before_edit = {key: self.values.pop(key) for key in sorted(given)}
        self.section, self.box = name, self.whole_grid

    def accepts(self, name: str) -> bool:
        """Tell whether input to this array counts in the current section."""
        if name == "ACTNUM":
            return self.section not in ("PROPS", "REGIONS")
        return keywords.is_cell_array(name) or name in self.values

    def set_box(self, scanner: Scanner) -> None:
        self.box = read_box(scanner.record(), 0, self.box, self.shape)

    def read(self, scanner: Scanner) -> None:
        """Read the current keyword's values into the current box."""
        i1, i2, j1, j2, k1, k2 = self.box
        layer = (i2 - i1 + 1) * (j2 - j1 + 1)
        # Sizes and tops may stop after some layers, and then carry on downwards.
        step = layer if scanner.keyword in keywords.BLOCK_ARRAYS else 0
        meaning = f"the {'grid' if self.box == self.whole_grid else 'box'} of {i2 - i1 + 1} x {j2 - j1 + 1} x "
        self.store(scanner.keyword, scanner.numbers(layer * (k2 - k1 + 1), f"{meaning}{k2 - k1 + 1} cells", step))

    @property
    def box_size(self) -> int:
        i1, i2, j1, j2, k1, k2 = self.box
        return (i2 - i1 + 1) * (j2 - j1 + 1) * (k2 - k1 + 1)

    def read_if_cell_array(self, scanner: Scanner) -> bool:
        """Read an unknown keyword as data if it has one number for each cell, and say whether it did."""
        given = scanner.numbers_if_any(self.box_size) if len(self.values) < MOST_ARRAYS_KEPT else None
        if given is not None:
            self.store(scanner.keyword, given)
        return given is not None

    def store(self, name: str, given: np.ndarray) -> None:
        """Put values, i fastest, in the first layers of the current box. A defaulted one leaves its cell as it was."""
        i1, i2, j1, j2, k1, _ = self.box
        given = given.reshape(-1, j2 - j1 + 1, i2 - i1 + 1)
        cells, is_given = slices((i1, i2, j1, j2, k1, k1 + len(given) - 1)), given != DEFAULTED
        self._change(name, cells, lambda old: np.where(is_given, given, old))
        if name in keywords.COPIED_DOWN and k1 == 1 and self.section != "EDIT":
            values, top = self.values[name], np.full(self.shape[1:], np.nan)
            top[cells[1:]] = np.where(is_given[0], given[0], np.nan)
            lacking = np.isnan(values) & ~np.isnan(top)
            lacking[cells] &= ~is_given
            if lacking.any():
                np.copyto(values, top, where=lacking)
                self.inherited[name] = lacking | self.inherited.get(name, False)

    def edit(self, keyword: str, records: list[Record]) -> list[str]:
        """Apply EQUALS, COPY, OPERATE and their kin. Returns the names of the arrays whose edit was passed over."""
        passed_over, box = [], self.box
        for record in records:
            target = _array_name(record, 1 if keyword in ("COPY", "COPYREG") else 0)
            if keyword in ("OPERATE", "COPYBOX"):
                box = read_box(Record(record.items[:7], record.place), 1, box, self.shape)
            elif keyword not in keywords.REGION_EDITS:
                box = read_box(record, 2, box, self.shape)
            if not self.accepts(target) or not self._edit(keyword, record, target, box):
                passed_over.append(target)
        return passed_over

    def _edit(self, keyword: str, record: Record, target: str, box: Box) -> bool:
        cells: Selection = slices(box)
        if keyword == "OPERATER":
            cells = self._region(record, 1, record.word(6, "OPERNUM"))
        elif keyword in keywords.REGION_EDITS:
            fallback = self.region_array if self.region_array in self.values else "MULTNUM"
            cells = self._region(record, 2, region_array(record, 3, fallback))
        if keyword in ("EQUALS", "EQUALREG"):
            value = record.number(1)
            self._change(target, cells, lambda old: value)
            return True
        if keyword in _WITH_A_NUMBER:
            return self._operate(record, target, cells, _WITH_A_NUMBER[keyword], target, record.number(1))
        if keyword in ("COPY", "COPYREG"):
            return self._operate(record, target, cells, "COPY", _array_name(record, 0))
        if keyword == "COPYBOX":
            return self._copy_box(record, target, cells)
        first = 7 if keyword == "OPERATE" else 2
        operation, source = record.word(first, choices=tuple(_OPERATE)), _array_name(record, first + 1)
        if source not in self.values and not keywords.is_cell_array(source):
            return False
        return self._operate(record, target, cells, operation, source, *(record.number(first + n, 0) for n in (2, 3)))

    def _operate(
        self, record: Record, target: str, cells: Selection, operation: str, source: str, a: float = 0, b: float = 0
    ) -> bool:
        function = _OPERATE[operation]
        if source == target:
            if target not in keywords.DERIVED_ARRAYS:
                self._existing(record, target)
            self._change(target, cells, lambda old: function(old, old, a, b), is_new=False)
        elif source in keywords.DERIVED_ARRAYS:
            return False
        else:
            values = self._existing(record, source)[cells].copy()
            self._change(target, cells, lambda old: function(old, values, a, b))
        return True

    def _copy_box(self, record: Record, name: str, cells: Selection) -> bool:
        if name in keywords.DERIVED_ARRAYS:
            return False
        values, destination = self._existing(record, name), slices(read_box(record, 7, self.box, self.shape))
        if values[cells].shape != values[destination].shape:
            raise record.error("the two boxes differ in size. Make them agree")
        self._change(name, destination, lambda old: values[cells].copy())
        return True

    def _change(
        self, name: str, cells: Selection, function: Callable[[np.ndarray], np.ndarray | float], is_new: bool = True
    ) -> None:
        if name in keywords.DERIVED_ARRAYS:
            self.deferred.setdefault(name, []).append((cells, function))
            return
        apply_edits(self._array(name), [(cells, function)])
        if is_new and name in self.inherited:
            self.inherited[name][cells] = False

    def _array(self, name: str) -> np.ndarray:
        if name not in self.values:
            self.values[name] = np.full(self.shape, 1.0 if name in keywords.DEFAULT_ONE else np.nan)
        return self.values[name]

    def _existing(self, record: Record, name: str) -> np.ndarray:
        if name not in self.values and name not in keywords.DEFAULT_ONE:
            raise record.error(f"{name} has no values yet. Give them before this record")
        return self._array(name)

    def _region(self, record: Record, index: int, name: str) -> np.ndarray:
        return self._existing(record, name) == record.whole(index)


def region_array(record: Record, index: int, default: str) -> str:
    """Return the name of the array of region numbers that an item picks by its first letter."""
    names = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
    return names[record.word(index, default, (*names, *names.values()))[0]]


def slices(box: Box) -> tuple[slice, ...]:
    i1, i2, j1, j2, k1, k2 = box
    return slice(k1 - 1, k2), slice(j1 - 1, j2), slice(i1 - 1, i2)


def read_box(record: Record, first: int, previous: Box, shape: tuple[int, int, int]) -> Box:
    """Return the box with which a record ends. It is the `previous` one if all six items are defaulted."""
    limits, whole = record.items[first:], (1, shape[2], 1, shape[1], 1, shape[0])
    if not any(limits):
        return previous
    # "PERMZ 0,1 /" would otherwise pass for the value 0 and a box that starts at i=1.
    if len(limits) > 6 or len(limits) == 1:
        raise record.error(
            f"a record ends with {counted(len(limits), 'item')} where a box has 6. Is a / missing?{COMMA_HINT}"
        )
    box = [record.number(first + index, default) for index, default in enumerate(whole)]
    for axis, low, high, size in zip("ijk", box[::2], box[1::2], whole[1::2], strict=True):
        if not 1 <= low <= high <= size or low % 1 or high % 1:
            raise record.error(
                f"the box runs from {axis}={low:g} to {high:g}, but needs rising whole numbers from 1 to {size}"
            )
    return tuple(int(limit) for limit in box)


def _array_name(record: Record, index: int) -> str:
    name = record.text(index)
    if not name or not name[0].isalpha():
        raise record.error(f"item {index + 1} of a record must be the name of an array")
    return name.upper()
