"""What is drawn over a field: lines, arrows, wells and probes. Places come in SI, and `length` is the axes' unit."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from parmfmfe.plots.capture import Zone
from parmfmfe.plots.labels import hide_covered, place_labels
from parmfmfe.plots.raster import pixel_centres
from parmfmfe.plots.records import Run
from parmfmfe.plots.style import INK, LINE_COLOURS, literal
from parmfmfe.plots.views import View

ARROW_SPACING = 34  # pixels
MOST_LABELS = 100
# A well is near a vertical slice within this share of the slice's width.
NEAR = 0.05
INJECTOR, PRODUCER = "#1f6fb2", "#c23b53"
CONTOUR = "#6b7480"
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "river": {"colors": "#0b5fc4", "linewidths": 2.4},
    "drain": {"colors": "#0aa6b5", "linewidths": 1.8},
    "interface": {"colors": "black", "linewidths": 2.4},
}
_HALO = [withStroke(linewidth=2.5, foreground="white")]


def draw_lines(axes: Axes, lines: Sequence[np.ndarray] | np.ndarray, length: float, **style: Any) -> None:
    axes.add_collection(LineCollection([line / length for line in lines], **style), autolim=False)


def _arrows(axes: Axes, points: np.ndarray, directions: np.ndarray, inches: float, **style: Any) -> None:
    """Draw arrows at `points`. directions: (arrows, 2), in screen space, of unit length for an arrow of `inches`."""
    axes.quiver(*points.T, *directions.T, units="inches", scale_units="inches", scale=1 / inches, pivot="mid", **style)


def draw_streamlines(axes: Axes, view: View, lines: list[np.ndarray], length: float) -> None:
    draw_lines(axes, lines, length, colors=INK, linewidths=0.55, alpha=0.75)
    points, directions = [], []
    for line in lines:
        steps = np.diff(line, axis=0) / view.pixel
        sizes = np.hypot(*steps.T)
        if sizes.sum() > ARROW_SPACING:
            middle = np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)
            points.append(line[middle : middle + 2].mean(axis=0) / length)
            directions.append(steps[middle] / sizes[middle])
    if points:
        head = {"width": 0.01, "headwidth": 5.5, "headlength": 7, "headaxislength": 6}
        _arrows(axes, np.array(points), np.array(directions), 0.07, color=INK, zorder=3, **head)


def draw_directions(axes: Axes, view: View, velocity: np.ndarray, length: float) -> None:
    """Draw the direction of the flow on a slice. An arrow is short where the flow crosses the slice."""
    rows, columns = view.spread_pixels(ARROW_SPACING // (1 if (view.raster.cells >= 0).mean() > 0.6 else 2))
    on_screen = velocity[rows, columns] / view.pixel[0]
    on_screen[:, view.axes[1]] *= view.pixel[0] / view.pixel[1]
    size = np.linalg.norm(on_screen, axis=1)
    if (moves := size > 0).any():
        points = view.lower + view.pixel * (np.column_stack([columns, rows]) + 0.5)
        directions = on_screen[moves][:, list(view.axes)] / size[moves, None]
        _arrows(axes, points[moves] / length, directions, 0.12, color=INK, alpha=0.75, width=0.008, headwidth=5)


def draw_particles(axes: Axes, view: View, paths: list[np.ndarray], length: float, colour: str) -> None:
    """Draw the paths, as seen across the slice in 3D, with a dot at each point of release."""
    lines = [path[:, list(view.axes)] for path in paths if len(path)]
    width = 0.8 if len(lines) < 100 else 0.4
    draw_lines(axes, lines, length, colors=colour, linewidths=width, zorder=3)
    starts = np.array([line[0] for line in lines]).reshape(-1, 2) / length
    axes.scatter(starts[:, 0], starts[:, 1], s=9 * width, color=colour, edgecolors=INK, linewidths=0.4, zorder=3)


def draw_contours(axes: Axes, view: View, image: np.ndarray, levels: np.ndarray, length: float) -> None:
    """Draw and label the contours of an image."""
    known = image[np.isfinite(image)]
    levels = levels[(levels > known.min(initial=np.inf)) & (levels < known.max(initial=-np.inf))]
    if len(levels) and min(image.shape) > 1:
        x, y = (pixel_centres(view.lower[axis], view.upper[axis], image.shape[1 - axis]) / length for axis in (0, 1))
        contours = axes.contour(x, y, image, levels, colors=CONTOUR, linewidths=0.8, linestyles="solid", zorder=2)
        labels = list(axes.clabel(contours, fmt="%.8g", fontsize=7.5, inline=False))
        for label in labels:
            label.set(path_effects=_HALO, color=INK, zorder=3.5)
        hide_covered(axes, labels)


def draw_zones(axes: Axes, zones: list[Zone], length: float, is_named: bool) -> None:
    """Shade each capture zone in plan, and if `is_named` add a legend."""
    for zone, colour in zip(zones, cycle(LINE_COLOURS[1:])):
        rings = [Path(ring / length, closed=True) for polygon in zone.polygons for ring in polygon]
        style: dict[str, Any] = {"facecolor": to_rgba(colour, 0.4), "edgecolor": colour, "linewidth": 1.2}
        axes.add_artist(PathPatch(Path.make_compound_path(*rings), label=literal(zone.well), zorder=2.5, **style))
    if is_named and len(zones) < len(LINE_COLOURS):
        axes.legend(handles=axes.patches, frameon=True, edgecolor="none", loc="lower right")


def draw_places(axes: Axes, view: View, run: Run, length: float) -> None:
    """Mark lines, wells and probes. In 3D all wells are shown, as seen across the slice; distant ones are faint."""
    for kind, segments in run.lines if view.axes == (0, 1) else ():
        draw_lines(axes, segments, length, capstyle="round", zorder=3.2, **_LINE_STYLES[kind])
    marks: list[tuple[str, np.ndarray, dict[str, Any]]] = []
    for name, points in run.wells.items():
        colour, marker = (INJECTOR, "v") if name in run.injectors else (PRODUCER, "^")
        if view.axes[1] < points.shape[1]:
            line = points[:, list(view.axes)]
        else:
            line = np.array([[points[0, view.axes[0]], height] for height in (view.upper[1], view.lower[1])])
        style: dict[str, Any] = {"linewidths": 1.4, "path_effects": _HALO}
        label, size = name, 9
        if view.axes[1] == 2:
            across, reach = points[:, 1 - view.axes[0]], NEAR * (view.upper - view.lower)[0]
            if not across.min() - reach < view.level < across.max() + reach:
                style, label, size = {"linewidths": 0.9, "linestyles": "dashed"}, "", 5
        draw_lines(axes, [line], length, colors=colour, zorder=4, **style)
        head = np.clip(line[0], view.lower, view.upper) if len(line) > 1 else line[0]
        marks.append((label, head, {"color": colour, "marker": marker, "markersize": size}))
    for name, point in run.probes.items():
        marks.append((name, point[list(view.axes)], {"color": INK, "marker": "o", "markersize": 5}))

    middle, reach = (view.lower + view.upper) / 2, 0.501 * (view.upper - view.lower)
    marks = [mark for mark in marks if (np.abs(mark[1] - middle) < reach).all()]
    for _, point, style in marks:
        axes.plot(*point / length, markeredgecolor="white", clip_on=False, zorder=5, **style)
    marks = [mark for mark in marks if mark[0]]
    if 0 < len(marks) <= MOST_LABELS:
        place_labels(axes, [name for name, _, _ in marks], np.array([point for _, point, _ in marks]) / length)
