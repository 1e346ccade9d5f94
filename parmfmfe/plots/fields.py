"""Reading from solution.vtkhdf just the cells that a picture shows, at one step."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.element.geometry import corner_points
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.vtkhdf import FORMAT, FORMAT_VERSION, OWN_GROUP
from parmfmfe.parallel.stored import open_stored, read_attributes
from parmfmfe.plots.raster import Raster
from parmfmfe.plots.records import REMEDY

SOLUTION = "solution.vtkhdf"
POINTS_AT_A_TIME = 2**20


class Fields:
    """The geometry of a solution file, and access to its fields.

    corners: (cells, 2^d, d). nodes: (degree + 1,), the Lagrange nodes of a cell along each reference axis.
    time: that of the step which is read: the stored one nearest to the time asked for, or the last. None if steady.
    word: what the file calls the pressure.
    """

    def __init__(self, path: Path, time: float | None = None) -> None:
        self.path = path
        with self._open() as grid:
            attributes = read_attributes(grid.file[OWN_GROUP])
            degree, self.dimension = int(attributes["degree"]), int(attributes["dimension"])
            self.count, self._per_cell = len(grid["Types"]), (degree + 1) ** self.dimension
            if self.dimension not in (2, 3) or degree < 1 or len(grid["Points"]) != self.count * self._per_cell:
                raise ValueError("its points do not fit its cells")
            self.nodes = np.linspace(0, 1, degree + 1)
            self.names = {*grid.get("PointData", ()), *grid["CellData"]}
            self.word = "head" if "head" in self.names else "pressure"
            self.has_drawdown = bool({"drawdown", f"initial_{self.word}"} & self.names)
            times = grid["Steps/Values"][()] if "Steps" in grid else np.empty(0)
            self._step = self._nearest_step(times, time)
            self.time = float(times[self._step]) if len(times) else None
            at_corners = (degree * corner_points(self.dimension) @ (degree + 1) ** np.arange(self.dimension)).astype(
                int
            )
            self.corners = self._read(grid["Points"], np.arange(self.count), at_corners)
            if not np.isfinite(self.corners).all() or not (np.ptp(self.corners, axis=(0, 1)) > 0).all():
                raise ValueError("its points span no volume")

    def _nearest_step(self, times: np.ndarray, time: float | None) -> int:
        if time is None:
            return max(len(times) - 1, 0)
        if not len(times):
            raise ParmfmfeError(f"--time: {self.path} holds one state, and no series of steps. Leave out --time.")
        if not 0.99 * times[0] <= time <= 1.01 * times[-1]:
            raise ParmfmfeError(
                f"--time: {self.path} has no step near {time:g} s. They run from {times[0]:g} to {times[-1]:g} s. "
                'Give a time between those, with its unit, as in "30 day".'
            )
        return int(np.abs(times - time).argmin())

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
        if name == "drawdown" and name not in self.names:
            return self.at_nodes(f"initial_{self.word}", cells) - self.at_nodes(self.word, cells)
        with self._open() as grid:
            return self._read(grid["PointData"][name], cells, slice(None))

    def images(self, name: str, rasters: list[Raster]) -> list[np.ndarray]:
        """Return the images of point data, each (rows, columns, components)."""
        shown = [raster.shown_cells() for raster in rasters]
        cells = np.unique(np.concatenate([[0], *shown]))  # Never none, even if a mesh is all finer than the pixels.
        values = self.at_nodes(name, cells)
        return [
            raster.interpolate(self.nodes, values[np.searchsorted(cells, own)])
            for raster, own in zip(rasters, shown, strict=True)
        ]

    def _read(self, dataset: Any, cells: np.ndarray, nodes: np.ndarray | slice) -> np.ndarray:
        """Read in long runs, since HDF5 is slow to pick scattered rows."""
        size = self.count * self._per_cell
        start = self._step * size if len(dataset) > size else 0
        parts = []
        for run in np.split(cells, np.flatnonzero(np.diff(cells * self._per_cell // POINTS_AT_A_TIME)) + 1):
            first, end = run[0], run[-1] + 1
            values = dataset[start + first * self._per_cell : start + end * self._per_cell]
            parts.append(values.reshape(end - first, self._per_cell, -1)[run - first][:, nodes, : self.dimension])
        return np.concatenate(parts)
