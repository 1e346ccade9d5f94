"""A DIS or DISV grid seen from above, as quadrilaterals."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.errors import ParmfmfeError

# A vertex lies on the line between its neighbours if the sine of the turn there is below this.
_STRAIGHT = 1e-4


@dataclass(frozen=True, eq=False)
class Plan:
    """One layer, in the model's own coordinates.

    points: (vertices, 2). quadrilaterals: (n, 4), corners in the order of `WholeMesh`, right-handed.
    cell: (n,), the cell that each is part of. centres: (cells, 2), where MODFLOW has the heads. areas: (cells,).
    has_hanging_nodes: whether a side of some quadrilateral meets several others.
    """

    points: np.ndarray
    quadrilaterals: np.ndarray
    cell: np.ndarray
    centres: np.ndarray
    areas: np.ndarray
    has_hanging_nodes: bool = False

    @property
    def is_split(self) -> bool:
        return len(self.cell) > len(self.areas)


def rectangular_plan(column_widths: np.ndarray, row_widths: np.ndarray) -> Plan:
    """Return a DIS grid, whose first row is the northernmost and whose origin is its south-west corner."""
    x, y = np.r_[0, column_widths.cumsum()], np.r_[0, row_widths[::-1].cumsum()][::-1]
    numbers = np.arange(len(y) * len(x)).reshape(len(y), len(x))
    corners = np.stack([numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, :-1], numbers[:-1, 1:]], -1).reshape(-1, 4)
    points = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    areas = np.outer(row_widths, column_widths).ravel()
    return Plan(points, corners, np.arange(len(corners)), points[corners].mean(axis=1), areas)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


@dataclass(frozen=True, eq=False)
class _Rings:
    """Polygons as one list of corners: the `vertex` of each, and its `cell`, which does not fall."""

    vertex: np.ndarray
    cell: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Rings":
        return _Rings(self.vertex[chosen], self.cell[chosen])

    def beside(self, step: int) -> np.ndarray:
        """Return the vertex some steps further round each corner's polygon."""
        first, count = np.searchsorted(self.cell, self.cell), np.bincount(self.cell)[self.cell]
        return self.vertex[first + (np.arange(len(first)) - first + step) % count]

    def turns(self, points: np.ndarray) -> np.ndarray:
        """Return the sine of the turn to the left at each corner."""
        before, after = points[self.vertex] - points[self.beside(-1)], points[self.beside(1)] - points[self.vertex]
        return _cross(before, after) / (np.hypot(*before.T) * np.hypot(*after.T))


def polygonal_plan(points: np.ndarray, polygons: list[list[int]], centres: np.ndarray, label: str) -> Plan:
    """Return a DISV grid. If any cell has more or fewer than four corners, all are split, so that their sides match.

    polygons: each cell's vertices, clockwise. Those on a straight side, as in a quadtree, are no corners.
    """
    cells = np.arange(len(polygons))
    rings = _Rings(np.concatenate([ring[::-1] for ring in polygons]), cells.repeat([len(ring) for ring in polygons]))
    rings = rings.take((points[rings.vertex] != points[rings.beside(1)]).any(axis=1))
    here, ahead = (points[vertices] - centres[rings.cell] for vertices in (rings.vertex, rings.beside(1)))
    areas = np.bincount(rings.cell, _cross(here, ahead), len(cells)) / 2
    if not (areas > 0).all():
        raise ParmfmfeError(
            f"{label}: cell {np.argmin(areas > 0) + 1} has no area, or its vertices are not clockwise. Correct it."
        )
    is_corner = np.abs(rings.turns(points)) > _STRAIGHT
    corners = rings.take(is_corner)
    hanging = np.intersect1d(rings.vertex[~is_corner], corners.vertex)
    points = _straightened(points, rings, is_corner, corners)
    is_convex = np.bincount(corners.cell, corners.turns(points) < 0) == 0
    if is_convex.all() and (np.bincount(corners.cell) == 4).all():
        return Plan(points, corners.vertex.reshape(-1, 4)[:, [0, 1, 3, 2]], cells, centres, areas, bool(len(hanging)))
    convex = corners.take(is_convex[corners.cell])
    vertices, pieces, owners = [convex.vertex], [convex.cell], [*cells]
    for cell in cells[~is_convex]:
        for triangle in _triangles(points, corners.vertex[corners.cell == cell].tolist(), f"{label}: cell {cell + 1}"):
            vertices.append(np.array(triangle))
            pieces.append(np.full(3, len(owners)))
            owners.append(cell)
    convex = _Rings(np.concatenate(vertices), np.concatenate(pieces))
    points, quadrilaterals = _around_centres(points, convex)
    return Plan(points, quadrilaterals, np.array(owners)[convex.cell], centres, areas, bool(len(hanging)))


def _straightened(points: np.ndarray, rings: _Rings, is_corner: np.ndarray, corners: _Rings) -> np.ndarray:
    """Put each hanging node exactly on its side, from which the rounding of a text file has moved it."""
    straight = rings.take(~is_corner)
    following = np.cumsum(is_corner)[~is_corner]
    wraps = following >= np.searchsorted(corners.cell, straight.cell, "right")
    following[wraps] = np.searchsorted(corners.cell, straight.cell[wraps])
    points = points.copy()
    for _ in range(3):  # The ends of a side may hang themselves.
        start = points[corners.vertex[following]]
        side = points[corners.beside(-1)[following]] - start
        share = ((points[straight.vertex] - start) * side).sum(axis=1) / (side**2).sum(axis=1)
        points[straight.vertex] = start + share[:, None] * side
    return points


def _triangles(points: np.ndarray, ring: list[int], place: str) -> list[list[int]]:
    """Cut a polygon into triangles by clipping its ears, the best shaped first."""
    triangles = []
    while len(ring) > 2:
        ears = [[ring[index - 1], ring[index], ring[(index + 1) % len(ring)]] for index in range(len(ring))]
        corners = points[np.array(ears)]
        sides = np.roll(corners, -1, axis=1) - corners
        shapes = _cross(sides[:, 0], sides[:, 1]) / (sides**2).sum(axis=(1, 2))
        holds = (_cross(sides[:, :, None], points[ring] - corners[:, :, None]) >= 0).all(axis=1)
        shapes[(holds & (np.array(ears)[:, :, None] != ring).all(axis=1)).any(axis=1)] = 0
        if shapes.max() <= 0:
            raise ParmfmfeError(f"{place} crosses itself. Correct its vertices in CELL2D.")
        triangles.append(ears[shapes.argmax()])
        del ring[shapes.argmax()]
    return triangles


def _around_centres(points: np.ndarray, convex: _Rings) -> tuple[np.ndarray, np.ndarray]:
    """Return more points, and a quadrilateral at each corner, which reaches to its sides' middles and the centre."""
    sides = np.sort([[convex.vertex, convex.beside(step)] for step in (1, -1)], axis=1)
    ends, middle = np.unique(sides.swapaxes(1, 2).reshape(-1, 2), axis=0, return_inverse=True)
    ahead, behind = len(points) + middle.reshape(2, -1)
    # Weighting by the sides' lengths keeps the centre away from a cluster of corners.
    lengths = np.hypot(*(points[convex.beside(1)] - points[convex.vertex]).T)
    middles = points[ends].mean(axis=1)
    moments = [np.bincount(convex.cell, lengths * middles[ahead - len(points), axis]) for axis in range(2)]
    centres = np.stack(moments, axis=1) / np.bincount(convex.cell, lengths).clip(min=1e-300)[:, None]
    quadrilaterals = np.stack([convex.vertex, ahead, behind, len(points) + len(ends) + convex.cell], axis=1)
    return np.concatenate([points, middles, centres]), quadrilaterals
