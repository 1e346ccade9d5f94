"""The pictures of a solve's fields."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.element.geometry import cell_volumes
from parmfmfe.plots import overlays
from parmfmfe.plots.accuracy import draw_faces
from parmfmfe.plots.capture import Zone, capture_zones
from parmfmfe.plots.colours import Palette, contour_levels
from parmfmfe.plots.faults import draw_faults, fault_lines
from parmfmfe.plots.fields import SOLUTION, Fields
from parmfmfe.plots.records import Run, read_paths
from parmfmfe.plots.selection import Selection
from parmfmfe.plots.sheet import draw_sheet
from parmfmfe.plots.streamlines import Tracer, face_ends, facing, outline
from parmfmfe.plots.style import INK, literal, with_unit
from parmfmfe.text import percent

ROCK = Palette("viridis", (0.05, 0.97))
PRESSURE = Palette("RdYlBu_r", (0.08, 0.92), tails=0.002, noise=1e-10, is_banded=True)
DRAWDOWN = Palette("YlOrBr", (0.0, 0.8), tails=0.001, noise=1e-10, is_banded=True)
BACKDROP = Palette("Greys_r", (0.72, 1.0), tails=0.002, noise=1e-10, is_banded=True)
SPEED = Palette("magma", (0.05, 1.0), tails=0.002)
FLIGHT = Palette("YlGnBu_r", (0.03, 0.97), tails=0.01)
SIZE = Palette("YlOrRd_r", (0.2, 1.0))
ERROR = Palette("Reds", tails=0.001)
SENSITIVITY = Palette("RdBu_r", (0.04, 0.96), tails=0.005, is_signed=True)
# The faces of a 2D mesh are drawn over its rock if it has at most this many cells.
MOST_OUTLINED = 6000
# More backward paths than this would hide the field and the capture zones, so an even sample of them is drawn.
MOST_BACKWARD = 120
# A speed is round-off if it is below this share of what the whole pressure would drive across the mesh.
STILL = 1e-9


def _largest(images: list[np.ndarray]) -> float:
    return max(np.nanmax(np.abs(image), initial=0) for image in images)


class Maps:
    """Draws each field on the same views."""

    def __init__(self, folder: Path, run: Run, selection: Selection) -> None:
        self.run, self.length = run, run.units["length"]
        self.fields = fields = Fields(folder / SOLUTION, selection.time)
        # Transport follows the flow of the last step, and is not drawn over another's.
        self.is_last = fields.time is None or np.isclose(fields.time, run.time or 0, rtol=1e-12, atol=0)
        self.paths = read_paths(folder, run)
        stride = 1 + len(self.paths.lines) // MOST_BACKWARD if self.paths.is_backward else 1
        self.tracks = self.paths.lines[::stride] if self.is_last else []
        self.cells = selection.cells(fields)
        self.views = selection.views(fields, next((points[-1, :2] for points in run.wells.values()), None), self.length)
        self.faults = [fault_lines(fields, view) for view in self.views]
        self.others = facing(fields.corners) if fields.dimension == 2 else None
        self.outline = outline(fields.corners, self.others) if self.others is not None else np.empty((0, 2, 2))
        self.when = run.when(fields.time)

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
        if self.fields.has_drawdown:
            images = [image[..., 0] for image in self._point_images("drawdown")]
            yield "drawdown", self._contoured(images, DRAWDOWN, f"drawdown{self.when}", "drawdown")[0]
        # A reservoir's zones differ from layer to layer, so its map of drained regions takes their place.
        has_zones = self.is_last and (word == "head" or self.fields.dimension == 2 or self.paths.is_backward)
        if has_zones and (zones := list(capture_zones(self.fields, self.run, self.paths, self.cells))):
            yield "capture_zones", self._capture(word, pressures, zones)
        speeds = [np.linalg.norm(image, axis=-1) for image in velocities]
        yield "speed", self._sheet(speeds, SPEED, f"Darcy speed{self.when}", "speed", self.run.units["velocity"])[0]
        if (
            self.is_last
            and "time_of_flight" in names
            and np.isfinite(times := self.fields.of_cells("time_of_flight")[:, 0]).any()
        ):
            yield "time_of_flight", self._flight(self._cell_images(times))
        if self.run.accuracy:
            yield "mesh", self._mesh()
        yield from self._regions() if self.is_last else ()
        for name in (name for name in names if name.startswith("sensitivity_")):
            heading, images = (
                literal(name.replace("_", " ").replace(" ", " of ", 1)),
                self._cell_images(self.fields.of_cells(name)[:, 0]),
            )
            label = f"change for a unit of ln({rock_word}) in the cell"
            yield re.sub(r"\W", "_", name), self._sheet(images, SENSITIVITY, heading, label, Unit("SI", 1.0))[0]
        if "energy_error" in names and self.run.estimate is not None:
            heading = f"estimated error of the velocity, {percent(self.run.estimate)} in all"
            images = self._cell_images(self.fields.of_cells("energy_error")[:, 0])
            yield "error", self._sheet(images, ERROR, heading, "each cell's part", Unit("%", 0.01))[0]

    def _mesh(self) -> Figure:
        sizes = cell_volumes(self.fields.corners) ** (1 / self.fields.dimension)
        heading = f"the refined mesh, of {self.fields.count:,} cells"
        figure, panels = self._sheet(self._cell_images(sizes), SIZE, heading, "size of the cells", self.length)
        for axes, view in zip(panels, self.views, strict=True):
            draw_faces(axes, view, self.length.scale)
        return figure

    def _is_still(self, permeability: float, pressures: list[np.ndarray], velocities: list[np.ndarray]) -> bool:
        narrowest = min((view.upper - view.lower).min() for view in self.views)
        driven = permeability / self.run.viscosity * _largest(pressures) / narrowest
        return self.run.is_balanced and _largest(velocities) <= STILL * driven

    def _cell_images(self, values: np.ndarray) -> list[np.ndarray]:
        return [view.raster.paint(values) for view in self.views]

    def _point_images(self, name: str) -> list[np.ndarray]:
        return self.fields.images(name, [view.raster for view in self.views])

    def _sheet(
        self, images: list[np.ndarray], palette: Palette, heading: str, quantity: str, unit: Unit
    ) -> tuple[Figure, list[Axes]]:
        heading, label = f"{literal(self.run.name)}: {heading}", with_unit(quantity, unit.name)
        images = [image / unit.scale for image in images]
        figure, panels = draw_sheet(self.views, images, palette, heading, label, self.length)
        for axes, view, faults in zip(panels, self.views, self.faults, strict=True):
            draw_faults(axes, faults, self.length.scale)
            overlays.draw_lines(axes, self.outline, self.length.scale, colors=INK, linewidths=0.8, capstyle="round")
            overlays.draw_places(axes, view, self.run, self.length.scale)
        return figure, panels

    def _contoured(
        self, images: list[np.ndarray], palette: Palette, heading: str, quantity: str
    ) -> tuple[Figure, list[Axes]]:
        """Draw a pressure in bands, with labelled contours."""
        unit = self.run.units["pressure"]
        figure, panels = self._sheet(images, palette, heading, quantity, unit)
        for axes, view, image in zip(panels, self.views, images, strict=True):
            # A close-up has a colour bar of its own.
            levels = contour_levels([each / unit.scale for each in ([image] if len(images) == 2 else images)], palette)
            overlays.draw_contours(axes, view, image / unit.scale, levels, self.length.scale)
        return figure, panels

    def _regions(self) -> Iterator[tuple[str, Figure]]:
        """Yield the maps of which injector sweeps each cell, and which producer drains it, where there are several."""
        for key, role in (("swept", "injector"), ("drained", "producer")):
            if len(names := tuple(self.run.transport.get(f"{key}_volume", ()))) > 1:
                numbers = self.fields.of_cells(f"{key}_by")[:, 0]
                images, palette = self._cell_images(np.where(numbers > 0, numbers, np.nan)), Palette("", names=names)
                yield key, self._sheet(images, palette, f"{key} regions", role, Unit("", 1.0))[0]

    def _capture(self, word: str, images: list[np.ndarray], zones: list[Zone]) -> Figure:
        limit, unit = self.run.max_time, self.run.units["time"]
        within = f" within {limit / unit.scale:.4g} {unit.name}".rstrip() if limit else ""
        figure, panels = self._contoured(images, BACKDROP, f"capture zones{within}", word)
        for axes, view in zip(panels, self.views, strict=True):
            if view.axes == (0, 1):
                overlays.draw_zones(axes, zones, self.length.scale, is_named=axes is panels[0])
            if self.paths.is_backward:
                overlays.draw_particles(axes, view, self.tracks, self.length.scale, INK)
        return figure

    def _rock(self, word: str, diagonal: np.ndarray) -> Iterator[tuple[str, Figure]]:
        """Yield the permeability along x, and along each other axis where it differs."""
        differing = [axis for axis, values in enumerate(diagonal) if not np.allclose(values, diagonal[0], 0.05, 0)]
        for axis in (0, *differing):
            heading = f"{word} along {'xyz'[axis]}" if differing else word
            images = self._cell_images(diagonal[axis])
            figure, panels = self._sheet(images, ROCK, heading, word, self.run.units["permeability"])
            if self.others is not None and self.fields.count <= MOST_OUTLINED:
                inner = face_ends(self.fields.corners)[self.others < np.arange(len(self.others))]
                for axes in panels:
                    overlays.draw_lines(axes, inner, self.length.scale, colors=INK, linewidths=0.25, alpha=0.4)
            yield f"{word}_{'xyz'[axis]}" if axis else word, figure

    def _pressure(self, word: str, images: list[np.ndarray], velocities: list[np.ndarray]) -> Figure:
        is_still = _largest(velocities) == 0
        flow = "flow directions" if self.others is None else "streamlines"
        heading = f"{word}{self.when}, with no flow" if is_still else f"{word} and {flow}{self.when}"
        figure, panels = self._contoured(images, PRESSURE, heading, word)
        if is_still:
            return figure
        tracer = None if self.others is None else Tracer(self.fields, self.others)
        for axes, view, velocity in zip(panels, self.views, velocities, strict=True):
            if tracer:
                overlays.draw_streamlines(axes, view, tracer.streamlines(view, velocity), self.length.scale)
            else:
                overlays.draw_directions(axes, view, velocity, self.length.scale)
            overlays.draw_particles(axes, view, self.tracks, self.length.scale, "#8e1f9e")
        return figure

    def _flight(self, images: list[np.ndarray]) -> Figure:
        heading = "time of flight and particle paths" if self.tracks else "time of flight"
        figure, panels = self._sheet(images, FLIGHT, heading, "time of flight", self.run.units["time"])
        for axes, view in zip(panels, self.views, strict=True):
            overlays.draw_particles(axes, view, self.tracks, self.length.scale, "white")
        return figure
