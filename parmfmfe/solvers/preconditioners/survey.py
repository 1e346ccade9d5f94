"""What a preconditioner is chosen by, and what it is built from."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import SolverSettings
from parmfmfe.chunks import chunks
from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.discretisation.numbering import Entries
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances, System
from parmfmfe.discretisation.trace_entries import exact_entries
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.measures import distortions
from parmfmfe.mesh.topology import Topology
from parmfmfe.parallel.launch import backend
from parmfmfe.solvers import petsc
from parmfmfe.solvers.matrices import to_owners, with_entries
from parmfmfe.solvers.preconditioners.columns import PINCHED, edge_squares
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder

# A problem is even while no cell conducts this much better along one axis than another, or than its neighbour.
EVEN_RATIO = 16.0
# CG on the two-point matrix takes about 20 / sqrt(alignment) iterations. It serves until this share of cells are skew.
SKEW, SKEW_SHARE = 0.035, 0.01
# Classical multigrid inverts the full subgrid matrix if skew cells conduct alike along two axes, within this ratio.
DIAGONAL_RATIO = 3.0
# Even a few cells whose alignment is below this slow CG on the two-point matrix down.
LOCALLY_SKEW = 0.15


@dataclass(frozen=True, eq=False)
class Survey:
    """The traits of a problem that decide its preconditioner, the same on every rank.

    is_skew: whether many cells are far from K-orthogonal. is_oblique: the same, along no diagonal of theirs.
    has_local_faults: whether cells pinch out, or some are skew where most are not.
    asked: the `preconditioner` of the case, or PETSc's -pc_type.
    """

    is_even: bool
    is_skew: bool
    is_oblique: bool
    has_local_faults: bool
    asked: str
    has_classical_multigrid: bool

    @property
    def multigrid(self) -> str:
        """The method that inverts the preconditioner's sparse matrix."""
        if backend() == "embedded":
            return "pyamg"
        if self.asked != "auto":
            return self.asked
        return "hypre" if self.has_classical_multigrid and not self.is_even else "gamg"


@dataclass(frozen=True, eq=False)
class Ingredients:
    """The pressure system, as a preconditioner needs it.

    diagonal: (owned, pressures), what storage and the pins of closed parts add to S.
    entries: those of the couplings, in this rank's rows.
    scale: a typical entry. CG does not care about a preconditioner's scale, but single precision and pivots do.
    """

    system: System
    subgrid: SubgridBuilder
    diagonal: np.ndarray
    entries: Entries
    scale: float

    @property
    def problem(self) -> Problem:
        return self.system.problem

    @property
    def conductances(self) -> Conductances:
        return self.system.conductances

    def exact_entries(self) -> Entries:
        """Return the couplings' entries that go with S itself, in this rank's rows. Collective."""
        problem, numbering, traces = self.problem, self.problem.numbering, self.problem.traces
        if traces is None:
            return self.entries
        others = [
            each.sparse_entries(numbering, numbering.own_numbers(name))
            for name, each in problem.couplings.items()
            if each is not traces
        ]
        exact = exact_entries(traces, numbering, problem.layout, self.system.operator.inverses)
        return Entries.join([to_owners(problem.comm, numbering.starts, Entries.join(others)), exact])

    def whole_matrix(self, rows: SparseRows, entries: Entries) -> SparseRows:
        """Complete S, or an approximation to it, with local columns. Return it scaled, with global columns."""
        numbering = self.problem.numbering
        rows.values[rows.diagonal_positions()] += self.diagonal.ravel()
        numbers = numbering.pressure_numbers(slice(None)).ravel()
        numbers = numbers.astype(np.int32) if numbering.starts[-1] < 2**31 else numbers
        rows = SparseRows(rows.starts, numbers[rows.columns], rows.values)
        rows = with_entries(rows, entries, numbering.starts[numbering.comm.rank], numbering.size)
        np.divide(rows.values, self.scale, out=rows.values)
        return rows


def _is_even(mesh: Mesh, topology: Topology, along_axes: np.ndarray) -> bool:
    most, least, owned = along_axes.max(axis=1), along_axes.min(axis=1), slice(mesh.owned)
    jumps = topology.is_shared(owned) & (most[topology.cells_across(owned)] > EVEN_RATIO * most[owned, None])
    return not mesh.comm.any(jumps.any() or (most > EVEN_RATIO * least).any())


def _has_pinch_outs(mesh: Mesh) -> bool:
    # If one edge is that much shorter than another, one of them is at least this far from the mean edge.
    bent = np.flatnonzero(distortions(mesh.cells.corners[: mesh.owned]) >= (1 - PINCHED) / (3 - PINCHED))
    squares = (edge_squares(mesh.cells.corners[bent[chunk]]) for chunk in chunks(len(bent), 2**mesh.dimension))
    return mesh.comm.any(any((each.min(axis=2) < PINCHED**2 * each.max(axis=2)).any() for each in squares))


def take_survey(problem: Problem, conductances: Conductances, settings: SolverSettings) -> Survey:
    """Measure the traits of a problem, and refuse a preconditioner that this PETSc lacks. Collective."""
    mesh = problem.mesh
    skew = np.sort(conductances.along_axes[np.flatnonzero(conductances.alignment[: mesh.owned] < SKEW)], axis=1)
    oblique = (skew[:, 1:] > DIAGONAL_RATIO * skew[:, :-1]).all(axis=1)
    is_skew, is_oblique = (mesh.comm.sum([len(skew), oblique.sum()]) > SKEW_SHARE * mesh.global_count).tolist()
    some_skew = mesh.comm.sum(int((conductances.alignment[: mesh.owned] < LOCALLY_SKEW).sum()))
    has_local_faults = _has_pinch_outs(mesh) or 0 < some_skew < 0.2 * mesh.global_count
    asked = petsc.given_option("pc_type") or settings.preconditioner if backend() == "petsc" else "auto"
    has_classical_multigrid = backend() == "embedded" or petsc.has_package("hypre")
    if asked == "hypre" and not has_classical_multigrid:
        raise ParmfmfeError(f'{settings.place}: this PETSc was built without hypre. Use "auto" or "gamg".')
    is_even = not is_skew and not has_local_faults and _is_even(mesh, problem.topology, conductances.along_axes)
    return Survey(is_even, is_skew, is_oblique, has_local_faults, asked, has_classical_multigrid)
