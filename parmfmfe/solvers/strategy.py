"""Choosing, from the rock and the cells, the sparse likeness of the operator and the multigrid that inverts it."""

import os
from dataclasses import dataclass

import numpy as np

from parmfmfe.darcy.assembled import SparseRows, assemble
from parmfmfe.darcy.full_subgrid import full_subgrid_rows
from parmfmfe.darcy.system import DarcySystem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.launch import backend
from parmfmfe.solvers import petsc
from parmfmfe.solvers.linear import Apply, LinearSolver

# A problem is even while no cell conducts this much better along one axis than another, or than its neighbour.
EVEN_RATIO = 30.0
# A cell is skew below this `alignment`. The two-point matrix serves until this share of the cells are.
SKEW, SKEW_SHARE = 0.05, 0.02


@dataclass(frozen=True)
class Strategy:
    """likeness: "two-point", "full subgrid" or "assembled". is_even: see EVEN_RATIO."""

    likeness: str
    preconditioner: str
    is_even: bool


def _is_even(system: DarcySystem) -> bool:
    conductance, owned = system.subgrid.conductance, system.mesh.owned
    most, least = conductance.max(axis=1), conductance.min(axis=1)
    others = system.grid.topology.neighbours[:owned] // (2 * system.mesh.dimension)
    jumps = (others >= 0) & (most[others] > EVEN_RATIO * most[:owned, None])
    return not system.comm.any(jumps.any() or (most > EVEN_RATIO * least).any())


def choose_strategy(system: DarcySystem) -> Strategy:
    """Collective."""
    mesh, settings = system.mesh, system.rock.case.solver
    is_skew = mesh.comm.sum(int((system.subgrid.alignment[: mesh.owned] < SKEW).sum())) > SKEW_SHARE * mesh.global_count
    likeness = os.environ.get("LIKENESS") or ("full subgrid" if is_skew else "two-point")
    is_even = not is_skew and _is_even(system)
    if backend() == "embedded":
        return Strategy(likeness, "pyamg", is_even)
    preconditioner = petsc.given_option("pc_type") or settings.preconditioner
    if preconditioner == "auto":
        preconditioner = "hypre" if petsc.has_hypre() and not is_even else "gamg"
    if preconditioner == "hypre" and not petsc.has_hypre():
        raise ParmfmfeError(f'{settings.place}: this PETSc was built without hypre. Use "auto" or "gamg".')
    return Strategy(likeness, preconditioner, is_even)


def likeness_rows(system: DarcySystem, strategy: Strategy) -> SparseRows:
    if strategy.likeness == "two-point":
        return system.subgrid.rows(system.grid.topology, system.mesh.owned)
    if strategy.likeness == "assembled" or system.element.order == 1:
        return assemble(system.grid.layout, system.operator.inverses)
    return full_subgrid_rows(system)


def make_solver(system: DarcySystem, strategy: Strategy, apply: Apply, added: np.ndarray) -> LinearSolver:
    """Set up CG for `apply`, whose likeness has `added` on its diagonal. Collective."""
    comm, each = system.comm, system.element.pressure_count
    rows = likeness_rows(system, strategy)
    diagonal = rows.diagonal_positions()
    rows.values[diagonal] += added
    # CG does not care about its preconditioner's scale, but the libraries' pivot thresholds do.
    typical = np.exp(comm.sum(float(np.log(rows.values[diagonal]).sum())) / (system.mesh.global_count * each))
    np.divide(rows.values, typical, out=rows.values)
    if backend() == "embedded":
        from parmfmfe.solvers.embedded import EmbeddedSolver

        return EmbeddedSolver(apply, rows)
    solver = petsc.PetscSolver(system.mesh, each, apply, rows)
    del rows, diagonal  # The multigrid's set-up is the peak of a run's memory.
    try:
        solver.set_up(strategy.preconditioner, strategy.is_even)
    except BaseException:
        solver.close()
        raise
    return solver
