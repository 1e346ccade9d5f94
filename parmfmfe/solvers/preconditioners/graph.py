"""The subgrid's two-point matrix, with the couplings' entries, held as a graph of conductances.

A row is ground * x + sum of t (x - x_neighbour). In that form single precision cannot make it indefinite, or tie a
floating island of good rock to zero, whatever the contrast.
"""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.element.quadrature import gauss
from parmfmfe.kernels.cache import kernel
from parmfmfe.parallel.exchange import Route, holder_of
from parmfmfe.parallel.halo import Halo
from parmfmfe.solvers.preconditioners.subgrid import subcell_tables
from parmfmfe.solvers.preconditioners.survey import Ingredients


class Edges(NamedTuple):
    """The rows of this rank's unknowns. Columns count those unknowns, and then the ghosts.

    columns, weights: (unknowns, 2d), across each face of a subcell. A face without a neighbour has a weight of 0.
    grounds: (unknowns,), the conductance to a fixed pressure, storage included.
    starts, more_columns, more_weights: the couplings' connections in CSR form. `starts` is empty if there are none.
    """

    columns: Annotated[np.ndarray, "u4[:, ::1]"]
    weights: Annotated[np.ndarray, "f4[:, ::1]"]
    grounds: Annotated[np.ndarray, "f4[::1]"]
    starts: Annotated[np.ndarray, "u4[::1]"]
    more_columns: Annotated[np.ndarray, "u4[::1]"]
    more_weights: Annotated[np.ndarray, "f4[::1]"]


@dataclass(frozen=True, eq=False)
class Graph:
    """edges: in units of the ingredients' scale. halo: fetches the ghosts' values."""

    edges: Edges
    halo: Halo


class _Cells(NamedTuple):
    """resistance: as in `SubgridBuilder`. neighbours, vertices: as in `Topology`. first: each cell's first column.

    stretch: (cells, d), the resistance to add at the cell's faces, in that between its two outermost subcells.
    """

    resistance: Annotated[np.ndarray, "f8[:, :, ::1]"]
    neighbours: Annotated[np.ndarray, "i4[:, ::1]"]
    vertices: Annotated[np.ndarray, "i4[:, ::1]"]
    first: Annotated[np.ndarray, "i8[::1]"]
    stretch: Annotated[np.ndarray, "f4[:, ::1]"]


class _Tables(NamedTuple):
    """sides, rims: see `subcell_tables`. corners: those of each face. moves: (2d,), to the next subcell."""

    sides: Annotated[np.ndarray, "i8[:, ::1]"]
    rims: Annotated[np.ndarray, "i8[:, ::1]"]
    corners: Annotated[np.ndarray, "i8[:, ::1]"]
    moves: Annotated[np.ndarray, "i8[::1]"]


@kernel("void(_Cells, _Tables, i8, i8, f8, Edges)")
def connect_kernel(cells: _Cells, tables: _Tables, owned: int, order: int, scale: float, edges: Edges) -> None:
    """Fill in the connections across each face of the owned subcells, and add the boundary's to `grounds`."""
    faces, each = tables.sides.shape
    for cell in range(owned):
        for face in range(faces):
            ours = cells.resistance[cell, face // 2]
            for i in range(each):
                edges.columns[cell * each + i, face] = cell * each + i + tables.moves[face]
                edges.weights[cell * each + i, face] = 1 / (scale * ours[tables.sides[face, i]])

            beyond = cells.neighbours[cell, face]
            other, side = (beyond // faces, beyond % faces) if beyond >= 0 else (cell, face)
            theirs = cells.resistance[other, side // 2]
            # Our face's first two corners among the neighbour's tell how the two faces are turned.
            origin = second = 0
            for corner in range(tables.corners.shape[1]):
                vertex = cells.vertices[other, tables.corners[side, corner]]
                origin += corner * (vertex == cells.vertices[cell, tables.corners[face, 0]])
                second += corner * (vertex == cells.vertices[cell, tables.corners[face, 1]])
            u = v = 0
            for i in tables.rims[face]:
                a, b = (u, v) if origin ^ second == 1 else (v, u)
                j = tables.rims[
                    side, (order - 1 - a if origin & 1 else a) + order * (order - 1 - b if origin & 2 else b)
                ]
                u, v = (u + 1, v) if u + 1 < order else (0, v + 1)
                row, total = cell * each + i, ours[tables.sides[face, i]]
                if cells.stretch[cell, face // 2]:
                    total += cells.stretch[cell, face // 2] * ours[tables.sides[face ^ 1, i]]
                if beyond < 0:
                    edges.columns[row, face], edges.weights[row, face] = row, 0
                    edges.grounds[row] += 1 / (scale * total)
                    continue
                facing = theirs[tables.sides[side, j]]
                if cells.stretch[other, side // 2]:
                    facing += cells.stretch[other, side // 2] * theirs[tables.sides[side ^ 1, j]]
                edges.columns[row, face], edges.weights[row, face] = (
                    cells.first[other] + j,
                    1 / (scale * (total + facing)),
                )


@cache
def _tables(order: int, dimension: int) -> _Tables:
    moves = np.array([(2 * (face % 2) - 1) * order ** (face // 2) for face in range(2 * dimension)])
    return _Tables(*subcell_tables(order, dimension), np.ascontiguousarray(face_corners(dimension)), moves)


def make_graph(given: Ingredients, merged: np.ndarray | None = None) -> Graph:
    """Return the graph of the subgrid and the couplings. Collective.

    merged: (local cells, d). Along these axes a cell's connections reach to its centre, and not just to its outer
        subcells, as suits a matrix in which the subcells along them are one unknown.
    """
    problem, entries = given.problem, given.entries
    mesh, numbering, order = problem.mesh, problem.numbering, problem.element.order
    size, each, first = numbering.size, numbering.shape[1], numbering.starts[mesh.comm.rank]
    stretch = np.zeros((len(mesh.cells), mesh.dimension), np.float32)
    if merged is not None and order > 1:
        points = gauss(order, 1).line
        stretch[merged] = (0.5 - points[0]) / (points[1] - points[0])

    rows, weights = entries.rows - first, entries.values / given.scale
    grounds = np.zeros(size, np.float32)
    grounds[: given.diagonal.size] = given.diagonal.ravel() / given.scale
    if len(rows):
        sums, sizes = np.bincount(rows, weights, size), np.bincount(rows, np.abs(weights), size)
        grounds += np.where(sums > 1e-13 * sizes, sums, 0)  # Less than that is the round-off of a sum of zero.
    more = np.flatnonzero(entries.rows != entries.columns)
    more = more[np.argsort(rows[more], kind="stable")]
    starts = np.searchsorted(rows[more], np.arange(size + 1 if len(more) else 0)).astype(np.uint32)
    shape = (size, 2 * mesh.dimension)
    more_columns, more_weights = np.empty(len(more), np.uint32), -weights[more].astype(np.float32)
    edges = Edges(np.zeros(shape, np.uint32), np.zeros(shape, np.float32), grounds, starts, more_columns, more_weights)

    firsts = each * np.arange(len(mesh.cells))
    firsts[mesh.owned :] += size - mesh.owned * each
    cells = _Cells(given.subgrid.resistance, problem.topology.neighbours, problem.topology.vertices, firsts, stretch)
    connect_kernel(cells, _tables(order, mesh.dimension), mesh.owned, order, given.scale, edges)

    # Of all other ranks' unknowns, only those that an edge reaches become ghosts.
    flat = edges.columns.reshape(-1)
    outside = np.flatnonzero(flat >= size) if mesh.comm.size > 1 else np.empty(0, np.int64)
    wanted = numbering.pressure_numbers(slice(mesh.owned, None)).ravel()[flat[outside] - size]
    reached = entries.columns[more]
    is_foreign = (reached < first) | (reached >= first + size)
    ghosts = np.unique(np.concatenate([wanted, reached[is_foreign]]))
    flat[outside] = size + np.searchsorted(ghosts, wanted)
    more_columns[:] = np.where(is_foreign, size + np.searchsorted(ghosts, reached), reached - first)
    route = Route(mesh.comm, holder_of(numbering.starts, ghosts))
    return Graph(edges, Halo(mesh.comm, route.send(ghosts) - first, route.received_starts, route.sent_starts))
