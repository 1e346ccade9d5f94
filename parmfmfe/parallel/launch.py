"""Finding the launcher, choosing the backend, and starting MPI and PETSc. Importing this loads no library."""

import io
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from functools import cache
from glob import glob
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from parmfmfe.errors import ParmfmfeError

if TYPE_CHECKING:
    from parmfmfe.parallel.communicator import Communicator


class Launcher(NamedTuple):
    """An MPI launcher, such as mpirun, and its environment variables for the number of ranks and for the rank.

    size_variable is None where only MPI knows the number.
    """

    name: str
    size_variable: str | None
    rank_variable: str


OPEN_MPI = Launcher("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
SRUN = Launcher("Slurm's srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID")
# mpirun comes before Slurm, because it starts its own daemons with srun. A batch script has SLURM_NTASKS without srun.
LAUNCHERS = (
    OPEN_MPI,
    Launcher("a PMI launcher, such as MPICH's or Intel's mpiexec", "PMI_SIZE", "PMI_RANK"),
    Launcher("Cray's PALS", None, "PALS_RANKID"),
    SRUN,
    Launcher("a PMIx launcher", None, "PMIX_RANK"),
)
# Any variable that starts so shows a launcher, even one that does not tell the number of ranks.
_LAUNCHER_PREFIXES = ("OMPI_COMM_WORLD_", "PMI_", "PMIX_RANK", "SLURM_STEP_", "PALS_", "ALPS_", "FLUX_TASK_", "JSM_")
# A lone process needs no daemon, no network and no session folder, which cost Open MPI a quarter of a second.
_LONE_PROCESS_SETTINGS = {
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_orte_create_session_dirs": "0",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self",
}
# Nor do ranks that all share one machine need a network, and looking for one takes as long.
_ONE_MACHINE_SETTINGS = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
_INSTALL_PETSC = "`run/solve -n 2` sets up MPI and PETSc; see docs/install.md."
# Seconds in which rank 0 can report a fault and have the launcher end the job.
_WAIT_FOR_FIRST = 10.0
_started_alone = False


def _is_in_slurm_shell() -> bool:
    """Tell whether this process was started from the shell of `srun --pty`, and so is none of that step's tasks."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get(SRUN.rank_variable, "0") != "0":
        return False
    # The tasks of a further srun inherit the shell's variables.
    with suppress(OSError), open(f"/proc/{os.getppid()}/comm", "rb") as parent:
        return not parent.read().startswith(b"slurmstepd")
    return True


def launcher() -> Launcher | None:
    """Return the MPI launcher that started this process, found from its environment variables, or None."""
    found = (each for each in LAUNCHERS if os.environ.get(each.size_variable or each.rank_variable, "").isdecimal())
    first = next(found, None)
    return None if first == SRUN and _is_in_slurm_shell() else first


def launched_size() -> int:
    """Return the number of processes that the launcher started; 1 without a launcher. This may start MPI."""
    found = launcher()
    if found is None or found.size_variable:
        return int(os.environ[found.size_variable]) if found and found.size_variable else 1
    petsc_fault()
    mpi, on_this_node = start_mpi(), os.environ.get("PALS_LOCAL_SIZE", "")
    return max(
        mpi.COMM_WORLD.size if mpi else 1, launched_rank() + 1, int(on_this_node) if on_this_node.isdecimal() else 1
    )


def start_mpi() -> Any:
    """Return the module mpi4py.MPI, or None if it cannot be loaded."""
    with suppress(ImportError, RuntimeError, OSError):
        return import_module("mpi4py.MPI")
    return None


def launched_rank() -> int:
    """Return the launcher's number for this process; 0 without a launcher."""
    found = launcher()
    rank = os.environ.get(found.rank_variable, "") if found else ""
    return int(rank) if rank.isdecimal() else 0


@contextmanager
def _quick_start_settings() -> Iterator[None]:
    """Set Open MPI's variables for a start without a network. Restore them afterwards, so that no child has them."""
    launched = any(name.startswith(_LAUNCHER_PREFIXES) for name in os.environ)
    added = {} if launched else {name: text for name, text in _LONE_PROCESS_SETTINGS.items() if name not in os.environ}
    is_local = launcher() == OPEN_MPI and os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(launched_size())
    if is_local and not any(name.startswith((*_ONE_MACHINE_SETTINGS, "OMPI_MCA_mtl")) for name in os.environ):
        added = _ONE_MACHINE_SETTINGS
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


@cache
def petsc_fault() -> str | None:
    """Load PETSc's library and start MPI. Return why that failed, with the remedy, or None if it did not."""
    missing = [name for name in ("mpi4py", "petsc4py") if name not in sys.modules and find_spec(name) is None]
    if missing == ["petsc4py"] and (found := glob("/usr/lib/petscdir/*/*-real/lib/python3/dist-packages/petsc4py")):
        return (
            f"{sys.executable} finds no petsc4py. Debian's needs PETSC_DIR={found[0].partition('/lib/python3')[0]}, "
            f"and a virtual environment made with --system-site-packages. {_INSTALL_PETSC}"
        )
    if missing:
        return f"{sys.executable} finds no {' and no '.join(missing)}. {_INSTALL_PETSC}"
    try:
        with redirect_stderr(io.StringIO()):  # numpy 2 prints a page about a module that was built for numpy 1.
            import_module("petsc4py.lib").ImportPETSc()
    except Exception as error:  # A binary mismatch can raise nearly anything.
        if "numpy" in str(error).lower():
            remedy = "It was built for another numpy. For Debian's or Ubuntu's petsc4py: pip install 'numpy<2'."
        else:
            remedy = "Set PETSC_DIR to the PETSc that it was built for (Debian's is under /usr/lib/petscdir)."
        return f"petsc4py cannot be loaded ({_first_line(error)}). {remedy}"
    try:
        with _quick_start_settings():
            import_module("mpi4py.MPI")
    except (ImportError, RuntimeError, OSError) as error:
        return f"mpi4py cannot be loaded ({_first_line(error)}). Install, or load the module of, the MPI it needs."
    return None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def backend() -> Literal["petsc", "embedded"]:
    """Return the backend that PARMFMFE_BACKEND names, or else PETSc if it works."""
    chosen = os.environ.get("PARMFMFE_BACKEND", "").strip().lower()
    if chosen not in ("", "petsc", "embedded"):
        raise ParmfmfeError(f'PARMFMFE_BACKEND is "{chosen}". Set it to "petsc" or "embedded", or unset it.')
    if chosen == "embedded":
        return "embedded"
    if chosen and petsc_fault():
        raise ParmfmfeError(f'PARMFMFE_BACKEND is "petsc", but {petsc_fault()}')
    return "embedded" if petsc_fault() else "petsc"


def start_petsc(args: Sequence[str] = (), alone: bool = False) -> Any:
    """Return the module petsc4py.PETSc, initialised, with the options `args`.

    The first call is collective over all ranks, unless `alone`, which makes this process PETSc's whole world.
    """
    global _started_alone
    if fault := petsc_fault():
        raise ParmfmfeError(f"PETSc is needed, but {fault}")
    petsc = sys.modules["petsc4py.PETSc"]
    if not petsc.Sys.isInitialized():
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # Harmless, and numpy hides it too.
                # PETSc's handler would answer SIGTERM or a closed pipe with a page of errors and an abort.
                ranks = sys.modules["mpi4py.MPI"].COMM_SELF if alone else None
            sys.modules["petsc4py"].init(["parmfmfe", "-no_signal_handler", *args], comm=ranks)
        except petsc.Error:
            raise ParmfmfeError(
                f"PETSc could not start. Check its options ({' '.join(args) or 'none given'}), "
                "PETSC_OPTIONS and any .petscrc file."
            ) from None
        petsc.Options().delValue("no_signal_handler")
        _started_alone = alone
    elif args:
        petsc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in args))
    return petsc


def start_petsc_on(mpi: Any, args: Sequence[str] = ()) -> Any:
    """Start PETSc for some ranks, without waiting for any others. Collective over `mpi`."""
    # Once any rank has started PETSc alone, it can no longer join the others' start.
    return start_petsc(args, alone=mpi.size < launched_size() or bool(mpi.allreduce(int(_started_alone))))


def mpi_name() -> str:
    """Return the name and version of the MPI that has been loaded."""
    name, version = sys.modules["mpi4py.MPI"].get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def why_embedded() -> str | None:
    """Return why the embedded backend is in use, with the remedy."""
    return 'PARMFMFE_BACKEND is "embedded". Unset it.' if os.environ.get("PARMFMFE_BACKEND") else petsc_fault()


def _require_lone_process(petsc_args: Sequence[str]) -> None:
    if launched_size() > 1:
        raise ParmfmfeError(f"Running on {launched_size()} ranks needs PETSc, but {why_embedded()}")
    if petsc_args:
        raise ParmfmfeError(f"The option {petsc_args[0]} has one dash, so it is meant for PETSc, but {why_embedded()}")


def _petsc_world(petsc_args: Sequence[str]) -> Any:
    import numpy as np
    from mpi4py import MPI

    found = launcher()
    if found and MPI.COMM_WORLD.size == 1 < launched_size():
        raise ParmfmfeError(
            f"{launched_size()} processes were started by {found.name} ({found.rank_variable} is set), but each is "
            f"alone in {mpi_name()}, which mpi4py uses. Start them with that MPI's own mpirun, or srun --mpi=pmix."
        )
    petsc = start_petsc_on(MPI.COMM_WORLD, petsc_args)
    if petsc.COMM_WORLD.getSize() != MPI.COMM_WORLD.size and not _started_alone:
        raise ParmfmfeError(
            f"PETSc sees {petsc.COMM_WORLD.getSize()} of the {MPI.COMM_WORLD.size} ranks: it was built without MPI, "
            f"or with another than {mpi_name()}. Build petsc and petsc4py again with that MPI's mpicc on the PATH."
        )
    if np.dtype(petsc.ScalarType) != np.float64:
        raise ParmfmfeError(
            f"This PETSc computes in {np.dtype(petsc.ScalarType)}. Point PETSC_DIR and PETSC_ARCH at one built for "
            "real numbers in double precision, or set PARMFMFE_BACKEND=embedded to run on one process."
        )
    return MPI.COMM_WORLD


def find_world(petsc_args: Sequence[str] = ()) -> "Communicator":
    """Return all the ranks of the job, or raise on each what is wrong with the set-up. Collective."""
    from parmfmfe.parallel.communicator import Communicator

    if backend() == "petsc":
        return Communicator(_petsc_world(petsc_args))
    _require_lone_process(petsc_args)
    return Communicator()


def leave_to_first_rank(status: int) -> None:
    """On every rank but the first, hold back the report of a fault of the set-up, so that it is made once.

    This returns if rank 0 does not end the job, since the fault may then be this rank's alone.
    """
    if launched_rank() == 0:
        return
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized():
        if mpi.COMM_WORLD.size == 1:  # The launcher is another MPI's, and may end all as soon as one fails.
            time.sleep(3)
        raise SystemExit(status)  # Otherwise MPI holds every rank back until rank 0 exits too.
    time.sleep(_WAIT_FOR_FIRST + math.log2(launched_rank()))


def world(petsc_args: Sequence[str] = ()) -> "Communicator":
    """Return all the ranks of the job. A faulty set-up raises on launched rank 0, and ends the others. Collective."""
    try:
        return find_world(petsc_args)
    except ParmfmfeError as error:
        leave_to_first_rank(error.exit_status)
        raise
