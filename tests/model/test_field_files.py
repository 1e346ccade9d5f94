"""A field's file means what it says: its positions, factors and gaps are honoured, and doubts are reported."""

import h5py
import numpy as np
import pytest

import parmfmfe
from parmfmfe.case.load import load_case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.rock import Rock
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.meshing import build_mesh
from tests.support.cases import LEFT_TO_RIGHT, summary

# The permeability of 3 x 2 unit cells, in the mesh's order, and each cell's indices.
K = [4, 5, 6, 7, 8, 9]
BY_COLUMNS = [(i, j, K[i + 3 * j]) for i in range(3) for j in range(2)]
RASTER = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\nnodata_value -9999\n7 8 9\n4 5 6\n"


def rows(heading, row):
    return heading + "".join(f"{row(*cell)}\n" for cell in BY_COLUMNS)


def bind(path, key=None, mesh=None, comm=None, **field):
    """Return the tensor in each local cell, those cells' rows, and the notes and warnings."""
    mesh = {"cells": [3, 2], "size": [3, 2]} | (mesh or {})
    medium = {"permeability": {"file": path, "key": key, **field}}
    case = load_case({"mesh": mesh, "medium": medium, "fluid": {"viscosity": 1}})
    rock = Rock(build_mesh(comm or Communicator(), case, Progress()), case)
    tensors = rock.permeability_at(slice(None), np.full((1, rock.mesh.dimension), 0.5))[:, 0]
    return tensors, rock.mesh.cells.origin, " ".join(rock.fields.notes), " ".join(rock.fields.warnings)


@pytest.fixture
def read(tmp_path):
    def read(text, key=None, mesh=None, **field):
        (tmp_path / "k.txt").write_text(text)
        tensors, origin, notes, warnings = bind(tmp_path / "k.txt", key, mesh, **field)
        return tensors[np.argsort(origin), 0, 0].tolist(), notes, warnings

    return read


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (RASTER, None),
        ("ncols 5\nnrows 2\nxllcorner -1\nyllcorner 0\ncellsize 1\n0 7 8 9 0\n0 4 5 6 0\n", None),
        (rows("x,y,k\n", lambda i, j, k: f"{i + 0.5},{j + 0.5},{k}"), "k"),
        (rows("K;Northing (m);Easting (m)\n", lambda i, j, k: f"{k};{j},4;{i},6"), None),
        (rows("title\n3\nXlocation\nYlocation\nperm\n", lambda i, j, k: f"{i}.5 {j}.5 {k}"), "perm"),
        (rows("i j perm\n", lambda i, j, k: f"{i + 1} {j + 1} {k}"), "perm"),
        (rows("J,I,k\n", lambda i, j, k: f"{j},{i},{k}"), "k"),
        ("y,0.5,1.5,2.5\n1.5,7,8,9\n0.5,4,5,6\n", None),
        (",0,1,2\n0,4.0,5.0,6.0\n1,7.0,8.0,9.0\n", None),
        ("0,1,2\n4.0,5.0,6.0\n7.0,8.0,9.0\n", None),
        ("0,4.0,5.0,6.0\n1,7.0,8.0,9.0\n", None),
        ('"","V1","V2","V3"\n"1",4,5,6\n"2",7,8,9\n', None),
        (",0\n" + "".join(f"{n},{k}.0\n" for n, k in enumerate(K)), None),
        ("0\n4\n5\n6\n7\n8\n9\n", None),
        (",kx,ky\n" + "".join(f"{n},{k}.0,1.0\n" for n, k in enumerate(K)), None),
        ("3 2 1\n1\nperm\n4\n5\n6\n7\n8\n9\n", None),
        ("\n1 3 2 1\nperm\n4\n5\n6\n7\n8\n9\n", "perm"),
    ],
)  # fmt: skip
def test_values_reach_their_cells(read, text, key):
    values, _, warnings = read(text, key)
    assert (values, warnings) == (K, "")


@pytest.mark.parametrize(
    ("text", "key", "expected", "warning"),
    [
        ("INTERNAL FACTOR 0.5 IPRN 1\n8 10 12\n14 16 18\n", None, K, "northern row"),
        ("INTERNAL\u00a0FACTOR\u00a02\n6*2\n", None, [4] * 6, ""),
        ("INTERNAL 2.0 (FREE) -1 hk\n6*2\n", None, [4] * 6, ""),
        ("        11  0.5(3E10.3)    -1\n8 8 8\n8 8 8\n", None, [4] * 6, ""),
        ("BEGIN griddata\n icelltype\n CONSTANT 0\n k LAYERED\n CONSTANT 4\n INTERNAL FACTOR 2\n 2 2 2\nEND griddata\n",
         "k", [4] * 6, ""),
        ("factor = 0.5\n8 10 12\n14 16 18\n", None, K, "multiplied by this factor"),
        ("Values times 1e-3\n4 5 6\n7 8 9\n", None, K, '"Values times 1e-3" was skipped'),
        ("# log10 of K\n4 5 6\n7 8 9\n", None, K, "used as they stand"),
        ("k (mD)\n4\n5\n6\n7\n8\n9\n", None, K, 'set unit = "mD"'),
        ("a,k\n(m),(mD)\n" + "".join(f"1,{k}.0\n" for k in K), "k", K, 'set unit = "mD"'),
        (RASTER.replace("xllcorner 0", "xllcorner 500000"), None, K, "does not cover the mesh"),
        (rows("x,y,k\n", lambda i, j, k: f"{10 * i + 700},{10 * j},{k}"), "k", K, "shifted and scaled"),
        (rows("x,y,k\n", lambda i, j, k: f"{i},{j},{k}"), "k", K, "shifted and scaled"),
        (rows("cell,k\n", lambda i, j, k: f"{1 + i + 3 * j},{k}"), "k", K, "placed by their cell numbers"),
        (rows("row,col,hk\n", lambda i, j, k: f"{j + 1},{i + 1},{k}"), "hk", K, "MODFLOW counts from the north"),
        (rows("", lambda i, j, k: f"{i}.5 {j}.5 {k}"), 3, [4, 7, 5, 8, 6, 9], "name those columns"),
        (rows("x,y,k\n", lambda i, j, k: f"0.5,0.5,{k}"), "k", [4, 7, 5, 8, 6, 9], "do not put one row in each cell"),
        ("".join(f"{n},5\n" for n in range(1, 7)), None, [n + 0.5 for n in range(1, 7)], "key = 2"),
        ("k\n1.250\n1.250\n1.250\n980\n980\n980\n", None, [1.25] * 3 + [980] * 3, "may group thousands"),
        ("2 3 1\n1\nperm\n4\n5\n6\n7\n8\n9\n", None, K, "headed by the size 2 x 3 x 1"),
    ],
)  # fmt: skip
def test_statements_are_applied_and_doubts_reported(read, text, key, expected, warning):
    values, _, warnings = read(text, key)
    assert values == expected
    assert warning in warnings and bool(warning) == bool(warnings)


def test_a_skipped_line_with_numbers_is_reported(read):
    assert 'line 1, "Layer 85"; line 3, "# 2 more"' in read("Layer 85\n4 5 6\n# 2 more\n7 8 9\n")[1]
    assert read("Permeability\n4 5 6\n7 8 9\n")[1] == ""


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        ("k;poro\n" + "1.250;0,2\n" * 3 + "980;0,1\n" * 3, "k", 'line 2: "1.250" is ambiguous'),
        ("k;poro\n" + "1,250;0.2\n" * 6, "k", 'line 2: "1,250" is ambiguous'),
        (RASTER.replace("8", "-9999"), None, r"no data at \(1.5, 1.5\)"),
        (RASTER.replace("xllcorner 0", "xllcorner 1"), None, r"does not cover the mesh at \(0.5"),
        ("nodata -1\n4 5 6\n7 -1 9\n", None, r"line 3: -1 marks a missing value.*cell 5 at \(1.5, 1.5\)"),
        ("x,y,k\n0.5,0.5,1\n1.5,0.5,1\n", "k", "lacks a row"),
        ("OPEN/CLOSE k.dat FACTOR 2\n", None, "refers to another file"),
    ],
)
def test_what_cannot_be_settled_is_refused(read, text, key, cause):
    with pytest.raises(ParmfmfeError, match=f"medium.permeability: .*{cause}"):
        read(text, key)


@pytest.mark.parametrize("text", [RASTER, rows("x,y,k\n", lambda i, j, k: f"{i}.5,{j}.5,{k}")])
def test_coordinates_share_the_unit_of_the_mesh_and_survive_refinement(read, text):
    assert read(text, mesh={"unit": "ft", "refine": 1})[0] == np.repeat(K, 4).tolist()


@pytest.mark.parametrize("text", [RASTER, rows("x,y,k\n", lambda i, j, k: f"{i}.5,{j}.5,{k}")])
def test_ranks_agree_on_positions(tmp_path, any_comm, text):
    (tmp_path / "k.txt").write_text(text)
    tensors, origin, _, _ = bind(tmp_path / "k.txt", mesh={"refine": 1}, comm=any_comm)
    np.testing.assert_array_equal(tensors[:, 0, 0], np.array(K)[origin])


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A"])
def test_a_gap_matters_only_where_the_field_is_used(tmp_path, gap):
    (tmp_path / "k.csv").write_text(",k\n" + "".join(f"{n},{gap if n < 3 else 5.0}\n" for n in range(6)))
    region = {"upper": {"where": "y > 1", "permeability": {"file": tmp_path / "k.csv"}}}
    mesh = {"cells": [3, 2], "size": [3, 2]}
    result = summary(mesh=mesh, medium={"permeability": 1}, region=region, boundary=LEFT_TO_RIGHT)
    assert result["boundary_flux"]["xmax"] == pytest.approx((1 + 5) / 3)


def test_nan_in_inactive_cells(tmp_path):
    (tmp_path / "g.grdecl").write_text(
        "DIMENS\n3 2 1 /\nDX\n6*1 /\nDY\n6*1 /\nDZ\n6*1 /\nTOPS\n6*0 /\nACTNUM\n3*0 3*1 /\n"
    )
    medium = {"permeability": np.array([np.nan] * 3 + [6] * 3)}
    result = summary(mesh=tmp_path / "g.grdecl", medium=medium, boundary=LEFT_TO_RIGHT)
    assert result["boundary_flux"]["xmax"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("names", "row", "shape", "expected"),
    [
        ("kxy kyy kxx", "1 3 2", [1, 1], [[2, 1], [1, 3]]),
        ("k11 k12 k13 k22 k23 k33", "4 1 2 5 3 6", [1, 1, 1], [[4, 1, 2], [1, 5, 3], [2, 3, 6]]),
        ("", "4 5 6 1 3 2", [1, 1, 1], [[4, 1, 2], [1, 5, 3], [2, 3, 6]]),
        ("", "4 5 6 1 0 0", [1, 1], [[4, 1], [1, 5]]),
        ("", "4 1 0 1 5 0 0 0 6", [1, 1], [[4, 1], [1, 5]]),
        ("kx ky kz", "4 5 6", [1, 1], [[4, 0], [0, 5]]),
    ],
)
def test_tensors_in_columns(tmp_path, names, row, shape, expected):
    (tmp_path / "k.txt").write_text(f"{names}\n{row}\n")
    np.testing.assert_array_equal(bind(tmp_path / "k.txt", mesh={"cells": shape, "size": shape})[0][0], expected)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_packed_hdf5_array_that_the_caller_has_open(tmp_path, mode):
    with h5py.File(tmp_path / "k.h5", "w") as store:
        store["k"] = 2 * (np.array(K, "i2") - 1)
        store["k"].attrs.update(scale_factor=0.5, add_offset=1.0)
    with h5py.File(tmp_path / "k.h5", mode) as store:
        tensors, origin, _, _ = bind(tmp_path / "k.h5")
        assert store["k"][0] == 6
    np.testing.assert_array_equal(tensors[:, 0, 0], np.array(K)[origin])


@pytest.mark.parametrize(("thickness", "metres", "count"), [(30, 30, 1), ("30 ft", 9.144, 0)])
def test_a_plain_length_beside_a_mesh_in_feet_is_reported(thickness, metres, count):
    mesh = {"cells": [2, 2], "size": [10, 8], "unit": "ft", "thickness": thickness}
    result = parmfmfe.solve({"mesh": mesh, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT}).summary
    assert result["boundary_flux"]["xmax"] == pytest.approx(0.8 * metres)
    assert len([text for text in result["warnings"] if "mesh.thickness: this has no unit" in text]) == count
