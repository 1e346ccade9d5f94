"""The coarse level: each cell's subcells merged along its strong axes, and the matrix that algebraic multigrid gets.

Even rock leaves one unknown a cell. A flat cell keeps its subcells apart along the layer, and a cell that hardly
conducts across the layer keeps them apart across it, since a smoother cannot even out a weak direction.
"""

from functools import cache, reduce
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.discretisation.assembled import SparseRows
from parmfmfe.element.geometry import corner_points
from parmfmfe.element.quadrature import lattice
from parmfmfe.kernels.cache import kernel
from parmfmfe.solvers.backends import make_inverse
from parmfmfe.solvers.preconditioners import graph
from parmfmfe.solvers.preconditioners.graph import Edges, make_graph
from parmfmfe.solvers.preconditioners.survey import Ingredients, Survey

# An axis is strong if it conducts at least this share as well as the cell's best.
STRONG = 1 / 8
# Without this share on the diagonal, round-off can leave a body of very good rock a row of zeros on a coarser level.
SHIFT = 4e-15
# Where multigrid is the whole preconditioner, its set-up outweighs the iterations on a 3D mesh of this size.
LEAN_CELLS = 500_000


class _Rows(NamedTuple):
    """A matrix in CSR form, with room to spare. place: work space, (columns,), which starts at -1."""

    starts: Annotated[np.ndarray, "i8[::1]"]
    columns: Annotated[np.ndarray, "i4[::1]"]
    values: Annotated[np.ndarray, "f8[::1]"]
    place: Annotated[np.ndarray, "i8[::1]"]


@kernel("void(Edges, i4[::1], i4[::1], _Rows)", sources=(graph,))
def merge_kernel(edges: Edges, aggregate: np.ndarray, members: np.ndarray, rows: _Rows) -> None:
    """Sum the edges between aggregates into a matrix, with the diagonal first in each row.

    aggregate: that of each unknown and ghost. members: the unknowns, sorted by their aggregates.
    """
    used, current, diagonal, width = 0, -1, 0, edges.columns.shape[1]
    for row in members:
        if aggregate[row] != current:
            current, diagonal = aggregate[row], used
            rows.starts[current], rows.columns[used], rows.values[used] = used, current, 0.0
            used += 1
        rows.values[diagonal] += edges.grounds[row]
        first, last = (np.int64(edges.starts[row]), np.int64(edges.starts[row + 1])) if edges.starts.size else (0, 0)
        for edge in range(width + last - first):
            if edge < width:
                other, weight = aggregate[edges.columns[row, edge]], edges.weights[row, edge]
            else:
                other = aggregate[edges.more_columns[first + edge - width]]
                weight = edges.more_weights[first + edge - width]
            if other == current or weight == 0:
                continue
            if rows.place[other] < diagonal:
                rows.place[other], rows.columns[used], rows.values[used] = used, other, 0.0
                used += 1
            rows.values[rows.place[other]] -= weight
            rows.values[diagonal] += weight
    rows.starts[current + 1] = used


@kernel("void(i4[::1], Array(f8, 1, 'C', readonly=True), f8[::1], b1)")
def transfer_kernel(aggregate: np.ndarray, source: np.ndarray, target: np.ndarray, to_coarse: bool) -> None:
    """Add the unknowns' values to their aggregates', or else the aggregates' values to their unknowns'."""
    for row in range(aggregate.size):
        if to_coarse:
            target[np.uint32(aggregate[row])] += source[row]
        else:
            target[row] += source[np.uint32(aggregate[row])]


@cache
def _patterns(order: int, dimension: int) -> np.ndarray:
    """Return each subcell's aggregate in its cell, (2^d, k^d), for each set of merged axes as a bit mask."""
    steps = lattice(np.arange(order), dimension)
    keys = (steps * (1 - corner_points(dimension))[:, None]) @ order ** np.arange(dimension)
    return np.array([np.unique(row, return_inverse=True)[1] for row in keys], np.int32)


def strong_axes(conductances: np.ndarray) -> np.ndarray:
    """Mark the strong axes of cells with these conductances along them, (cells, d)."""
    return conductances >= STRONG * reduce(np.maximum, conductances.T)[:, None]


class CoarseLevel:
    """Making it is collective, and so is `correct`. Each of a coupling's unknowns is an aggregate by itself.

    merged: (local cells, d), the axes along which each cell's subcells are one unknown.
    galerkin: sum the subgrid's connections as they are. Otherwise they reach from centre to centre, which is nearer
        the energy of a smooth pressure, but overshoots where the subgrid is unlike S.
    """

    def __init__(self, survey: Survey, given: Ingredients, merged: np.ndarray, galerkin: bool) -> None:
        problem = given.problem
        mesh, numbering = problem.mesh, problem.numbering
        patterns = _patterns(problem.element.order, mesh.dimension)
        masks = merged[: mesh.owned] @ 2 ** np.arange(mesh.dimension)
        firsts = np.cumsum(np.r_[0, (patterns.max(axis=1) + 1)[masks]], dtype=np.int32)
        coupled = np.arange(numbering.size - given.diagonal.size, dtype=np.int32)
        self.aggregate = np.concatenate([(firsts[:-1, None] + patterns[masks]).ravel(), firsts[-1] + coupled])
        self.count = int(firsts[-1]) + len(coupled)

        def make_rows() -> SparseRows:
            members = np.argsort(patterns, axis=1, kind="stable").astype(np.int32)[masks]
            members += np.arange(0, members.size, patterns.shape[1], dtype=np.int32)[:, None]
            fine = make_graph(given, None if galerkin else merged)
            first = mesh.comm.starts(self.count)[mesh.comm.rank]
            ghosts, beyond = np.unique(fine.halo.begin(first + self.aggregate.astype(np.int64))(), return_inverse=True)
            edges, aggregate = fine.edges, np.concatenate([self.aggregate, self.count + beyond.astype(np.int32)])
            most = self.count + edges.columns.size + edges.more_columns.size  # Pages that stay unused cost nothing.
            starts, place = np.empty(self.count + 1, np.int64), np.full(self.count + len(ghosts), -1)
            rows = _Rows(starts, np.empty(most, np.int32), np.empty(most), place)
            merge_kernel(edges, aggregate, np.concatenate([members.ravel(), members.size + coupled]), rows)
            rows.values[starts[:-1]] *= 1 + SHIFT
            numbers = np.concatenate([first + np.arange(self.count), ghosts])
            numbers = numbers.astype(np.int32) if numbering.starts[-1] < 2**31 else numbers
            return SparseRows(starts, numbers[rows.columns[: starts[-1]]], rows.values[: starts[-1]])

        is_lean = problem.element.order == 1 and not galerkin and mesh.dimension == 3 and mesh.global_count > LEAN_CELLS
        self.inverse = make_inverse(mesh.comm, make_rows, survey.multigrid, survey.is_even, is_lean=is_lean)

    def correct(self, residual: np.ndarray, solution: np.ndarray) -> None:
        """Add to `solution` the coarse level's answer to a residual, for the matrix over the ingredients' scale."""
        right = np.zeros(self.count)
        transfer_kernel(self.aggregate, residual, right, True)
        transfer_kernel(self.aggregate, self.inverse.apply(right), solution, False)
