"""Read a raster in any known format. To add a format, give it a row in FORMATS."""

from collections.abc import Callable
from pathlib import Path

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.geotiff import is_tiff, read_geotiff
from parmfmfe.formats.rasters.raster import Raster
from parmfmfe.formats.rasters.text_rasters import is_text_raster, read_text_raster
from parmfmfe.text import read_start

# For each format, a test on a file's first bytes, and its reader.
FORMATS: list[tuple[Callable[[bytes], bool], Callable[[Path], Raster]]] = [
    (is_tiff, read_geotiff),
    (is_text_raster, read_text_raster),
]
_START_BYTES = 4096


def is_raster(path: Path) -> bool:
    start = read_start(path, _START_BYTES)
    return any(fits(start) for fits, _ in FORMATS)


def read_raster(path: Path) -> Raster:
    """Return a raster, with its coordinates and values in the file's own units."""
    start = read_start(path, _START_BYTES)
    for fits, read in FORMATS:
        if fits(start):
            return read(path)
    raise ParmfmfeError(f"{path}: this is not a raster. Save it as a GeoTIFF, or as an Esri ASCII grid.")
