"""Choosing and building a preconditioner. To add one, write its file and give it a place in PRECONDITIONERS."""

from collections.abc import Callable

import numpy as np

from parmfmfe.discretisation.numbering import Entries
from parmfmfe.discretisation.system import System
from parmfmfe.solvers.linear import Preconditioner
from parmfmfe.solvers.matrices import to_owners
from parmfmfe.solvers.preconditioners import full_subgrid, pinched, two_level, two_point
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# Each is collective, and returns None for a problem that it does not suit. The first that suits is taken.
PRECONDITIONERS: list[Callable[[Survey, Ingredients], Preconditioner | None]] = [
    pinched.build,
    full_subgrid.build,
    two_level.build,
    two_point.build,
]


def make_preconditioner(
    system: System, subgrid: SubgridBuilder, survey: Survey, diagonal: np.ndarray
) -> Preconditioner:
    """Precondition a system with `diagonal`, (owned, pressures), added to it. Collective."""
    problem = system.problem
    mesh, numbering = problem.mesh, problem.numbering
    parts = [each.sparse_entries(numbering, numbering.own_numbers(name)) for name, each in problem.couplings.items()]
    entries = to_owners(mesh.comm, numbering.starts, Entries.join(parts))
    sizes = system.conductances.along_axes[: mesh.owned].sum(axis=1) + diagonal[:, 0]
    scale = float(np.exp(mesh.comm.sum(float(np.log(sizes).sum())) / mesh.global_count))
    ingredients = Ingredients(problem, system.conductances, subgrid, diagonal, entries, scale)
    return next(filter(None, (build(survey, ingredients) for build in PRECONDITIONERS)))
