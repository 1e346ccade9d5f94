"""Running parmfmfe, or some Python, as a job of its own on any number of ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from parmfmfe.parallel.launch import petsc_fault

ROOT = Path(__file__).parents[2]
# A job that inherited these would take itself for a rank of the job that runs the tests.
_INHERITED = ("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_", "OPAL_", "HYDRA_", "SLURM_")
_OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",  # Spares each job the search for a fast network.
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}


def require_petsc():
    if petsc_fault():
        pytest.skip(f"needs MPI and PETSc: {petsc_fault()}")


def _environment(ranks, changes):
    environment = {name: text for name, text in os.environ.items() if not name.startswith(_INHERITED)}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), environment.get("PYTHONPATH")]))
    if ranks > 1:
        environment |= {**_OPEN_MPI_SETTINGS, "PARMFMFE_BACKEND": "petsc"}
    return {name: str(text) for name, text in (environment | (changes or {})).items() if text is not None}


def start_python(*args, ranks=1, cwd=None, env=None):
    """Start Python with these arguments, and return the Popen. `env` adds variables, or removes those set to None."""
    command = [sys.executable, *map(str, args)]
    if ranks > 1:
        require_petsc()
        if shutil.which("mpirun") is None:
            pytest.skip("needs mpirun")
        command = ["mpirun", "-n", str(ranks), *command]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=_environment(ranks, env), text=True, **pipes)


def finish(process, timeout=300):
    """Wait for a job, and return its CompletedProcess. One that hangs is ended, and fails the test."""
    with process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired as expired:
            process.terminate()  # mpirun passes this on to its ranks, as it could not a kill.
            try:
                process.wait(10)
            finally:
                process.kill()
            pytest.fail(f"{process.args} still ran after {timeout} s:\n{expired.stdout}\n{expired.stderr}")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_parmfmfe(*args, ranks=1, cwd=None, env=None, timeout=300):
    return finish(start_python("-m", "parmfmfe", *args, ranks=ranks, cwd=cwd, env=env), timeout)


def run_python(code, ranks=1, cwd=None, env=None, timeout=300):
    return finish(start_python("-c", code, ranks=ranks, cwd=cwd, env=env), timeout)
