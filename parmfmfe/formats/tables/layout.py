"""The shapes in which an array may hold a value for each cell."""

import math
from dataclasses import dataclass

import numpy as np

from parmfmfe.errors import ParmfmfeError


@dataclass(frozen=True)
class Layout:
    """What a field must fill: `count` cells with any of `components` numbers each.

    grid_shape: (nx, ny[, nz]), if the cells form a grid. dimension: the mesh's, or 0 if that is not known.
    """

    count: int
    components: tuple[int, ...]
    grid_shape: tuple[int, ...] | None
    dimension: int = 0

    @property
    def grid_axes(self) -> tuple[int, ...]:
        """The shape of an array that is indexed [k, j, i], without axes of length 1."""
        return _squeeze(self.grid_shape[::-1]) if self.grid_shape else _squeeze((self.count,))

    def width_of(self, shape: tuple[int, ...], dtype: np.dtype, label: str) -> int:
        """Return how many numbers an array has for each cell, or refuse it."""
        if dtype.kind not in "biuf":
            held = "Python objects, which are never unpickled" if dtype.hasobject else f"values of type {dtype}"
            raise ParmfmfeError(f"{label} holds {held}. It must hold real numbers: use array.astype(float).")
        axes = _squeeze(shape)
        for cells in (_squeeze((self.count,)), self.grid_axes):
            rest = axes[len(cells) :]
            if axes[: len(cells)] == cells and math.prod(rest) in self.components and _is_cell_value(rest):
                return math.prod(rest)
        raise ParmfmfeError(f"{label} {self._explain(shape)}")

    def wrong_length(self, found: int) -> str:
        """Return the cause and the fix, to follow the name of something with too few or too many values."""
        grid = f" ({' x '.join(map(str, self.grid_shape))})" if self.grid_shape else ""
        return (
            f"has {found} value{'s' * (found != 1)}, but the mesh has {self.count} cells{grid}. "
            "Give one value for each cell before refinement."
        )

    def _explain(self, shape: tuple[int, ...]) -> str:
        axes, size = _squeeze(shape), math.prod(shape)
        if len(axes) <= 1:
            return self.wrong_length(size)
        start = f"has the shape {shape}, but"
        if self.grid_shape and size == self.count:
            indices = "[k, j, i]" if len(self.grid_shape) == 3 else "[j, i]"
            fix = "It looks transposed: use array.T" if axes == self.grid_axes[::-1] else "Reorder or reshape it"
            return f"{start} x runs fastest, so this grid needs {self.grid_shape[::-1]}, indexed {indices}. {fix}."
        if size == self.count:
            return f"{start} the mesh is not a grid. Use array.ravel(), if that is the order of its {size} cells."
        if axes[0] in self.components and size == axes[0] * self.count:
            return f"{start} the numbers of one cell must come last. Use numpy.moveaxis(array, 0, -1)."
        shapes = [(self.count,), *([self.grid_shape[::-1]] if self.grid_shape else [])]
        shapes += [(self.count, width) for width in self.components if width > 1]
        return f"{start} the mesh has {self.count} cells. Give it the shape {' or '.join(map(str, shapes))}."


def _squeeze(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _is_cell_value(shape: tuple[int, ...]) -> bool:
    return len(shape) < 2 or shape in ((2, 2), (3, 3))
