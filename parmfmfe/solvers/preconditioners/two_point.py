"""Algebraic multigrid on the subgrid's two-point matrix, which serves any problem that is not very skew."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.solvers.backends import make_inverse
from parmfmfe.solvers.linear import SparseInverse
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey


@dataclass(eq=False)
class OneLevel:
    """A `Preconditioner` that hands the whole of a sparse matrix to the backend."""

    matrix: str
    inverse: SparseInverse

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        result[:] = self.inverse.apply(residual)


def build(survey: Survey, given: Ingredients) -> OneLevel:
    mesh, topology = given.problem.mesh, given.problem.topology
    inverse = make_inverse(
        mesh.comm,
        lambda: given.whole_matrix(given.subgrid.rows(topology, mesh.owned)),
        survey.multigrid,
        survey.is_even,
    )
    return OneLevel("two-point", inverse)
