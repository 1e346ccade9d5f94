"""Points and cells of the logically rectangular grids that VTK and XDMF files may hold. x runs fastest."""

import math
from collections.abc import Sequence

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import Elements, damaged, uniform_elements
from parmfmfe.formats.meshes.shapes import RING_ORDER, Shape

MAX_IMPLIED_POINTS = 2**24
"""A grid that lists only its axes is far larger than its file, which therefore does not bound it."""


def uniform_axes(counts: Sequence[int], origin: np.ndarray, spacing: np.ndarray) -> list[np.ndarray]:
    _check_size(counts)
    return [start + step * np.arange(count) for count, start, step in zip(counts, origin, spacing, strict=False)]


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return the (points, axes) product of the coordinates along each axis."""
    _check_size([len(axis) for axis in axes])
    return np.stack([grid.ravel(order="F") for grid in np.meshgrid(*axes, indexing="ij")], axis=1)


def grid_elements(counts: Sequence[int], point_count: int) -> Elements:
    """Return the cells of a grid with so many points along each axis."""
    if min(counts) < 1 or math.prod(counts) != point_count:
        raise damaged(f"a grid of {' x '.join(map(str, counts))} points does not fit the {point_count} that it has")
    counts = [count for count in counts if count > 1]
    numbers = np.arange(point_count).reshape(counts, order="F")
    corners = [
        numbers[tuple(slice(1, None) if corner >> axis & 1 else slice(-1) for axis in range(len(counts)))].ravel("F")
        for corner in RING_ORDER[: 2 ** len(counts)]
    ]
    shape = (Shape.POINT, Shape.LINE, Shape.QUADRILATERAL, Shape.HEXAHEDRON)[len(counts)]
    return uniform_elements(shape, np.stack(corners, axis=1), np.arange(len(corners[0])))


def _check_size(counts: Sequence[int]) -> None:
    if min(counts) < 1 or math.prod(counts) > MAX_IMPLIED_POINTS:
        raise ParmfmfeError(
            f"its grid has {' x '.join(map(str, counts))} points, and one that is given by its axes may have 1 to "
            f"{MAX_IMPLIED_POINTS}. Describe a larger one in [mesh], by `cells` and `size` or by `axes`"
        )
