"""Maps by layer, window and time: rasters and GeoJSON that a GIS puts in the right place, with the right values."""

import json

import numpy as np
import pytest
import rasterio
import tomli_w
from scipy.special import exp1

import parmfmfe
from parmfmfe.cli.main import main
from tests.support.pictures import solve_into

WELL = {"at": [0, 0], "radius": 0.1, "rate": -1}
SQUARE = {"cells": [21, 21], "size": [210, 210], "origin": [-105, -105]}
SIDES = ("xmin", "xmax", "ymin", "ymax")


def export(folder, *options):
    assert main(["export", str(folder), *map(str, options)]) == 0


def pixels(path):
    """The x, y and value of each pixel with data, as GDAL reads them."""
    with rasterio.Env(AAIGRID_DATATYPE="Float64"), rasterio.open(path) as file:
        values = file.read(1, masked=True)
        rows, columns = np.nonzero(~np.ma.getmaskarray(values))
        return *map(np.array, file.xy(rows, columns)), values.compressed()


def features(path):
    return json.loads(path.read_text())["features"]


@pytest.mark.parametrize("suffix", ["asc", "tif"])
def test_a_raster_holds_the_head_halfway_down_its_layer(tmp_path, suffix):
    mesh = {
        "cells": [4, 3],
        "size": [40, 30],
        "origin": [500, 7000],
        "surfaces": ["x/10", "min(x/10, 52)", 0],
        "layers": [2, 3],
    }
    parmfmfe.solve({"mesh": mesh, "medium": {"conductivity": 1}, "exact": {"head": "x/100 - y/1000 + z/10"}}).write(
        tmp_path
    )
    export(tmp_path, "--format", suffix, "--pixel", "200 cm", "--window", 510, 7010, 600, 7020)
    x, y, heads = pixels(tmp_path / f"head_layer1.{suffix}")
    assert (x.min(), x.max(), y.min(), y.max()) == (521, 539, 7011, 7019)
    assert heads == pytest.approx(x / 100 - y / 1000 + (x / 10 + 52) / 20, abs=1e-4)
    x, y, heads = pixels(tmp_path / f"head_layer2.{suffix}")
    assert heads == pytest.approx(x / 100 - y / 1000 + np.minimum(x / 10, 52) / 20, abs=1e-3)


def test_a_box_counts_its_layers_from_the_top_and_keeps_its_unit(tmp_path):
    mesh = {"cells": [2, 2, 4], "size": [10, 10, 40], "unit": "ft"}
    parmfmfe.solve({"mesh": mesh, "medium": {"conductivity": 1}, "exact": {"head": "z"}}).write(tmp_path)
    export(tmp_path, "--layer", 1)
    x, _, heads = pixels(tmp_path / "head_layer1.asc")
    assert x.max() == pytest.approx(8.75)
    assert heads == pytest.approx(35, rel=1e-4)


def test_steady_drawdown_is_thiems_under_any_regional_flow(any_comm, common_path):
    # The drawdown vanishes on the sides, so it is Thiem's with the square's conformal radius.
    case = {"mesh": SQUARE, "medium": {"conductivity": 1}, "well": {"P": WELL}, "output": {"drawdown": True}}
    solve_into(common_path, case | {"boundary": {side: {"head": "9 + x/50"} for side in SIDES}}, any_comm)
    if any_comm.rank == 0:
        export(common_path)
        x, y, drawdown = pixels(common_path / "drawdown.asc")
        ring = (np.hypot(x, y) > 20) & (np.hypot(x, y) < 40)
        assert drawdown[ring] == pytest.approx(np.log(1.0787 * 105 / np.hypot(x, y)[ring]) / (2 * np.pi), rel=0.01)


@pytest.mark.parametrize("initial", [7, "steady"])
def test_transient_drawdown_is_theiss_at_the_chosen_time(tmp_path, capsys, initial):
    case = {"mesh": SQUARE, "medium": {"conductivity": 1, "storage": 1}, "boundary": {"xmin": {"head": 7}}}
    case |= {"well": {"P": WELL | {"rate": "-(t > 0)"}}, "time": {"end": 1000, "steps": 10, "initial": initial}}
    with (tmp_path / "pumped.toml").open("wb") as file:
        tomli_w.dump(case, file)
    assert main([str(tmp_path / "pumped.toml"), "--output", str(tmp_path)]) == 0
    export(tmp_path, "--time", "10 min")
    assert "at t = 600" in capsys.readouterr().out
    x, y, drawdown = pixels(tmp_path / "drawdown.asc")
    ring = (np.hypot(x, y) > 20) & (np.hypot(x, y) < 40)
    assert drawdown[ring] == pytest.approx(exp1((x**2 + y**2)[ring] / 2400) / (4 * np.pi), rel=0.02)
    assert main(["export", str(tmp_path), "--time", "1 day"]) == 2
    assert "from 100 to 1000 s" in capsys.readouterr().err


@pytest.mark.parametrize(("method", "cells", "tolerance"), [("particles", 21, 0.02), ("time of flight", 63, 0.06)])
def test_a_capture_zone_holds_the_water_pumped_in_its_time(tmp_path, method, cells, tolerance):
    case = {"mesh": SQUARE, "medium": {"conductivity": 1, "porosity": 0.25}, "well": {"P": WELL}}
    case["boundary"] = {side: {"head": "x/100"} for side in SIDES}
    case["transport"] = {"max_time": 1200, "time_of_flight": True} | (
        {"capture_zones": ["P"]} if method == "particles" else {}
    )
    case["mesh"] = SQUARE | {"cells": [cells, cells]}
    parmfmfe.solve(case).write(tmp_path)
    export(tmp_path, "--crs", "27700")
    (zone,) = features(tmp_path / "capture_zones.geojson")
    assert (zone["properties"]["well"], zone["properties"]["method"]) == ("P", method)
    ((outline,),) = zone["geometry"]["coordinates"]
    x, y = np.array(outline).T
    assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(1200 / 0.25, rel=tolerance)
    assert x.min() == pytest.approx(-1 / (2 * np.pi * 0.01), abs=3)  # The stagnation point.
    if method == "particles":
        paths = features(tmp_path / "paths.geojson")
        assert {(path["properties"]["exit"], path["properties"]["time"]) for path in paths} == {("max_time", 1200)}
        assert [np.hypot(*path["geometry"]["coordinates"][0]) for path in paths] == pytest.approx([0.2] * 240)


@pytest.mark.parametrize("command", ["plot", "export"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--layer 3", "They run from 1 to 2"),
        ("--window -9 -9 -1 -1", "holds nothing of the mesh"),
        ("--time 5", "no series of steps"),
        ("--time 5m", "--time"),
    ],
)
def test_a_choice_that_the_result_lacks_is_refused(tmp_path, capsys, command, options, message):
    parmfmfe.solve({"mesh": {"cells": [2, 2, 2]}, "medium": {"permeability": 1}, "exact": {"pressure": "x"}}).write(
        tmp_path
    )
    assert main([command, str(tmp_path), *options.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("wells", "message"), [({}, "without a"), ({"P": {"at": [0, 0], "radius": 0.1, "head": 1}}, "nothing fixes")]
)
def test_a_case_that_has_no_drawdown_is_refused(wells, message):
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        parmfmfe.solve({"mesh": SQUARE, "medium": {"conductivity": 1}, "well": wells, "output": {"drawdown": True}})
