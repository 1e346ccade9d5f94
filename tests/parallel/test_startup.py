"""Ranks that differ as the nodes of a cluster may: each job gives the one-rank answer, or ends with one message."""

import json

import pytest

import parmfmfe
from tests.support.launch import finish, start_python

CASE = """
order = 1
[mesh]
cells = [6, 4]
[medium]
permeability = { file = "k.txt" }
storage = 1
[boundary.xmin]
pressure = 1
[time]
end = 1
steps = 2
initial = 0
"""
# Each rank moves to a folder of its own, whose modules hide the installed ones.
APART = """
import os, sys
from parmfmfe.parallel.launch import launched_rank
os.chdir(str(launched_rank()))
sys.path.insert(0, os.getcwd())
from parmfmfe.cli.main import main
sys.exit(main(["case.toml", "--json"]))
"""
TCP = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "127.0.0.0/8"}
TCP |= {"MPIR_CVAR_NOLOCAL": 1, "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}


@pytest.fixture
def folders(tmp_path):
    for rank in "01":
        (tmp_path / rank).mkdir()
        (tmp_path / rank / "case.toml").write_text(CASE)
        (tmp_path / rank / "k.txt").write_text("1 2 3 " * 8)
    return tmp_path


def run_apart(folder, env=None):
    return finish(start_python("-c", APART, ranks=2, cwd=folder, env=env), 240)


def test_separate_folders_over_tcp_give_the_one_rank_answer(folders):
    done = run_apart(folders, TCP)
    assert done.returncode == 0, done.stderr
    expected = parmfmfe.solve(folders / "0/case.toml").summary["boundary_flux"]
    assert json.loads(done.stdout)["boundary_flux"] == pytest.approx(expected, rel=1e-8)
    assert (folders / "0/results/case/solution.vtkhdf").is_file()
    assert not (folders / "1/results").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("0/case.toml", None, "case.toml: there is no such file"),
        ("1/k.txt", None, "k.txt: there is no such file"),
        ("1/k.txt", "3 2 1 " * 8, "has a different k.txt from rank 0"),
        ("1/petsc4py.py", "raise ImportError('gone')", "petsc4py cannot be loaded"),
        ("1/mpi4py.py", "", "mpi4py cannot be loaded"),
    ],
)
def test_a_fault_on_one_rank_ends_the_job_with_its_message(folders, name, text, message):
    if text is None:
        (folders / name).unlink()
    else:
        (folders / name).write_text(text)
    done = run_apart(folders)
    assert (done.returncode, done.stderr.count(message)) == (2, 1), done.stderr
    assert "Traceback" not in done.stderr
