"""A raster: values on a regular grid in plan, and their value at any point."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.errors import ParmfmfeError

# A point this share of a pixel beyond the edge still counts as inside, since headers are written with few digits.
_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Raster:
    """Pixels whose sides lie along x and y.

    label: the file, for messages.
    values: (rows, columns), the southern row first and the western column first. NaN where the file has no data.
    corner: (2,), the x and y of the south-western corner of the first pixel. pixel: (2,), its width and height.
    """

    label: str
    values: np.ndarray
    corner: np.ndarray
    pixel: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The pixels along x and y."""
        return np.array(self.values.shape[::-1])

    def scaled(self, length: float, value: float = 1.0) -> "Raster":
        """Return the raster in SI, given the sizes of the units of its coordinates and of its values."""
        return replace(self, values=self.values * value, corner=self.corner * length, pixel=self.pixel * length)

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Tell which of (points, 2 or 3) lie within the raster's edges in plan."""
        position = self._position(points)
        return ((position >= -_SLACK) & (position <= self.counts + _SLACK)).all(axis=1)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the value of the pixel that holds each point: NaN outside the raster, and where it has no data."""
        column, row = np.clip(np.floor(self._position(points)), 0, self.counts - 1).astype(np.int64).T
        return np.where(self.covers(points), self.values[row, column], np.nan)

    def interpolate(self, points: np.ndarray) -> np.ndarray:
        """Interpolate bilinearly between the pixels' centres, and extrapolate over the outer half pixel.

        So a plane is exact up to the edge. Next to pixels without data, those that have data share the weight.
        The result is NaN outside the raster, and at a point that touches no pixel with data.
        """
        position = self._position(points) - 0.5
        first = np.clip(np.floor(position), 0, np.maximum(self.counts - 2, 0)).astype(np.int64)
        steps = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
        around = np.minimum(first[:, None] + steps, self.counts - 1)
        values = self.values[around[..., 1], around[..., 0]]
        known = np.isfinite(values)
        share = position - first
        share = np.where(known.all(axis=1, keepdims=True), share, np.clip(share, 0, 1))[:, None]
        weights = np.where(steps, share, 1 - share).prod(axis=2) * known
        touches = (known & (np.abs(position[:, None] - around) <= 0.5 + _SLACK).all(axis=2)).any(axis=1)
        total = (weights * np.where(known, values, 0)).sum(axis=1)
        return np.divide(total, weights.sum(axis=1), out=np.full(len(total), np.nan), where=touches)

    def explain_gap(self, point: np.ndarray) -> str:
        """Return the cause and the fix for a point at which the raster gives NaN."""
        place = f"({point[0]:.9g}, {point[1]:.9g})"
        if self.covers(point[None])[0]:
            return f"{self.label} has no data at {place}. Fill the gap, or leave that place out of the mesh."
        (west, south), (east, north) = self.corner, self.corner + self.counts * self.pixel
        return (
            f"{self.label} does not cover the mesh at {place}: it spans x {west:.9g} to {east:.9g} and "
            f"y {south:.9g} to {north:.9g}. Give the mesh the raster's coordinates and unit, or use a larger raster."
        )

    def require(self, points: np.ndarray, values: np.ndarray, place: str) -> np.ndarray:
        """Return `values`, sampled at `points`, unless one is NaN. `place` starts the message."""
        if (gaps := ~np.isfinite(values)).any():
            raise ParmfmfeError(f"{place}: {self.explain_gap(points[gaps.argmax()])}")
        return values

    def _position(self, points: np.ndarray) -> np.ndarray:
        return (points[:, :2] - self.corner) / self.pixel
