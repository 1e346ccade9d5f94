"""Reading from solution.vtkhdf just the cells that a picture shows. Of a transient run, that is the last step."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.element.geometry import corner_points
from parmfmfe.output.vtkhdf import FORMAT, FORMAT_VERSION, OWN_GROUP
from parmfmfe.parallel.stored import open_stored, read_attributes
from parmfmfe.plots.records import REMEDY

POINTS_AT_A_TIME = 2**20


class Fields:
    """The geometry of a solution file, and access to its fields.

    corners: (cells, 2^d, d). nodes: (degree + 1,), the Lagrange nodes of a cell along each reference axis.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as grid:
            attributes = read_attributes(grid.file[OWN_GROUP])
            degree, self.dimension = int(attributes["degree"]), int(attributes["dimension"])
            self.count, self._per_cell = len(grid["Types"]), (degree + 1) ** self.dimension
            if self.dimension not in (2, 3) or degree < 1 or len(grid["Points"]) != self.count * self._per_cell:
                raise ValueError("its points do not fit its cells")
            self.nodes = np.linspace(0, 1, degree + 1)
            self.names = {*grid["PointData"], *grid["CellData"]}
            at_corners = (degree * corner_points(self.dimension) @ (degree + 1) ** np.arange(self.dimension)).astype(
                int
            )
            self.corners = self._read(grid["Points"], np.arange(self.count), at_corners)
            if not np.isfinite(self.corners).all() or not (np.ptp(self.corners, axis=(0, 1)) > 0).all():
                raise ValueError("its points span no volume")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_stored(self.path, FORMAT, FORMAT_VERSION, REMEDY, OWN_GROUP) as file:
            yield file["VTKHDF"]

    def of_cells(self, name: str) -> np.ndarray:
        """Return cell data, (cells, components)."""
        with self._open() as grid:
            return grid["CellData"][name][()].reshape(self.count, -1)

    def at_nodes(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Return point data of some cells, given in ascending order: (cells, nodes, components)."""
        with self._open() as grid:
            return self._read(grid["PointData"][name], cells, slice(None))

    def _read(self, dataset: Any, cells: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
        """Read in long runs, since HDF5 is slow to pick scattered rows."""
        last_step = len(dataset) - self.count * self._per_cell
        parts = []
        for run in np.split(cells, np.flatnonzero(np.diff(cells * self._per_cell // POINTS_AT_A_TIME)) + 1):
            first, end = run[0], run[-1] + 1
            values = dataset[last_step + first * self._per_cell : last_step + end * self._per_cell]
            parts.append(values.reshape(end - first, self._per_cell, -1)[run - first][:, nodes, : self.dimension])
        return np.concatenate(parts)
