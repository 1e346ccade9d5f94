"""Refusing a problem that is too large for the machine or for PETSc, before the expensive work."""

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import MAX_CELLS
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import backend
from parmfmfe.parallel.memory import require_memory
from parmfmfe.solvers import petsc
from parmfmfe.studies.memory import guess_traits, memory_needed

# A mesh by itself takes this for each corner of a cell.
BYTES_PER_CORNER = 100


def require_room_for_mesh(comm: Communicator, cells: int, dimension: int) -> None:
    """Refuse to make this many cells if even they alone cannot fit. Collective."""
    require_memory(comm, cells * BYTES_PER_CORNER * 2**dimension / comm.size, f"A mesh of {cells:,} cells")


def require_room(comm: Communicator, case: Case, cells: int, dimension: int) -> None:
    """Refuse to solve on this many cells if they cannot fit. Collective."""
    pressures = cells * case.order**dimension
    size = f"{cells:,} cells at order {case.order} ({pressures:,} pressures)"
    if cells > MAX_CELLS:
        raise ParmfmfeError(f"{case.mesh.place}: {size} are past the limit of {MAX_CELLS:,} cells. Refine less.")
    needed = memory_needed(cells, dimension, case.order, guess_traits(case, dimension))
    largest = petsc.largest_index() if backend() == "petsc" else 2**31 - 1
    # A rank's own entries of the two-point matrix are counted in the same integers.
    if max(pressures, pressures * (2 * dimension + 1) // comm.size) > largest:
        raise ParmfmfeError(
            f"{case.mesh.place}: {size} are too many for 32-bit indices, and need about "
            f"{needed / 1e9:,.0f} GB of memory. Refine less, or use more ranks "
            "and a PETSc built with --with-64-bit-indices (on Debian, python3-petsc4py-64-real)."
        )
    require_memory(comm, needed / comm.size, f"Solving {case.label} on {size}")
