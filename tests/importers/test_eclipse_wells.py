"""A deck's wells, fluid and schedule, against Peaceman's formula and resistances in series."""

import json

import numpy as np
import pytest

import parmfmfe
from parmfmfe.errors import ParmfmfeError
from tests.support.decks import MILLIDARCY, model
from tests.support.launch import run_parmfmfe

# From mD m to cP m^3/day/bar.
METRIC = MILLIDARCY * 86400 * 1e5 / 1e-3
ROW = "DIMENS\n3 1 1 /\nDX\n3*10 /\nDY\n3*10 /\nDZ\n3*10 /\nTOPS\n3*995 /\nPERMX\n3*100 /\nPORO\n3*0.2 /\n"
ROCK = 2 / (1000 * METRIC)
PLACES = "WELSPECS\n I G 1 1 /\n P G 3 1 /\n/\n"
WELLS = PLACES + "COMPDAT\n I 2* 1 1 OPEN 1* 2 /\n P 2* 1 1 OPEN 1* 4 /\n/\n"
DRIVEN = "WCONINJE\n I WATER OPEN BHP 2* 210 /\n/\nWCONPROD\n P OPEN BHP 5* 190 /\n/\n"
RESISTANCE = 1 / 2 + ROCK + 1 / 4


@pytest.fixture
def solve(common_path):
    def summary(text, comm=None, **tables):
        path = common_path / "FIELD.DATA"
        if comm is None or comm.rank == 0:
            path.write_text(text)
        result = parmfmfe.solve({"model": path, "scheme": "two-point"} | tables, comm and comm.mpi).summary
        for key in ("rate", "pressure"):
            result[key] = {name: well[key] / result["units"][key]["scale"] for name, well in result["wells"].items()}
        return result

    return summary


def peaceman(first, second, sides, length, radius, skin=0):
    ratio = (second / first) ** 0.5
    outer = 0.28 * np.sqrt(ratio * sides[0] ** 2 + sides[1] ** 2 / ratio) / (ratio**0.5 + ratio**-0.5)
    return METRIC * 2 * np.pi * np.sqrt(first * second) * length / (np.log(outer / radius) + skin)


@pytest.mark.parametrize(
    ("items", "factor"),
    [
        ("2* 0.2", peaceman(100, 25, (10, 10), 5, 0.1)),
        ("4* 3", peaceman(100, 25, (10, 10), 5, 0.1524, 3)),
        ("2* 0.2 3* X", peaceman(25, 4, (10, 5), 10, 0.1)),
        ("2* 0.2 3* Y", peaceman(4, 100, (5, 10), 10, 0.1)),
        ("2* 0.2 700 2* Z 2", METRIC * 2 * np.pi * 700 / np.log(20)),
    ],
)
def test_default_connection_factors_are_peacemans(solve, items, factor):
    wells = WELLS + f"COMPDAT\n P 2* 1 1 OPEN {items} /\n/\n" + DRIVEN
    result = solve(model(ROW + "PERMY\n3*25 /\nPERMZ\n3*4 /\nNTG\n3*0.5 /\n", wells))
    assert result["rate"]["I"] == pytest.approx(20 / (1 / 2 + 2 * ROCK + 1 / factor))


def test_a_factor_gives_the_same_well_at_every_order(solve):
    """Between four far wells on a uniform grid, two-point flux with Peaceman's factor is all but exact."""
    grid = "DIMENS\n15 15 1 /\nDX\n225*10 /\nDY\n225*20 /\nDZ\n225*5 /\nTOPS\n225*1000 /\nPERMX\n225*100 /\n"
    wells = "WELSPECS\n I G 8 8 /\n/\nCOMPDAT\n I 2* 1 1 OPEN 2* 0.2 /\n/\nWCONINJE\n I WATER OPEN RATE 100 /\n/\n"
    text = model(grid, wells, head="NOGRAV")
    # The sides have the pressure of radial flow, so that of the bore is known.
    slope = 100 / (2 * np.pi * 500 * METRIC) * 1e5
    radial = {"pressure": f"-{slope} * log(hypot(x - 75, y - 150) / 1000)"}
    boundary = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), radial)
    for order, refine in ((1, 0), (1, 1), (2, 0), (3, 0)):
        result = solve(text, scheme="multipoint", order=order, mesh={"refine": refine}, boundary=boundary)
        assert result["wells"]["I"]["pressure"] == pytest.approx(slope * np.log(1000 / 0.1), rel=3e-3)


def test_gravity_acts_from_each_wells_reference_depth(solve):
    wells = WELLS + "WELSPECS\n I G 1 1 900 /\n/\n" + DRIVEN
    result = solve(model(ROW, wells, fluid="PVTW\n200 1.25 0 0.5 /\nDENSITY\n800 1000 /\n"))
    assert result["rate"]["I"] == pytest.approx((20 + 800 * 9.80665 * 100 / 1e5) / (0.5 * RESISTANCE))


@pytest.mark.parametrize(
    ("controls", "rate", "pressures"),
    [
        ("WCONINJE\n I WATER OPEN RATE 5 1* 210 /\n/\n", 5, (190 + 5 * RESISTANCE, 190)),
        ("WCONINJE\n I WATER OPEN RATE 500 1* 210 /\n/\n", 20 / RESISTANCE, (210, 190)),
        ("WCONPROD\n P OPEN BHP 1* 5 3* 190 /\n/\n", 5, (210, 210 - 5 * RESISTANCE)),
        ("WCONHIST\n P OPEN LRAT 0 5 0 /\n/\n", 5, (210, 210 - 5 * RESISTANCE)),
        ("WCONINJH\n I WATER OPEN 5 /\n/\n", 5, (190 + 5 * RESISTANCE, 190)),
        ("WELTARG\n 'P*' BHP 200 /\n/\n", 10 / RESISTANCE, (210, 200)),
        ("WPIMULT\n P 9 /\n P 0.5 /\n I 0.5 1 1 1 /\n/\n", 20 / (1 + ROCK + 1 / 2), (210, 190)),
        ("WLIST\n '*L' NEW P /\n/\nWELTARG\n '*L' WRAT 5 /\n/\n", 5, (210, 210 - 5 * RESISTANCE)),
        # The pressure falls until the producer, which asks for more than is injected, is on its limit.
        (
            "WCONINJE\n I WATER OPEN RATE 5 1* 210 /\n/\nWCONPROD\n P OPEN WRAT 1* 50 3* 190 /\n/\n",
            5,
            (190 + 5 * RESISTANCE, 190),
        ),
    ],
)
def test_wells_keep_within_their_limits(solve, controls, rate, pressures):
    result = solve(model(ROW, WELLS + DRIVEN + controls))
    assert result["rate"] == pytest.approx({"I": rate, "P": -rate})
    assert tuple(result["pressure"].values()) == pytest.approx(pressures)


def test_a_producer_never_injects(solve, any_comm):
    third = "WELSPECS\n Q G 2 1 /\n/\nCOMPDAT\n Q 2* 1 1 /\n/\nWCONPROD\n Q OPEN BHP 5* 209 /\n/\n"
    result = solve(model(ROW, WELLS + DRIVEN + third), any_comm)
    assert result["rate"] == pytest.approx({"I": 20 / RESISTANCE, "P": -20 / RESISTANCE, "Q": 0})
    assert "shut" in " ".join(result["notes"])


def test_rates_that_do_not_balance_give_the_pseudo_steady_state(solve, any_comm):
    """The cells give 1, 2 and 3 of the 6, as their pores are. The mean over the pores is the datum's pressure."""
    wells = WELLS + "WCONPROD\n P OPEN RESV 4* 6 /\n/\n"
    result = solve(model(ROW + "PORO\n0.1 0.2 0.3 /\n", wells), any_comm)
    above = np.array([1 + 3, 3, 0]) * ROCK / 2
    assert result["pressure"] == pytest.approx({"P": 200 - above @ [1, 2, 3] / 6 - 6 / 4})
    assert result["budget"]["storage"] == pytest.approx({"in": 6 / 86400, "out": 0})


def test_the_phases_rates_become_reservoir_volumes(solve):
    """At 3000 psi gas takes 1 rb/Mscf, and oil with 0.5 Mscf/stb shrinks from its bubble point to 1.25 rb/stb."""
    fluid = "PVTW\n3000 1 0 0.5 /\nPVDG\n1500 2 0.01\n6000 0.5 0.02 /\n"
    fluid += "PVTO\n0.1 500 1.1 1 /\n0.5 2000 1.3 1\n 3000 1.25 1 /\n/\nRSVD\n0 0.5\n2000 0.5 /\n"
    wells = WELLS + "WCONINJE\n I GAS OPEN RATE 30 /\n/\nWCONHIST\n P OPEN ORAT 8 3 6 /\n/\n"
    result = solve(model(ROW, wells, "OIL\nWATER\nGAS\nFIELD", fluid, "1000 3000"))
    assert result["rate"] == pytest.approx({"I": 30, "P": -(8 * 1.25 + 3 + (6 - 4))})
    assert result["units"]["rate"]["name"] == "rb/day"
    assert "solved as one fluid" in " ".join(result["notes"])


HISTORY = WELLS + "WCONPROD\n P OPEN BHP 5* 190 /\n/\nDATES\n 1 FEB 2020 /\n/\n" + DRIVEN
HISTORY += "TSTEP\n2*10 /\nWELTARG\n I BHP 200 /\n/\nDATES\n 1 'JLY' 2020 /\n/\nWELOPEN\n I SHUT /\n/\nTSTEP\n10 /\n"


@pytest.mark.parametrize(("date", "drop"), [(None, 20), ("2020-01-31", 0), ("2020-02-21", 10), ("2020-07-01", 0)])
def test_the_wells_are_those_of_one_date(solve, date, drop):
    assert solve(model(ROW, HISTORY), date=date)["rate"]["P"] == pytest.approx(-drop / RESISTANCE)


def test_the_cases_own_tables_add_to_the_model_or_replace_its_parts(solve, any_comm):
    text = model(ROW, WELLS + DRIVEN)
    result = solve(text, any_comm, fluid={"viscosity": "2 cP"}, well={"p": {"pressure": "200 bar"}})
    assert result["rate"]["P"] == pytest.approx(-5 / RESISTANCE)
    typed = {"path": [[5, 5, -995], [5, 5, -1005]], "radius": 0.1, "pressure": 210e5 - 9806.65 * 5}
    result = solve(text, any_comm, well={"I": typed})
    assert result["rate"]["P"] == pytest.approx(-20 / (1 / peaceman(100, 100, (10, 10), 10, 0.1) + ROCK + 1 / 4), 1e-3)


def test_a_default_factor_follows_the_cases_own_rock(solve):
    text = model(ROW, WELLS + "COMPDAT\n P 2* 1 1 OPEN 2* 0.2 /\n/\n" + DRIVEN)
    result = solve(text, medium={"permeability": "50 mD"})
    assert result["rate"]["I"] == pytest.approx(20 / (1 / 2 + 2 * ROCK + 1 / peaceman(50, 50, (10, 10), 10, 0.1)))


def test_what_is_not_honoured_is_named(solve):
    extra = "GCONPROD\n FIELD ORAT 5 /\n/\nACTIONX\n A /\n/\nWELOPEN\n P SHUT /\n/\nENDACTIO\n"
    extra += "WELSPECS\n P G 3 1 5* NO /\n/\n"
    result = solve(model(ROW, WELLS + DRIVEN + extra))
    assert result["rate"]["I"] == pytest.approx(20 / RESISTANCE)
    assert all(word in " ".join(result["warnings"]) for word in ("GCONPROD", "ACTIONX", "crossflow"))


@pytest.mark.parametrize(
    ("wells", "tables", "message"),
    [
        ("WELSPECS\n I G 4 1 /\n/\n", {}, 'line 30: WELSPECS: well "I" at i=4, j=1, k=1 lies outside the grid'),
        (PLACES + "COMPDAT\n I 2* 1 2 /\n/\n", {}, 'line 34: COMPDAT: the connection of well "I" at i=1, j=1, k=2'),
        (PLACES + "WCONPROD\n Q OPEN BHP /\n/\n", {}, 'line 34: WCONPROD: there is no well "Q"'),
        (PLACES + "DATES\n 30 FEB 2020 /\n/\n", {}, "line 34: DATES: .* is no date"),
        (HISTORY, {"date": "2019-01-01"}, "date: 2019-01-01 is outside the deck's schedule"),
        (WELLS + DRIVEN, {"well": {"Q": {"rate": 1}}}, 'well.Q: the model has no well "Q"'),
    ],
)
def test_mistakes_name_their_place(solve, any_comm, wells, tables, message):
    with pytest.raises(ParmfmfeError, match=message):
        solve(model(ROW, wells), any_comm, **tables)


def test_the_commands_take_a_deck_as_a_case_or_as_a_grid(tmp_path):
    (tmp_path / "FIELD.DATA").write_text(model(ROW, WELLS + DRIVEN))
    (tmp_path / "GRID.DATA").write_text(ROW)
    (tmp_path / "WRONG.DATA").write_text(model(ROW, "WELSPECS\n I G 4 1 /\n/\n"))
    finished = run_parmfmfe("FIELD.DATA", "--scheme", "two-point", "--json", cwd=tmp_path)
    assert json.loads(finished.stdout)["wells"]["I"]["rate"] * 86400 == pytest.approx(20 / RESISTANCE)
    assert json.loads(run_parmfmfe("check", "GRID.DATA", "--json", cwd=tmp_path).stdout)["cells"] == 3
    for words, message in ((["GRID.DATA"], "this is a mesh, not a case"), (["check", "WRONG.DATA"], "lies outside")):
        finished = run_parmfmfe(*words, cwd=tmp_path)
        assert (finished.returncode, message in finished.stderr) == (2, True)
