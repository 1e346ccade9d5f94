"""The versions of parmfmfe and of the libraries that a run used."""

import platform
import sys

from parmfmfe.parallel.launch import mpi_name
from parmfmfe.version import VERSION

LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "pyamg", "meshio", "h5py", "mpi4py", "petsc4py")


def library_versions() -> dict[str, str]:
    """Return the version of each library that this process has loaded. It loads no other."""
    versions = {"parmfmfe": VERSION, "python": platform.python_version()}
    for name in LIBRARIES:
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = version
    if kernels := sys.modules.get(
        "parmfmfe.kernels.machine_code"
    ):  # Numba made the kernels, perhaps in an earlier run.
        versions["numba"] = kernels.numba_version()
    if "h5py" in versions:
        versions["hdf5"] = sys.modules["h5py"].version.hdf5_version
    if "mpi4py.MPI" in sys.modules:
        versions["mpi"] = mpi_name()
    if hasattr(sys.modules.get("petsc4py.PETSc"), "Sys"):
        versions["petsc"] = ".".join(map(str, sys.modules["petsc4py.PETSc"].Sys.getVersion()))
    return versions
