"""Which way is up in each cell, and which cell of a column lies at an elevation. The last axis of space points up."""

import numpy as np

from parmfmfe.element.geometry import jacobians, positions
from parmfmfe.element.matrices import adjugates, determinants
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.parallel.exchange import Route

# Cells whose centres agree in plan to this share of the narrowest cell are in one column.
_SAME_COLUMN = 1e-3


def upward_areas(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the area in plan of the section across each reference axis, per reference area: (cells, points, d).

    It is negative where the axis points down.
    """
    jacobian = jacobians(corners, reference)
    return adjugates(jacobian)[..., -1] * np.sign(determinants(jacobian))[..., None]


def top_faces(corners: np.ndarray) -> np.ndarray:
    """Return the face of each cell that is largest when seen from above."""
    areas = upward_areas(corners, np.full((1, corners.shape[-1]), 0.5))[:, 0]
    axes = np.abs(areas).argmax(axis=1)
    return 2 * axes + (areas[np.arange(len(axes)), axes] > 0)


def elevations(corners: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the elevations of the bottom and the top of each cell, (cells, points).

    reference: (points, d) or (cells, points, d), the points that they are below and above.
    """
    tops, found = top_faces(corners), np.empty((2, len(corners), reference.shape[-2]))
    for face in np.unique(tops):
        for side, values in zip((1 - face % 2, face % 2), found, strict=True):
            points = reference.copy() if reference.ndim == 2 else reference[tops == face]
            points[..., face // 2] = side
            values[tops == face] = positions(corners[tops == face], points)[..., -1]
    return found[0], found[1]


class Columns:
    """The owned cells, grouped by their centres in plan. All is collective.

    Where cells do not stand on each other, each is a column by itself.
    exposed: (owned,), the area in plan that a cell's column has open to the sky. It is 0 beneath other columns.
    bottom, top: (owned,), elevations at the centre.
    """

    def __init__(self, mesh: Mesh, topology: Topology) -> None:
        comm, d, corners = mesh.comm, mesh.dimension, mesh.cells.corners[: mesh.owned]
        self.bottom, self.top = (each[:, 0] for each in elevations(corners, np.full((1, d), 0.5)))
        plan = corners[..., :-1]
        quantum = _SAME_COLUMN * comm.min(float(np.ptp(plan, axis=1).min(initial=np.inf)))
        keys = np.floor(plan.mean(axis=1) / quantum + 1 / np.pi).astype(np.int64)
        self._route = Route(comm, (keys @ [1009, 9176][: d - 1]) // 7 % comm.size)
        self._column = np.unique(self._route.send(keys), axis=0, return_inverse=True)[1].ravel()

        faces = np.arange(2 * d)
        middles = np.where(np.arange(d) == faces[:, None] // 2, faces[:, None] % 2, 0.5)
        areas = np.maximum(upward_areas(corners, middles)[:, faces, faces // 2] * (2 * (faces % 2) - 1), 0)
        kinds = topology.kinds[: mesh.owned]
        is_open = (kinds == FaceKind.OUTER) | (kinds == FaceKind.WALL) & (faces == top_faces(corners)[:, None])
        is_open &= areas > 1e-9 * areas.max(axis=1, keepdims=True)
        is_highest = self.top == self._greatest(self.top)
        self.exposed = self._greatest(np.where(is_highest, (areas * is_open).sum(axis=1), 0.0))

    def _greatest(self, values: np.ndarray) -> np.ndarray:
        """Return for each owned cell the greatest of the values in its column."""
        greatest = np.full(len(self._column), -np.inf)
        np.maximum.at(greatest, self._column, self._route.send(values))
        return self._route.reply(greatest[self._column])

    def choose(self, cells: np.ndarray, elevation: np.ndarray | None = None) -> np.ndarray:
        """Mark, of some owned cells, one in each exposed column: that nearest to an elevation, or else the highest."""
        nearness, height = np.full((2, len(self.top)), -np.inf)
        nearness[cells] = 0.0
        if elevation is not None:
            nearness[cells] = np.minimum(np.minimum(self.top[cells] - elevation, elevation - self.bottom[cells]), 0)
        is_nearest = (nearness == self._greatest(nearness))[cells]
        height[cells[is_nearest]] = self.top[cells[is_nearest]]
        return (height == self._greatest(height))[cells] & is_nearest & (self.exposed[cells] > 0)
