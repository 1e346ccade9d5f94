"""Read and write GeoTIFF rasters, through rasterio."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.raster import Raster

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MOST_PIXELS = 2**28


def is_tiff(start: bytes) -> bool:
    return start.startswith(_MAGIC)


def import_rasterio(place: object) -> Any:
    """Return the module, or say how to get it."""
    try:
        import rasterio
    except ImportError:
        raise ParmfmfeError(
            f"{place}: GeoTIFF needs rasterio, which the `gis` extra brings. Run `pip install rasterio`, or use an "
            "Esri ASCII grid."
        ) from None
    return rasterio


def _fault(file: Any) -> str | None:
    """Return the cause and the fix, if an open file cannot be sampled by position."""
    transform = file.transform
    if transform.is_identity:
        return "the TIFF does not say where it lies. Georeference it, or put its world file beside it"
    if file.crs and file.crs.is_geographic:
        return "its coordinates are longitudes and latitudes. Reproject it to the model's, with `gdalwarp -t_srs`"
    if transform.b or transform.d:
        return "its rows are turned against x and y. Resample it with `gdalwarp`"
    if file.count != 1:
        return f"it has {file.count} bands. Extract the one that you mean, with `gdal_translate -b`"
    if file.width * file.height > MOST_PIXELS:
        return f"it has over {MOST_PIXELS:,} pixels. Cut it to the model's area, with `gdal_translate -projwin`"
    return None


def read_geotiff(path: Path) -> Raster:
    """Return the one band of a file, with its scale and offset applied."""
    rasterio = import_rasterio(path)
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as file:
            if fault := _fault(file):
                raise ParmfmfeError(f"{path}: {fault}.")
            values = file.read(1, masked=True).astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]
            start, step = np.array([file.transform.c, file.transform.f]), np.array([file.transform.a, file.transform.e])
    except (rasterio.errors.RasterioError, OSError) as error:
        raise ParmfmfeError(f"{path}: the TIFF cannot be read ({error.__cause__ or error}). Export it again.") from None
    corner = np.minimum(start, start + step * values.shape[::-1])
    return Raster(str(path), values[:: int(np.sign(step[1])), :: int(np.sign(step[0]))], corner, np.abs(step))


def geotiff_bytes(raster: Raster, crs: str | None) -> bytes:
    """Return a raster as a GeoTIFF file, with NaN for no data."""
    rasterio = import_rasterio(raster.label)
    (width, height), (west, north) = raster.pixel, raster.corner + np.array([0, 1]) * raster.counts * raster.pixel
    layout = {"width": int(raster.counts[0]), "height": int(raster.counts[1]), "count": 1, "dtype": "float64"}
    transform = rasterio.Affine(width, 0, west, 0, -height, north)
    with rasterio.MemoryFile() as memory:
        try:
            with memory.open(driver="GTiff", crs=crs, transform=transform, nodata=np.nan, **layout) as file:
                file.write(raster.values[::-1], 1)
        except rasterio.errors.CRSError as error:
            raise ParmfmfeError(f"{crs}: this is no known coordinate system ({error}).") from None
        return bytes(memory.read())
