"""`parmfmfe doctor`: which MPI, PETSc and HDF5 were found, and what is wrong with them."""

import io
import json
import shutil
import subprocess
import sys
from contextlib import redirect_stderr
from dataclasses import asdict, dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.versions import library_versions
from parmfmfe.parallel import launch

FORMAT_VERSION = 1
_REQUIRED = ("numpy", "scipy", "numba", "pyamg", "meshio", "h5py")
_SHOWN = ("python", *_REQUIRED, "mpi4py", "petsc4py")


@dataclass
class Findings:
    """What the examination found, each item with its remedy.

    problems: what keeps parmfmfe from running. notes: what only limits it.
    """

    format_version: int = FORMAT_VERSION
    backend: str | None = None
    ranks: int = 1
    launcher: str | None = None
    mpi: dict[str, Any] | None = None
    petsc: dict[str, Any] | None = None
    hdf5: dict[str, Any] | None = None
    numba_cache: str | None = None
    versions: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _examine_libraries(findings: Findings) -> None:
    for name in _REQUIRED:
        try:
            with redirect_stderr(io.StringIO()):
                import_module(name)
        except Exception as error:  # A binary mismatch can raise nearly anything.
            findings.problems.append(f"{name} cannot be loaded ({error}). Run: pip install --force-reinstall {name}")
    if find_spec("matplotlib") is None:
        findings.notes.append("`parmfmfe plot` needs matplotlib. Run: pip install matplotlib")


def _examine_mpirun(findings: Findings) -> None:
    """Compare the mpirun on the PATH with the MPI that mpi4py uses."""
    mpirun = shutil.which("mpirun") or shutil.which("mpiexec")
    findings.mpi = {"library": launch.mpi_name(), "mpirun": mpirun}
    if findings.launcher:
        return
    if mpirun is None:
        findings.notes.append(f"There is no mpirun on the PATH. For several ranks, add that of {launch.mpi_name()}.")
        return
    try:
        answer = subprocess.run([mpirun, "--version"], capture_output=True, text=True, timeout=20, check=False).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        findings.notes.append(f"{mpirun} does not run ({error}). Install it again.")
        return
    if ("Open MPI" in answer or "OpenRTE" in answer) != launch.mpi_name().startswith("Open MPI"):
        findings.notes.append(
            f"{mpirun} does not belong to {launch.mpi_name()}, which mpi4py uses, so it cannot start several ranks. "
            "Put that MPI's mpirun first on the PATH, or build mpi4py and PETSc with this one's mpicc."
        )


def _examine_petsc(findings: Findings) -> None:
    import numpy as np

    petsc = launch.start_petsc()
    findings.petsc = {
        "version": library_versions()["petsc"],
        "index_bits": 8 * np.dtype(petsc.IntType).itemsize,
        "hypre": bool(petsc.Sys.hasExternalPackage("hypre")),
    }
    if findings.petsc["index_bits"] == 32:
        findings.notes.append("Beyond 2.1 billion pressures, PETSc must be built with --with-64-bit-indices.")
    if not findings.petsc["hypre"]:
        findings.notes.append('For preconditioner = "hypre", PETSc must be built with --download-hypre.')


def _examine_ranks(findings: Findings) -> bool:
    """Check that the launched processes form one MPI job, and return whether this one is to print. Collective."""
    found = launch.launcher()
    findings.launcher, findings.ranks = found.name if found else None, launch.launched_size()
    try:
        comm = launch.find_world()
    except ParmfmfeError as error:
        launch.leave_to_first_rank(error.exit_status)
        findings.problems.append(str(error))
        return True
    findings.backend, findings.ranks = launch.backend(), comm.size
    if findings.backend == "petsc":
        _examine_mpirun(findings)
        _examine_petsc(findings)
    else:
        findings.notes.append(f"Only one process can solve, because {launch.why_embedded()}")
    findings.problems = list(dict.fromkeys(each for problems in comm.allgather(findings.problems) for each in problems))
    return comm.rank == 0


def _examine_cache(findings: Findings) -> None:
    from parmfmfe.kernels.store import temporary_folder, writable_folder

    if (folder := writable_folder()) and folder != temporary_folder():
        findings.numba_cache = str(folder)
    else:
        findings.notes.append("Kernels are kept only in a temporary folder. Set NUMBA_CACHE_DIR to a lasting one.")


def _describe(findings: Findings) -> str:
    mpi, petsc, hdf5 = findings.mpi, findings.petsc, findings.hdf5
    rows = {
        "Python": sys.executable,
        "libraries": ", ".join(f"{name} {findings.versions[name]}" for name in _SHOWN if name in findings.versions),
        "backend": findings.backend,
        "launcher": findings.launcher and f"{findings.launcher}, {findings.ranks} ranks",
        "MPI": mpi and f"{mpi['library']}, with {mpi['mpirun'] or 'no mpirun'}",
        "PETSc": petsc
        and f"{petsc['version']}, {petsc['index_bits']}-bit indices, {'with' if petsc['hypre'] else 'without'} hypre",
        "HDF5": hdf5 and f"{hdf5['version']}, {'with MPI-IO' if hdf5['parallel'] else 'writing through rank 0'}",
        "numba cache": findings.numba_cache,
    }
    lines = [
        f"parmfmfe {findings.versions['parmfmfe']}",
        *(f"  {key:12} {text or 'none'}" for key, text in rows.items()),
    ]
    lines += [f"note: {note}" for note in findings.notes]
    lines += [f"problem: {problem}" for problem in findings.problems] or ["No problems found."]
    return "\n".join(lines)


def run_doctor(as_json: bool) -> int:
    """Print what was found, once. Return 2 if parmfmfe cannot run as it was started, and otherwise 0. Collective."""
    findings = Findings()
    _examine_libraries(findings)
    is_printing = "numpy" not in sys.modules or _examine_ranks(findings)
    findings.versions = library_versions()
    if "hdf5" in findings.versions:
        findings.hdf5 = {"version": findings.versions["hdf5"], "parallel": bool(sys.modules["h5py"].get_config().mpi)}
    if is_printing:
        if "numba" in findings.versions:
            _examine_cache(findings)
        print(json.dumps(asdict(findings), indent=2) if as_json else _describe(findings), flush=True)
    return ParmfmfeError.exit_status if findings.problems else 0
