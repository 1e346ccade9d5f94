"""CG in PETSc, with the operator as a shell matrix and algebraic multigrid on a sparse matrix near it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import start_petsc
from parmfmfe.solvers.linear import RESTART, Apply, Monitor, Preconditioner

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
# Those aggregates shrink a level less than threefold, so only every other level keeps the W-cycle's two visits. Their
# coarse matrices are too stiff, so corrections are scaled up, by these factors on levels of two visits and of one.
# The cycle stays positive definite while their product is under 2.
OVERCORRECTIONS = (1.55, 1.25)
BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "3",
    # One sweep down and one up, in the rows' own order, halves the time of PETSc's default cycle.
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": "true",
}
GMRES = {"ksp_type": "fgmres", "ksp_gmres_restart": str(RESTART)}


def has_package(name: str) -> bool:
    return bool(start_petsc().Sys.hasExternalPackage(name))


def given_option(name: str) -> str | None:
    """Return the value that the user gave a single-dash option."""
    options = start_petsc().Options()
    return options.getString(name, "") if options.hasName(name) else None


def largest_index() -> int:
    return int(np.iinfo(start_petsc().IntType).max)


def _inverse_defaults(method: str, is_even: bool, is_lean: bool, ranks: int) -> dict[str, str]:
    if method == "hypre" and is_lean:
        return {"pc_type": method} | BOOMERAMG | {"pc_hypre_boomeramg_agg_nl": "1"}
    if method not in ("cholesky", "lu"):
        return {"pc_type": method} | {"gamg": GAMG_EVEN if is_even else GAMG_ROBUST, "hypre": BOOMERAMG}.get(method, {})
    if has_package("mumps"):
        return {"pc_type": method, "pc_factor_mat_solver_type": "mumps"}
    if ranks == 1:
        return {"pc_type": method, "pc_factor_mat_ordering_type": "nd"}
    return {"pc_type": "redundant", "redundant_pc_type": method, "redundant_pc_factor_mat_ordering_type": "nd"}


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


@contextmanager
def _explaining_errors(options: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except start_petsc().Error as error:
        if error.__cause__ is not None:  # Recent versions of petsc4py wrap what our own callbacks raise.
            raise error.__cause__ from None
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
        shown = " ".join(f"-{name} {value}".strip() for name, value in options.items())
        raise ParmfmfeError(
            f"PETSc stopped: {'. '.join(filter(None, lines)) or error}. Its options were: {shown}. "
            "Correct the single-dash options, or try another `preconditioner` under [solver]."
        ) from None


def sparse_matrix(comm: Communicator, rows: SparseRows, symmetric: bool = True) -> Any:
    """Return an AIJ matrix, positive definite if `symmetric`, of each rank's rows with global columns. Collective."""
    petsc = start_petsc()
    sizes = (len(rows.starts) - 1, comm.sum(len(rows.starts) - 1))
    csr = (rows.starts.astype(petsc.IntType), rows.columns.astype(petsc.IntType, copy=False), rows.values)
    matrix = petsc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm.mpi or petsc.COMM_SELF)
    matrix.setOption(petsc.Mat.Option.SYMMETRIC, symmetric)
    matrix.setOption(petsc.Mat.Option.SPD, symmetric)
    return matrix


class _Owner:
    """Holds PETSc's objects. Left to the interpreter's exit, those that hold Python contexts crash PETSc 3.18."""

    _objects: list[Any]

    def close(self) -> None:
        for item in self._objects:
            item.destroy()

    @contextmanager
    def _setting_up(self, defaults: dict[str, str]) -> Iterator[dict[str, str]]:
        try:
            with _options_in_force(defaults) as options, _explaining_errors(options):
                yield options
        except BaseException:
            with suppress(start_petsc().Error):  # hypre repeats its error when it is freed.
                self.close()
            raise


class PetscInverse(_Owner):
    """A `SparseInverse`: the PC that the user's single-dash options reach. It takes over the matrix."""

    def __init__(self, matrix: Any, method: str, is_even: bool, is_lean: bool) -> None:
        self._pc = start_petsc().PC().create(matrix.getComm())
        self._solution, self._right = matrix.createVecs()
        self._objects = [self._pc, matrix, self._solution, self._right]
        with self._setting_up(_inverse_defaults(method, is_even, is_lean, matrix.getComm().size)) as self.options:
            self._pc.setOperators(matrix, matrix)
            self._pc.setFromOptions()
            self._pc.setUp()
            if self._pc.getType() == "gamg" and all(
                self.options.get(name) == GAMG_ROBUST[name] for name in ("pc_gamg_agg_nsmooths", "pc_mg_cycle_type")
            ):
                self._overcorrect()
        self.name: str = self._pc.getType()

    def _overcorrect(self) -> None:
        for depth, level in enumerate(range(self._pc.getMGLevels() - 1, 0, -1)):
            interpolation = self._pc.getMGInterpolation(level)  # Its transpose is the restriction.
            interpolation.scale(OVERCORRECTIONS[depth % 2] ** 0.5)
            interpolation.destroy()
            self._pc.setMGCycleTypeOnLevel(level, 2 - depth % 2)

    def apply(self, right: np.ndarray) -> np.ndarray:
        self._right.array_w[:] = right
        self._pc.apply(self._right, self._solution)
        return self._solution.array_r

    def view(self, viewer: Any) -> None:
        self._pc.view(viewer)


class _Shell:
    """The context of a shell matrix, and of a shell PC."""

    def __init__(self, apply: Apply, preconditioner: Preconditioner) -> None:
        self.multiply, self.preconditioner = apply, preconditioner

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        self.multiply(vector.array_r, result.array_w)

    def apply(self, _: Any, vector: Any, result: Any) -> None:
        self.preconditioner.apply(vector.array_r, result.array_w)

    def view(self, shown: Any, viewer: Any) -> None:
        if isinstance(shown, start_petsc().PC):
            self.preconditioner.inverse.view(viewer)


class PetscKrylov(_Owner):
    """A `Krylov`: PETSc's KSP on the matrix-free operator. starts: (ranks + 1,), each rank's first unknown."""

    def __init__(
        self, comm: Communicator, starts: np.ndarray, apply: Apply, preconditioner: Preconditioner, symmetric: bool
    ) -> None:
        petsc, context = start_petsc(), _Shell(apply, preconditioner)
        ranks, sizes = comm.mpi or petsc.COMM_SELF, (int(np.diff(starts)[comm.rank]), int(starts[-1]))
        matrix = petsc.Mat().createPython((sizes, sizes), context, comm=ranks)
        matrix.setUp()
        self._solution, self._right = matrix.createVecs()
        self._ksp, pc = petsc.KSP().create(ranks), petsc.PC().createPython(context, ranks)
        self._objects = [self._ksp, pc, matrix, self._solution, self._right]
        self._monitor: Monitor = lambda iteration, norm: True
        self._ksp.setMonitor(self._report)
        norm_type = {} if given_option("ksp_type") == "preonly" else {"ksp_norm_type": "unpreconditioned"}
        with self._setting_up(({"ksp_type": "cg"} if symmetric else GMRES) | norm_type) as self.options:
            self._ksp.setFromOptions()  # Before it has our PC, which -pc_type would replace.
            pc.setOperators(matrix, matrix)
            self._ksp.setPC(pc)
            self._ksp.setUp()
        self.options |= preconditioner.inverse.options

    def _report(self, ksp: Any, iteration: int, norm: float) -> None:
        if not self._monitor(iteration, norm):
            ksp.setTolerances(max_it=max(iteration, 1))

    def solve(self, right: np.ndarray, reduction: float, limit: int, monitor: Monitor) -> tuple[np.ndarray, int]:
        self._right.array_w[:] = right
        self._monitor = monitor
        self._ksp.setTolerances(rtol=reduction, divtol=1e30, max_it=limit)
        with _explaining_errors(self.options):
            self._ksp.solve(self._right, self._solution)
        return self._solution.array_r.copy(), self._ksp.getIterationNumber()
