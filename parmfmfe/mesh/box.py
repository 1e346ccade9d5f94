"""Logically rectangular meshes, of which each rank makes only its own slice."""

import math
from collections.abc import Sequence

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import corner_points
from parmfmfe.mesh.slices import Catalogue, Cells, MeshSlice
from parmfmfe.parallel.communicator import Communicator

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def make_box(comm: Communicator, axes: Sequence[np.ndarray], label: str) -> MeshSlice:
    """Return this rank's cells of the box with the given vertex coordinates along each axis. Cells run x fastest."""
    dimension = len(axes)
    shape = tuple(len(axis) - 1 for axis in axes)
    number = np.arange(*comm.even_starts(math.prod(shape))[comm.rank : comm.rank + 2])
    far = corner_points(dimension).astype(np.int64)
    strides = np.cumprod([1, *(count + 1 for count in shape)])
    steps = np.unravel_index(number, shape, order="F")
    vertices = np.ravel_multi_index(steps, [count + 1 for count in shape], order="F")[:, None] + far @ strides[:-1]
    # Each axis has a small table of the corners' coordinates, which is 0 in the other axes' places.
    tables = [
        np.eye(dimension)[axis] * np.array(axes[axis])[np.arange(count)[:, None] + far[:, axis], None]
        for axis, count in enumerate(shape)
    ]
    corners = np.empty((*vertices.shape, dimension))
    for chunk in chunks(len(number), 2**dimension):
        tables[0].take(steps[0][chunk], axis=0, out=corners[chunk], mode="clip")
        for table, step in zip(tables[1:], steps[1:], strict=True):
            corners[chunk] += table.take(step[chunk], axis=0)
    face_tags = np.zeros((len(number), 2 * dimension), np.int32)
    for axis, (step, count) in enumerate(zip(steps, shape, strict=True)):
        face_tags[step == 0, 2 * axis] = 2 * axis + 1
        face_tags[step == count - 1, 2 * axis + 1] = 2 * axis + 2
    boundaries: dict[str, tuple[int, ...]] = {SIDES[face]: (face + 1,) for face in range(2 * dimension)}
    catalogue = Catalogue(label, dimension, int(strides[-1]), math.prod(shape), boundaries, grid_shape=shape)
    return MeshSlice(catalogue, Cells(number, vertices, corners, number, np.zeros(len(number), np.int32), face_tags))
