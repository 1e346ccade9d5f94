"""What a deck says of the flow between its cells, against resistances in series worked out by hand."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe.errors import ParmfmfeError
from tests.support.decks import MILLIDARCY, keyword, section

# Four cubes of 10 m in a row. Each resists 1 / (100 mD x 10 m), which is the unit of resistance below.
ROW = "DIMENS\n4 1 1 /\nDX\n4*10 /\nDY\n4*10 /\nDZ\n4*10 /\nTOPS\n4*0 /\nPERMX\n4*100 /\nPORO\n4*0.2 /\n"
# A transmissibility of one such unit, in cP m^3/day/bar.
ONE = 1000 * MILLIDARCY * 86400 * 1e5 / 1e-3
FAULT = "FAULTS\n F1 2 2 1 1 1 1 X /\n/\n"
REGIONS = "MULTNUM\n1 1 2 3 /\nOPERNUM\n1 2 2 1 /\n"
SETTINGS = [{"scheme": "two-point"}, {"order": 2}, {"order": 1, "mesh": {"refine": 1}}]


@pytest.fixture
def solve(common_path):
    def summary(text, axis="x", as_model=True, comm=None, **tables):
        path = common_path / "ROW.DATA"
        if comm is None or comm.rank == 0:
            path.write_text("NOGRAV\n" + text)
        case = {
            "fluid": {"viscosity": "1 Pa*s"},
            "boundary": {f"{axis}min": {"pressure": 1}, f"{axis}max": {"pressure": 0}},
        }
        source = {"model": path} if as_model else {"mesh": {"file": path} | tables.get("mesh", {})}
        result = parmfmfe.solve(case | tables | source, comm and comm.mpi).summary
        return result | {"flow": result["boundary_flux"][f"{axis}max"] / (1000 * MILLIDARCY)}

    return summary


@pytest.mark.parametrize(
    ("text", "resistance"),
    [
        ("MULTX\n1 0.5 1 1 /\nMULTX-\n1 1 0.2 1 /\n", 13),
        ("MULTX\n1 4 1 1 /\n", 3.25),
        ("EQUALS\n MULTX 0.5 2 2 4* /\n/\nEDIT\nMULTX\n1 0.2 1 1 /\n", 13),
        (FAULT + "MULTFLT\n F1 0.5 /\n 'F*' 0.1 /\n/\n", 13),
        (FAULT + "MULTFLT\n F1 0.5 /\n/\nEDIT\nMULTFLT\n F1 0.2 /\n/\n", 13),
        (REGIONS + "MULTREGT\n 2* 0.5 /\n 2 1 0.1 /\n 1 3 0 /\n/\n", 14),
        (REGIONS + "MULTREGT\n 1 2 0.1 YZ /\n 2 3 0.1 X NNC /\n/\n", 4),
        (f"EDIT\nEQUALS\n TRANX {ONE / 5} 2 2 4* /\n/\nMULTIPLY\n TRANX 0.5 2 2 4* /\n/\n", 13),
        (f"EDIT\nMAXVALUE\n TRANX {ONE / 2} /\n/\n", 7),
        (f"NNC\n 2 1 1 3 1 1 {ONE} /\n/\n", 3.5),
        (REGIONS + "MULTIREG\n PERMX 0.5 1 M /\n/\nEQUALREG\n PERMX 10 3 /\n/\n", 15),
        (REGIONS + "OPERATER\n PERMX 2 MULTA PERMX 0.25 25 /\n/\n", 6),
        ("OPERATE\n PERMX 1 2 4* MULTP PERMX 1 0.5 /\n/\nCOPYBOX\n PERMX 1 1 1 1 1 1 4 4 1 1 1 1 /\n/\n", 31),
    ],
    ids=lambda value: "-".join(word for word in str(value).split() if word.isupper()),
)
@pytest.mark.parametrize("as_model", [True, False], ids=["model", "mesh"])
def test_a_row_conducts_what_it_does_in_a_simulator(solve, text, resistance, as_model):
    for settings in SETTINGS:
        assert solve(ROW + text, as_model=as_model, **settings)["flow"] == pytest.approx(1 / resistance, rel=1e-7)


def test_non_neighbour_connections_carry_flow_and_its_travel_time(solve, any_comm):
    """The link joins the cells' means. At order 2 an evenly spread sink makes a third of a cell resist, not a half."""
    text = (
        ROW
        + f"ACTNUM\n1 0 0 1 /\nNNC\n 1 1 1 4 1 1 {ONE} /\n 1 1 1 2 1 1 5 /\n/\nEDIT\nEDITNNC\n 4 1 1 1 1 1 0.5 /\n/\n"
    )
    for settings, halves in (({"scheme": "two-point"}, 1), ({"order": 2}, 2 / 3), ({"mesh": {"refine": 1}}, 2 / 3)):
        result = solve(text, comm=any_comm, **settings)
        assert result["flow"] == pytest.approx(1 / (2 + halves), rel=1e-7)
        assert result["transport"]["mean_travel_time"] * result["boundary_flux"]["xmax"] == pytest.approx(400)
    assert "NNC has 1 record with an inactive cell" in " ".join(result["notes"])


def test_a_staircase_connects_over_the_overlaps_of_its_blocks(solve, any_comm):
    """The blocks have 0.6 of a face in common. As a mesh alone they are tilted to meet."""
    text = "DIMENS\n2 1 1 /\nDX\n2*10 /\nDY\n2*10 /\nDZ\n2*10 /\nTOPS\n0 4 /\nPERMX\n2*100 /\n"
    assert solve(text, comm=any_comm, scheme="two-point")["flow"] == pytest.approx(1 / (1 + 1 / 0.6))
    assert solve(text, comm=any_comm, scheme="two-point", mesh={"faults": "sealed"})["flow"] == pytest.approx(0)


def test_faces_that_cross_like_scissors_connect_over_a_triangle(solve):
    """The right cell's face falls by twice its height from one pillar to the other, which leaves a quarter."""
    pillars = [[x, y, 0, x, y, 1] for y in (0, 10) for x in (0, 10, 20)]
    top = np.array([[0, 0, 0, 0], [0, 0, 20, 20]])
    text = f"SPECGRID\n2 1 1 /\n{keyword('COORD', pillars)}{keyword('ZCORN', [top, top + 10])}PERMX\n2*100 /\n"
    assert solve(text, scheme="two-point")["flow"] == pytest.approx(1 / (1 + 4))


COLUMN = "DIMENS\n1 1 3 /\nDX\n3*10 /\nDY\n3*10 /\nDZ\n10 0.1 10 /\nTOPS\n0 /\nPERMX\n100 1 100 /\nPORO\n3*0.2 /\n"


@pytest.mark.parametrize(
    ("text", "cells", "resistance"),
    [
        ("", 3, 3),
        ("MINPV\n5 /\n", 2, np.inf),
        ("MINPV\n5 /\nPINCH\n/\n", 2, 2),
        ("MINPV\n5 /\nPINCH\n0.05 NOGAP /\n", 2, np.inf),
        ("MINPV\n5 /\nPINCH\n0.2 GAP 0.05 /\n", 2, np.inf),
        ("MINPVV\n0 5 0 /\nPINCH\n3* ALL /\n", 2, 3),
        ("ACTNUM\n1 0 1 /\nPINCH\n0.05 /\n", 2, np.inf),
        ("PORO\n0.2 0 0.2 /\nPINCH\n0.2 /\nMULTZ\n0.5 0.1 1 /\n", 2, 3),
        ("PORO\n0.2 0 0.2 /\nPINCH\n0.2 3* ALL /\nMULTZ\n0.5 0.1 1 /\n", 2, 11),
    ],
)
def test_thin_layers_are_dropped_and_bridged(solve, text, cells, resistance):
    for settings in SETTINGS[:2]:
        result = solve(COLUMN + text, "z", **settings)
        assert (result["cells"], result["flow"]) == (cells, pytest.approx(1 / resistance, rel=1e-7))


def test_an_eroded_layer_costs_no_cells(solve, any_comm):
    x = np.arange(5) * 10.0
    middle = np.array([2, 0, 0, 0, 0])
    text = section(x, [0 * x, 5 - middle, 0 * x + 5, 0 * x + 10]) + "PERMX\n12*100 /\nPORO\n12*0.2 /\nPINCH\n/\n"
    result = solve(text, "z", comm=any_comm)
    assert (result["cells"], result["flow"]) == (9, pytest.approx(100 * 40 / 10 / 1000, rel=1e-4))


@pytest.mark.parametrize("as_model", [True, False], ids=["model", "mesh"])
def test_the_pore_volume_has_its_multipliers_and_edits(solve, as_model):
    text = ROW + REGIONS + "MULTPV\n100 3*1 /\nMULTREGP\n 2 3 /\n/\nEDIT\nEQUALS\n PORV 7 4 4 4* /\n/\n"
    result = solve(text, as_model=as_model, transport={"time_of_flight": True})
    assert result["transport"]["pore_volume"] == pytest.approx(20000 + 200 + 600 + 7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FAULT + "MULTFLT\n F2 0.1 /\n/\n", 'line 20: MULTFLT: there is no fault "F2"'),
        (FAULT.replace("2 2", "2 5") + "MULTFLT\n F1 0.1 /\n/\n", "line 17: FAULTS: the box runs from i=2 to 5"),
        (FAULT + "MULTFLT\n F1 -1 /\n/\n", "line 20: MULTFLT: item 2 of a record is -1"),
        ("NNC\n 1 1 1 5 1 1 1 /\n/\n", "line 17: NNC: the cell at i=5, j=1, k=1 lies outside"),
        ("MULTREGT\n 1 2 0.1 /\n/\n", "line 17: MULTREGT: the deck has no MULTNUM"),
        ("MULTX\n1 -1 1 1 /\n", "MULTX is -1 in cell i=2"),
    ],
)
def test_mistakes_name_the_file_and_the_place(solve, text, message):
    with pytest.raises(ParmfmfeError, match=rf"ROW\.DATA.*{message}"):
        solve(ROW + text)
