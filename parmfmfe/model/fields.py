"""A case's fields on this rank's cells: formulas, files, arrays and functions, evaluated alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import ArrayValues, Field, FileValues, Formula, Function, MeshValues
from parmfmfe.case.values import read_rows
from parmfmfe.element.geometry import positions
from parmfmfe.element.matrices import empty_stack
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.reading import is_raster, read_raster
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formulas.expression import Expression, evaluate, variable
from parmfmfe.kernels.trigonometry import FAST_FUNCTIONS
from parmfmfe.mesh.distributed import Mesh, describe_point
from parmfmfe.model.placement import match_rows, sample_raster
from parmfmfe.model.tensor_rows import in_mesh_dimension, stored_components
from parmfmfe.parallel.exchange import fetch_rows
from parmfmfe.text import suggest

AXES = ("x", "y", "z")
# Nodes lie on faces, where a field may jump. Such a field is read this share of the way towards the cell's centre.
INSIDE = 1e-6


@dataclass(frozen=True, eq=False)
class Piece:
    """The components of a field, and where the user wrote it."""

    expressions: tuple[Expression, ...]
    place: str


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A field that differs between regions. choice: (local cells,), the piece that holds in each."""

    pieces: tuple[Piece, ...]
    choice: np.ndarray

    @property
    def expressions(self) -> list[Expression]:
        return [expression for piece in self.pieces for expression in piece.expressions]

    @property
    def is_zero(self) -> bool:
        return all(expression.constant == 0 for expression in self.expressions)

    @property
    def depends_on_time(self) -> bool:
        return any("t" in expression.variables for expression in self.expressions)


class Fields:
    """Turns every kind of field into expressions, whose variables stand for arrays and functions kept here.

    notes, warnings: on how the files bound so far were read.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._arrays: dict[str, np.ndarray] = {}
        # For an array from a file: the cause and the fix for a local cell in which it has a value that is not finite.
        self._gaps: dict[str, Callable[[int, float], str]] = {}
        self._functions: dict[str, tuple[Function, int]] = {}

    def bind(self, field: Field, components: Sequence[int] = (1,)) -> Piece:
        """Return the field's expressions, whose number is one of `components`. Collective."""
        if isinstance(field, Formula):
            if "z" in field.expression.variables and self.mesh.dimension == 2:
                raise ParmfmfeError(f"{field.place}: the formula uses z, but the mesh is 2D. Write it in x and y.")
            return Piece((field.expression,), field.place)
        if isinstance(field, Function):
            return self._bind_function(field, components)
        if isinstance(field, MeshValues):
            rows = self._mesh_values(field, stored_components(components))
            return self.bind_rows(in_mesh_dimension(self.mesh, rows, field.place, True, self.warnings), field.place)
        if isinstance(field, FileValues) and (piece := self._bind_raster(field)):
            return piece
        return self._bind_values(field, components)

    def bind_rows(self, rows: np.ndarray, place: str) -> Piece:
        """Bind this rank's consecutive rows of an (unrefined cells, components) array. Collective."""
        return self._bind_local(fetch_rows(self.mesh.comm, rows, self.mesh.cells.origin), place)

    def _bind_local(self, values: np.ndarray, place: str, explain: Callable[[int, float], str] | None = None) -> Piece:
        """Bind (local cells, components) values."""
        names = [f"array {len(self._arrays) + column}" for column in range(values.shape[1])]
        self._arrays.update(zip(names, np.ascontiguousarray(values.T), strict=True))
        self._gaps.update(dict.fromkeys(names, explain) if explain else {})
        return Piece(tuple(map(variable, names)), place)

    def _bind_raster(self, field: FileValues) -> Piece | None:
        """Sample a file by position, or return None if it is no raster. Collective."""
        mesh, length = self.mesh, field.length or self.mesh.catalogue.unit or 1.0
        with mesh.comm.together():
            try:
                raster = read_raster(field.path).scaled(length, field.scale) if is_raster(field.path) else None
            except ParmfmfeError as error:
                raise ParmfmfeError(f"{field.place}: {error}") from None
        if raster is None:
            return None
        unit = "metres" if length == 1 else f"the mesh's unit of {length:g} m"
        self.notes.append(f"{field.path} is a raster, with its coordinates in {unit}.")
        return self._bind_local(
            sample_raster(mesh, raster, self.warnings)[:, None],
            field.place,
            lambda cell, _: raster.explain_gap(mesh.cells.corners[cell].mean(axis=0)),
        )

    def _bind_values(self, field: FileValues | ArrayValues, components: Sequence[int]) -> Piece:
        """Bind a file or an array that has a row for each unrefined cell. Collective."""
        mesh, comm, catalogue = self.mesh, self.mesh.comm, self.mesh.catalogue
        layout = Layout(catalogue.origin_count, stored_components(components), catalogue.grid_shape, mesh.dimension)
        with comm.together():
            rows = read_rows(field, layout, *comm.even_starts(layout.count)[comm.rank : comm.rank + 2].tolist())
        self.notes += rows.notes
        self.warnings += rows.warnings
        values = in_mesh_dimension(mesh, rows.values, field.place, False, self.warnings)
        if isinstance(field, FileValues) and rows.positions:
            length, label = field.length or catalogue.unit or 1.0, str(field.path)
            chosen = match_rows(mesh, rows.positions, length, label, self.notes, self.warnings)
            local = np.where(chosen[:, None] >= 0, values[chosen], np.nan)
        else:
            chosen = mesh.cells.origin
            local = fetch_rows(comm, values, chosen)
        explain_row = rows.explain_gap

        def explain(cell: int, value: float) -> str:
            cause = explain_row(int(chosen[cell]), value) if chosen[cell] >= 0 else "the table lacks a row."
            return f"{cause} The value is needed in {mesh.describe_cell(cell)}."

        return self._bind_local(local, field.place, explain)

    def _mesh_values(self, field: MeshValues, components: Sequence[int]) -> np.ndarray:
        data = self.mesh.cell_data
        alike = [name for name in data if name.casefold() == field.name.casefold()]
        name = alike[0] if len(alike) == 1 else field.name
        if name not in data:
            hint = suggest(name, data) if data else " It has none: give the values in a file."
            raise ParmfmfeError(f'{field.place}: {self.mesh.catalogue.label} has no cell data "{name}".{hint}')
        _require_components(field.place, data[name].shape[1], components)
        return data[name] * field.scale

    def _bind_function(self, field: Function, components: Sequence[int]) -> Piece:
        corners = self.mesh.cells.corners[:1]
        with self.mesh.comm.together():
            # Seven points, so that no component axis can pass for the axis of the points.
            points = positions(corners, np.linspace([0.3] * self.mesh.dimension, 0.7, 7))
            count = call_function(field, points).shape[-1] if len(corners) else 0
        count = self.mesh.comm.max(count)
        _require_components(field.place, count, components)
        names = [f"function {len(self._functions) + column}" for column in range(count)]
        self._functions.update({name: (field, column) for column, name in enumerate(names)})
        return Piece(tuple(map(variable, names)), field.place)

    def uses_functions(self, piece: Piece) -> bool:
        return any(name in self._functions for expression in piece.expressions for name in expression.variables)

    def sample(
        self,
        piece: Piece,
        cells: np.ndarray | slice,
        reference: np.ndarray,
        time: float = 0.0,
        inside: bool = True,
        selects: bool = False,
    ) -> np.ndarray:
        """Evaluate at reference points, (points, d) or (cells, points, d), of local cells.

        Returns (cells, points, components), with 1 for `points` if nothing varies within a cell.
        inside: read a field that may jump from within the cell. Boundary data belongs on the face itself.
        selects: the field is a `where`, so the points are in the cells' `selecting` corners.
        """
        corners = (self.mesh.cells.selecting if selects else self.mesh.cells.corners)[cells]
        needed = frozenset().union(*(expression.variables for expression in piece.expressions))
        values: dict[str, np.ndarray | float] = {"t": time}
        values.update({name: self._arrays[name][cells, None] for name in needed & self._arrays.keys()})
        functions = {name: self._functions[name] for name in needed & self._functions.keys()}
        varies = bool(functions or needed & set(AXES))
        if varies:
            if inside and (functions or any(expression.has_jumps for expression in piece.expressions)):
                reference = _moved_inside(corners, reference, self.mesh.cells.start is not None)
            points = positions(corners, reference)
            values.update(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
            called = {field: call_function(field, points) for field in {field for field, _ in functions.values()}}
            values.update({name: called[field][..., column] for name, (field, column) in functions.items()})

        result = empty_stack((len(corners), reference.shape[-2] if varies else 1), len(piece.expressions))
        for component, value in enumerate(evaluate(piece.expressions, values, FAST_FUNCTIONS)):
            result[..., component] = value
        if not np.isfinite(result).all():
            cell, point, _ = np.argwhere(~np.isfinite(result))[0]
            local = int(np.arange(len(self.mesh.cells))[cells][cell])
            for name in sorted(needed & self._gaps.keys()):
                if not np.isfinite(stored := self._arrays[name][local]):
                    raise ParmfmfeError(f"{piece.place}: {self._gaps[name](local, stored)}")
            where = describe_point(points[cell, point] if varies else corners[cell].mean(axis=0))
            when = f" and t = {time:g}" if "t" in needed else ""
            raise ParmfmfeError(
                f"{piece.place}: the value is not a finite number at {where}{when}. Look for a division by zero, "
                "the root or logarithm of a negative number, or a gap in the data."
            )
        return result

    def sample_pieces(
        self, field: Piecewise, cells: np.ndarray | slice, reference: np.ndarray, time: float = 0.0
    ) -> np.ndarray:
        """Evaluate, as `sample` does, the piece that holds in each cell."""
        choice = field.choice[cells]
        present = np.flatnonzero(np.bincount(choice))
        if len(present) <= 1:
            return self.sample(field.pieces[present[0] if len(present) else 0], cells, reference, time)
        numbers = np.arange(*cells.indices(len(field.choice))) if isinstance(cells, slice) else cells
        parts = []
        for number in present:
            rows = np.flatnonzero(choice == number)
            points = reference if reference.ndim == 2 else reference[rows]
            parts.append((rows, self.sample(field.pieces[number], numbers[rows], points, time)))
        result = empty_stack((len(choice), max(part.shape[1] for _, part in parts)), parts[0][1].shape[2])
        for rows, part in parts:
            result[rows] = part
        return result

    def everywhere(self, piece: Piece) -> Piecewise:
        return Piecewise((piece,), np.zeros(len(self.mesh.cells), np.int16))


def _moved_inside(corners: np.ndarray, reference: np.ndarray, may_be_tiny: bool) -> np.ndarray:
    """Move reference points off the faces: further in cells so small that round-off would put them back."""
    margin: np.ndarray | float = INSIDE
    if may_be_tiny:
        lengths = np.linalg.norm(corners[:, 1 << np.arange(corners.shape[2])] - corners[:, :1], axis=2)
        needed = 8 * np.spacing(np.abs(corners[:, 0]).max(axis=1))[:, None] / lengths
        margin = needed.clip(INSIDE, 0.1)[:, None] if (needed > INSIDE).any() else INSIDE
    return np.clip(reference, margin, 1 - margin)


def _require_components(place: str, count: int, allowed: Sequence[int]) -> None:
    if count not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise ParmfmfeError(f"{place}: this gives {count} numbers at each place. It must give {wanted}.")


def call_function(field: Function, points: np.ndarray) -> np.ndarray:
    """Call a user's function on (cells, points, d), and return (cells, points, components)."""
    flat = points.reshape(-1, points.shape[-1])
    try:
        values = np.asarray(field.function(flat), float)
    except Exception as error:
        raise ParmfmfeError(
            f"{field.place}: the function raised {type(error).__name__}: {error}. "
            f"It must take an array of points, here of shape {flat.shape}, and return a value for each."
        ) from error
    if values.ndim == 0:
        values = np.full(len(flat), values)
    if len(values) != len(flat):
        raise ParmfmfeError(
            f"{field.place}: the function returned the shape {values.shape} for points of shape {flat.shape}. "
            "It must return a value for each row."
        )
    return values.reshape(*points.shape[:2], int(np.prod(values.shape[1:])))
