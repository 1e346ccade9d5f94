"""`parmfmfe compare`, and cell results as Eclipse keywords."""

import json
from argparse import Namespace
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

from parmfmfe.case.load import load_case
from parmfmfe.case.model import FileValues
from parmfmfe.cli.compare import run_compare
from parmfmfe.cli.job import Job
from parmfmfe.cli.terminal import Terminal
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.studies import comparison
from tests.support.cases import LEFT_TO_RIGHT
from tests.support.fields import whole_rows
from tests.support.pictures import drawn, solve_into

# The pressure 1 - x solves this, with a flow of 3 along x and 1 along y. Two-point flux cannot see the latter.
SKEW = {
    "mesh": {"cells": [4, 3]},
    "medium": {"permeability": [[3, 1], [1, 2]]},
    "boundary": {side: {"pressure": "1 - x"} for side in ("xmin", "xmax", "ymin", "ymax")},
    "output": {"probes": {"middle": [0.4, 0.5]}},
}
GRID = (
    "GRIDUNIT\nFEET /\nDIMENS\n4 2 1 /\nDX\n8*10 /\nDY\n8*10 /\nDZ\n8*10 /\nTOPS\n8*0 /\nACTNUM\n4*0 4*1 /\n"
    "PERMX\n8*100 /\nPERMY\n8*100 /\nPERMZ\n8*100 /\nPORO\n8*0.2 /\n"
)


def compare(folder, table, comm=None, orders=(2,)):
    comm = comm or Communicator()
    arguments = Namespace(output=folder, json=False, order=None, scheme=None, orders=orders)
    with ExitStack() as held:
        run_compare(Job(comm, arguments, load_case(table), Terminal(comm.rank == 0), held))
    return json.loads((folder / "compare.json").read_text())


def test_what_two_point_flux_misses(any_comm, common_path, capsys, monkeypatch):
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 40)
    runs = compare(common_path, SKEW, any_comm, (2, 3))["runs"]
    assert [(run["scheme"], run["order"]) for run in runs] == [("two-point", 1), ("multipoint", 2), ("multipoint", 3)]
    assert [run["boundary_flux"]["ymax"] for run in runs] == pytest.approx([0, 1, 1], abs=1e-8)
    with h5py.File(common_path / "difference.vtkhdf", locking=False) as file:
        np.testing.assert_allclose(file["VTKHDF/CellData/velocity_difference"], 1, rtol=1e-7)
        np.testing.assert_allclose(file["VTKHDF/CellData/pressure_order_3"], 1 - np.tile(np.arange(0.5, 4), 3) / 4)
    if any_comm.size == 1:
        rows = {words[0]: words[1:] for words in map(str.split, capsys.readouterr().out.splitlines()) if words}
        assert (rows["xmax"], rows["ymax"][1:]) == (["3", "3", "3"], ["1", "1", "-100.0%"])
        assert (common_path / "velocity_difference.png").is_file()


def test_the_map_shows_where_pressures_differ(tmp_path, monkeypatch):
    """With a uniform source, two-point flux overestimates each cell's mean by source * h^2 / 6."""
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 40)
    table = {"mesh": {"cells": [4, 2]}, "medium": {"conductivity": 1, "source": 6}}
    result = compare(tmp_path, table | {"boundary": {"xmin": {"head": 0}, "xmax": {"head": 0}}})
    assert [result["difference"]["head"][key] for key in ("rms", "largest")] == pytest.approx([1 / 16, -1 / 16])
    assert drawn(tmp_path) == {"head_difference", "velocity_difference"}


def test_runs_are_kept_when_a_later_one_fails(tmp_path, monkeypatch):
    def build_grid(comm, case, progress, build=comparison.build_grid):
        if case.order == 3:
            raise ParmfmfeError("too large")
        return build(comm, case, progress)

    monkeypatch.setattr(comparison, "build_grid", build_grid)
    monkeypatch.setattr("parmfmfe.cli.compare.find_spec", lambda name: None)
    with pytest.raises(ParmfmfeError, match="too large"):
        compare(tmp_path, SKEW, orders=(2, 3))
    assert len(json.loads((tmp_path / "compare.json").read_text())["runs"]) == 2


def test_keywords_are_on_the_unrefined_grid_in_the_units_of_the_case(any_comm, common_path):
    if any_comm.rank == 0:
        (common_path / "g.grdecl").write_text(GRID)
    any_comm.barrier()
    table = {
        "mesh": {"file": common_path / "g.grdecl", "refine": 1},
        "fluid": {"viscosity": "1 cP"},
        "boundary": LEFT_TO_RIGHT | {"xmin": {"pressure": "80 psi"}},
        "transport": {"time_of_flight": True},
    }
    solve_into(common_path, table, any_comm)
    path = common_path / "results.grdecl"
    pressure, injector = (
        whole_rows(FileValues(path, key, 1.0, "here"), 8, 0, 8)[:, 0] for key in ("PRESSURE", "INJNUM")
    )
    np.testing.assert_allclose(pressure, [0, 0, 0, 0, 70, 50, 30, 10], rtol=1e-6)
    assert injector.tolist() == 4 * [0] + 4 * [1]
