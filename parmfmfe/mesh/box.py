"""Logically rectangular meshes, of which each rank makes only its own slice."""

import math
from collections.abc import Sequence

import numpy as np

from parmfmfe.element.geometry import corner_points
from parmfmfe.mesh.slices import Catalogue, Cells, MeshSlice
from parmfmfe.parallel.communicator import Communicator

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def make_box(comm: Communicator, axes: Sequence[np.ndarray], label: str) -> MeshSlice:
    """Return this rank's cells of the box with the given vertex coordinates along each axis. Cells run x fastest."""
    dimension = len(axes)
    shape = tuple(len(axis) - 1 for axis in axes)
    number = np.arange(*comm.even_starts(math.prod(shape))[comm.rank : comm.rank + 2])
    vertices = np.zeros((len(number), 2**dimension), np.int64)
    corners = np.empty((*vertices.shape, dimension))
    face_tags = np.zeros((len(number), 2 * dimension), np.int32)
    rest, stride = number, 1
    for axis, count in enumerate(shape):
        rest, step = np.divmod(rest, count)
        steps = step[:, None] + corner_points(dimension)[:, axis].astype(np.int64)
        vertices += stride * steps
        stride *= count + 1
        corners[:, :, axis] = axes[axis][steps]
        face_tags[step == 0, 2 * axis] = 2 * axis + 1
        face_tags[step == count - 1, 2 * axis + 1] = 2 * axis + 2
    boundaries: dict[str, tuple[int, ...]] = {SIDES[face]: (face + 1,) for face in range(2 * dimension)}
    catalogue = Catalogue(label, dimension, stride, math.prod(shape), boundaries, grid_shape=shape)
    return MeshSlice(catalogue, Cells(number, vertices, corners, number, np.zeros(len(number), np.int32), face_tags))
