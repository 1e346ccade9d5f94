"""Read the fields of a case: constants, formulas, files, cell data, arrays and functions."""

import math
from dataclasses import dataclass

from parmfmfe.case.document import is_array
from parmfmfe.case.model import ArrayValues, Field, FileValues, Formula, Function, MeshValues, Tensor
from parmfmfe.case.outlines import names_shapes, read_area
from parmfmfe.case.section import Entry, Section
from parmfmfe.case.time_tables import TABLE_KEYS, read_time_table
from parmfmfe.formulas.expression import Expression, number
from parmfmfe.formulas.units import Quantity

_SYMMETRY_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Scope:
    """What a case's formulas may depend on.

    grid_shape: the cells in each direction of a box, or None for another mesh. transient: whether t is defined.
    length: the size of the mesh's `unit`, if it has one.
    """

    grid_shape: tuple[int, ...] | None
    transient: bool
    length: float | None = None


def read_field(entry: Entry, quantity: Quantity | None, scope: Scope, *, timed: bool = False) -> Field:
    """Return a field in any of its forms. Only a `timed` one may depend on t."""
    if isinstance(entry.value, dict):
        return _read_table(entry.section("field"), quantity, scope, timed)
    if is_array(entry.value):
        return ArrayValues(entry.value, 1.0, entry.place)
    if callable(entry.value):
        return Function(entry.value, entry.place)
    if isinstance(entry.value, list):
        raise entry.expected('one field (values for each cell go in { file = "..." }, or in a NumPy array)')
    return _formula(entry, entry.expression(quantity), scope, timed)


def read_formula(entry: Entry, quantity: Quantity | None, scope: Scope, *, timed: bool = False) -> Formula:
    """Return a field that must be a constant or a formula."""
    field = None if isinstance(entry.value, list) else read_field(entry, quantity, scope, timed=timed)
    if not isinstance(field, Formula):
        raise entry.expected("a number or a formula")
    return field


def read_bounded(entry: Entry, quantity: Quantity, scope: Scope, most: float = math.inf) -> Field:
    """Return a field that lies between zero and `most`, which is checked here if it is a constant."""
    field = read_field(entry, quantity, scope)
    value = _constant(field)
    if value is not None and value < 0:
        raise entry.error(f"the value is negative ({value:g}). It must be zero or more.")
    if value is not None and value > most:
        raise entry.error(f"the value is {value:g}. It must lie between 0 and {most:g}.")
    return field


def read_where(section: Section, scope: Scope) -> Formula | Function | None:
    """Return the test that selects a region's cells or a boundary's faces, if there is one."""
    if "where" not in section:
        return None
    entry = section["where"]
    if entry.value is True:
        return Formula(number(1), entry.place)
    if callable(entry.value):
        return Function(entry.value, entry.place)
    if names_shapes(entry):
        return Function(read_area(entry), entry.place)
    if isinstance(entry.value, str):
        test = read_formula(entry, None, scope)
        if test.expression.has_jumps or test.expression.constant in (0, 1):
            return test
    raise entry.expected('a test such as "x > 10 and y < 5", a polygon, or a GeoJSON file')


def read_tensor(entry: Entry, quantity: Quantity, scope: Scope) -> Tensor:
    """Return one field, a diagonal of d fields, or d x d fields."""
    if not isinstance(entry.value, list) and not _is_one_tensor(entry, scope):
        return Tensor((read_bounded(entry, quantity, scope),), entry.place)
    sizes = (len(scope.grid_shape),) if scope.grid_shape else (2, 3)
    size = " or ".join(map(str, sizes))
    rows = entry.items(f"one field, a list of {size} fields, or {size} rows of as many fields", sizes)
    # Among the rows of a matrix an array is a row, while on a diagonal it holds a value for each cell.
    if not any(isinstance(row.value, list) for row in rows):
        return Tensor(tuple(read_bounded(row, quantity, scope) for row in rows), entry.place)
    entries = tuple(
        read_bounded(item, quantity, scope) if i == j else read_field(item, quantity, scope)
        for i, row in enumerate(rows)
        for j, item in enumerate(row.items(f"each row to be a list of {len(rows)} fields", (len(rows),)))
    )
    constants = [value for value in map(_constant, entries) if value is not None]
    if len(constants) == len(entries):
        _check_definite(entry, [constants[i : i + len(rows)] for i in range(0, len(entries), len(rows))])
    return Tensor(entries, entry.place)


def _read_table(section: Section, quantity: Quantity | None, scope: Scope, timed: bool) -> Field:
    form = section.one_of("formula", "file", "cell_data", "values", "table")
    if form is None:
        raise section.entry.error('a field in braces needs one of the keys "formula", "file", "cell_data" and "table".')
    if form == "table":
        if quantity is None or not (timed and scope.transient):
            cause = "this key cannot depend on t" if scope.transient else "the case is steady, with no [time] table"
            raise section.entry.error(f'a "table" steps in time, but {cause}. For a value in each cell, give a "file".')
        return Formula(read_time_table(section, quantity), section.entry.place)
    for stray in filter(section.__contains__, TABLE_KEYS):
        raise section[stray].error('this key goes with a "table", and there is none. Remove it.')
    if "key" in section and form != "file":
        raise section["key"].error('"key" chooses an array or a column of a file, and there is no "file". Remove it.')
    scale = 1.0
    if "unit" in section:
        if quantity is None:
            raise section["unit"].error("this value takes no unit. Remove it.")
        scale = section["unit"].unit(quantity)
    entry, place = section[form], section.entry.place
    if form == "formula":
        expression = entry.expression(None if "unit" in section else quantity, scale)
        return _formula(section.entry, expression, scope, timed)
    if form == "cell_data":
        return MeshValues(entry.text(), scale, place)
    if form == "values":
        if not is_array(entry.value):
            raise entry.expected("a NumPy array")
        return ArrayValues(entry.value, scale, place)
    key = None
    if "key" in section:
        chosen = section["key"]
        key = str(chosen.integer(1, 10**9)) if isinstance(chosen.value, int) else chosen.text()
    return FileValues(section.file(), key, scale, place, quantity, scope.length)


def _formula(entry: Entry, expression: Expression, scope: Scope, timed: bool) -> Formula:
    if "t" in expression.variables and not scope.transient:
        raise entry.error("the formula depends on t, but the case is steady. Remove t, or add a [time] table.")
    if "t" in expression.variables and not timed:
        raise entry.error(
            "this key cannot depend on t. Only prescribed pressures, levels, fluxes, sources and rates can."
        )
    if "z" in expression.variables and scope.grid_shape and len(scope.grid_shape) == 2:
        raise entry.error("the formula depends on z, but the mesh is 2D. Its coordinates are x and y.")
    return Formula(expression, entry.place)


def _constant(field: Field) -> float | None:
    return field.expression.constant if isinstance(field, Formula) else None


def _is_one_tensor(entry: Entry, scope: Scope) -> bool:
    """Tell whether an array is a single diagonal or matrix, and not a value for each cell."""
    if not is_array(entry.value):
        return False
    shape = tuple(entry.value.shape)
    if scope.grid_shape is None:
        return shape in ((2,), (3,), (2, 2), (3, 3))
    dimension = len(scope.grid_shape)
    if shape not in ((dimension,), (dimension, dimension)):
        return False
    if math.prod(shape) == math.prod(scope.grid_shape) and len(shape) == 2:
        raise entry.error(
            f"an array of shape {shape} could be one tensor or a value for each cell. "
            "Give array.tolist() for the first, or array.ravel() for the second."
        )
    return math.prod(shape) != math.prod(scope.grid_shape)


def _check_definite(entry: Entry, matrix: list[list[float]]) -> None:
    """Refuse a matrix that is not symmetric positive definite. A row and column of zeros is a barrier, and may stay."""
    roots = [math.sqrt(row[i]) for i, row in enumerate(matrix)]
    cosines = []
    for i, j in ((0, 1), (0, 2), (1, 2))[: 1 if len(matrix) == 2 else 3]:
        upper, lower, bound = matrix[i][j], matrix[j][i], roots[i] * roots[j]
        if abs(upper - lower) > _SYMMETRY_TOLERANCE * bound:
            raise entry.error(
                f"the tensor is not symmetric: row {i + 1}, column {j + 1} is {upper:.12g}, "
                f"but row {j + 1}, column {i + 1} is {lower:.12g}. Make them equal."
            )
        cosines.append(0.0 if not upper else upper / bound if abs(upper) < bound else 1.0)
    # Scaled to a unit diagonal, its determinant is 1 + 2abc - a^2 - b^2 - c^2.
    a, b, c = (*cosines, 0.0, 0.0)[:3]
    if max(cosines) >= 1 or 1 + 2 * a * b * c - a * a - b * b - c * c <= 1e-15:
        raise entry.error(
            "the tensor is not positive definite: its off-diagonal entries are too large for its diagonal."
        )
