"""Lines and polygons from a GeoJSON file, in plan. NumPy is not imported."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.text import read_text, suggest

Polyline = tuple[tuple[float, float], ...]

_DEGREES = re.compile(r"CRS:?84|\b(4326|4258|4269|4267|4283)$", re.IGNORECASE)
REPROJECT = "Export it in the model's own projected coordinates, as with `ogr2ogr -t_srs EPSG:CODE`."


@dataclass(frozen=True)
class Shapes:
    """polygons: each is its outer ring and then its holes. A ring ends at its first point."""

    lines: tuple[Polyline, ...]
    polygons: tuple[tuple[Polyline, ...], ...]


def closed(ring: Polyline) -> Polyline:
    """Return a ring that ends at its first point."""
    return ring if ring[0] == ring[-1] else (*ring, ring[0])


def read_geojson(path: Path, name: str | None = None, scale: float = 1.0) -> Shapes:
    """Return a file's lines and polygons, times `scale`. Points and elevations are not used.

    name: take only the features whose id, or any of whose properties, has this value.
    """
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise ParmfmfeError(
            f"{path}: this is not GeoJSON ({error}). Convert a shapefile or a GeoPackage with `ogr2ogr -f GeoJSON`."
        ) from None
    lines: list[Polyline] = []
    polygons: list[tuple[Polyline, ...]] = []
    place = ""
    try:
        system = str(((document.get("crs") or {}).get("properties") or {}).get("name", ""))
        if _DEGREES.search(system):
            raise ParmfmfeError(f"{path}: the coordinates are longitudes and latitudes ({system}). {REPROJECT}")
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        for number, feature in _chosen(path, features, name):
            place = f", feature {number}"
            for kind, coordinates in _parts(feature["geometry"] if feature["type"] == "Feature" else feature):
                if kind == "LineString":
                    lines.append(_polyline(coordinates, 2, scale))
                elif kind == "Polygon":
                    polygons.append(tuple(closed(_polyline(ring, 3, scale)) for ring in coordinates))
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ParmfmfeError(f"{path}{place}: this is not valid GeoJSON ({cause}). Export it again.") from None
    return Shapes(tuple(lines), tuple(polygons))


def _chosen(path: Path, features: list[Any], name: str | None) -> list[tuple[int, Any]]:
    """Return the features of that name, or all, each with its number from 1."""
    if name is None:
        return list(enumerate(features, start=1))
    labels = [
        [str(value) for value in (each.get("id"), *(each.get("properties") or {}).values()) if value is not None]
        for each in features
    ]
    wanted = name.casefold()
    rows = [row for row, texts in enumerate(labels) if wanted in map(str.casefold, texts)]
    if not rows:
        known = dict.fromkeys(text for texts in labels for text in texts)
        hint = suggest(name, known) if known else " Its features have no properties: leave out `name`."
        raise ParmfmfeError(f'{path}: no feature is named "{name}".{hint}')
    return [(row + 1, features[row]) for row in rows]


def _parts(geometry: Any) -> Iterator[tuple[str, Any]]:
    """Yield the type and the coordinates of each simple part of a geometry. An empty one has none."""
    if geometry is None:
        return
    kind = geometry["type"]
    if kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _parts(part)
    elif kind.removeprefix("Multi") in ("Point", "LineString", "Polygon"):
        parts = geometry["coordinates"] if kind.startswith("Multi") else [geometry["coordinates"]]
        yield from ((kind.removeprefix("Multi"), part) for part in parts if part)
    else:
        raise ValueError(f'"{kind}" is no type of geometry')


def _polyline(positions: Any, least: int, scale: float) -> Polyline:
    points = tuple((scale * float(x), scale * float(y)) for x, y, *_ in positions)
    if len(points) < least:
        raise ValueError(f"a line or a ring has fewer than {least} points")
    if not all(math.isfinite(x + y) for x, y in points):
        raise ValueError("a coordinate is not a finite number")
    return points
