"""The doctor reports what is there, once, and fails only where parmfmfe would."""

import json
import os

import h5py
import numpy as np

from parmfmfe.cli.doctor import run_doctor
from parmfmfe.parallel.launch import start_petsc
from tests.support.launch import require_petsc, run_python

DOCTOR = "import sys; from parmfmfe.cli.doctor import run_doctor; sys.exit(run_doctor(True))"


def test_several_ranks_give_one_report():
    done = run_python(DOCTOR, ranks=2)
    report = json.loads(done.stdout)
    assert (done.returncode, report["ranks"], report["backend"], report["problems"]) == (0, 2, "petsc", [])
    assert report["petsc"]["index_bits"] == np.iinfo(start_petsc().IntType).bits
    assert report["versions"]["h5py"] == h5py.__version__
    assert os.path.isdir(report["numba_cache"])


def test_the_embedded_backend_is_no_problem(monkeypatch, capsys):
    monkeypatch.setenv("PARMFMFE_BACKEND", "embedded")
    assert run_doctor(False) == 0
    assert "Only one process can solve, because PARMFMFE_BACKEND" in capsys.readouterr().out


def test_each_problem_comes_with_its_remedy(tmp_path):
    (tmp_path / "pyamg.py").write_text("raise ImportError('undefined symbol')")
    done = run_python(DOCTOR, cwd=tmp_path, env={"PARMFMFE_BACKEND": "embedded", "PMI_SIZE": 4, "PMI_RANK": 0})
    broken, ranks = json.loads(done.stdout)["problems"]
    assert done.returncode == 2
    assert broken.endswith("pip install --force-reinstall pyamg")
    assert ranks == 'Running on 4 ranks needs PETSc, but PARMFMFE_BACKEND is "embedded". Unset it.'


def test_an_mpirun_from_another_mpi_is_noted(tmp_path, monkeypatch, capsys):
    require_petsc()
    from mpi4py import MPI

    other = "HYDRA build details" if MPI.get_vendor()[0] == "Open MPI" else "mpirun (Open MPI) 4.1.4"
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{other}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PARMFMFE_BACKEND", "petsc")
    run_doctor(False)
    assert f"{tmp_path}/mpirun does not belong to" in capsys.readouterr().out
