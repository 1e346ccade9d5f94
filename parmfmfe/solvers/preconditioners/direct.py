"""The last resort: a sparse Cholesky factorisation of S itself."""

import math

from parmfmfe.discretisation.assembled import assemble
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.memory import require_memory
from parmfmfe.solvers import petsc
from parmfmfe.solvers.backends import make_inverse
from parmfmfe.solvers.linear import OneLevel
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# For each entry of the factor, with its index and the solver's work space; and for each of S, with its copies.
FACTOR_BYTES, MATRIX_BYTES = 24, 48


def memory_needed(cells: int, dimension: int, each: int) -> float:
    """Estimate the bytes that it takes, from the fill of nested dissection on a square or a cube of cells."""
    fill = 3.9 * cells * math.log2(cells + 1) if dimension == 2 else 7.8 * cells ** (4 / 3)
    return each**2 * (FACTOR_BYTES * fill + MATRIX_BYTES * 3**dimension * cells)


def build(survey: Survey, given: Ingredients) -> OneLevel | None:
    """Return None if the factors would not fit in memory."""
    problem, comm = given.problem, given.problem.comm
    needed = memory_needed(problem.mesh.global_count, problem.mesh.dimension, problem.element.pressure_count)
    try:
        require_memory(comm, needed / comm.size if comm.size > 1 and petsc.has_package("mumps") else needed, "S")
    except ParmfmfeError:
        return None
    entries = given.exact_entries()
    inverse = make_inverse(
        comm,
        lambda: given.whole_matrix(assemble(problem.layout, given.system.operator.inverses), entries),
        "cholesky",
        False,
    )
    return OneLevel("exact", inverse)
