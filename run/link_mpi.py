"""Tie a new virtual environment to the system's mpi4py, petsc4py and parallel h5py.

setup.sh runs this with the environment's own Python, under a PYTHONPATH from which they can be imported.
"""

import importlib.metadata
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

SITE_PACKAGES = Path(sysconfig.get_path("purelib"))

# Debian's builds of PETSc differ in the width of their indices, and PETSC_DIR chooses among them.
FOLLOW_PETSC_DIR = (
    "import os, sys; folder = os.environ.get('PETSC_DIR', '') + '/lib/python3/dist-packages'; "
    "os.path.isdir(folder + '/petsc4py') and sys.path.append(folder)"
)


def record_module_folders() -> None:
    """Make the MPI modules importable without the variables, such as PYTHONPATH, that show them now."""
    lines = [FOLLOW_PETSC_DIR]
    for name in ("mpi4py", "petsc4py"):
        lines.append(str(Path(importlib.import_module(name).__path__[0]).parent))
    (SITE_PACKAGES / "system_mpi.pth").write_text("\n".join(lines) + "\n")


def hold_numpy() -> None:
    """Keep pip to the major version of numpy that the system's compiled modules load with."""
    major = importlib.import_module("numpy").__version__.split(".")[0]
    Path(sys.prefix, "constraints.txt").write_text(f"numpy=={major}.*\n")


def declare_parallel_h5py() -> None:
    """Stop pip from hiding Debian's parallel h5py, which goes by another name, behind PyPI's serial one."""
    if any(importlib.metadata.distributions(name="h5py")):
        return
    probe = subprocess.run(
        [sys.executable, "-c", "import h5py; print(h5py.__version__ if h5py.get_config().mpi else '')"],
        env={**os.environ, "H5PY_ALWAYS_USE_MPI": "1"},
        capture_output=True,
        text=True,
    )
    version = probe.stdout.strip()
    if probe.returncode != 0 or not version:
        return
    folder = SITE_PACKAGES / f"h5py-{version}.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: h5py\nVersion: {version}\n")
    (folder / "RECORD").write_text(f"{folder.name}/METADATA,,\n{folder.name}/RECORD,,\n")


if __name__ == "__main__":
    record_module_folders()
    hold_numpy()
    declare_parallel_h5py()
