"""Capture zones: where, in plan, the water that each well pumps comes from.

A ring of backward particles around a well gives the area that their streamtubes sweep. For a well without one, the
zone is where at least half the water goes to it, from the backward time of flight.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

from parmfmfe.plots.fields import Fields
from parmfmfe.plots.plans import column_maxima
from parmfmfe.plots.raster import cell_bounds, pixel_centres
from parmfmfe.plots.records import Paths, Run

PIXELS = 600
PIXELS_IN_CELL = 5
TUBE_STEPS = 64
# A particle rings a well if it starts within this many widths of the well's cell.
RING_REACH = 2.0


@dataclass(frozen=True, eq=False)
class Zone:
    """polygons: each is its outer ring, anticlockwise, and then its holes. A ring is (points, 2), and closed."""

    well: str
    method: str
    polygons: list[list[np.ndarray]]


def _lattice(lower: np.ndarray, upper: np.ndarray, count: int = PIXELS) -> list[np.ndarray]:
    """Cover a box with `count` pixels each way, of which the outermost are a rim around it."""
    rim = (upper - lower) / (count - 2)
    return [pixel_centres(least, most, count) for least, most in zip(lower - rim, upper + rim, strict=True)]


def _outline(lattice: list[np.ndarray], share: np.ndarray, smoothing: np.ndarray) -> list[list[np.ndarray]]:
    """Return where an image, smoothed over so many pixels along x and y, is above a half."""
    smooth = gaussian_filter(share, smoothing[::-1], mode="constant")
    filled: Any = contour_generator(lattice[0], lattice[1], smooth, fill_type="OuterOffset").filled(0.5, 2)
    return [np.split(rings, starts[1:-1]) for rings, starts in zip(*filled, strict=True)]


def _distance(point: np.ndarray, line: np.ndarray) -> float:
    """Return the distance in plan from a point to a polyline, which may be a single point."""
    steps, offsets = np.diff(line, axis=0, append=line[-1:]), point - line
    shares = ((offsets * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-300)).clip(0, 1)
    return float(np.hypot(*(offsets - shares[:, None] * steps).T).min())


def _rings(fields: Fields, run: Run, paths: Paths) -> dict[str, list[list[np.ndarray]]]:
    """Return the paths in plan that surround each well, in their order around it: a list for each elevation."""
    wells = {name: points for name, points in run.wells.items() if name not in run.injectors}
    if not (wells and paths.is_backward):
        return {}
    plans = [points[:, :2] for points in wells.values()]
    lower, upper = cell_bounds(fields.corners[..., :2])
    own_cells = [np.argmin(np.abs((lower + upper) / 2 - plan[-1]).sum(axis=1)) for plan in plans]
    reach = RING_REACH * (upper - lower)[own_cells].max(axis=1)
    around = defaultdict(list)
    for line in filter(len, paths.lines):
        distances = [_distance(line[0, :2], plan) for plan in plans]
        well = int(np.argmin(distances))
        if distances[well] <= reach[well]:
            around[list(wells)[well], round(float(line[0, 2]), 6)].append(line[:, :2])
    rings = defaultdict(list)
    for (name, _), lines in around.items():
        starts = np.array([line[0] for line in lines])
        centre = starts.mean(axis=0)
        angles = np.arctan2(*(starts - centre).T)
        # A few particles that start beside a well are no ring around it.
        if len(lines) >= 8 and _distance(centre, wells[name][:, :2]) < 0.95 * np.hypot(*(starts - centre).T).max():
            rings[name].append([lines[row] for row in np.argsort(angles)])
    return rings


def _evenly(line: np.ndarray) -> np.ndarray:
    """Return points at equal distances along a path."""
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(line, axis=0).T))])
    return np.column_stack([np.interp(np.linspace(0, along[-1], TUBE_STEPS + 1), along, each) for each in line.T])


def _swept(rings: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """Fill the tubes between neighbouring paths piece by piece, which bridges their parting at a stagnation point."""
    points = np.concatenate([line for ring in rings for line in ring])
    lattice = _lattice(points.min(axis=0), points.max(axis=0))
    first, pixel = np.array([(line[0], line[1] - line[0]) for line in lattice]).T
    image = Image.new("1", (PIXELS, PIXELS))
    pen = ImageDraw.Draw(image)
    for ring in rings:
        these = np.rint((np.array([_evenly(line) for line in ring]) - first) / pixel)
        those = np.roll(these, 1, axis=0)
        pieces = np.stack([these[:, :-1], these[:, 1:], those[:, 1:], those[:, :-1]], axis=2)
        for polygon in (*pieces.reshape(-1, 8).tolist(), these[:, 0].ravel().tolist()):
            pen.polygon(polygon, fill=1)
    return _outline(lattice, np.asarray(image, float), np.ones(2))


def _drained(corners: np.ndarray, share: np.ndarray) -> list[list[np.ndarray]]:
    if not (share >= 0.5).any():
        return []
    lower, upper = cell_bounds(corners[share >= 0.5][..., :2])
    width = np.median(upper - lower, axis=0)
    least, most = lower.min(axis=0) - width, upper.max(axis=0) + width
    lattice = _lattice(least, most, min(PIXELS, int(PIXELS_IN_CELL * ((most - least) / width).max())))
    pixel, matters = np.array([line[1] - line[0] for line in lattice]), share > 0.01
    image = np.nan_to_num(column_maxima(corners[matters], share[matters], lattice))
    return _outline(lattice, image, 0.4 * width / pixel)


def capture_zones(fields: Fields, run: Run, paths: Paths, cells: np.ndarray | None = None) -> Iterator[Zone]:
    """Yield the zone of each well for which the run has one. Zones from shares are those within `cells`, if given."""
    rings, rows = _rings(fields, run, paths), slice(None) if cells is None else cells
    for name in run.producers:
        key = "share_to_" + re.sub("[/.]", "_", name)
        key += "_" * (f"{key}_" in fields.names)  # A boundary has the same name.
        if name in rings:
            yield Zone(name, "particles", _swept(rings[name]))
        elif key in fields.names:
            share = fields.of_cells(key)[:, 0]
            if run.max_time:
                # A ramp that passes a half at the limit puts the edge between the cells' centres.
                times = np.nan_to_num(fields.of_cells("time_of_flight_backward")[:, 0], nan=np.inf)
                share = np.minimum(share, np.maximum(1.5 - times / run.max_time, 0))
            if polygons := _drained(fields.corners[rows], share[rows]):
                yield Zone(name, "time of flight", polygons)
