"""Choosing and building a preconditioner. To add one, write its file and give it a place in PRECONDITIONERS."""

from collections.abc import Callable

import numpy as np

from parmfmfe.discretisation.assembled import pair_kernel
from parmfmfe.discretisation.numbering import Entries
from parmfmfe.discretisation.system import System
from parmfmfe.kernels.cache import Kernel
from parmfmfe.solvers.linear import Preconditioner
from parmfmfe.solvers.matrices import to_owners
from parmfmfe.solvers.preconditioners import block_smoother, coarse, direct, full_subgrid, graph, skyline, two_level
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# Each is collective, and returns None for a problem that it does not suit. The first that suits is taken.
PRECONDITIONERS: list[Callable[[Survey, Ingredients], Preconditioner | None]] = [
    block_smoother.build,
    full_subgrid.build,
    two_level.build,
]


# Where CG is too slow with that one, these are tried in turn. Each has its name for a note.
STRONGER: list[tuple[str, Callable[[Survey, Ingredients], Preconditioner | None]]] = [
    (
        "exact solves on blocks of cells",
        lambda s, given: None if s.has_local_faults else block_smoother.BlockSmoother(s, given),
    ),
    ("a factorisation of the whole system", direct.build),
]


def make_preconditioner(
    system: System, subgrid: SubgridBuilder, survey: Survey, diagonal: np.ndarray, strength: int = 0
) -> Preconditioner | None:
    """Precondition a system with `diagonal`, (owned, pressures), added to it. Collective.

    strength: 0 for the first choice, or 1 + a position in STRONGER. Only those may give None.
    """
    problem = system.problem
    mesh, numbering = problem.mesh, problem.numbering
    parts = [each.sparse_entries(numbering, numbering.own_numbers(name)) for name, each in problem.couplings.items()]
    entries = to_owners(mesh.comm, numbering.starts, Entries.join(parts))
    sizes = system.conductances.along_axes[: mesh.owned].sum(axis=1) + diagonal[:, 0]
    scale = float(np.exp(mesh.comm.sum(float(np.log(sizes).sum())) / mesh.global_count))
    ingredients = Ingredients(system, subgrid, diagonal, entries, scale)
    builds = [STRONGER[strength - 1][1]] if strength else PRECONDITIONERS
    return next(filter(None, (build(survey, ingredients) for build in builds)), None)


def preconditioner_kernels(dimension: int) -> list[Kernel]:
    """Return the kernels that the preconditioners run."""
    return [
        graph.connect_kernel,
        coarse.merge_kernel,
        coarse.transfer_kernel,
        two_level.gauss_seidel_kernel(dimension),
        pair_kernel,
        skyline.add_kernel,
        skyline.factorise_kernel,
        skyline.solve_kernel,
    ]
