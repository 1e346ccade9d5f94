"""The series of fields and the history, as other programs read them."""

import csv
import json
import os
import signal

import numpy as np
import pytest

from parmfmfe.output.outcome import write_outcome
from parmfmfe.progress import Progress
from tests.support.solution_file import read_vtkhdf
from tests.support.transient import read_history, read_series, run

# The scheme and the elements both find this head exactly.
RISING = {
    "mesh": {"cells": [3, 2]},
    "medium": {"conductivity": 2, "storage": 1},
    "exact": {"head": "(1 + t) * x"},
    "time": {"end": 1, "steps": 5, "growth": 1.2, "checkpoint_every": 2},
    "output": {"probes": {"a": [0.4, 0.3]}},
}
TIMES = (1.2 ** np.arange(1, 6) - 1) / (1.2**5 - 1)


@pytest.mark.parametrize(
    ("changes", "steps"), [([], [0, 1, 2, 3, 4]), (["output.every=3", "mesh.cells=[3,2,1]"], [2, 4])]
)
def test_vtk_reads_each_step_at_its_time(any_comm, common_path, changes, steps):
    run(RISING, "output.probes={}", *changes, folder=common_path, comm=any_comm)
    series = read_series(common_path)
    np.testing.assert_allclose([time for time, _ in series], TIMES[steps], rtol=1e-14)
    for time, data in series:
        np.testing.assert_allclose(data["head"], (1 + time) * data["points"][:, 0], atol=1e-9)
        np.testing.assert_allclose(data["velocity"] - [-2 * (1 + time), 0, 0], 0, atol=1e-8)
        np.testing.assert_array_equal(data["field_row"], np.arange(6))


@pytest.mark.parametrize("fields", [True, False])
def test_a_finished_run_leaves_its_results_and_nothing_else(tmp_path, fields):
    run(RISING, f"output.fields={json.dumps(fields)}", folder=tmp_path)
    expected = {"case.toml", "checkpoint.h5", "history.csv", "summary.json"}
    assert set(os.listdir(tmp_path)) == expected | ({"solution.vtkhdf"} if fields else set())
    history, summary = read_history(tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert history["step"].tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(history["probes.a.head"], 0.4 * (1 + TIMES))
    np.testing.assert_allclose(history["boundary_flux.xmin"], 2 * (1 + TIMES))
    assert (summary["time"], summary["steps"]) == (1, 5)
    assert summary["probes"]["a"]["head"] == history["probes.a.head"][-1]
    assert summary["solver"]["iterations"] == history["iterations"].sum()
    assert summary["errors"]["velocity"] < 1e-8


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", 'say "a,b"', "é;=2", "y, @z"]
    run(RISING | {"output": {"probes": {name: [0.5, 0.5] for name in names}}}, folder=tmp_path)
    assert {f"probes.{name}.head" for name in names[:5]} <= set(read_history(tmp_path))
    for delimiter in ",;":
        with (tmp_path / "history.csv").open(newline="", encoding="utf-8") as file:
            rows = list(csv.reader(file, delimiter=delimiter))
        assert not [cell for row in rows[:-5] for cell in row if cell.strip().startswith(tuple("=+-@"))]


def test_without_a_folder_nothing_is_touched_until_the_outcome_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    handlers, statuses = set(), []

    class Watcher(Progress):
        def status(self, text):
            handlers.add(signal.getsignal(signal.SIGTERM))
            statuses.append(text)

    outcome = run(RISING, progress=Watcher())
    assert (os.listdir(), handlers) == ([], {signal.getsignal(signal.SIGTERM)})
    assert any(text.startswith("step 5 of 5, t = 1") for text in statuses)
    write_outcome(tmp_path, outcome)
    np.testing.assert_equal(read_history(tmp_path), outcome.history.columns())
    last = read_vtkhdf(tmp_path / "solution.vtkhdf")
    np.testing.assert_allclose(last.point_data["head"], 2 * last.points[..., 0], atol=1e-9)
