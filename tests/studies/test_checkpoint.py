"""A run that is stopped and resumed ends as one that never stopped."""

import os
import shutil
import signal
import time

import h5py
import numpy as np
import pytest
import tomli_w

from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.progress import Progress
from parmfmfe.studies.transient import recorder
from tests.support.launch import finish, run_parmfmfe, start_python
from tests.support.transient import read_history, read_series, run

CASE = {
    "mesh": {"cells": [5, 4], "map": ["x + 0.1*sin(3*y)", "y"]},
    "fluid": {"density": 1, "gravity": [0, -1]},
    "medium": {"permeability": "1 + x*y", "storage": "where(x < 0.3, 0, 2)"},
    "boundary": {"xmin": {"flux": "-sin(3*t)"}},
    "well": {"w": {"at": [0.6, 0.6], "radius": 0.001, "rate": "where(t < 0.3, -1, 0)"}},
    "time": {"end": 1, "steps": 6, "growth": 1.1, "initial": "10 + x", "checkpoint_every": 2},
    "output": {"probes": {"a": [0.8, 0.3]}},
}


class Interrupter(Progress):
    """Raises a signal, or an exception, within a step."""

    def __init__(self, step, event):
        super().__init__()
        self.step, self.event = step, event

    def status(self, text):
        if text.endswith("recording") and text.startswith(f"step {self.step} "):
            if isinstance(self.event, signal.Signals):
                signal.raise_signal(self.event)
            else:
                raise self.event


def stop(folder, *changes, step=3):
    with pytest.raises(SystemExit):
        run(CASE, *changes, folder=folder, progress=Interrupter(step, signal.SIGUSR1))


def assert_same_results(folder, expected):
    found, wanted = read_history(folder), read_history(expected)
    assert list(found) == list(wanted)
    for name in wanted.keys() - {"iterations"}:
        np.testing.assert_allclose(found[name], wanted[name], rtol=0, atol=1e-8, err_msg=name)
    for (found_time, found), (wanted_time, wanted) in zip(read_series(folder), read_series(expected), strict=True):
        assert found_time == wanted_time
        for name in wanted:
            np.testing.assert_allclose(found[name], wanted[name], rtol=0, atol=1e-8, err_msg=name)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(CASE, folder=folder)
    return folder


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    stop(folder)
    return folder


@pytest.mark.parametrize(("number", "step"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 3)])
def test_a_signal_stops_the_run_at_a_checkpoint(tmp_path, unbroken, number, step):
    handler = signal.getsignal(number)
    with pytest.raises(SystemExit) as stopping:
        run(CASE, folder=tmp_path, progress=Interrupter(step, number))
    assert (stopping.value.code, signal.getsignal(number)) == (128 + number, handler)
    assert f"Resumed after step {step} of 6." in run(CASE, folder=tmp_path, resume=True).summary["notes"]
    assert_same_results(tmp_path, unbroken)


@pytest.mark.parametrize(("step", "note"), [(2, "no checkpoint"), (4, "after step 2"), (6, "after step 4")])
def test_a_crash_loses_only_the_steps_since_the_checkpoint(tmp_path, unbroken, step, note):
    with pytest.raises(KeyboardInterrupt):
        run(CASE, folder=tmp_path, progress=Interrupter(step, KeyboardInterrupt))
    assert note in run(CASE, folder=tmp_path, resume=True).summary["notes"][0]
    assert_same_results(tmp_path, unbroken)


def test_the_bounds_of_earlier_steps_outlast_a_stop(tmp_path):
    pulse = ["well={}", "fluid.gravity=[0, 0]", "time.initial=0", "boundary.xmin={pressure='t < 0.3'}"]
    stop(tmp_path, *pulse, step=4)
    resumed, whole = (run(CASE, *pulse, folder=folder, resume=bool(folder)) for folder in (tmp_path, None))
    assert resumed.summary["probes"]["a"]["pressure"] > 0.01
    np.testing.assert_allclose(*(each.history.columns()["probes.a.pressure"] for each in (resumed, whole)), atol=1e-8)


def test_by_default_the_clock_brings_checkpoints(tmp_path, monkeypatch):
    case = CASE | {"time": {"end": 1, "steps": 6, "initial": 0}}
    for interval, expected in ((1e9, False), (0, True)):
        monkeypatch.setattr(recorder, "CHECKPOINT_INTERVAL", interval)
        with pytest.raises(KeyboardInterrupt):
            run(case, folder=tmp_path, progress=Interrupter(3, KeyboardInterrupt))
        assert (tmp_path / "checkpoint.h5").exists() == expected


def test_a_step_that_fails_leaves_a_checkpoint_of_the_one_before(tmp_path):
    late = ["boundary={}", "well.w.rate='t > 0.35'", "time.initial='-y'", "time.growth=1", "time.checkpoint_every=9"]
    with pytest.raises(NotConvergedError, match=r"step 3 of 6.*--resume"):
        run(CASE, *late, "solver.max_iterations=1", folder=tmp_path)
    assert "Resumed after step 2 of 6." in run(CASE, *late, folder=tmp_path, resume=True).summary["notes"]


def test_a_moved_folder_resumes_with_other_solver_settings(tmp_path, stopped, unbroken):
    run(CASE, "solver.tolerance=1e-12", folder=shutil.copytree(stopped, tmp_path / "moved"), resume=True)
    assert_same_results(tmp_path / "moved", unbroken)


def test_resuming_a_finished_run_is_harmless(tmp_path, unbroken):
    folder = shutil.copytree(unbroken, tmp_path / "again")
    summary = run(CASE, folder=folder, resume=True).summary
    assert sorted(os.listdir(folder)) == sorted(os.listdir(unbroken))
    for name in ("history.csv", "solution.vtkhdf", "checkpoint.h5"):
        assert (folder / name).read_bytes() == (unbroken / name).read_bytes()
    assert summary["wells"]["w"]["pressure"] == pytest.approx(read_history(unbroken)["wells.w.pressure"][-1], rel=1e-9)


def test_results_that_could_not_be_published_are_not_lost(tmp_path, unbroken):
    (tmp_path / "summary.json").mkdir()
    with pytest.raises(ParmfmfeError, match="a folder has that name"):
        run(CASE, folder=tmp_path)
    (tmp_path / "summary.json").rmdir()
    run(CASE, folder=tmp_path, resume=True)
    assert_same_results(tmp_path, unbroken)


def test_an_unfinished_run_spares_earlier_results_and_is_cleared_by_the_next(tmp_path, unbroken):
    folder = shutil.copytree(unbroken, tmp_path / "used")
    stop(folder, "medium.storage=5")
    assert_same_results(folder, unbroken)
    assert "unfinished run" in run(CASE, folder=folder).summary["notes"][0]
    assert sorted(os.listdir(folder)) == sorted(os.listdir(unbroken))


def test_a_checkpoint_without_its_fields_resumes_with_a_warning(tmp_path, stopped, unbroken):
    shutil.copy(stopped / "checkpoint.h5", tmp_path)
    assert "lacks some earlier steps" in " ".join(run(CASE, folder=tmp_path, resume=True).summary["warnings"])
    assert [time for time, _ in read_series(tmp_path)] == read_history(unbroken)["time"][3:].tolist()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ("mesh.cells=[4, 5]", "the mesh"),
        ("mesh.refine=1", "the mesh"),
        ("mesh.map=['x + 0.1000001*sin(3*y)', 'y']", "the mesh"),
        ("mesh.thickness=2", "the mesh"),
        ("order=1", "the order"),
        ("medium.permeability='1 + x*y + 1e-6*(x > 0.9)'", "the permeability"),
        ("medium.storage=2", "the storage"),
        ("medium.source='t > 0.9'", "the source"),
        ("fluid.viscosity=2", "the fluid"),
        ("boundary.xmin.flux='-sin(3*t) * (t < 0.9)'", 'the flux of boundary "xmin"'),
        ("boundary.xmin.where='y < 0.5'", "the boundary faces"),
        ("well.w.rate='where(t < 0.31, -1, 0)'", 'the rate of well "w"'),
        ("well.w.skin=1", "the wells"),
        ("time.steps=7", "the time steps"),
        ("time.initial='10 + y'", "the initial state"),
        ("output.probes.a=[0.8, 0.4]", "the probes"),
    ],
)
def test_a_different_model_is_refused(stopped, change, name):
    with pytest.raises(ParmfmfeError, match=f"checkpoint.h5: .*different model.* in {name}\\."):
        run(CASE, change, folder=stopped, resume=True)


@pytest.mark.parametrize(
    "key", ["medium.permeability", "medium.source", "boundary.ymin.pressure", "boundary.ymin.flux"]
)
def test_a_field_file_is_known_by_its_values(tmp_path, key):
    values = np.linspace(1, 2, 20)
    np.save(tmp_path / "first.npy", values)
    np.save(tmp_path / "same.npy", values)
    np.save(tmp_path / "other.npy", values[[1, 0, *range(2, 20)]])
    stop(tmp_path, f"{key}={{file='{tmp_path / 'first.npy'}'}}", step=1)
    with pytest.raises(ParmfmfeError, match="different model"):
        run(CASE, f"{key}={{file='{tmp_path / 'other.npy'}'}}", folder=tmp_path, resume=True)
    run(CASE, f"{key}={{file='{tmp_path / 'same.npy'}'}}", folder=tmp_path, resume=True)


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def change_a_value(path):
    with h5py.File(path, "r+") as file:
        file["pressure"][3, 0] = 0


def raise_the_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("damage", "message"), [(cut_short, "cut short"), (change_a_value, "checksum"), (raise_the_version, "Upgrade")]
)
def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path, stopped, damage, message):
    shutil.copy(stopped / "checkpoint.h5", tmp_path)
    damage(tmp_path / "checkpoint.h5")
    with pytest.raises(ParmfmfeError, match=message):
        run(CASE, folder=tmp_path, resume=True)


@pytest.mark.mpi
def test_ranks_stop_together_and_resume_from_one_process(comm, common_path, unbroken):
    if comm.rank == 0:
        stop(common_path, step=1)
    comm.barrier()
    progress = Interrupter(3, signal.SIGTERM) if comm.rank == comm.size - 1 else Progress()
    with pytest.raises(SystemExit):
        run(CASE, folder=common_path, resume=True, comm=comm, progress=progress)
    if comm.rank == 0:
        assert "Resumed after step 3 of 6." in run(CASE, folder=common_path, resume=True).summary["notes"]
        assert_same_results(common_path, unbroken)
    comm.barrier()


def test_a_killed_process_resumes(tmp_path):
    changes = ["time.steps=40", "time.checkpoint_every=1"]
    (tmp_path / "case.toml").write_text(tomli_w.dumps(CASE))
    words = ["case.toml", "--output", "killed", "--resume", *(f"--set={change}" for change in changes)]
    job = start_python("-m", "parmfmfe", *words, cwd=tmp_path)
    while job.poll() is None and not (tmp_path / "killed" / "checkpoint.h5").exists():
        time.sleep(0.01)
    job.kill()
    assert finish(job).returncode == -signal.SIGKILL
    assert "Resumed after step" in run_parmfmfe(*words, cwd=tmp_path).stderr
    run(CASE, *changes, folder=tmp_path / "unbroken")
    assert_same_results(tmp_path / "killed", tmp_path / "unbroken")
