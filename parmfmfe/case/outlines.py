"""Read lines and polygons in plan: from a list of points, or from a GeoJSON file."""

from itertools import pairwise
from typing import Any

from parmfmfe.case.model import Outline
from parmfmfe.case.section import Entry
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.geojson import Polyline, Shapes, closed, read_geojson
from parmfmfe.formulas.units import LENGTH


class Area:
    """The union of some polygons, as a test of points for a `where`."""

    def __init__(self, polygons: tuple[tuple[Polyline, ...], ...]) -> None:
        # Outer rings run anticlockwise and holes clockwise, so the winding number is positive just in the union.
        rings = (
            ring if (_signed_area(ring) > 0) == (number == 0) else ring[::-1]
            for polygon in polygons
            for number, ring in enumerate(polygon)
        )
        self._edges = Outline(tuple(rings), "").segments

    def __call__(self, points: Any) -> Any:
        """Mark the (points, d) that lie inside in plan. One on the edge between two areas belongs to just one."""
        import numpy as np

        order = np.argsort(points[:, 1])
        first, last = np.searchsorted(points[order, 1], np.sort(self._edges[:, :, 1], axis=1).T)
        edges = np.repeat(np.arange(len(first)), last - first)
        rows = order[np.arange(len(edges)) - (np.cumsum(last - first) - last)[edges]]
        (x0, y0), (x1, y1) = self._edges[edges].transpose(1, 2, 0)
        is_left = points[rows, 0] < x0 + (points[rows, 1] - y0) * (x1 - x0) / (y1 - y0)
        return np.bincount(rows, np.sign(y1 - y0) * is_left, len(points)) > 0


def _signed_area(ring: Polyline) -> float:
    return sum((x0 - x1) * (y0 + y1 - 2 * ring[0][1]) for (x0, y0), (x1, y1) in pairwise(ring)) / 2


def names_shapes(entry: Entry) -> bool:
    """Tell whether a value is a list of points, a table, or the name of a GeoJSON file."""
    if isinstance(entry.value, str):
        return entry.value.strip().lower().endswith((".geojson", ".json"))
    return isinstance(entry.value, dict | list) or hasattr(entry.value, "tolist")


def _read_points(entry: Entry, least: int) -> Polyline:
    wanted = f"the name of a GeoJSON file, or {least} or more different points, as in [[0, 0], [10, 0], [10, 20]]"
    pairs = (item.items("each point to be [x, y]", (2,)) for item in entry.items(wanted))
    points = tuple((x.number(LENGTH), y.number(LENGTH)) for x, y in pairs)
    if len(set(points)) < least:
        raise entry.expected(wanted)
    return points


def _read_file(entry: Entry) -> Shapes:
    """A file's coordinates are in the mesh's unit, as a raster's are, unless it is given its own."""
    mesh = entry.child(entry.document.table.get("mesh", {})).section("mesh")
    scale = mesh["unit"].unit(LENGTH) if "unit" in mesh else 1.0
    if isinstance(entry.value, str):
        path, name = entry.document.find_file(entry.text(), entry.keys), None
        table = entry.document.table
        for key in entry.keys[:-1]:
            table = table[key]
        table[entry.keys[-1]] = str(path)
    else:
        section = entry.section("outline")
        path, name = section.file(), str(section["name"].value) if "name" in section else None
        scale = section["unit"].unit(LENGTH) if "unit" in section else scale
    try:
        return read_geojson(path, name, scale)
    except ParmfmfeError as error:
        raise entry.error(str(error)) from None


def read_line(entry: Entry) -> Outline:
    """Return the value of a `line`. A polygon in a file counts as its rings."""
    if not isinstance(entry.value, str | dict):
        return Outline((_read_points(entry, 2),), entry.place)
    shapes = _read_file(entry)
    lines = (*shapes.lines, *(ring for polygon in shapes.polygons for ring in polygon))
    if all(len(set(line)) < 2 for line in lines):
        raise entry.error("the file holds no line with a length. Export a layer of lines.")
    return Outline(lines, entry.place)


def read_area(entry: Entry) -> Area:
    """Return the value of a `where` that is a polygon. A closed line in a file counts as one."""
    if not isinstance(entry.value, str | dict):
        return Area(((closed(_read_points(entry, 3)),),))
    shapes = _read_file(entry)
    if not (shapes.polygons or shapes.lines) or any(line[0] != line[-1] for line in shapes.lines):
        found = "lines that are not closed" if shapes.lines else "no polygon"
        raise entry.error(f'a "where" needs polygons, but the file holds {found}. Export polygons, or pick by `name`.')
    return Area((*shapes.polygons, *((line,) for line in shapes.lines)))
