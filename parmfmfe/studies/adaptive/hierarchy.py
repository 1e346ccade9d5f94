"""A mesh that is refined round by round, from the one that the case has."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.element.polynomials import lagrange_line
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.distributed import Mesh, distribute, in_slices
from parmfmfe.mesh.slices import MeshSlice, spread_evenly
from parmfmfe.mesh.subdivision import DEEPEST_LEVEL, Boxes, subdivide
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """All is collective.

    mesh: the refined one. boxes: its cells in `coarse`, in the order of their numbers, rank by rank.
    parents: (boxes,), the numbers of the cells that they came from in the round before.
    halves: (boxes, d), which part of those they are along each axis: 0 the whole, 1 the near half, 2 the far one.
    """

    mesh: Mesh
    coarse: MeshSlice
    boxes: Boxes
    parents: np.ndarray
    halves: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh) -> "Hierarchy":
        coarse = in_slices(mesh, mesh.cells.take(slice(mesh.owned)))
        boxes = Boxes.whole(coarse)
        return cls(mesh, coarse, boxes, boxes.root, boxes.level)

    def _to_owners(self, rows: np.ndarray) -> np.ndarray:
        return fetch_rows(self.mesh.comm, rows, self.mesh.cells.number[: self.mesh.owned])

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """Turn a row for each owned cell into one for each of this rank's boxes."""
        comm, numbers = self.mesh.comm, self.mesh.cells.number[: self.mesh.owned]
        route = Route(comm, holder_of(comm.starts(len(self.boxes)), numbers))
        return route.send(values)[np.argsort(route.send(numbers))]

    def has_levels_left(self) -> np.ndarray:
        """Mark the axes of the owned cells, (owned, d), that are not yet at the deepest level."""
        return self._to_owners(self.boxes.level) < DEEPEST_LEVEL - 1

    def refined(self, axes: np.ndarray) -> "Hierarchy":
        """Halve the owned cells along some axes, (owned, d), and partition the mesh anew."""
        comm, axes = self.mesh.comm, self.in_order(axes.astype(np.int8)).astype(bool)
        boxes, parents = self.boxes.split(axes)
        halves = spread_evenly(comm, axes[parents] * (1 + boxes.index % 2))
        parents = spread_evenly(comm, comm.starts(len(self.boxes))[comm.rank] + parents)
        boxes = boxes.map(lambda rows: spread_evenly(comm, rows))
        fine = subdivide(comm, self.coarse, boxes)
        cells = replace(fine.cells, start=fetch_rows(comm, self.coarse.cells.corners, boxes.root))
        return Hierarchy(distribute(comm, replace(fine, cells=cells)), self.coarse, boxes, parents, halves)

    def unchanged(self) -> "Hierarchy":
        """Return the same mesh as the next round's, in which each cell is its own parent."""
        first = self.mesh.comm.starts(len(self.boxes))[self.mesh.comm.rank]
        return replace(self, parents=first + np.arange(len(self.boxes)), halves=np.zeros_like(self.halves))

    def prolong(self, pressure: np.ndarray, orders: tuple[int, int]) -> np.ndarray:
        """Return at the owned cells' Gauss points a pressure of the round before, given as its `in_order` has it.

        orders: that round's, and this one's.
        """
        old, new = (gauss(order, 1).line for order in orders)
        matrices = np.array([lagrange_line(old, points) for points in (new, new / 2, (new + 1) / 2)])
        values, halves = (
            fetch_rows(self.mesh.comm, pressure, self._to_owners(self.parents)),
            self._to_owners(self.halves),
        )
        for axis in range(self.mesh.dimension):  # Each pass takes the fastest axis, and makes it the slowest.
            others = values.shape[1] // len(old)
            values = matrices[halves[:, axis]] @ values.reshape(-1, others, len(old)).swapaxes(1, 2)
            values = values.reshape(-1, others * len(new))
        return values
