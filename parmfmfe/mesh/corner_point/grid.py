"""A corner-point grid: straight pillars, and the depths at which each cell's corners sit on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.remarks import Remarks

# Far above any length in any unit, and far enough below overflow that volumes can be formed.
LONGEST = 1e30

FACE_CORNERS = face_corners(3)


@dataclass(frozen=True, eq=False)
class PillarGrid:
    """A grid in the file's own unit and frame.

    pillars: (ny + 1, nx + 1, 2, 3), two points (x, y, depth) on each.
    depths: (nz, ny, nx, 8), corners with i fastest, so that the first four are on the side of layer k - 1.
    """

    pillars: np.ndarray
    depths: np.ndarray

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        """A point on each pillar, (pillars, 3), and the change of x and y with depth, (pillars, 2)."""
        first, second = self.pillars.reshape(-1, 2, 3).swapaxes(0, 1)
        rise = second[:, 2:] - first[:, 2:]
        out = np.zeros((len(rise), 2))
        return first, np.divide(second[:, :2] - first[:, :2], rise, out=out, where=abs(rise) > 1e-30)

    def corners(self, cells: np.ndarray) -> np.ndarray:
        """Return (cells, 8, 3) for the cells with these i-fastest indices."""
        return self.positions(self.corner_pillars(cells), self.depths.reshape(-1, 8)[cells])

    def positions(self, pillar: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return (..., 3): x, y and z = -depth of the points at these depths on these pillars (i fastest)."""
        first, slope = self._lines
        across = first[pillar, :2] + slope[pillar] * (depth - first[pillar, 2])[..., None]
        return np.concatenate([across, 0.0 - depth[..., None]], axis=-1)

    def corner_pillars(self, cells: np.ndarray) -> np.ndarray:
        """Return (..., 8): the pillar of each corner of the cells with these i-fastest indices."""
        _, ny, nx, _ = self.depths.shape
        j, i = np.divmod(cells % (nx * ny), nx)
        return (j * (nx + 1) + i)[..., None] + np.array([0, 1, nx + 1, nx + 2] * 2)


def corner_point_grid(deck: Deck, active: np.ndarray, remarks: Remarks) -> PillarGrid:
    """Return the grid that COORD and ZCORN describe. active: (nz, ny, nx)."""
    nz, ny, nx = deck.shape
    for name in ("COORD", "ZCORN"):
        if name not in deck.geometry:
            raise remarks.error(f"{name} is missing: a corner-point grid needs COORD and ZCORN. Is the file truncated?")
    pillars = deck.geometry["COORD"].reshape(ny + 1, nx + 1, 2, 3)
    depths = deck.geometry["ZCORN"].reshape(nz, 2, ny, 2, nx, 2).transpose(0, 2, 4, 1, 3, 5).reshape(nz, ny, nx, 8)
    for name, values in (("COORD", at_corners(abs(pillars).max(axis=(2, 3)))), ("ZCORN", abs(depths))):
        largest = np.broadcast_to(values.max(axis=-1), deck.shape)
        remarks.require(name, largest, (largest < LONGEST) | ~active, "An active cell needs finite coordinates.")
    return PillarGrid(np.where(abs(pillars) < LONGEST, pillars, 0.0), np.where(abs(depths) < LONGEST, depths, 0.0))


def at_corners(values: np.ndarray) -> np.ndarray:
    """Spread values on pillars, (ny + 1, nx + 1, ...), to the corners of columns: (ny, nx, 4, ...)."""
    return np.stack([values[:-1, :-1], values[:-1, 1:], values[1:, :-1], values[1:, 1:]], axis=2)


def previous_layers(cells: np.ndarray) -> np.ndarray:
    """Return for each place in (layers, ny, nx) the nearest earlier layer that is marked in its column, or -1."""
    latest = np.maximum.accumulate(np.where(cells, np.arange(len(cells))[:, None, None], -1))
    return np.concatenate([np.full_like(latest[:1], -1), latest[:-1]])


def neighbours(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return views of (layers, ny, nx, ...) on the near and the far side of the inner faces across i (0) or j (1)."""
    return (values[:, :, :-1], values[:, :, 1:]) if axis == 0 else (values[:, :-1], values[:, 1:])


def join(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the connected components, (count,), of the graph whose edges join each of `first` to its `second`."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    ties = coo_matrix((np.ones(first.size, dtype=bool), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(ties, directed=False)[1]
