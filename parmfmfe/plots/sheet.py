"""Laying out the views of one field, with a heading and a colour bar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.plots.colours import Palette, add_colour_bar
from parmfmfe.plots.style import BLANK, HEADING, with_unit
from parmfmfe.plots.views import View

# In inches: between views, across and down; for a colour bar; around them all; and the widest row.
GAP = np.array([1.0, 0.85])
BAR = 1.1
MARGIN = 1.5
WIDEST = 12.5


def _place(views: list[View], gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each view's top left corner in inches, measured to the right and down, and the size of the whole."""
    sizes = np.array([view.inches for view in views])
    places = np.zeros_like(sizes)
    for index in range(1, len(views)):
        right, below = places[index - 1] + sizes[index - 1] + gap
        fits_below = below + sizes[index, 1] < sizes[0, 1] + gap[1]
        is_stacked = fits_below or right + sizes[index, 0] > WIDEST
        places[index] = (places[index - 1, 0], below) if is_stacked else (right, 0)
    return places, (places + sizes).max(axis=0)


def draw_sheet(
    views: list[View], images: list[np.ndarray], palette: Palette, heading: str, label: str, length: Unit
) -> tuple[Figure, list[Axes]]:
    """Return a figure with an image in each view, and the views' axes."""
    has_close_up = len(views) == 2  # Its values span a small part of the whole's, so it gets a bar of its own.
    places, whole = _place(views, GAP + np.array([BAR * has_close_up, 0]))
    page = whole + 2 * MARGIN
    figure = Figure(figsize=tuple(page))

    def add_axes(left: float, top: float, width: float, height: float) -> Axes:
        corner = np.array([MARGIN + left, page[1] - MARGIN - top - height])
        return figure.add_axes((*corner / page, *(width, height) / page))

    above = 0.42 if any(view.title for view in views) else 0.18
    figure.text(MARGIN / page[0], 1 - (MARGIN - above) / page[1], heading, HEADING)

    def add_bar(place: np.ndarray, size: np.ndarray, shown: list[np.ndarray]) -> ScalarMappable:
        return add_colour_bar(
            add_axes(place[0] + size[0] + 0.25, place[1], 0.16, max(size[1], 1.8)), shown, palette, label
        )

    if has_close_up:
        scales = [
            add_bar(place, view.inches, [image]) for place, view, image in zip(places, views, images, strict=True)
        ]
    else:
        scales = [add_bar(places[0], whole, images)] * len(views)
    panels = [add_axes(*place, *view.inches) for place, view in zip(places, views, strict=True)]
    for axes, view, image, scale in zip(panels, views, images, scales, strict=True):
        (left, bottom), (right, top) = view.lower / length.scale, view.upper / length.scale
        colours = scale.to_rgba(np.ma.masked_invalid(image), bytes=True)
        axes.imshow(colours, extent=(left, right, bottom, top), origin="lower", aspect="auto", interpolation="nearest")
        x_label, y_label = (with_unit("xyz"[axis], length.name) for axis in view.axes)
        axes.set(xlim=(left, right), ylim=(bottom, top), xlabel=x_label, ylabel=y_label, facecolor=BLANK)
        axes.set_title(view.title)
        axes.locator_params(axis="x", nbins=max(2, int(view.inches[0] * (1.4 if abs(right) < 1e5 else 0.9))))
    return figure, panels
