"""Pixels show the right values, and streamlines follow the flow."""

import numpy as np
import pytest

from parmfmfe.case.model import Unit
from parmfmfe.element.geometry import positions
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.streamlines import Tracer, facing
from parmfmfe.plots.views import choose_views
from tests.support.cases import LEFT_TO_RIGHT, LINEAR, TENSORS, as_meshio, rough_grid, rough_mesh
from tests.support.pictures import solve_into


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 50)


def solved(folder, **table):
    solve_into(folder, {"medium": {"permeability": 1}} | table)
    fields = Fields(folder / "solution.vtkhdf")
    return fields, choose_views(fields.corners, None, Unit("", 1.0))


def image(fields, view, name):
    return view.raster.interpolate(fields.nodes, fields.at_nodes(name, view.raster.shown_cells()))


def streamlines(folder, **table):
    fields, (view,) = solved(folder, **table)
    lines = Tracer(fields, facing(fields.corners)).streamlines(view, image(fields, view, "velocity"))
    assert len(lines) >= 4
    return lines


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 3)])
def test_every_pixel_has_the_value_at_its_centre(shape, tmp_path):
    dimension = len(shape)
    points, cells = rough_grid(shape)
    cells[::2] = cells[::2][:, np.arange(2**dimension) ^ 1]  # Every other cell is mirrored.
    medium, exact = {"permeability": TENSORS[dimension]}, {"pressure": LINEAR[dimension]}
    fields, views = solved(tmp_path, mesh=as_meshio(points, cells), medium=medium, exact=exact, order=3)
    assert len(views) == 2 * dimension - 3
    for view in views:
        place = np.full((*view.raster.cells.shape, dimension), view.level)
        rows, columns = np.indices(view.raster.cells.shape)
        place[..., list(view.axes)] = view.lower + view.pixel * (np.stack([columns, rows], axis=-1) + 0.5)
        expected = 1 + place @ [2, -1, 0.5][:dimension]
        np.testing.assert_allclose(image(fields, view, "pressure")[..., 0], expected, atol=5e-3)


def test_plan_of_a_dome_stays_in_its_middle_layer(tmp_path):
    mesh = {
        "cells": [20, 20, 3],
        "size": [1000, 1000, 9],
        "map": ["x + 5e5", "y + 6e6", "z + 60*sin(x/300)*sin(y/300)"],
    }
    fields, (plan, section, _) = solved(tmp_path, mesh=mesh, boundary=LEFT_TO_RIGHT)
    assert set(np.unique(plan.raster.cells // 400)) == {1}
    assert "z stretched 5 times" in section.title
    # Each column of the section crosses 9 m of rock, and all its pixels lie in the plane.
    inside = section.raster.cells >= 0
    np.testing.assert_allclose(inside.sum(axis=0) * section.pixel[1], 9, atol=section.pixel[1])
    found = positions(fields.corners[section.raster.cells[inside]], section.raster.reference[inside][:, None])
    np.testing.assert_allclose(found[:, 0, 1], section.level, rtol=0, atol=1e-4)


def test_plan_avoids_a_missing_layer(tmp_path):
    points, cells = rough_grid((4, 4, 3), roughness=0)
    mesh = as_meshio(points, np.delete(cells, range(17, 32), axis=0))  # One cell is left of the middle layer.
    _, (plan, _, _) = solved(tmp_path, mesh=mesh, boundary=LEFT_TO_RIGHT)
    assert (plan.raster.cells >= 0).all()


def test_streamlines_keep_the_stream_function_and_run_downstream(tmp_path):
    for line in streamlines(tmp_path, mesh=rough_mesh((7, 6)), exact={"pressure": "(y + 1)^2 - (x + 1)^2"}, order=3):
        assert np.ptp((line + 1).prod(axis=1)) < 0.01
        assert line[-1, 0] > line[0, 0]
        assert (np.abs(line[[0, -1]] - 0.5).max(axis=1) > 0.4999).all()


def test_streamlines_go_round_a_wall_thinner_than_a_pixel(tmp_path):
    points, cells = rough_grid((8, 8), roughness=0)
    on_wall = np.flatnonzero((points[:, 0] == 0.5) & (points[:, 1] < 0.7))
    beyond = np.arange(len(points))
    beyond[on_wall] = len(points) + np.arange(len(on_wall))
    cells = np.where(points[cells].mean(axis=1)[:, :1] > 0.5, beyond[cells], cells)
    mesh = as_meshio(np.vstack([points, points[on_wall] + [0.002, 0]]), cells)
    for line in streamlines(tmp_path, mesh=mesh, boundary=LEFT_TO_RIGHT):
        assert line[[0, -1], 0] == pytest.approx([0, 1])
        assert line[np.argmax(line[:, 0] > 0.501), 1] > 0.74


def test_hole_is_blank_and_lines_avoid_it(tmp_path):
    points, cells = rough_grid((6, 6), roughness=0)
    mesh = as_meshio(points, cells[np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6])
    assert np.abs(np.vstack(streamlines(tmp_path, mesh=mesh, boundary=LEFT_TO_RIGHT)) - 0.5).max(axis=1).min() > 0.166
    _, (view,) = solved(tmp_path, mesh=mesh, boundary=LEFT_TO_RIGHT)
    assert (view.raster.cells < 0).mean() == pytest.approx(1 / 9, abs=0.005)


def test_transient_fields_are_those_of_the_last_step(tmp_path):
    medium, time = {"permeability": 1, "storage": 1, "source": 2}, {"end": 3, "steps": 3, "initial": 1}
    fields, (view,) = solved(tmp_path, mesh={"cells": [2, 2]}, medium=medium, time=time)
    np.testing.assert_allclose(image(fields, view, "pressure"), 1 + 2 * 3)
