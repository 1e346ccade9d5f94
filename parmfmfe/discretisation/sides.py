"""What lies behind and ahead of each sideways flow under a water table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.discretisation.couplings.traces import TraceCoupling
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.subfaces import Subfaces
from parmfmfe.mesh.topology import FaceKind, opposite_subfaces
from parmfmfe.model.boundaries import Boundaries


@dataclass(frozen=True, eq=False)
class Sides:
    """The two sides of some velocity DOFs, or of some subfaces, of the owned cells.

    places: (n,), their positions in a flattened array, (owned, d, nodes or subfaces).
    points: (2, n), the nodes or Gauss points behind and ahead. Those of the local cells are numbered first, then for
        subfaces one beyond each owned overlapping face, and then those of `Boundaries.potentials` in the owned cells.
    axes: (2, n), d * cell + axis on either side.
    """

    places: np.ndarray
    points: np.ndarray
    axes: np.ndarray


def find_sides(
    grid: Grid, boundaries: Boundaries, traces: TraceCoupling | None, subfaces: Subfaces, is_sideways: np.ndarray
) -> tuple[Sides, Sides]:
    """Return the sides of the DOFs and the subfaces along the axes that are sideways, (local cells, d). Collective."""
    element, topology, owned = grid.element, grid.topology, slice(grid.mesh.owned)
    k, d, nodes = element.order, element.dimension, np.arange(element.node_count)
    with grid.mesh.comm.together():
        held = [(each.cells[each.cells < owned.stop, None], each.face) for each in boundaries.potentials(0.0)]

    def sides(
        inside: np.ndarray, count: int, on_face: np.ndarray, across: int, overlaps: TraceCoupling | None
    ) -> Sides:
        """inside: (2, d, places), the points within a cell, which has `count`. A face has `across` places each way."""
        numbers = np.arange(owned.stop)[:, None, None]
        points = count * numbers + inside[:, None]
        axes = np.broadcast_to(d * numbers + np.arange(d)[:, None], points.shape).copy()
        is_scaled = is_sideways[owned, :, None].repeat(inside.shape[2], axis=2)
        for face, places in enumerate(on_face):
            # A closed face has no flow, and a prescribed flux is not to be changed.
            cells = np.flatnonzero(np.isin(topology.kinds[owned, face], (FaceKind.OUTER, FaceKind.WALL)))[:, None]
            is_scaled[cells, face // 2, places] = False
            cells = np.flatnonzero(topology.is_shared(owned)[:, face])[:, None]
            other, side = np.divmod(topology.neighbours[cells, face], 2 * d)
            facing = opposite_subfaces(topology, owned, face, across)[cells[:, 0]] if across > 1 else 0
            points[face % 2, cells, face // 2, places] = count * other + inside[0, side // 2, on_face[side, facing]]
            axes[face % 2, cells, face // 2, places] = d * other + side // 2
            is_scaled[cells, face // 2, places] |= is_sideways[other, side // 2]
        first = count * len(is_sideways)
        if overlaps is not None:
            cells, faces = overlaps.cells[: overlaps.owned, None], overlaps.faces[: overlaps.owned, None]
            points[faces % 2, cells, faces // 2, on_face[faces[:, 0]]] = first + np.arange(len(cells))[:, None]
            first += len(cells)
        for cells, face in held:
            beyond = np.arange(len(cells) * on_face.shape[1]).reshape(-1, on_face.shape[1])
            points[face % 2, cells, face // 2, on_face[face]] = first + beyond
            is_scaled[cells, face // 2, on_face[face]] = is_sideways[cells, face // 2]
            first += beyond.size
        places = np.flatnonzero(is_scaled)
        return Sides(places, *(each.reshape(2, -1).take(places, axis=1) for each in (points, axes)))

    return (
        sides(np.broadcast_to(nodes, (2, d, len(nodes))), len(nodes), element.face_nodes, k + 1, None),
        sides(np.stack([subfaces.behind, subfaces.ahead]), element.pressure_count, subfaces.on_face, k, traces),
    )


def overlap_means(traces: TraceCoupling | None, is_sideways: np.ndarray) -> tuple[Any, Any]:
    """Return two sparse matrices that take a value for each local cell to a mean of some.

    The first is over the two cells of each overlap, and is zero unless flow through it is sideways. The second is over
    the cells that each owned overlapping face touches.
    """
    from scipy import sparse

    count = len(is_sideways)
    if traces is None:
        return sparse.csr_matrix((0, count)), sparse.csr_matrix((0, count))
    cells, rows = traces.overlaps.cells, traces.pair_faces.ravel()
    halves = 0.5 * is_sideways[cells, traces.overlaps.faces // 2].any(axis=1).repeat(2)
    pairs = sparse.csr_matrix((halves, (np.arange(cells.size) // 2, cells.ravel())), (len(cells), count))
    beyond = sparse.csr_matrix(
        (1 / np.bincount(rows)[rows], (rows, cells[:, ::-1].ravel())), (len(traces.cells), count)
    )
    return pairs, beyond[: traces.owned]
