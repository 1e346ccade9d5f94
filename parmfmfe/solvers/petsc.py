"""CG in PETSc, with the operator as a shell matrix and algebraic multigrid on a sparse likeness of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.parallel.launch import start_petsc
from parmfmfe.solvers.backends import Apply, Monitor
from parmfmfe.solvers.preconditioners.two_level import Smoother

# Smoothed aggregates are the fastest where the rock is even and the cells are not flat, and fail elsewhere.
# Aggressive coarsening would let the iterations grow with the mesh.
GAMG_EVEN = {
    "pc_gamg_aggressive_coarsening": "0",
    # Without a norm to stop on, the eigenvalue estimate of a tiny matrix runs on to a residual of exactly zero.
    # PETSc 3.18 then reads memory that it never set, and the ranks part ways.
    "pc_gamg_esteig_ksp_norm_type": "natural",
}
# Plain aggregates along strong couplings cost little and work on any rock. They need a W-cycle to scale.
GAMG_ROBUST = {
    "pc_gamg_agg_nsmooths": "0",
    "pc_gamg_threshold": "0.03",
    "pc_gamg_aggressive_coarsening": "0",
    "pc_mg_cycle_type": "w",
    # Each level doubles the visits of a W-cycle. So stop early, and order as PETSc 3.18 does: by the default of
    # later versions, the coarse levels hardly shrink.
    "pc_gamg_coarse_eq_limit": "1000",
    "pc_gamg_mis_k_minimum_degree_ordering": "true",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
}
BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
    # One sweep down and one up, in the rows' own order, halves the time of PETSc's default cycle.
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": "true",
}


def has_package(name: str) -> bool:
    return bool(start_petsc().Sys.hasExternalPackage(name))


def given_option(name: str) -> str | None:
    """Return the value that the user gave a single-dash option."""
    options = start_petsc().Options()
    return options.getString(name, "") if options.hasName(name) else None


def largest_index() -> int:
    return int(np.iinfo(start_petsc().IntType).max)


def _defaults(preconditioner: str, is_even: bool) -> dict[str, str]:
    defaults = {"ksp_type": "cg", "pc_type": preconditioner}
    if given_option("ksp_type") != "preonly":
        defaults["ksp_norm_type"] = "unpreconditioned"
    # Multigrid would otherwise smooth with the shell, within eigenvalue bounds that hold for the likeness only.
    defaults["pc_use_amat"] = "false"
    if preconditioner == "cholesky":
        choice = (
            {"pc_factor_mat_solver_type": "mumps"} if has_package("mumps") else {"pc_factor_mat_ordering_type": "nd"}
        )
        return defaults | choice
    return defaults | {"gamg": GAMG_EVEN if is_even else GAMG_ROBUST, "hypre": BOOMERAMG}.get(preconditioner, {})


@contextmanager
def _options_in_force(defaults: dict[str, str]) -> Iterator[dict[str, str]]:
    """Set those `defaults` that the user has not, for the length of the block. Yield all options."""
    options = start_petsc().Options()
    ours = [name for name in defaults if not options.hasName(name)]
    try:
        for name in ours:
            options[name] = defaults[name]
        yield {name: value or "" for name, value in options.getAll().items()}
    finally:
        for name in ours:
            del options[name]


def sparse_matrix(mesh: Mesh, rows: SparseRows, each: int) -> Any:
    petsc = start_petsc()
    starts = mesh.comm.starts(mesh.owned)
    cells = mesh.halo.extend(starts[mesh.comm.rank] + np.arange(mesh.owned))
    numbers = (cells[:, None] * each + np.arange(each)).astype(petsc.IntType).ravel()
    sizes = (mesh.owned * each, mesh.global_count * each)
    csr = (rows.starts.astype(petsc.IntType), numbers[rows.columns], rows.values)
    matrix = petsc.Mat().createAIJ((sizes, sizes), csr=csr, comm=mesh.comm.mpi or petsc.COMM_SELF)
    matrix.setOption(petsc.Mat.Option.SYMMETRIC, True)
    matrix.setOption(petsc.Mat.Option.SPD, True)
    return matrix


class _Shell:
    def __init__(self, apply: Apply) -> None:
        self.apply = apply

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        self.apply(vector.array_r, result.array_w)


class _TwoLevels:
    """Our smoother as a PETSc preconditioner, around one that PETSc has for the cells."""

    def __init__(self, smoother: Smoother, coarse: Any, vectors: tuple[Any, Any]) -> None:
        self.smoother, self.coarse, (self.right, self.solution) = smoother, coarse, vectors

    def _solve_coarse(self, right: np.ndarray) -> np.ndarray:
        self.right.array_w[:] = right
        self.coarse.apply(self.right, self.solution)
        return self.solution.array_r

    def apply(self, _: Any, vector: Any, result: Any) -> None:
        result.array_w[:] = self.smoother.cycle(vector.array_r, self._solve_coarse)

    def view(self, _: Any, viewer: Any) -> None:
        self.coarse.view(viewer)


class PetscSolver:
    """A `LinearSolver`. Making it is collective; `set_up` must follow, once the caller has let go of `rows`.

    rows: the likeness of the operator, or with a `smoother`, that of the whole cells.
    """

    def __init__(self, mesh: Mesh, each: int, apply: Apply, rows: SparseRows, smoother: Smoother | None) -> None:
        petsc = start_petsc()
        self._smoother = smoother
        self._likeness = sparse_matrix(mesh, rows, 1 if smoother else each)
        self._comm, sizes = self._likeness.getComm(), (mesh.owned * each, mesh.global_count * each)
        self._shell = petsc.Mat().createPython((sizes, sizes), _Shell(apply), comm=self._comm)
        self._shell.setUp()
        self._solution, self._right = self._shell.createVecs()
        self._ksp = petsc.KSP().create(self._comm)
        self._monitor: Monitor = lambda iteration, norm: None
        self._ksp.setMonitor(lambda _, iteration, norm: self._monitor(iteration, norm))
        self._objects = [self._ksp, self._shell, self._likeness, self._solution, self._right]
        self.preconditioner = ""
        self.options: dict[str, str] = {}

    def set_up(self, preconditioner: str, is_even: bool) -> None:
        with _options_in_force(_defaults(preconditioner, is_even)) as self.options, self._explaining_errors():
            chosen = self._ksp.getPC()
            self._objects.append(chosen)
            chosen.setOperators(self._likeness if self._smoother else self._shell, self._likeness)
            self._ksp.setFromOptions()
            self.preconditioner = chosen.getType()
            if self._smoother:
                chosen.setUp()
                vectors = self._likeness.createVecs()
                outer = start_petsc().PC().createPython(_TwoLevels(self._smoother, chosen, vectors), self._comm)
                self._objects += [outer, *vectors]
                outer.setOperators(self._shell, self._shell)
                self._ksp.setPC(outer)
            self._ksp.setUp()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except start_petsc().Error as error:
            lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
            shown = " ".join(f"-{name} {value}".strip() for name, value in self.options.items())
            raise ParmfmfeError(
                f"PETSc stopped: {'. '.join(filter(None, lines)) or error}. Its options were: {shown}. "
                "Correct the single-dash options, or try another `preconditioner` under [solver]."
            ) from None

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        self._right.array_w[:] = right
        self._monitor = monitor
        self._ksp.setTolerances(rtol=reduction, divtol=1e30, max_it=limit)
        with self._explaining_errors():
            self._ksp.solve(self._right, self._solution)
        return self._solution.array_r.copy(), self._ksp.getIterationNumber()

    def close(self) -> None:
        # Left to the interpreter's exit, objects that hold Python contexts crash PETSc 3.18.
        for item in self._objects:
            item.destroy()
