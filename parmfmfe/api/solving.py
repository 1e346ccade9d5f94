"""Solving a case from Python."""

from typing import Any

from parmfmfe.api.model import CaseSource, read_case
from parmfmfe.api.result import Result
from parmfmfe.api.reuse import grid_for
from parmfmfe.parallel.borrowed import borrow
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_problem
from parmfmfe.studies.run import run_case


def solve(case: CaseSource, comm: Any = None) -> Result:
    """Solve a case, printing and writing nothing. Collective: every rank passes the same case.

    case: the path of a case file, an example's name, or a dict with the case file's keys. In a dict, a field
        may be a NumPy array or a function of (n, dimension) points, and the mesh a meshio.Mesh.
    comm: an mpi4py communicator. By default all ranks, or one process where there is no MPI.

    Raises ParmfmfeError, on every rank, for bad input or a solve that does not converge.
    A solve on the same mesh and order as the one before it reuses that one's mesh work. `Model` keeps more.
    """
    progress = Progress()
    ranks = borrow(comm)
    loaded = read_case(ranks, case, progress)
    outcome = run_case(build_problem(grid_for(ranks, loaded, progress), loaded, progress), progress)
    outcome.finish(progress)
    return Result(outcome)
