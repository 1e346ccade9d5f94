"""Every shipped example can be copied, solves on any number of ranks, and plots."""

import pytest

from parmfmfe.case.load import example_names, load_case
from parmfmfe.cli.example import run_example
from tests.support.launch import ROOT
from tests.support.pictures import drawn, solve_into

PICTURES = {
    "dam": {"conductivity", "head", "error"},
    "faulted": {"pressure", "time_of_flight", "swept", "drained", "diagnostics", "connections"},
    "five_spot": {"permeability", "pressure", "time_of_flight"},
    "site": {"head", "drawdown", "capture_zones"},
    "pumping_test": {"head", "drawdown", "history"},
    "reservoir": {"permeability", "permeability_z", "pressure", "time_of_flight"},
}


@pytest.mark.parametrize("name", example_names())
def test_example_solves_and_plots(name, any_comm, common_path, monkeypatch):
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 40)
    summary = solve_into(common_path, name, any_comm)
    assert summary["solver"]["converged"]
    assert summary["mass_balance"] < 1e-8
    assert summary["warnings"] == []
    if any_comm.size == 1:
        assert drawn(common_path) >= PICTURES.get(name, {"permeability", "pressure"})


@pytest.mark.parametrize("name", example_names())
def test_copy_brings_the_files_that_it_names(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(name)
    assert (tmp_path / f"{name}.toml").read_text().startswith("# ")
    table = load_case(f"{name}.toml").table
    assert table.get("model", table.get("mesh", {}).get("file", str(tmp_path))).startswith(str(tmp_path))


def test_spe10_case_takes_the_three_blocks_of_its_file(tmp_path):
    (tmp_path / "spe10.toml").write_bytes((ROOT / "run/spe10.toml").read_bytes())
    (tmp_path / "spe_perm.dat").write_text("1\n")
    case = load_case(tmp_path / "spe10.toml")
    assert [entry.key for entry in case.medium.permeability.entries] == ["block 1", "block 2", "block 3"]
    assert (case.mesh.source.shape, len(case.wells)) == ((60, 220, 85), 5)
