"""Public decks, against the answers of OPM Flow."""

import json

import pytest

import parmfmfe
from tests.support.shared import shared_path

TINY = ["compdat", "fault_throw", "multflt", "multregt", "multz", "nnc", "operate", "pinch_minpv"]


def references(folder):
    path = shared_path(f"data/decks/{folder}/reference.json")
    return {path.parent / name: reference for name, reference in json.loads(path.read_text()).items()}


def solve(path, **tables):
    summary = parmfmfe.solve({"model": path} | tables).summary
    units = {kind: unit["scale"] for kind, unit in summary["units"].items()}
    summary["injection"] = sum(max(well["rate"], 0) for well in summary["wells"].values()) / units["rate"]
    return summary, units


@pytest.mark.parametrize(
    ("folder", "name"),
    [*((f"tiny_{name}", "") for name in TINY), ("model5", "MODEL5.DATA"), ("spe9", ""), ("reek", "REEK.DATA")],
)
def test_two_point_flux_reproduces_flow(folder, name):
    for path, flow in references(folder).items():
        if not name or path.name == name:
            summary, units = solve(path, scheme="two-point")
            assert summary["cells"] == flow["active_cells"]
            assert summary["transport"]["pore_volume"] / units["volume"] == pytest.approx(flow["pore_volume"])
            for well, expected in flow["wells"].items():
                rate, pressure = (summary["wells"][well][key] / units[key] for key in ("rate", "pressure"))
                assert rate == pytest.approx(expected["rate"], abs=1e-4 * flow["total_injection"] + 1e-9)
                assert pressure == pytest.approx(expected["bhp"], rel=1e-5)


@pytest.mark.parametrize("folder", ["multflt", "multregt", "multz", "operate", "pinch_minpv"])
def test_exact_rates_hold_at_every_order(folder):
    for path, flow in references(f"tiny_{folder}").items():
        for order in (1, 2, 3):
            assert solve(path, order=order)[0]["injection"] == pytest.approx(flow["exact_rate"], rel=1e-4, abs=1e-9)


def test_higher_orders_approach_flows_refined_limits():
    throw = shared_path("data/decks/tiny_fault_throw/FAULT_THROW.DATA")
    for order, tolerance in ((2, 0.035), (3, 0.02)):
        assert solve(throw, order=order)[0]["injection"] == pytest.approx(45.12, rel=tolerance)
    assert 11_500 < solve(shared_path("data/decks/reek/REEK_SECTOR.DATA"))[0]["injection"] < 13_800


@pytest.mark.parametrize("name", ["spe1/SPE1CASE1.DATA", "spe9/SPE9.DATA"])
def test_black_oil_decks_run_as_they_are(name):
    summary, units = solve(shared_path(f"data/grdecl/{name}"), scheme="two-point")
    highest = 9014 if "spe1" in name else 4000
    assert all(999.99 < well["pressure"] / units["pressure"] < highest + 0.01 for well in summary["wells"].values())
    assert summary["injection"] > 1000
    assert not summary["warnings"]
