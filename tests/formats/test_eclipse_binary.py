"""Binary Eclipse files, and random damage to them and to whole decks."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.case.load import load_case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.binary import read_arrays
from parmfmfe.importers.eclipse import read_model
from parmfmfe.mesh.connections import DISTANT
from parmfmfe.mesh.reading import read_mesh
from tests.support.decks import MILLIDARCY, binary, corner_depths, model, read_deck, volume

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

# Four cubes of 10 m in a row, of which the third is inactive.
EGRID = {
    "GRIDUNIT": ["METRES", ""],
    "GRIDHEAD": [1, 4, 1, 1],
    "COORD": np.array([[x, y, 0, x, y, 1] for y in (0, 10) for x in range(0, 50, 10)], float),
    "ZCORN": corner_depths(np.array([0, 10])[:, None, None] + np.zeros((2, 5))),
    "ACTNUM": [1, 1, 0, 1],
    "ENDGRID": np.empty(0, int),
    "NNC1": [4],
    "NNC2": [2],
}
ONE = 1000 * MILLIDARCY * 86400 * 1e5 / 1e-3
INIT = {
    "INTEHEAD": [0, 0, 1],
    "PORV": [100.0, 200, 0, 300],
    "PERMX": [100.0] * 3,
    "TRANX": [ONE / 4, 0, 0],
    "TRANY": [0.0] * 3,
    "TRANZ": [0.0] * 3,
    "TRANNNC": [2 * ONE],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("binary")


@seeded
@given(
    st.dictionaries(
        st.text("ABCXYZ-", min_size=1, max_size=8),
        st.lists(st.floats(allow_nan=False), max_size=9) | st.lists(st.integers(-(2**31), 2**31 - 1), max_size=9),
        min_size=1,
    ),
    st.sampled_from("<>"),
    st.integers(1, 5),
)
def test_arrays_come_back_in_either_byte_order_and_any_blocks(folder, arrays, order, block):
    (folder / "arrays").write_bytes(binary(arrays, order, block))
    assert {name: values.tolist() for name, values in read_arrays(folder / "arrays")} == arrays


def test_formatted_arrays_are_read(folder):
    text = " 'PORO    '           2 'DOUB'\n 0.25D+00 0.5D-01\n 'NAMES   '  1 'CHAR'\n 'A B     '\n"
    text += " 'F  ' 2 'LOGI'\n T F\n"
    (folder / "arrays").write_text(text)
    assert [values.tolist() for _, values in read_arrays(folder / "arrays")] == [[0.25, 0.05], ["A B"], [1, 0]]


def test_an_egrid_takes_its_rock_and_connections_from_its_init(tmp_path):
    (tmp_path / "ROW.EGRID").write_bytes(binary(EGRID))
    (tmp_path / "row.init").write_bytes(binary(INIT))
    mesh = read_mesh(tmp_path / "ROW.EGRID")
    np.testing.assert_allclose(mesh.porosity, [0.1, 0.2, 0.3])
    assert mesh.connections.origins.tolist() == [[0, 1], [1, 3]]
    assert mesh.connections.multiplier[0] == pytest.approx(0.25)
    assert mesh.connections.kind[1] == DISTANT
    assert mesh.connections.transmissibility[1] / MILLIDARCY == pytest.approx(2000)


def test_a_deck_takes_its_grid_and_its_arrays_from_binary_files(tmp_path):
    (tmp_path / "ROW.EGRID").write_bytes(binary(EGRID))
    (tmp_path / "rock.bin").write_bytes(binary({"PERMX": [1.0, 2, 3, 4], "FIPNUM": [1, 1, 2, 2]}))
    mesh = read_deck(tmp_path, "GDFILE\n ROW /\nIMPORT\n 'rock.bin' /\nMULTIPLY\n PERMX 2 /\n/\n")
    assert (volume(mesh), mesh.cell_data["PERMX"][mesh.origin].tolist()) == (pytest.approx(3000), [2, 4, 8])
    assert mesh.regions["FIPNUM2"].tolist() == [2]


@pytest.mark.parametrize("name", ["ROW.EGRID", "ROW.INIT"])
def test_a_file_cut_at_any_byte_is_refused_by_name(tmp_path, name):
    files = {"ROW.EGRID": binary(EGRID), "ROW.INIT": binary(INIT)}
    for each, data in files.items():
        (tmp_path / each).write_bytes(data)
    for length in range(0, len(files[name]), 4):
        (tmp_path / name).write_bytes(files[name][:length])
        with pytest.raises(ParmfmfeError, match=r"ROW\.(EGRID|INIT)"):
            read_mesh(tmp_path / "ROW.EGRID")


@seeded
@given(st.sampled_from(["ROW.EGRID", "ROW.INIT"]), st.data())
def test_a_damaged_binary_file_is_read_or_refused(folder, name, data):
    files = {"ROW.EGRID": bytearray(binary(EGRID)), "ROW.INIT": bytearray(binary(INIT))}
    for _ in range(data.draw(st.integers(1, 3))):
        files[name][data.draw(st.integers(0, len(files[name]) - 1))] = data.draw(st.integers(0, 255))
    for each, contents in files.items():
        (folder / each).write_bytes(contents)
    with contextlib.suppress(ParmfmfeError):
        assert 0 < volume(read_mesh(folder / "ROW.EGRID")) < np.inf


DECK = model(
    "DIMENS\n2 1 3 /\nDX\n6*10 /\nDY\n6*10 /\nDZ\n2*5 2*0.1 2*5 /\nTOPS\n1000 1002 /\nPERMX\n6*100 /\nPORO\n6*0.2 /\n"
    "MULTNUM\n3*1 3*2 /\nMINPV\n5 /\nPINCH\n0.2 GAP 1* ALL ALL /\nFAULTS\nF1 1 1 1 1 1 3 X /\n/\nMULTFLT\nF1 0.1 /\n/\n"
    "MULTREGT\n1 2 0.5 XZ /\n/\nNNC\n1 1 1 2 1 3 0.5 /\n/\nOPERATE\nPERMX 6* MULTA PERMX 2 1 /\n/\n"
    "EDIT\nMULTIPLY\nTRANZ 0.5 /\nPORV 2 /\n/\nEDITNNC\n1 1 1 2 1 3 2 /\n/\n",
    "WELSPECS\nI G 1 1 990 /\nP G 2 1 /\n/\nCOMPDAT\nI 2* 1 3 OPEN 2* 0.2 /\nP 2* 1 1 OPEN 1* 3 0.2 50 1 1* X /\n/\n"
    "WCONINJE\nI GAS OPEN RATE 5 1* 300 /\n/\nDATES\n1 FEB 2020 /\n/\nWCONHIST\nP OPEN ORAT 8 3 6 /\n/\n"
    "WPIMULT\nP 2 /\n/\nWELTARG\nP BHP 50 /\n/\nTSTEP\n2*10 /\nWELOPEN\nI SHUT 2* 1 /\n/\n",
    "OIL\nWATER\nGAS",
    "PVTW\n200 1 1e-5 1 0 /\nPVDG\n100 0.01 0.01\n300 0.004 0.02 /\n"
    "PVTO\n10 50 1.1 1 /\n50 150 1.3 1\n300 1.2 1 /\n/\n",
)
DAMAGE = ["", "/", "*", "1*", "0", "-1", "7", "0.5", "1e308", "1e-308", "nan", "WORD", "'", "3*", "SHUT", "\n/\n"]


def check_model(path, text):
    path.write_text(text)
    imported = read_model(load_case(path))
    connections = imported.mesh.connections
    assert connections is None or (np.isfinite(connections.transmissibility).all() and (connections.barrier >= 0).all())
    for well in imported.parts["wells"]:
        assert all(0 < each.factor < np.inf for each in well.completions)
        assert np.isfinite([(well.rate or well.pressure).expression.constant, *well.datum]).all()
    return imported


def test_the_deck_to_be_damaged_is_sound(folder):
    imported = check_model(folder / "FIELD.DATA", DECK)
    assert (len(imported.parts["wells"]), imported.mesh.warnings) == (2, ())


@settings(seeded, max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, len(DECK.replace("\n", " ").split(" ")) - 1), st.sampled_from(DAMAGE)), max_size=3
    )
)
def test_a_damaged_model_is_read_or_refused(folder, changes):
    words = DECK.replace("\n", "\n ").split(" ")
    for position, word in changes:
        words[position] = word + "\n" * words[position].endswith("\n")
    with contextlib.suppress(ParmfmfeError):
        check_model(folder / "FIELD.DATA", " ".join(words))
