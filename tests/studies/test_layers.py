"""Layers from surfaces, rasters by position, and well screens."""

import meshio
import numpy as np
import pytest
import rasterio
import tomli_w

import parmfmfe
from parmfmfe.cli.main import main
from parmfmfe.formats.rasters.reading import read_raster

SIDES = {"xmin": {"head": 1}, "xmax": {"head": 0}}


def site(surfaces, mesh=None, **tables):
    mesh = {"cells": [5, 2], "size": [100, 20], "surfaces": surfaces, **(mesh or {})}
    return {"mesh": mesh, "medium": {"conductivity": 1}, "boundary": SIDES, **tables}


def write_esri(path, elevation, columns=10):
    x, y = np.meshgrid(10 * np.arange(columns) + 5, [15, 5])
    np.savetxt(
        path, elevation(x, y), header=f"ncols {columns}\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10", comments=""
    )
    return str(path)


def write_tiff(path, bands, transform=(10, 0, 0, 0, -10, 20), scale=1.0, **options):
    layout = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        path, "w", "GTiff", dtype=bands.dtype, transform=rasterio.Affine(*transform), **layout, **options
    ) as file:
        file.write(bands)
        file.scales = [scale] * len(bands)
    return str(path)


def test_layers_conduct_side_by_side_and_in_series(any_comm):
    case = site([0, -2, -10], {"layers": [1, 2]}, region={"layer1": {"conductivity": 5}})
    summary = parmfmfe.solve(case, any_comm.mpi).summary
    assert (summary["cells"], summary["boundary_flux"]["xmax"]) == (30, pytest.approx((5 * 2 + 8) * 20 / 100))
    case["boundary"] = {"top": {"head": 1}, "bottom": {"head": 0}}
    assert parmfmfe.solve(case, any_comm.mpi).summary["boundary_flux"]["bottom"] == pytest.approx(2000 / (2 / 5 + 8))


def test_rasters_lie_where_they_say_and_an_edit_is_seen(tmp_path):
    base = write_tiff(tmp_path / "base.tif", np.array([[[-7] * 10, [-9] * 10]], np.int16), scale=0.5)
    for slope in (0.1, 0.2):
        ground = write_esri(tmp_path / "ground.asc", lambda x, y, slope=slope: 1 + slope * x + y)
        result = parmfmfe.solve(site([ground, {"file": base}]))
        assert result.summary["volume"] == pytest.approx(2000 * (11 + 50 * slope + 4))
    result.pressure([[99, 19, 39], [1, 1, -4.8]])
    with pytest.raises(parmfmfe.ParmfmfeError, match="outside"):
        result.pressure([[1, 19, -3.2]])


def test_a_geotiff_is_a_field_too(tmp_path):
    path = write_tiff(tmp_path / "k.tif", np.array([[[1.0, 4.0]]]), (50, 0, 0, 0, -20, 20))
    case = {"mesh": {"cells": [4, 2], "size": [100, 20]}, "medium": {"conductivity": {"file": path}}, "boundary": SIDES}
    assert parmfmfe.solve(case).summary["boundary_flux"]["xmax"] == pytest.approx(20 / (50 + 50 / 4))


@pytest.mark.parametrize(
    ("surfaces", "cells", "volume"),
    [
        ([0, -5, "-5 - max(0, 6 - x/10)", -12], 30, 24000),
        ([0, "min(0, x/10 - 6)", -12], 16, 24000),
        ([0, "x/10 - 6", -12], 16, 24000),
    ],
)
def test_a_linear_head_is_exact_where_layers_pinch_out(any_comm, surfaces, cells, volume):
    result = parmfmfe.solve(site(surfaces, {"crossing": "pinched"}), any_comm.mpi)
    assert (result.summary["cells"], result.summary["volume"]) == (cells, pytest.approx(volume, rel=1e-4))
    assert result.summary["boundary_flux"]["xmax"] == pytest.approx(12 * 20 / 100, rel=1e-4)
    assert result.pressure([[30, 7, -1], [75, 7, -6]]) == pytest.approx([0.7, 0.25], abs=1e-4)


def test_a_seal_that_has_ended_seals_nothing():
    case = site([0, -5, "-5 - max(0, 6 - x/10)", -12], region={"layer2": {"conductivity": 0}})
    case["boundary"] = {"top": {"head": 1}, "bottom": {"head": 0}}
    # The window alone carries the first, and the whole slab without a seal the second.
    assert 40 * 20 / 12 < parmfmfe.solve(case).summary["boundary_flux"]["bottom"] < 100 * 20 / 12


def test_a_mesh_of_triangles_keeps_its_names_and_data():
    points = [[0, 0], [100, 0], [100, 20], [0, 20]]
    plan = meshio.Mesh(
        points, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data={"k": [[3.0, 3.0]], "region": [[7, 8]]}
    )
    case = site(
        [4, 1, 0], medium={"conductivity": {"cell_data": "k"}}, region={"7": {"source": 0.01}, "layer2": {"source": 0}}
    )
    case["mesh"] = {"file": plan, "surfaces": [4, 1, 0], "refine": 1}
    flux = parmfmfe.solve(case).summary["boundary_flux"]
    assert flux["xmin"] + flux["xmax"] == pytest.approx(0.01 * 1000 * 3)
    del case["region"]
    assert parmfmfe.solve(case).summary["boundary_flux"]["xmax"] == pytest.approx(3 * 4 * 20 / 100)


def test_flow_crosses_the_hanging_nodes_of_the_2d_mesh(any_comm):
    points = [[0, 0], [50, 0], [50, 20], [0, 20], [100, 0], [100, 8], [50, 8], [100, 20]]
    case = site(None)
    case["mesh"] = {"file": meshio.Mesh(points, [("quad", [[0, 1, 2, 3], [1, 4, 5, 6], [6, 5, 7, 2]])])}
    case["mesh"] |= {"surfaces": [0, -1, -4], "faults": "open"}
    assert parmfmfe.solve(case, any_comm.mpi).summary["boundary_flux"]["xmax"] == pytest.approx(4 * 20 / 100)


def test_a_converted_mesh_resumes_the_run_of_its_surfaces(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    case = site([0, -5, "-5 - max(0, 6 - x/10)", -12], time={"end": 9, "steps": 2, "initial": 1})
    case |= {"region": {"layer2": {"conductivity": 0.01}}, "medium": {"conductivity": 1, "storage": 0.01}}
    (tmp_path / "a.toml").write_text(tomli_w.dumps(case))
    (tmp_path / "b.toml").write_text(tomli_w.dumps(case | {"mesh": {"file": "a.h5"}}))
    assert main(["convert", "a.toml", "a.h5"]) == main(["a.toml"]) == 0
    assert main(["b.toml", "--output", "results/a", "--resume"]) == 0
    assert "no step is left" in capsys.readouterr().err
    assert main(["a.toml", "--resume", "--set", "mesh.surfaces=[0, -5, '-5 - max(0, 7 - x/10)', -12]"]) == 2


def test_a_screen_draws_only_from_its_layer(any_comm):
    well = {"at": [50, 5], "screen": [-9, -6], "radius": 0.1, "rate": -1}
    case = site([0, -4, -5, -10], region={"layer2": {"conductivity": 0}}, well={"P": well})
    heads = parmfmfe.solve(case, any_comm.mpi).pressure([[50, 5, -2], [50, 5, -8]])
    assert heads[0] == pytest.approx(0.5)
    assert heads[1] < 0.3
    well["screen"] = [10, 30]
    with pytest.raises(parmfmfe.ParmfmfeError, match=r"from 30 to 10, lies outside the aquifer.* from 0 to -10"):
        parmfmfe.solve(case, any_comm.mpi)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"surfaces": [0, "x/10 - 6"]}, r"surface 2 lies 4 m above surface 1 at \(100, "),
        ({"surfaces": [0, 0]}, "enclose no volume"),
        ({"surfaces": [0, "log(x) - 9"]}, r"not a finite number at \(0, "),
        ({"surfaces": ["short.asc", -1]}, "short.asc does not cover the mesh"),
        ({"surfaces": ["absent.asc", -1]}, "no such file"),
        ({"layers": [1, 2]}, "one for each pair of surfaces"),
        ({"cells": [2, 2, 2], "size": [1, 1, 1]}, "under a 2D mesh"),
    ],
)
def test_bad_surfaces_are_refused(tmp_path, monkeypatch, change, message):
    monkeypatch.chdir(tmp_path)
    write_esri(tmp_path / "short.asc", lambda x, y: x, columns=8)
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        parmfmfe.solve(site([0, -1], change))


@pytest.mark.parametrize(
    ("bands", "options", "message"),
    [(2, {}, "2 bands"), (1, {"crs": "EPSG:4326"}, "longitudes"), (1, {"transform": (9, 1, 0, 1, -9, 0)}, "turned")],
)
def test_a_geotiff_that_cannot_be_placed_is_refused(tmp_path, bands, options, message):
    write_tiff(tmp_path / "a.tif", np.ones((bands, 2, 2)), **options)
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        read_raster(tmp_path / "a.tif")


def test_a_geotiff_that_is_cut_short_is_refused(tmp_path):
    path = tmp_path / "a.tif"
    write_tiff(path, np.ones((1, 50, 50)))
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(parmfmfe.ParmfmfeError, match="cannot be read"):
        read_raster(path)
