"""Results appear all together, or not at all."""

import os

import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.folder import check_writable, publishing
from parmfmfe.parallel.authorship import LEDGER
from parmfmfe.parallel.communicator import Communicator
from tests.support.disk import files_limited_to
from tests.support.launch import run_python

ALONE = Communicator()


def contents(folder):
    return {path.name: path.is_file() and path.read_text("utf-8") for path in folder.iterdir() if path.name != LEDGER}


def test_files_appear_at_the_end(any_comm, common_path):
    folder = common_path / "new" / "results"
    with publishing(any_comm, folder) as files:
        files.write_text("case.toml", f"é {any_comm.rank}")
        assert not (folder / "case.toml").exists()
    assert contents(folder) == {"case.toml": "é 0"}


def test_the_summary_comes_last(tmp_path, monkeypatch):
    renamed = []
    with publishing(ALONE, tmp_path) as files:
        for name in ("a", "summary.json", "z", "b", "y"):
            files.write_text(name, "")
        monkeypatch.setattr(os, "replace", lambda _, target: renamed.append(target.name))
    assert renamed[-1:] == ["summary.json"]


def test_a_failed_write_publishes_nothing(any_comm, common_path):
    with publishing(any_comm, common_path) as files:
        files.write_text("case.toml", "earlier")
    failure = pytest.raises(ParmfmfeError, match=r"summary\.json: cannot write there")
    with failure, files_limited_to(100), publishing(any_comm, common_path) as files:
        files.write_text("case.toml", "new")
        files.write_text("summary.json", "long" * 100)
    any_comm.barrier()
    assert contents(common_path) == {"case.toml": "earlier"}


def test_a_folder_in_the_way_publishes_nothing(tmp_path):
    (tmp_path / "summary.json").mkdir()
    with pytest.raises(ParmfmfeError, match="a folder has that name"), publishing(ALONE, tmp_path) as files:
        files.write_text("case.toml", "")
        files.write_text("summary.json", "")
    assert os.listdir(tmp_path) == ["summary.json"]


def test_the_check_leaves_no_trace(any_comm, common_path):
    check_writable(any_comm, common_path / "results")
    assert os.listdir(common_path / "results") == []


@pytest.mark.parametrize("name", ["file", "file/results", "x" * 300])
def test_the_check_refuses_what_cannot_be_a_folder(any_comm, common_path, name):
    (common_path / "file").touch()
    any_comm.barrier()
    with pytest.raises(ParmfmfeError, match=f"{name}: cannot write there"):
        check_writable(any_comm, common_path / name)


def test_what_a_killed_run_left_is_removed_but_not_the_files_of_a_live_one(tmp_path):
    killed = """
import os
from parmfmfe.output.folder import Communicator, publishing
with publishing(Communicator(), ".") as files:
    files.write_text("summary.json", "killed")
    os.kill(os.getpid(), 9)
"""
    with publishing(ALONE, tmp_path) as files:
        files.write_text("summary.json", "live")
        run_python(killed, cwd=tmp_path)
        assert len(os.listdir(tmp_path)) == 2
        check_writable(ALONE, tmp_path)
    assert contents(tmp_path) == {"summary.json": "live"}
