"""Colour scales that suit a field's values, and their bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from parmfmfe.plots.style import category_colours, literal

# A positive field that spans more than this factor may get a logarithmic scale, of at most the second.
WIDE, WIDEST = 20.0, 1e12
BANDS = 24
MOST_NAMES = 24


@dataclass(frozen=True)
class Palette:
    """How a field is coloured.

    colours: one of matplotlib's colour maps, of which the interval `part` is used.
    tails: the fraction of pixels that may lie beyond each end of the scale, so that a peak at a well cannot fill it.
    noise: a field whose relative range is below this is drawn as constant.
    is_banded: the scale is linear, in steps that serve as contours. Otherwise it is logarithmic if the field is wide.
    is_signed: the scale is linear, with zero in its middle.
    names: if given, the values number these from 1, and each has a colour of its own.
    """

    colours: str
    part: tuple[float, float] = (0.0, 1.0)
    tails: float = 0.0
    noise: float = 1e-6
    is_banded: bool = False
    is_signed: bool = False
    names: tuple[str, ...] = ()


def _finite(images: list[np.ndarray]) -> np.ndarray:
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    return values if len(values) else np.zeros(1)


def _is_constant(values: np.ndarray, palette: Palette) -> bool:
    if palette.is_signed:
        return not values.any()
    return bool(np.ptp(values) <= palette.noise * np.abs(values).max())


def _range(values: np.ndarray, palette: Palette) -> tuple[float, float, bool]:
    """Return the ends of the scale, and whether it is logarithmic."""
    if palette.is_signed:
        reach = np.quantile(np.abs(values), 1 - palette.tails) or np.abs(values).max()
        return -reach, reach, False
    least, most, positive = values.min(), values.max(), values[values > 0]
    is_wide = not palette.is_banded and least >= 0 and most > WIDE * np.quantile(positive, palette.tails)
    low, high = np.quantile(positive if is_wide else values, [palette.tails, 1 - palette.tails])
    if high - low <= 1e-3 * (most - least) and not (is_wide and high > 2 * low):
        low, high = positive.min() if is_wide else least, most
    return low, high, is_wide


def _bands(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the bands, and those of them that get a label."""
    # A plateau at a round value, such as the initial pressure, must not flicker between two bands.
    inset = 0.005 * (high - low)
    levels = np.asarray(MaxNLocator(BANDS, steps=[1, 2, 2.5, 5, 10]).tick_values(low + inset, high - inset))
    return levels, levels[np.rint(levels / (levels[1] - levels[0])) % (2 if len(levels) < 18 else 4) == 0]


def contour_levels(images: list[np.ndarray], palette: Palette) -> np.ndarray:
    """Return the labelled values within the banded colour bar of these images."""
    values = _finite(images)
    if _is_constant(values, palette):
        return np.empty(0)
    levels, ticks = _bands(*_range(values, palette)[:2])
    return ticks[(ticks > levels[0]) & (ticks < levels[-1])]


def _add_key(axes: Axes, names: tuple[str, ...], label: str) -> ScalarMappable:
    scale = ScalarMappable(Normalize(0.5, len(names) + 0.5), ListedColormap(category_colours(len(names))))
    numbers = range(1, len(names) + 1, -(-len(names) // MOST_NAMES))
    Colorbar(axes, scale, label=label).set_ticks(
        list(numbers), labels=[literal(names[number - 1]) for number in numbers]
    )
    axes.invert_yaxis()
    return scale


def add_colour_bar(axes: Axes, images: list[np.ndarray], palette: Palette, label: str) -> ScalarMappable:
    """Fit one scale to all images, draw it in `axes`, and return it."""
    if palette.names:
        return _add_key(axes, palette.names, label)
    values = _finite(images)
    least, most = values.min(), values.max()
    colours = ListedColormap(colormaps[palette.colours](np.linspace(*palette.part, 256)))
    options: dict[str, Any] = {}
    if _is_constant(values, palette):
        scale = ScalarMappable(
            Normalize(most - (abs(most) or 1), most + (abs(most) or 1)), ListedColormap([colours(0.5)])
        )
        options = {"ticks": [most], "format": "%.6g"}
    else:
        low, high, is_wide = _range(values, palette)
        norm: Normalize = LogNorm(max(low, high / WIDEST), high, clip=True) if is_wide else Normalize(low, high)
        if palette.is_banded:
            levels, options["ticks"] = _bands(low, high)
            norm = BoundaryNorm(levels, colours.N)
        margin = 0.0 if is_wide else 0.005 * (high - low)
        below, above = least < (norm.vmin or 0) - margin, most > (norm.vmax or 0) + margin
        options["extend"] = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        scale = ScalarMappable(norm, colours)
    bar = Colorbar(axes, scale, label=label, **options)
    if not isinstance(scale.norm, LogNorm):
        bar.minorticks_off()
    return scale
