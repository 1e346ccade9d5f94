import numpy as np
import pytest

import parmfmfe
from parmfmfe.case.load import load_case
from parmfmfe.formulas.evaluation import _plan, evaluate
from parmfmfe.formulas.parser import parse_formula

DAY = 86400.0


def case_with(tmp_path, text, time=None, **field):
    (tmp_path / "pumping.csv").write_text(text, encoding="utf-8")
    return {
        "order": 1,
        "mesh": {"cells": [3, 3], "size": [300, 300]},
        "medium": {"conductivity": 1e-3, "storage": 1e-4},
        "well": {"w": {"at": [150, 150], "radius": 0.1, "rate": {"table": str(tmp_path / "pumping.csv"), **field}}},
        "time": {"end": "40 day", "steps": 3, "initial": 0} | (time or {}),
    }


def rates(case, days):
    return evaluate([load_case(case).wells[0].rate.expression], {"t": DAY * np.array(days)})[0]


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("time,Q\n0,-1.5\n1209600,2\n2678400,0\n", {}),
        ("0 -1.5\n14 2\n31 0\n", {"time_unit": "day"}),
        ("0,-1.5\n14,2\n31,0\n", {"time_unit": "day"}),
        ("Pumping of well 1\ntime (d);Q;note\n0;-1,5;start\n14;2;\n31;0;off\n", {}),
        ("\ufeffdays\tQ\tH\r\n0\t-1.5\t1\r\n14\t2\t1\r\n31\t0\t1\r\n", {"key": "Q"}),
        (",time_h,Q\n0,0,-1.5\n1,336,2\n2,744,0\n", {}),
        ("t,Q\n0,-1.5\n2 week,2\n31 day,0\n", {}),
        ("Q,Date\n-1.5,2024-01-01\n2,2024-01-15\n0,2024-02-01\n", {"key": "Q"}),
        ("2024-01-01,-1.5\n2024-01-15,2\n2024-02-01,0\n", {}),
        ("date,Q\n2024-01-01T00:00:00Z,-1.5\n2024-01-15T01:00:00+01:00,2\n2024-02-01T00:00:00Z,0\n", {}),
        ("Datum;Q\n01.01.2024;-1,5\n15.01.2024;2\n01.02.2024;0\n", {}),
        ("Date,Q\n1/1/2024 12:00 AM,-1.5\n1/15/2024 12:00 AM,2\n2/1/2024 12:00 AM,0\n", {}),
        ("Date,Time,Q\n01/01/24,00:00,-1.5\n15/01/24,00:00,2\n01/02/24,00:00,0\n", {}),
        ("date time Q\n2024-01-01 00:00 -1.5\n2024-01-15 00:00 2\n2024-02-01 00:00 0\n", {"key": "Q"}),
        ('date,Q\n"Jan 1, 2024",-1.5\n"Jan 15, 2024",2\n"Feb 1, 2024",0\n', {}),
        ("date,Q\n01-Jan-24,-1.5\n15-Jan-24,2\n01-Feb-24,0\n", {}),
        ("date,Q (L/s)\n20240101,-1500\n20240115,2000\n20240201,0\n", {}),
        ("date,Q\n45292,-1.5\n45306,2\n45323,0\n", {}),
        ("2024 pumping test\nday,Q\n0,-1.5\n14,2\n31,0\n", {}),
        ("when,Q\n01|01|24,-1.5\n15|01|24,2\n01|02|24,0\n", {"date_format": "%d|%m|%y"}),
    ],
)
def test_tables_are_read_as_people_save_them(tmp_path, text, field):
    assert rates(case_with(tmp_path, text, **field), [0, 13.99, 14, 30.99, 31, 99]).tolist() == [-1.5, -1.5, 2, 2, 0, 0]


@pytest.mark.parametrize(
    ("text", "field", "message"),
    [
        ("days,Q\n0,1\n5,2\n3,1\n", {}, "line 4: the table is out of order: 3 does not come after 5"),
        ("date,Q\n2024-03-01,1\n2024-02-01,2\n", {}, "line 3: the table is out of order"),
        ("date,Q\n01/01/2024,1\n01/02/2024,2\n", {}, "day or the month first"),
        ("date,Q\n2024-01-01,1\n2024-02-30,2\n", {}, 'line 3: "2024-02-30" is not a date'),
        ("time,Q\n0,1\n5,2\n", {}, "times have no unit"),
        ("days,Q\n0,1\n1,\n2,3\n", {}, "line 3"),
        ("days,Q\n0,\n1,2\n2,3\n", {}, "line 2"),
        ("date,Q\n2024-01-01,n/a\n2024-01-02,2\n2024-01-03,3\n", {}, "line 2"),
        ("days,A,B\n0,1,2\n1,2,3\n", {}, "Choose one with `key`"),
        ("days,Q (L/s)\n0,1\n1,2\n", {"unit": "m^3/day"}, "Make the two agree"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, field, message):
    with pytest.raises(parmfmfe.ParmfmfeError, match=message) as caught:
        load_case(case_with(tmp_path, text, **field))
    assert "well.w.rate" in str(caught.value)


def test_dates_count_from_the_start_or_from_the_earliest_table(tmp_path):
    case = case_with(tmp_path, "date,Q\n2024-01-11,-1\n", {"start": "2024-01-06", "end": "2024-02-05"})
    assert rates(case, [4.9, 5]).tolist() == [0, -1]
    assert load_case(case).time.end == 30 * DAY
    (tmp_path / "stage.csv").write_text("date,h\n2024-01-01,3\n2024-01-02,4\n")
    del case["time"]["start"]
    case["boundary"] = {"xmin": {"head": {"table": str(tmp_path / "stage.csv")}}}
    assert rates(case, [9.9, 10]).tolist() == [0, -1]


def test_a_table_pumps_its_volume_and_steps_end_at_the_reports(tmp_path):
    random = np.random.default_rng(0)
    days, values = np.r_[0, np.sort(random.uniform(0, 12, 70))], random.uniform(-5, 1, 71)
    text = "day,Q\n" + "".join(f"{day:.17g},{value:.17g}\n" for day, value in zip(days, values, strict=True))
    case = case_with(tmp_path, text, {"steps": 2, "report": ["1 h", "20 day", "33 day"]}, unit="m^3/day")
    result = parmfmfe.solve(case)
    assert result.summary["total_volume"]["wells"] == pytest.approx(values @ np.diff(np.r_[days, 40]), rel=1e-10)
    assert result.history()["time"].tolist() == [3600, 20 * DAY, 33 * DAY, 40 * DAY]


def test_a_long_schedule_in_a_formula_becomes_one_look_up():
    values = np.random.default_rng(1).integers(1, 99, 300)
    schedule = "+".join(f"{value}*({day}<t/10<={day + 1})" for day, value in enumerate(values))
    formula = parse_formula(f"x*({schedule})", "")
    assert len(_plan((formula,), ()).steps) == 2
    times = np.array([-1, 0, 0.1, 10, 10.1, 1234, 3000, 3001])
    expected = [0, 0, values[0], values[0], values[1], values[123], values[-1], 0]
    assert evaluate([formula], {"t": times, "x": 1.0})[0].tolist() == expected
