"""A result folder as layers for a GIS: rasters of the head and the drawdown, and GeoJSON of paths and capture zones."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.geotiff import geotiff_bytes
from parmfmfe.formats.rasters.raster import Raster
from parmfmfe.output.folder import SUMMARY, publishing
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import writing
from parmfmfe.plots.capture import capture_zones
from parmfmfe.plots.fields import SOLUTION, Fields
from parmfmfe.plots.plans import layer_raster
from parmfmfe.plots.raster import cell_bounds, pixel_centres, rasterise
from parmfmfe.plots.records import Paths, Run, read_paths, read_run, require_results
from parmfmfe.plots.selection import Selection, layers_of
from parmfmfe.version import SUMMARY_FORMAT, VERSION

NO_DATA = -1e30
USUAL_PIXELS, MOST_PIXELS = 10**6, 5 * 10**7


@dataclass(frozen=True)
class Layout:
    """pixel: its width in metres, or None for half a typical cell's. suffix: "asc" or "tif". crs: as in EPSG:27700."""

    pixel: float | None = None
    suffix: str = "asc"
    crs: str | None = None


def _esri_bytes(raster: Raster) -> bytes:
    header = {"ncols": raster.counts[0], "nrows": raster.counts[1], "xllcorner": raster.corner[0]}
    header |= {"yllcorner": raster.corner[1], "cellsize": raster.pixel[0], "NODATA_value": NO_DATA}
    lines = [f"{key} {value:.15g}" for key, value in header.items()]
    lines += [" ".join(map("{:.10g}".format, row)) for row in np.nan_to_num(raster.values[::-1], nan=NO_DATA).tolist()]
    return "\n".join([*lines, ""]).encode()


def _pixel(fields: Fields, sides: np.ndarray, wanted: float | None) -> float:
    if wanted is None:
        lower, upper = cell_bounds(fields.corners[..., :2])
        return max(float(np.median((upper - lower).min(axis=1))) / 2, float(np.sqrt(sides.prod() / USUAL_PIXELS)))
    if (count := np.ceil(sides / wanted).prod()) > MOST_PIXELS:
        raise ParmfmfeError(f"--pixel {wanted:g}: that makes {count:.3g} pixels. Use wider ones, or a --window.")
    return wanted


def _rasters(fields: Fields, run: Run, selection: Selection, layout: Layout) -> Iterator[tuple[str, Raster]]:
    """Yield the head and the drawdown: halfway down the chosen layer, or each layer, or a mesh that has none."""
    lower, upper = (corner[:2] for corner in selection.bounds(fields))
    pixel = _pixel(fields, upper - lower, layout.pixel)
    counts = np.maximum(np.ceil((upper - lower) / pixel - 1e-6), 1).astype(int)
    lattice = [pixel_centres(least, least + count * pixel, count) for least, count in zip(lower, counts, strict=True)]
    layers = layers_of(fields)
    for layer in [selection.layer] if selection.layer or layers is None else np.unique(layers).tolist():
        cells = replace(selection, layer=layer).cells(fields)
        if fields.dimension == 2:
            pixels = rasterise(fields.corners, lattice, (0, 1))
        else:
            pixels = layer_raster(fields.corners, np.arange(fields.count) if cells is None else cells, lattice)
        for quantity in (fields.word, *["drawdown"] * fields.has_drawdown):
            name = quantity if cells is None else f"{quantity}_layer{layer}"
            values = fields.images(quantity, [pixels])[0][..., 0] / run.units["pressure"].scale
            yield name, Raster(name, values, lower / run.map_unit, np.full(2, pixel / run.map_unit))


def _features(features: list[tuple[str, Any, dict[str, Any]]], crs: str | None) -> bytes:
    """Return a GeoJSON file, from the type, the coordinates and the properties of each feature."""
    document = {"generator": f"parmfmfe {VERSION}", "format_version": SUMMARY_FORMAT, "type": "FeatureCollection"}
    if crs:
        document["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:" + crs.replace(":", "::")}}
    document["features"] = [
        {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}
        for kind, coordinates, properties in features
    ]
    return json.dumps(document, allow_nan=False).encode() + b"\n"


def _vectors(fields: Fields, run: Run, paths: Paths, selection: Selection) -> Iterator[tuple[str, list[Any]]]:
    time, direction = run.units["time"], "backward" if paths.is_backward else "forward"
    yield (
        "paths",
        [
            (
                "LineString",
                (np.resize(line, (max(2, len(line)), 3))[:, : fields.dimension] / run.map_unit).tolist(),
                {
                    "particle": number,
                    "direction": direction,
                    "exit": exit,
                    "time": taken / time.scale,
                    "time_unit": time.name,
                },
            )
            for number, (line, exit, taken) in enumerate(
                zip(paths.lines, paths.exits, paths.times, strict=True), start=1
            )
        ],
    )
    limit = {"max_time": run.max_time and run.max_time / time.scale, "time_unit": time.name}
    yield (
        "capture_zones",
        [
            (
                "MultiPolygon",
                [[(ring / run.map_unit).tolist() for ring in polygon] for polygon in zone.polygons],
                {"well": zone.well, "method": zone.method, **limit},
            )
            for zone in capture_zones(fields, run, paths, selection.cells(fields))
        ],
    )


def export_folder(folder: Path, selection: Selection, layout: Layout) -> tuple[list[Path], str]:
    """Write all files into the folder, or none. Return their paths, and a line that says what the rasters hold."""
    require_results(folder, SUMMARY)
    run = read_run(folder / SUMMARY)
    if SOLUTION not in run.files:
        raise ParmfmfeError(f"{folder}: the run wrote no fields. Solve the case again with --set output.fields=true.")
    fields, alone, written = Fields(folder / SOLUTION, selection.time), Communicator(), []
    with publishing(alone, folder) as pending:

        def write(name: str, contents: bytes) -> None:
            with writing(alone, pending.path(name)):
                pending.path(name).write_bytes(contents)
            written.append(folder / name)

        for name, raster in _rasters(fields, run, selection, layout):
            write(
                f"{name}.{layout.suffix}",
                _esri_bytes(raster) if layout.suffix == "asc" else geotiff_bytes(raster, layout.crs),
            )
        for name, features in _vectors(fields, run, read_paths(folder, run), selection):
            if features:
                write(f"{name}.geojson", _features(features, layout.crs))
    unit = run.units["pressure"].name
    return written, f"The rasters hold the {fields.word}{unit and ' in ' + unit}{run.when(fields.time)}."
