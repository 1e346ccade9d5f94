"""The keywords of a deck: what they set, what is only named in a warning, and what is refused."""

import re
import tracemalloc

import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import MAX_INCLUDE_DEPTH
from tests.support.decks import BLOCKS, MILLIDARCY, read_deck, volume

ROCK = BLOCKS + "PERMX\n12*100 /\nPORO\n12*0.25 /\n"
VOLUME = 12 * 10 * 20 * 5


def test_edits_act_in_file_order_and_in_their_boxes(tmp_path):
    mesh = read_deck(
        tmp_path,
        ROCK
        + """
        COPY
         PERMX PERMY /
         'PERMX' 'PERMZ' /
        /
        MULTIPLY
         PERMZ 0.1 1 3 1 2 2 2 /
         PERMY 3 / keeps the box above
         PERMZ 2 1 1 4* / a defaulted limit is the grid's
        /
        BOX
         2 3 1 1 1 1 /
        PERMX
         7 1* /
        ADD
         PERMX 1 /
        /
        ENDBOX
        EQUALS
         ACTNUM 0 3 3 2 2 2 2 /
        /
        MAXVALUE
         PERMY 250 /
        /
        """,
    )
    assert mesh.cell_data["PERMX"].tolist() == [100, 8, 101] + 9 * [100]
    assert mesh.cell_data["PERMY"].tolist() == 6 * [100] + 6 * [250]
    assert mesh.cell_data["PERMZ"].tolist() == 2 * [200, 100, 100] + 2 * [20, 10, 10]
    assert mesh.origin.tolist() == list(range(11))
    assert (mesh.origin_count, mesh.warnings) == (12, ())


def test_missing_permeabilities_equal_permx_and_ntg_scales_only_the_horizontal_ones(tmp_path):
    mesh = read_deck(tmp_path, ROCK + "NTG\n12*0.5 /\n")
    np.testing.assert_allclose(mesh.permeability / MILLIDARCY, [np.diag([50, 50, 100])] * 12, atol=1e-12)
    np.testing.assert_allclose(mesh.porosity, 0.125)
    assert {"PERMY is missing, so it equals PERMX.", "PERMZ is missing, so it equals PERMX."} <= set(mesh.notes)


def test_region_numbers_name_regions(tmp_path):
    mesh = read_deck(tmp_path, ROCK + "REGIONS\nSATNUM\n3*2 9*5 /\nFIPNUM\n11*1 2 /\n")
    sizes = {name: len(members) for name, members in mesh.regions.items()}
    assert sizes == {"2": 3, "5": 9, "FIPNUM1": 11, "FIPNUM2": 1}


@pytest.mark.parametrize(
    ("head", "unit", "metres"),
    [
        ("", None, 1),
        ("", 0.01, 0.01),
        ("RUNSPEC\nFIELD\nGRID\n", None, 0.3048),
        ("RUNSPEC\nFIELD /\nGRID\n", 0.3048, 0.3048),
        ("RUNSPEC\nTITLE\nFIELD\nGRID\n", None, 1),
        ("RUNSPEC\nLAB   UNITS\nGRID\n", None, 0.01),
        ("FILEUNIT\n 'FIELD' /\n", None, 0.3048),
        ("GRIDUNIT\n'FEET  ' '  ' /\nMETRIC\n", None, 0.3048),
        ("gridunit cm\n/\n", None, 0.01),
    ],
)
def test_units_of_length(tmp_path, head, unit, metres):
    mesh = read_deck(tmp_path, head + ROCK + "SCHEDULE\nGRUPTREE\nG\nFIELD\n/\n/\n", unit=unit)
    assert volume(mesh) == pytest.approx(VOLUME * metres**3)
    assert mesh.permeability[0, 0, 0] == pytest.approx(100 * MILLIDARCY, rel=1e-12, abs=0)


def test_a_unit_in_the_case_may_not_contradict_the_deck(tmp_path):
    with pytest.raises(ParmfmfeError, match=r"FIELD makes the unit of length 0\.3048 m"):
        read_deck(tmp_path, "FIELD\n" + ROCK, unit=1.0)


@pytest.mark.parametrize(
    ("head", "low", "high"),
    [
        ("", (460, 700), (500, 730)),
        ("MAPUNITS\nCM /\n", (-35, 7), (5, 37)),
        ("GRIDUNIT\nCM /\n", (499.6, 700), (500, 700.3)),
        ("GRIDUNIT\nMETRES MAP /\n", (0, 0), (30, 40)),
    ],
)
def test_mapaxes_places_the_grid(tmp_path, head, low, high):
    mesh = read_deck(tmp_path, head + "MAPAXES\n400 700 500 700 500 800 /\n" + ROCK)
    np.testing.assert_allclose([mesh.points.min(axis=0)[:2], mesh.points.max(axis=0)[:2]], [low, high], atol=1e-9)


def test_mapaxes_turns_the_permeability(tmp_path):
    mesh = read_deck(tmp_path, "MAPAXES\n400 700 500 700 500 800 /\n" + ROCK + "PERMY\n12*7 /\n")
    np.testing.assert_allclose(mesh.permeability[0] / MILLIDARCY, np.diag([7, 100, 100]), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("MINPV", "MINPV\n100 /"),
        ("PERMY", "OPERATE\n PERMY 6* MULTX PORV 2 /\n/"),
        ("ACTNUM", "REGIONS\nEQUALS\n ACTNUM 0 1 1 1 1 1 1 /\n/"),
        ("MULTFLT", "SCHEDULE\nMULTFLT F1 0.1 /\n/"),
        ("CARFIN", "CARFIN\nL1 1 1 1 1 1 1 2 2 2 /\nPERMX\n8*1 /\nENDFIN"),
        ("AQUFETP", "SOLUTION\nAQUFETP\n1 1000 200 1e9 1e-5 500 /\n/"),
        ("PERMX", "SOLUTION\nPERMX\n12*1 /"),
        ("PREMZ", "PREMZ\n12*1 /"),
        ("NEWWORD", "NEWWORD\n1 2 /"),
    ],
)
def test_a_keyword_that_is_not_honoured_is_named(tmp_path, name, text):
    mesh = read_deck(tmp_path, f"GRID\n{ROCK}{text}\n")
    assert [warning.split()[0] for warning in mesh.warnings] == [name]
    assert mesh.cell_data["PERMX"].tolist() == 12 * [100]


def test_cells_without_pore_volume_are_kept_with_a_warning(tmp_path):
    mesh = read_deck(tmp_path, ROCK + "PORO\n2*0 10*0.2 /\n")
    assert len(mesh.cells) == 12
    assert "zero in 2 active cells" in mesh.warnings[0]


def test_headings_remarks_and_skipped_parts_change_nothing(tmp_path):
    mesh = read_deck(
        tmp_path,
        "Summary of the model\nRUNSPEC=====\nTABDIMS\n/\nGRID    THE GRID SECTION\n"
        + BLOCKS
        + "Permx  in millidarcy\n12*100 / the rest is a remark / too\nSKIP\nPERMX\n1 /\nENDSKIP\n"
        + "BOX\n1 1 1 1 1 1 /\nENDBOX /\nNTG 12*1 /\nPORO--net\n12*1 /\nEQUALS\nPORO 0.25--all\n/\n/\n"
        + "RPTGRID\nPERMX\nPORO /\n"
        + "PROPS   =====\nPVTW\n1 2 3 /\nEND\nPERMX\nnonsense",
    )
    assert (mesh.cell_data["PERMX"].tolist(), mesh.porosity.tolist()) == (12 * [100], 12 * [0.25])
    assert mesh.warnings == ()


def test_includes(tmp_path):
    folder = tmp_path / "données du modèle"
    folder.mkdir()
    (folder / "Grid.inc").write_text(BLOCKS + "INCLUDE\n rock.inc /\nENDINC\nPERMX\n12*1 /\n")
    (folder / "rock.inc").write_text("PERMX\n12*100 /\n", encoding="utf-16")
    (folder / "empty.inc").write_text("\n", encoding="utf-8-sig")
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/poro.inc").write_text("PORO\n12*0.25 /")
    mesh = read_deck(
        tmp_path,
        "RUNSPEC\nPATHS\n 'HERE' 'données du modèle' /\n/\nGRID\nINCLUDE\n '.\\données du modèle\\grid.INC' /\n"
        "INCLUDE\n'$HERE/empty.inc' /\nINCLUDE\n sub/poro.inc/\nSCHEDULE\nINCLUDE\n wells.inc /\n",
    )
    assert (mesh.cell_data["PERMX"].tolist(), mesh.porosity.tolist()) == (12 * [100], 12 * [0.25])
    assert mesh.warnings == ("The SCHEDULE section includes wells.inc, which is missing.",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("PORO\n12*0.2 /", "line 1: PORO: SPECGRID or DIMENS must come first"),
        ("DIMENS\n3 2 2 /", "DX is missing"),
        ("DIMENS\n3 0 2 /", "positive and whole, not 3 x 0 x 2"),
        ("SPECGRID\n3 2 2 1 T /", "radial grids are not supported"),
        (BLOCKS + "PERMX\n1 2 3", "line 11: PERMX: the file ends before the closing /"),
        (BLOCKS + "PERMX\n11*1 /", "line 11: PERMX: it has 11 values, but the grid of 3 x 2 x 2 cells needs 12"),
        (BLOCKS + "PERMX\n5*1 -- a/b\n\n 6*1 1O0\n/", 'line 14: PERMX: "1O0" is not a finite number'),
        (BLOCKS + "PERMX\n12*1\nPORO\n12*0.2 /", 'line 13: PERMX: "PORO" is not a finite number'),
        (BLOCKS + "PERMX\n11*1 inf /", '"inf" is not a finite number'),
        (BLOCKS + "PERMX\n11*1 NaN /", "PERMX is undefined or NaN in cell i=3, j=2, k=2"),
        (BLOCKS + "PERMX\n1 -4 10*1 /", "PERMX is -4 in cell i=2, j=1, k=1"),
        (BLOCKS + "PORO\n12*25 /", "PORO is 25 in cell i=1, j=1, k=1"),
        (BLOCKS + "PORO\n12*0,25 /", "write decimals with a point"),
        (ROCK + "MULTIPLY\nPERMX 0,1 /\n/", "write decimals with a point"),
        (ROCK + "MULTIPLY\nPERMZ 0.1 /\n/", "line 16: MULTIPLY: PERMZ has no values yet"),
        (ROCK + "BOX\n1 4 1 1 1 1 /", "the box runs from i=1 to 4"),
        (ROCK + "ACTNUM\n12*0 /", "ACTNUM is 0 in every cell"),
        (ROCK + "INCLUDE\nrock.inc /", "line 15: INCLUDE: there is no file"),
        (ROCK + "INCLUDE\nmodel.data /", "includes itself"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_input_is_refused_with_its_cause_and_place(tmp_path, text, message):
    with pytest.raises(ParmfmfeError, match=rf"model\.data.*{re.escape(message)}"):
        read_deck(tmp_path, text)


def test_inactive_cells_need_no_rock(tmp_path):
    mesh = read_deck(tmp_path, BLOCKS + "ACTNUM\n2*0 10*1 /\nPERMX\n-999 NaN 10*100 /\n")
    np.testing.assert_allclose(mesh.permeability / MILLIDARCY, [100 * np.eye(3)] * 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("DIMENS\n100000 100000 100000 /\nDX\n1000000000000000*1 /", "past the limit"),
        (BLOCKS + f"PERMX\n{10**10}*1 /", f"it has {10**10} values"),
        (BLOCKS + f"PERMX\n{10**40}*1 /", "not a finite number"),
        (BLOCKS + f"BOX\n{10**10}*1 /", "more than 1000 items"),
        ("INCLUDE\n0.inc /", f"nested {MAX_INCLUDE_DEPTH} deep"),
    ],
    ids=["cells", "repeat", "vast repeat", "repeat in a record", "includes"],
)
def test_limits_refuse_without_allocating(tmp_path, text, message):
    for depth in range(MAX_INCLUDE_DEPTH + 1):
        (tmp_path / f"{depth}.inc").write_text(f"INCLUDE\n{depth + 1}.inc /\n")
    tracemalloc.start()
    try:
        with pytest.raises(ParmfmfeError, match=message):
            read_deck(tmp_path, text)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_includes_that_multiply_are_refused(tmp_path):
    for depth in range(10):
        (tmp_path / f"{depth}.inc").write_text(10 * f"INCLUDE\n{depth + 1}.inc /\n")
    (tmp_path / "10.inc").write_text("")
    with pytest.raises(ParmfmfeError, match="10000 included files"):
        read_deck(tmp_path, "INCLUDE\n0.inc /")


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("BOX\n1 1 1 1 1 1 /\nBOX\n6* /\nMULTIPLY\nPERMX 2 /\n/\n", "PERMX", [200] + 11 * [100]),
        ("MULTIPLY\nPERMX 2 /\nSKIP\nPERMX 5 /\nENDSKIP\nPERMX 3 /\n/\n", "PERMX", 12 * [600]),
        ("PERMZ   from kv/kh\n12*7 /\n", "PERMZ", 12 * [7]),
        ("BOX\n4* 1 1 /\nPERMZ\n1 2 3 4 5 6 /\nENDBOX\n", "PERMZ", 2 * [1, 2, 3, 4, 5, 6]),
        ("PORO\n6*0.25 5*0.5 1* /\n", "PORO", 6 * [0.25] + 5 * [0.5] + [0.25]),
        ("REGIONS\nEQUALS\nFIPZON 1 /\nFIPZON 2 4* 2 2 /\n/\nCOPY\nFIPZON FIPNUM /\n/\n", "FIPNUM", 6 * [1] + 6 * [2]),
    ],
)
def test_arrays_are_what_opm_flow_makes_of_them(tmp_path, text, name, expected):
    assert read_deck(tmp_path, f"GRID\n{ROCK}{text}").cell_data[name].tolist() == expected


def test_layers_are_stacked_under_the_top_layers_tops(tmp_path):
    mesh = read_deck(tmp_path, ROCK + "TOPS\n6*1000 6*1004 /\n")
    assert (len(mesh.walls), mesh.points[:, 2].min()) == (0, -1010)
    assert "TOPS is not honoured below the top layer" in mesh.warnings[0]
