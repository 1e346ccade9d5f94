"""The pictures of a solve's fields."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.plots import overlays
from parmfmfe.plots.colours import Palette
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.records import PATHS, Run, read_paths
from parmfmfe.plots.sheet import draw_sheet
from parmfmfe.plots.streamlines import Tracer, face_ends, facing
from parmfmfe.plots.style import INK, literal, with_unit
from parmfmfe.plots.views import choose_views

SOLUTION = "solution.vtkhdf"
ROCK = Palette("viridis", (0.05, 0.97))
PRESSURE = Palette("RdYlBu_r", (0.08, 0.92), tails=0.002, noise=1e-10, is_banded=True)
SPEED = Palette("magma", (0.05, 1.0), tails=0.002)
FLIGHT = Palette("YlGnBu_r", (0.03, 0.97), tails=0.01)
ERROR = Palette("Reds", tails=0.001)
# The faces of a 2D mesh are drawn over its rock if it has at most this many cells.
MOST_OUTLINED = 6000
# A speed is round-off if it is below this share of what the whole pressure would drive across the mesh.
STILL = 1e-9


def _largest(images: list[np.ndarray]) -> float:
    return max(np.nanmax(np.abs(image), initial=0) for image in images)


class Maps:
    """Draws each field on the same views."""

    def __init__(self, folder: Path, run: Run) -> None:
        self.run, self.length = run, run.units["length"]
        self.fields = fields = Fields(folder / SOLUTION)
        self.paths = read_paths(folder / PATHS) if PATHS in run.files else []
        focus = next((points[-1, :2] for points in run.wells.values()), None)
        self.views = choose_views(fields.corners, focus, self.length)
        self.others = facing(fields.corners) if fields.dimension == 2 else None
        self.outline = face_ends(fields.corners)[self.others < 0] if self.others is not None else np.empty((0, 2, 2))
        self.when = ""
        if run.time is not None:
            self.when = f" at t = {run.time / run.units['time'].scale:.4g} {run.units['time'].name}".rstrip()

    def pictures(self) -> Iterator[tuple[str, Figure]]:
        """Yield each picture with its name."""
        names = self.fields.names
        rock_word, word = ("conductivity", "head") if "head" in names else ("permeability", "pressure")
        diagonal = self.fields.of_cells(rock_word).T
        yield from self._rock(rock_word, diagonal)
        pressures, velocities = [image[..., 0] for image in self._point_images(word)], self._point_images("velocity")
        if self._is_still(diagonal.max(), pressures, velocities):
            velocities = [0 * image for image in velocities]
        yield word, self._pressure(word, pressures, velocities)
        speeds = [np.linalg.norm(image, axis=-1) for image in velocities]
        yield "speed", self._sheet(speeds, SPEED, f"Darcy speed{self.when}", "speed", self.run.units["velocity"])[0]
        if "time_of_flight" in names and np.isfinite(times := self.fields.of_cells("time_of_flight")[:, 0]).any():
            yield "time_of_flight", self._flight(self._cell_images(times))
        if "energy_error" in names and self.run.estimate is not None:
            heading = f"estimated error of the velocity, {100 * self.run.estimate:.2g}% in all"
            images = self._cell_images(self.fields.of_cells("energy_error")[:, 0])
            yield "error", self._sheet(images, ERROR, heading, "each cell's part", Unit("%", 0.01))[0]

    def _is_still(self, permeability: float, pressures: list[np.ndarray], velocities: list[np.ndarray]) -> bool:
        narrowest = min((view.upper - view.lower).min() for view in self.views)
        driven = permeability / self.run.viscosity * _largest(pressures) / narrowest
        return self.run.is_balanced and _largest(velocities) <= STILL * driven

    def _cell_images(self, values: np.ndarray) -> list[np.ndarray]:
        return [view.raster.paint(values) for view in self.views]

    def _point_images(self, name: str) -> list[np.ndarray]:
        shown = [view.raster.shown_cells() for view in self.views]
        cells = np.unique(np.concatenate([[0], *shown]))  # Never none, even if a mesh is all finer than the pixels.
        values = self.fields.at_nodes(name, cells)
        return [
            view.raster.interpolate(self.fields.nodes, values[np.searchsorted(cells, own)])
            for view, own in zip(self.views, shown, strict=True)
        ]

    def _sheet(
        self, images: list[np.ndarray], palette: Palette, heading: str, quantity: str, unit: Unit
    ) -> tuple[Figure, list[Axes]]:
        heading, label = f"{literal(self.run.name)}: {heading}", with_unit(quantity, unit.name)
        images = [image / unit.scale for image in images]
        figure, panels = draw_sheet(self.views, images, palette, heading, label, self.length)
        for axes, view in zip(panels, self.views, strict=True):
            overlays.draw_lines(axes, self.outline, self.length.scale, colors=INK, linewidths=0.8, capstyle="round")
            overlays.draw_places(axes, view, self.run, self.length.scale)
        return figure, panels

    def _rock(self, word: str, diagonal: np.ndarray) -> Iterator[tuple[str, Figure]]:
        """Yield the permeability along x, and along each other axis where it differs."""
        differing = [axis for axis, values in enumerate(diagonal) if not np.allclose(values, diagonal[0], 0.05, 0)]
        for axis in (0, *differing):
            heading = f"{word} along {'xyz'[axis]}" if differing else word
            images = self._cell_images(diagonal[axis])
            figure, panels = self._sheet(images, ROCK, heading, word, self.run.units["permeability"])
            if self.others is not None and self.fields.count <= MOST_OUTLINED:
                inner = face_ends(self.fields.corners)[self.others > np.arange(len(self.others))]
                for axes in panels:
                    overlays.draw_lines(axes, inner, self.length.scale, colors=INK, linewidths=0.25, alpha=0.4)
            yield f"{word}_{'xyz'[axis]}" if axis else word, figure

    def _pressure(self, word: str, images: list[np.ndarray], velocities: list[np.ndarray]) -> Figure:
        is_still = _largest(velocities) == 0
        flow = "flow directions" if self.others is None else "streamlines"
        heading = f"{word}{self.when}, with no flow" if is_still else f"{word} and {flow}{self.when}"
        figure, panels = self._sheet(images, PRESSURE, heading, word, self.run.units["pressure"])
        if is_still:
            return figure
        tracer = None if self.others is None else Tracer(self.fields, self.others)
        for axes, view, velocity in zip(panels, self.views, velocities, strict=True):
            if tracer:
                overlays.draw_streamlines(axes, view, tracer.streamlines(view, velocity), self.length.scale)
            else:
                overlays.draw_directions(axes, view, velocity, self.length.scale)
            overlays.draw_particles(axes, view, self.paths, self.length.scale, "#8e1f9e")
        return figure

    def _flight(self, images: list[np.ndarray]) -> Figure:
        heading = "time of flight and particle paths" if self.paths else "time of flight"
        figure, panels = self._sheet(images, FLIGHT, heading, "time of flight", self.run.units["time"])
        for axes, view in zip(panels, self.views, strict=True):
            overlays.draw_particles(axes, view, self.paths, self.length.scale, "white")
        return figure
