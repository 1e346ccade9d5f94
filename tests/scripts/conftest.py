"""A copy of the scripts to run, and stand-ins for the programs that they start."""

import os
import shutil
from pathlib import Path

import pytest


@pytest.fixture
def checkout(tmp_path):
    """A folder, with a space in its name, that holds only run/."""
    folder = tmp_path.resolve() / "my checkout"
    shutil.copytree(Path(__file__).parents[2] / "run", folder / "run")
    return folder


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """A function that puts a shell script first on PATH, under a program's name."""
    folder = tmp_path / "stand-ins"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    for name in ("PARMFMFE_LAUNCHER", "PARMFMFE_PYTHON", "PYTHONPATH", "PBS_WALLTIME"):
        monkeypatch.delenv(name, raising=False)

    def write(name, body):
        program = folder / name
        program.write_text(f"#!/usr/bin/env bash\n{body}\n")
        program.chmod(0o755)
        return program

    return write
