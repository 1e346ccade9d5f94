"""Choosing, from the rock and the cells, the sparse likeness of the operator and the multigrid that inverts it."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.discretisation.system import DarcySystem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.launch import backend
from parmfmfe.solvers import petsc
from parmfmfe.solvers.backends import Apply, LinearSolver
from parmfmfe.solvers.preconditioners.full_subgrid import full_subgrid_rows
from parmfmfe.solvers.preconditioners.pinched import RebasedSolver, edge_basis
from parmfmfe.solvers.preconditioners.two_level import Smoother

# A problem is even while no cell conducts this much better along one axis than another, or than its neighbour.
EVEN_RATIO = 16.0
# CG on the two-point matrix takes about 20 / sqrt(alignment) iterations. It serves until this share of cells are skew.
SKEW, SKEW_SHARE = 0.035, 0.01
# Classical multigrid inverts the full subgrid matrix if skew cells conduct alike along two axes, within this ratio.
DIAGONAL_RATIO = 3.0
# Elsewhere only a factorisation can. These are the most pressures, by dimension, for which that pays.
LARGEST_FACTORISED = {2: 2_500_000, 3: 60_000}


@dataclass(frozen=True, eq=False)
class Strategy:
    """likeness: "two-point" or "full subgrid". is_even: see EVEN_RATIO. basis: see `pinched`.

    is_smoothed: whether `smoother` takes the subgrid, and leaves only the whole cells to multigrid.
    """

    likeness: str
    preconditioner: str
    is_even: bool
    basis: np.ndarray | None = None
    is_smoothed: bool = False


def _is_even(system: DarcySystem) -> bool:
    conductance, owned = system.subgrid.conductance, system.mesh.owned
    most, least = conductance.max(axis=1), conductance.min(axis=1)
    others = system.grid.topology.neighbours[:owned] // (2 * system.mesh.dimension)
    jumps = (others >= 0) & (most[others] > EVEN_RATIO * most[:owned, None])
    return not system.comm.any(jumps.any() or (most > EVEN_RATIO * least).any())


def _can_factorise(system: DarcySystem) -> bool:
    mesh = system.mesh
    is_small = mesh.global_count * system.element.pressure_count <= LARGEST_FACTORISED[mesh.dimension]
    return is_small and (mesh.comm.size == 1 or petsc.has_package("mumps"))


def choose_strategy(system: DarcySystem) -> Strategy:
    """Collective."""
    mesh, settings, subgrid = system.mesh, system.rock.case.solver, system.subgrid
    skew = np.sort(subgrid.conductance[np.flatnonzero(subgrid.alignment[: mesh.owned] < SKEW)], axis=1)
    is_oblique = (skew[:, 1:] > DIAGONAL_RATIO * skew[:, :-1]).all(axis=1)
    many_skew, many_oblique = mesh.comm.sum([len(skew), is_oblique.sum()]) > SKEW_SHARE * mesh.global_count
    if (basis := edge_basis(mesh, system.element.order)) is not None:
        many_skew = many_oblique = False  # Only the two-point matrix stays a likeness in pinched cells.

    asked = petsc.given_option("pc_type") or settings.preconditioner if backend() == "petsc" else "auto"
    has_classical_multigrid = backend() == "embedded" or petsc.has_package("hypre")
    if asked == "auto" and (many_oblique or (many_skew and not has_classical_multigrid)) and _can_factorise(system):
        return Strategy("full subgrid", "cholesky", False)
    likeness = "full subgrid" if many_skew and not many_oblique else "two-point"
    is_even = not many_skew and basis is None and _is_even(system)
    is_smoothed = is_even and system.element.order > 1 and asked in ("auto", "gamg", "hypre")
    if backend() == "embedded":
        return Strategy(likeness, "pyamg", is_even, basis, is_smoothed)
    if asked == "auto":
        asked = "hypre" if has_classical_multigrid and not is_even else "gamg"
    if asked == "hypre" and not has_classical_multigrid:
        raise ParmfmfeError(f'{settings.place}: this PETSc was built without hypre. Use "auto" or "gamg".')
    return Strategy(likeness, asked, is_even, basis, is_smoothed)


def likeness_rows(system: DarcySystem, strategy: Strategy) -> SparseRows:
    if strategy.likeness == "two-point":
        return system.subgrid.rows(system.grid.topology, system.mesh.owned)
    return full_subgrid_rows(system)


def make_solver(system: DarcySystem, strategy: Strategy, apply: Apply, added: np.ndarray) -> LinearSolver:
    """Set up CG for `apply`, whose likeness has `added` on its diagonal. Collective."""
    if strategy.basis is None:
        return _backend_solver(system, strategy, apply, added)
    return RebasedSolver(strategy.basis, apply, lambda rebased: _backend_solver(system, strategy, rebased, added))


def _finish(rows: SparseRows, added: np.ndarray, typical: float) -> SparseRows:
    rows.values[rows.diagonal_positions()] += added
    np.divide(rows.values, typical, out=rows.values)
    return rows


def _backend_solver(system: DarcySystem, strategy: Strategy, apply: Apply, added: np.ndarray) -> LinearSolver:
    mesh, each = system.mesh, system.element.pressure_count
    # CG does not care about its preconditioner's scale, but single precision and pivot thresholds do.
    sizes = system.subgrid.conductance[: mesh.owned].sum(axis=1) + added[::each]
    typical = np.exp(mesh.comm.sum(float(np.log(sizes).sum())) / mesh.global_count)
    rows, smoother = _finish(likeness_rows(system, strategy), added, typical), None
    if strategy.is_smoothed:
        smoother = Smoother(mesh, system.element.order, rows)
        rows = system.subgrid.cell_rows(system.grid.topology, mesh.owned)
        rows = _finish(rows, added.reshape(-1, each).sum(axis=1), typical)
    if backend() == "embedded":
        from parmfmfe.solvers.embedded import EmbeddedSolver

        return EmbeddedSolver(apply, rows, strategy.preconditioner, smoother)
    solver = petsc.PetscSolver(mesh, each, apply, rows, smoother)
    del rows  # The multigrid's set-up is the peak of a run's memory.
    try:
        solver.set_up(strategy.preconditioner, strategy.is_even)
    except BaseException:
        solver.close()
        raise
    return solver
