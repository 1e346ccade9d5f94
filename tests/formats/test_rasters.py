"""Rasters are read with their position, and sampled there."""

import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.reading import is_raster, read_raster

# All hold x + 10 y at the centres of 3 x 2 pixels of side 2, from the corner (100, 50).
NORTH, SOUTH = "631 633 635\n", "611 613 615\n"
ESRI = f"ncols 3\nnrows 2\nxllcorner 100\nyllcorner 50\ncellsize 2\nNODATA_value -9999\n{NORTH}{SOUTH}"
FORMS = [
    ESRI,
    f"NROWS\t2\nNCOLS\t3\nXLLCENTER 101,0\nYLLCENTER 51\ndx 2\ndy 2.0\n\n631,0 633\n635 {SOUTH}",
    f"north: 54\nsouth: 50\neast: 106\nwest: 100\nrows: 2\ncols: 3\n{NORTH}{SOUTH}",
    f"DSAA\n3 2\n101 105\n51 53\n611 635\n{SOUTH}{NORTH}",
]


def raster(folder, text, encoding="utf-8"):
    path = folder / "k.asc"
    path.write_text(text, encoding)
    assert is_raster(path)
    return read_raster(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", FORMS)
def test_a_plane_is_sampled_exactly_up_to_the_edge(tmp_path, text, encoding):
    grid = raster(tmp_path, text, encoding)
    points = np.array([[100, 50], [106, 54], [102.3, 51.7], [105.9, 50.2]])
    np.testing.assert_allclose(grid.interpolate(points), points @ [1, 10])
    np.testing.assert_array_equal(grid.nearest(points), [611, 635, 613, 615])
    assert np.isnan([sample(np.array([[99.9, 51.0]])) for sample in (grid.nearest, grid.interpolate)]).all()


def test_missing_data_is_never_a_value(tmp_path):
    grid = raster(tmp_path, ESRI.replace("635", "-9999.0"))
    points = np.array([[104.0, 53], [105, 53]])
    np.testing.assert_array_equal(grid.interpolate(points), [633, np.nan])
    with pytest.raises(ParmfmfeError, match=r"here: .*k.asc has no data at \(105, 53\)"):
        grid.require(points, grid.interpolate(points), "here")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("cellsize 2\n", "", "lacks cellsize"),
        ("cellsize 2", "cellsize -2", "line 5: cellsize must be"),
        ("cellsize", "celsize", 'line 5.*Did you mean "cellsize"'),
        (" 615", "", "3 columns and 2 rows, but 5 values"),
        ("613", "6l3", 'line 8: "6l3"'),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, cause):
    with pytest.raises(ParmfmfeError, match=cause):
        raster(tmp_path, ESRI.replace(old, new))
