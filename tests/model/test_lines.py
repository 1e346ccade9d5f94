"""Lines and polygons in plan: reading them, and where they meet the cells."""

import json

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import parmfmfe
from parmfmfe.case.load import load_case
from parmfmfe.case.model import Outline
from parmfmfe.case.outlines import Area
from parmfmfe.model.lines import reaches_in, separates
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid

SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]]
HOLE = [[1, 1], [3, 1], [3, 3], [1, 3], [1, 1]]


def grid_of(comm, **mesh):
    return build_grid(comm, load_case({"mesh": mesh, "order": 1}), Progress())


def feature(kind, coordinates, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": kind, "coordinates": coordinates}}


def injected(where):
    """The area of a `where`, as the flow that a unit source in it gives."""
    case = {
        "mesh": {"cells": [6, 6], "size": [6, 6]},
        "order": 1,
        "medium": {"permeability": 1},
        "region": {"pond": {"where": where, "source": 1}},
        "boundary": {"xmin": {"pressure": 0}},
    }
    return parmfmfe.solve(case).summary["boundary_flux"]["xmin"]


@pytest.mark.parametrize(
    ("line", "length"),
    [
        ([(-1, 0.3), (1.5, 0.3), (1.5, 9)], 1.5 + 3.7),
        ([(0, 0), (4, 4)], 32**0.5),
        ([(2, -1), (2, 5)], 4),
        ([(0, 1), (0, 3)], 2),
        ([(5, 5), (6, 6)], 0),
    ],
)
@pytest.mark.parametrize(
    ("mesh", "layers"),
    [
        ({"cells": [4, 4], "size": [4, 4]}, 1),
        ({"cells": [4, 4], "size": [4, 4], "map": ["4 - x", "y + 0.05*x*y*(4 - y)"]}, 1),
        ({"cells": [4, 2, 4], "size": [4, 1, 4], "map": ["x", "z", "y + 0.1*x"]}, 2),
    ],
)
def test_reaches_add_up_to_the_length_inside(any_comm, mesh, layers, line, length):
    grid = grid_of(any_comm, **mesh)
    cells = np.arange(grid.mesh.owned)
    reaches = reaches_in(grid.mesh, cells, grid.topology.is_shared(cells), Outline((tuple(line),), ""))
    assert any_comm.sum(reaches.lengths.sum()) == pytest.approx(layers * length)


@pytest.mark.parametrize(
    "line",
    [[(0, 0), (8, 8)], [(2.5, -1), (2.5, 4.5), (9, 4.5)], [(3, 0), (3, 8)], [(0.2, -1), (6.5, 3.5), (1.1, 8.2)]],
)
def test_a_wall_has_no_gap_even_through_the_centres(line):
    centres = np.stack(np.meshgrid(*[np.arange(8) + 0.5] * 2), axis=-1).reshape(-1, 2)
    these, those = np.nonzero(np.abs(centres[:, None] - centres).sum(axis=2) == 1)
    is_open = ~separates(Outline((tuple(line),), ""), centres[these], centres[those])
    links = coo_array((np.ones(is_open.sum()), (these[is_open], those[is_open])), shape=(64, 64))
    assert connected_components(links)[0] == 2
    assert (links != links.T).nnz == 0


def test_overlapping_polygons_form_a_union_whichever_way_they_run():
    ring = tuple(map(tuple, SQUARE))
    area = Area(((ring, tuple(map(tuple, HOLE))), (tuple((x + 2.5, y) for x, y in ring[::-1]),)))
    points = np.array([[0.5, 2], [2, 2], [2.7, 2], [3.5, 2], [6, 2], [7, 2], [2, 5]])
    assert area(points).tolist() == [True, False, True, True, True, False, False]


def test_a_where_takes_polygons(tmp_path):
    path = tmp_path / "ponds.geojson"
    features = [feature("Polygon", [SQUARE, HOLE], name="Big"), feature("MultiPolygon", [[HOLE]], name="small")]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8-sig")
    assert injected(str(path)) == pytest.approx(16)
    assert injected({"file": str(path), "name": "big"}) == pytest.approx(12)
    assert injected({"file": str(path), "name": "small", "unit": "m"}) == pytest.approx(4)
    assert injected([[0, 0], [3, 0], [3, 2], [0, 2]]) == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"type": ', "this is not GeoJSON"),
        ("[1]", "not valid GeoJSON"),
        (json.dumps(feature("Polygon", [[[0, 0], [1, "a"], [1, 1]]])), "feature 1: this is not valid"),
        (json.dumps(feature("LineString", SQUARE[:3])), "lines that are not closed"),
        (json.dumps(feature("Point", [1, 1])), "no polygon"),
        (json.dumps(feature("Polygon", [SQUARE]) | {"crs": {"properties": {"name": "EPSG:4326"}}}), "longitudes"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "bad.geojson").write_text(text)
    with pytest.raises(parmfmfe.ParmfmfeError, match=message):
        injected(str(tmp_path / "bad.geojson"))
