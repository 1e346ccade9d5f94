"""No command destroys a file that parmfmfe did not write, or shares its folder with another job."""

import os
import shutil
import subprocess
import sys

import h5py
import pytest

from parmfmfe.cli.main import main
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.folder import claiming, publishing
from parmfmfe.parallel import locks
from parmfmfe.parallel.authorship import is_foreign
from parmfmfe.parallel.communicator import Communicator
from tests.support.launch import ROOT, start_python

ALONE = Communicator()
CASE = """
[mesh]
cells = [3, 2]
[medium]
permeability = 1
storage = 1
porosity = 0.2
[boundary.xmin]
pressure = 1
[time]
end = 1
steps = 2
initial = 0
[transport]
particles = [[0.5, 0.5]]
"""
SOLVE = ["slab.toml", "--output", "out"]


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slab.toml").write_text(CASE)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(
            (SOLVE, name)
            for name in ("history.csv", "summary.json", "checkpoint.h5", "solution.vtkhdf", "paths.vtkhdf")
        ),
        (["convert", "slab.toml", "out/mesh.h5"], "mesh.h5"),
        (["upscale", *SOLVE, "--blocks", "1,1"], "upscaled.grdecl"),
        (["convergence", "example1", "--output", "out"], "convergence.json"),
    ],
)
def test_a_file_in_the_way_is_refused_before_any_work(out, capsys, monkeypatch, command, name):
    monkeypatch.setattr("parmfmfe.mesh.distributed.Mesh.__init__", None)
    if name.endswith((".h5", ".vtkhdf")):
        with h5py.File(out / name, "w") as file:
            file["made with parmfmfe"] = [1, 2]
    else:
        (out / name).write_text("step,time,head\n1,2,3\n")
    before = (out / name).read_bytes()
    assert main(command) == 2
    assert f"{name}: cannot write there: parmfmfe did not write" in capsys.readouterr().err
    assert (os.listdir(out), (out / name).read_bytes()) == ([name], before)


def test_a_run_replaces_its_own_files_and_leaves_the_others(out):
    mine = [out / "case.toml", out / "checkpoint.parts/notes.txt", out / "checkpoint.parts/fields-mine.h5"]
    (out / "checkpoint.parts").mkdir()
    for path in mine:
        path.write_text("mine")
    assert [main(SOLVE), main(SOLVE)] == [0, 0]
    assert [path.read_text() for path in mine] == ["mine"] * 3
    assert len(os.listdir(out / "checkpoint.parts")) == 2
    assert not list(out.glob(".*"))


def test_an_earlier_result_that_is_the_input_stays(out, capsys):
    assert main(["convert", "slab.toml", "out/k.h5"]) == main(["convert", "slab.toml", "out/k.h5"]) == 0
    assert main(["upscale", *SOLVE, "--blocks", "3,2"]) == 0
    assert main(["upscale", *SOLVE, "--blocks", "1,1", "--set", 'medium.permeability={file="out/upscaled.h5"}']) == 2
    assert "the run reads this file" in capsys.readouterr().err


def test_the_files_of_the_first_release_are_ours_even_if_cut_short(tmp_path):
    released = ROOT / "tests/released/1"
    assert [path.name for path in released.rglob("*.*") if is_foreign(path)] == ["slab.toml"]
    (tmp_path / "checkpoint.h5").write_bytes((released / "results/checkpoint.h5").read_bytes()[:8000])
    assert not is_foreign(tmp_path / "checkpoint.h5")


def test_a_file_of_any_format_is_ours_until_it_is_changed(tmp_path):
    def publish(folder, text):
        with publishing(ALONE, folder) as files:
            files.write_text("heads.bin", text)

    publish(tmp_path / "a", "first")
    folder = shutil.copytree(tmp_path / "a", tmp_path / "b")
    publish(folder, "other")
    (folder / "heads.bin").write_text("yours")
    with pytest.raises(ParmfmfeError, match="did not write"):
        publish(folder, "third")
    assert (folder / "heads.bin").read_text() == "yours"


def test_a_busy_folder_is_refused_until_its_job_is_killed(out, capsys):
    hold = "import pathlib, time, parmfmfe.parallel.locks as locks\nwith locks.sole_use(pathlib.Path('out')):"
    with start_python("-uc", f"{hold} print(); time.sleep(300)") as first:
        try:
            first.stdout.readline()
            assert main(SOLVE) == 2
        finally:
            first.kill()
    assert f"in use by another job (process {first.pid} on" in capsys.readouterr().err
    assert main(SOLVE) == 0


def test_every_rank_hears_that_the_folder_is_busy(any_comm, common_path):
    with claiming(any_comm, common_path), pytest.raises(ParmfmfeError, match="in use"), claiming(any_comm, common_path):
        pass


def test_without_locks_a_claim_lasts_while_its_job_seems_alive(tmp_path, monkeypatch):
    def no_locks(file):
        raise OSError

    def is_busy(holder, age=0):
        (tmp_path / locks.CLAIM).write_text(holder)
        os.utime(tmp_path / locks.CLAIM, (0, (tmp_path / locks.CLAIM).stat().st_mtime - age))
        try:
            with locks.sole_use(tmp_path):
                return False
        except ParmfmfeError:
            return True

    monkeypatch.setattr(locks, "lock", no_locks)
    with subprocess.Popen([sys.executable, "-Sc", ""]) as ended:
        pass
    assert is_busy(f"process {os.getpid()} on {locks.platform.node()}")
    assert not is_busy(f"process {ended.pid} on {locks.platform.node()}")
    assert is_busy("process 1 on another-node")
    assert not is_busy("process 1 on another-node", age=100)
