"""Choosing what of a mesh to show: all of a 2D mesh and perhaps a close-up, or three slices of a 3D one."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Unit
from parmfmfe.plots.plans import layer_raster
from parmfmfe.plots.raster import Raster, cell_bounds, crossings, pixel_centres, rasterise
from parmfmfe.plots.style import DOTS_PER_INCH

# In inches: the largest size of a 2D mesh, and of the longest side of a 3D one.
MAP_INCHES = np.array([9.0, 5.4])
SLICE_INCHES = 4.6
# A side shorter than this share of the longest is stretched, to at most the second share.
THIN, STRETCHED = 0.15, 0.42
# A close-up is added if the middle cells of a graded mesh take up less than this share of each side.
CROWDED = 0.12
# The vertical lines along each axis on which the top and the bottom are found.
SOUNDINGS = 160


@dataclass(frozen=True, eq=False)
class View:
    """One panel of a picture: a rectangle of a 2D mesh, or a slice of a 3D one.

    axes: the mesh's axes that run to the right and upwards. lower, upper, inches: (2,) each, along those.
    level: a slice's coordinate on the third axis.
    """

    title: str
    axes: tuple[int, int]
    lower: np.ndarray
    upper: np.ndarray
    inches: np.ndarray
    level: float
    raster: Raster

    @property
    def pixel(self) -> np.ndarray:
        """The width and height of a pixel, in the mesh's units."""
        return (self.upper - self.lower) / self.raster.cells.shape[::-1]

    def spread_pixels(self, spacing: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and columns of evenly spread pixels in the mesh."""
        pixels = np.argwhere(self.raster.cells[spacing // 2 :: spacing, spacing // 2 :: spacing] >= 0)
        rows, columns = (spacing * pixels + spacing // 2).T
        return rows, columns


def choose_views(
    corners: np.ndarray, focus: np.ndarray | None, length: Unit, window: tuple[np.ndarray, np.ndarray] | None = None
) -> list[View]:
    """Return the panels in which to draw a mesh, whose cells have the (cells, 2^d, d) `corners`.

    focus: the x and y through which vertical slices should pass, if that is well inside the mesh.
    window: the lower and upper corners of the part to show.
    """
    lower, upper = window or (corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))
    if len(lower) == 3:
        return _slices(corners, lower, upper, focus, length)
    boxes = {"": (lower, upper)}
    near, far = np.quantile(corners.mean(axis=1), [0.2, 0.8], axis=0)
    if window is None and ((far - near > 0) & (far - near < CROWDED * (upper - lower))).all():
        middle, reach = (near + far) / 2, (far - near).max() / 2
        boxes["Close-up"] = np.maximum(middle - reach, lower), np.minimum(middle + reach, upper)
    views = []
    for title, (least, most) in boxes.items():
        stretch = _stretches(most - least)
        sides = (most - least) * stretch
        inches = sides * (MAP_INCHES / sides).min() * (0.8 if len(boxes) > 1 else 1)
        views.append(_view(corners, title, (0, 1), least, most, inches, stretch))
    return views


def layer_view(corners: np.ndarray, cells: np.ndarray, title: str, lower: np.ndarray, upper: np.ndarray) -> View:
    """Return the plan of some cells of a 3D mesh, halfway down them, between two corners in x and y."""
    sides = (upper - lower) * _stretches(upper - lower)
    inches = sides * (MAP_INCHES / sides).min()
    lattice = [pixel_centres(lower[axis], upper[axis], round(inches[axis] * DOTS_PER_INCH)) for axis in (0, 1)]
    return View(title, (0, 1), lower, upper, inches, 0.0, layer_raster(corners, cells, lattice))


def _stretches(sides: np.ndarray) -> np.ndarray:
    """Return the exaggeration of each axis: 1, 2 or 5 times a power of ten."""
    share = sides / sides.max()
    wanted = np.where(share < THIN, STRETCHED / share, 1)
    power = 10 ** np.floor(np.log10(wanted))
    return power * np.select([wanted >= 5 * power, wanted >= 2 * power], [5, 2], 1)


def _view(
    corners: np.ndarray,
    title: str,
    axes: tuple[int, int],
    lower: np.ndarray,
    upper: np.ndarray,
    inches: np.ndarray,
    stretch: np.ndarray,
    level: float = 0.0,
) -> View:
    """Rasterise one panel. `lower`, `upper`, `inches` and `stretch` have an entry for each of the mesh's axes."""
    lattice = [np.array([level])] * len(lower)
    for axis in axes:
        lattice[axis] = pixel_centres(lower[axis], upper[axis], round(inches[axis] * DOTS_PER_INCH))
    notes = [f"{'xyz'[axis]} stretched {stretch[axis]:,.0f} times" for axis in axes if stretch[axis] > 1]
    shown = list(axes)
    raster = rasterise(corners, lattice, axes)
    return View(
        ", ".join(filter(None, [title, *notes])), axes, lower[shown], upper[shown], inches[shown], level, raster
    )


def _slices(
    corners: np.ndarray, lower: np.ndarray, upper: np.ndarray, focus: np.ndarray | None, length: Unit
) -> list[View]:
    stretch = _stretches(upper - lower)
    sides = (upper - lower) * stretch
    inches = sides / sides.max() * SLICE_INCHES * (1 if sides[2] < 0.6 * sides.max() else 0.7)

    # The slices pass through the centre of a cell, so that they neither miss the mesh nor run along faces.
    target = (lower + upper) / 2
    if focus is not None and (np.abs(focus - target[:2]) < 0.4 * (upper - lower)[:2]).all():
        target[:2] = focus
    centres = corners.mean(axis=1)
    through = centres[np.argmin(((centres - target) / (upper - lower)) ** 2 @ [1, 1, 1e-4])]

    def cut(axes: tuple[int, int], level: float) -> View:
        axis = 3 - sum(axes)
        digits = max(0, 2 - int(np.floor(np.log10((upper - lower)[axis] / length.scale))))
        title = f"{'xyz'[axis]} = {level / length.scale:.{digits}f} {length.name}".rstrip()
        return _view(corners, title, axes, lower, upper, inches, stretch, level)

    if (flattened := _flatten(corners, lower, upper)) is None:
        plan = cut((0, 1), _plan_level(corners, lower, upper))
    else:
        level = _plan_level(flattened, lower, upper)
        plan = _view(flattened, "Plan, following the dip", (0, 1), lower, upper, inches, stretch, level)
    return [plan, cut((0, 2), through[1]), cut((1, 2), through[0])]


def _plan_level(corners: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """Return the z of the middle cells, or of others if the plane there misses much, as in an inactive layer."""
    bottoms, tops = cell_bounds(corners[..., 2])
    levels = np.quantile(corners[..., 2].mean(axis=1), [0.5, 0.6, 0.4, 0.7, 0.3, 0.8, 0.2], method="higher")
    plane = [pixel_centres(lower[axis], upper[axis], SOUNDINGS // 4) for axis in (0, 1)]
    covered = np.array(
        [
            (
                rasterise(corners[(bottoms <= level) & (level <= tops)], [*plane, np.array([level])], (0, 1)).cells >= 0
            ).sum()
            for level in levels
        ]
    )
    return levels[np.argmax(covered >= 0.7 * covered.max())]


def _flatten(corners: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    """Measure z from halfway between top and bottom, since a level plane would cut only a ring from a dome.

    Returns None if that surface is nearly level as it is.
    """
    from scipy.interpolate import RegularGridInterpolator
    from scipy.ndimage import distance_transform_edt

    lattice = [pixel_centres(least, most, SOUNDINGS) for least, most in zip(lower, upper, strict=True)]
    bottom, top = np.full((SOUNDINGS, SOUNDINGS), np.inf), np.full((SOUNDINGS, SOUNDINGS), -np.inf)
    for _, lines, enter, leave in crossings(corners, lattice, 2):
        np.minimum.at(bottom, (lines[:, 0], lines[:, 1]), enter)
        np.maximum.at(top, (lines[:, 0], lines[:, 1]), leave)
    is_met = top > bottom
    if not is_met.any():
        return None
    nearest = tuple(distance_transform_edt(~is_met, return_distances=False, return_indices=True))
    middle = (top[nearest] + bottom[nearest]) / 2
    if np.ptp(np.quantile(middle[is_met], [0.05, 0.95])) < 0.5 * np.median((top - bottom)[is_met]):
        return None
    flattened = corners.copy()
    surface = RegularGridInterpolator(lattice[:2], middle, bounds_error=False, fill_value=None)
    for chunk in np.array_split(flattened, 1 + len(flattened) // 50_000):
        chunk[..., 2] -= surface(chunk[..., :2])
    return flattened
