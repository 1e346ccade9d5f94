"""The pictures of adaptive refinement: the error round by round, and the faces of the cells that a view shows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from parmfmfe.plots.style import HEADING, INK, LINE_COLOURS, literal
from parmfmfe.plots.views import View


def draw_rounds(name: str, accuracy: dict[str, Any]) -> Figure:
    """accuracy: the summary's entry."""
    table = [[each[key] for key in ("order", "pressure_unknowns", "estimated")] for each in accuracy["history"]]
    orders, unknowns, errors = np.array(table, float).T
    rounds, errors = np.arange(1, len(table) + 1), 100 * np.maximum(errors, 1e-6 * accuracy["target"])
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle(f"{literal(name)}: estimated error of the reported numbers", x=0.01, **HEADING)
    by_round, by_size = figure.subplots(1, 2, sharey=True)
    for axes, places in ((by_round, rounds), (by_size, unknowns)):
        axes.plot(places, errors, color=INK, linewidth=0.8)
        for order, colour in zip(np.unique(orders), LINE_COLOURS, strict=False):
            chosen = orders == order
            axes.plot(places[chosen], errors[chosen], "o", color=colour, markersize=5, label=f"order {order:.0f}")
        axes.axhline(100 * accuracy["target"], color=INK, linestyle="--", linewidth=1, label="target")
        axes.grid()
    by_round.set(xlabel="round", ylabel="error (%)", yscale="log")
    by_round.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    by_round.locator_params(axis="x", integer=True)
    by_size.set(xlabel="pressure unknowns", xscale="log" if unknowns.max() > 10 * unknowns.min() else "linear")
    by_size.legend()
    return figure


def draw_faces(axes: Axes, view: View, length: float) -> None:
    """Darken the pixels at which one cell gives way to the next, which serves slices and hanging nodes alike."""
    cells = view.raster.cells
    is_face = (np.diff(cells, axis=0, prepend=cells[:1]) != 0) | (np.diff(cells, axis=1, prepend=cells[:, :1]) != 0)
    (left, bottom), (right, top) = view.lower / length, view.upper / length
    image = np.where(is_face[..., None], to_rgba(INK, 0.7), to_rgba(INK, 0.0))
    axes.imshow(image, extent=(left, right, bottom, top), origin="lower", aspect="auto")
