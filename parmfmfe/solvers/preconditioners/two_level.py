"""The usual preconditioner: Gauss-Seidel on the subgrid's two-point matrix, before and after the coarse level.

At order 1 the subgrid is the mesh, and algebraic multigrid takes it all.
"""

from functools import cache

import numpy as np

from parmfmfe.element.quadrature import lattice
from parmfmfe.kernels.cache import Kernel, kernel
from parmfmfe.solvers.linear import OneLevel
from parmfmfe.solvers.preconditioners import graph
from parmfmfe.solvers.preconditioners.coarse import CoarseLevel, strong_axes
from parmfmfe.solvers.preconditioners.graph import Edges, make_graph
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

RELAXATION = 1.3
# What the kernel does with each row's residual.
FORWARD, BACKWARD, STORE = range(3)


@cache
def gauss_seidel_kernel(dimension: int) -> Kernel:
    """Return the kernel for a dimension."""

    @kernel("void(Edges, Array(f8, 1, 'C', readonly=True), f8[::1], f8[::1], u4[::1], i8)", f"_{dimension}d", (graph,))
    def gauss_seidel(
        edges: Edges, right: np.ndarray, x: np.ndarray, by_row: np.ndarray, turns: np.ndarray, action: int
    ) -> None:
        """Add each row's residual times `by_row` to x, in turn; or STORE the residuals in `by_row`.

        turns: the order of the rows within each run of as many, which is a cell.
        """
        count = (right.size + turns.size - 1) // turns.size
        for step in range(count):
            first = np.uint64((count - 1 - step if action == BACKWARD else step) * turns.size)
            for turn in turns:
                row = first + turn
                if row >= np.uint64(right.size):
                    continue
                own = x[row]
                gap, other = right[row] - edges.grounds[row] * own, 0.0
                for face in range(0, 2 * dimension, 2):  # Two sums, so that neither waits for the other.
                    gap += edges.weights[row, face] * (x[edges.columns[row, face]] - own)
                    other += edges.weights[row, face + 1] * (x[edges.columns[row, face + 1]] - own)
                if edges.starts.size:
                    for edge in range(edges.starts[row], edges.starts[row + np.uint64(1)]):
                        other += edges.more_weights[edge] * (x[edges.more_columns[edge]] - own)
                if action == STORE:
                    by_row[row] = gap + other
                else:
                    x[row] = own + by_row[row] * (gap + other)

    return gauss_seidel


def _row_sums(edges: Edges, weights: np.ndarray, more_weights: np.ndarray) -> np.ndarray:
    sums = (weights @ np.ones(weights.shape[1], np.float32)).astype(float)
    if len(edges.starts):
        sums += np.bincount(np.repeat(np.arange(len(sums)), np.diff(edges.starts)), more_weights, len(sums))
    return sums


def _coarse_level(survey: Survey, given: Ingredients) -> CoarseLevel:
    return CoarseLevel(survey, given, survey.is_even | strong_axes(given.conductances.along_axes), galerkin=False)


class TwoLevel:
    """A `Preconditioner`. Each rank sweeps its own rows, with the ghosts held still."""

    matrix = "two-point"

    def __init__(self, survey: Survey, given: Ingredients) -> None:
        element, size = given.problem.element, given.problem.numbering.size
        self._coarse = _coarse_level(survey, given)
        self.inverse = self._coarse.inverse
        self._graph = make_graph(given)
        edges = self._graph.edges
        diagonal = edges.grounds + _row_sums(edges, edges.weights, edges.more_weights)
        if self._graph.halo.ghost_starts[-1]:
            # Rows that lean on ghosts relax less, or the sweeps of two ranks together could overshoot and diverge.
            foreign = (edges.weights * (edges.columns >= size), edges.more_weights * (edges.more_columns >= size))
            diagonal = np.maximum(diagonal, RELAXATION * (diagonal + RELAXATION * _row_sums(edges, *foreign)) / 2)
        self._relaxations = RELAXATION / diagonal
        self._x = np.zeros(size + self._graph.halo.ghost_starts[-1])
        # Neighbours have different colours on a chessboard, so rows of one colour need not wait for each other.
        colours = lattice(np.arange(element.order), element.dimension).sum(axis=1) % 2
        self._turns = np.argsort(colours, kind="stable").astype(np.uint32)
        self._sweep, self._sweeps = gauss_seidel_kernel(element.dimension), max(2, element.order - 1)

    def apply(self, residual: np.ndarray, result: np.ndarray) -> None:
        edges, halo, x, size = self._graph.edges, self._graph.halo, self._x, len(residual)
        x.fill(0)
        for _ in range(self._sweeps):
            self._sweep(edges, residual, x, self._relaxations, self._turns, FORWARD)
            x[size:] = halo.begin(x[:size])()
        self._sweep(edges, residual, x, result, self._turns, STORE)
        self._coarse.correct(result, x)
        for _ in range(self._sweeps):
            x[size:] = halo.begin(x[:size])()
            self._sweep(edges, residual, x, self._relaxations, self._turns[::-1].copy(), BACKWARD)
        result[:] = x[:size]


def build(survey: Survey, given: Ingredients) -> OneLevel | TwoLevel:
    if given.problem.element.order == 1:
        return OneLevel(TwoLevel.matrix, _coarse_level(survey, given).inverse)
    return TwoLevel(survey, given)
