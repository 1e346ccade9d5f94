"""The picture of a convergence study: each error against the cells' size, with its slope."""

from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parmfmfe.plots.records import read_json, reading
from parmfmfe.plots.style import HEADING, LINE_COLOURS

TITLES = {
    "velocity": "Velocity",
    "divergence": "Divergence",
    "pressure": "Pressure",
    "pressure_gauss": "Pressure at the Gauss points",
    "pressure_postprocessed": "Postprocessed pressure",
}


def draw_convergence(path: Path) -> Figure:
    study = read_json(path)
    with reading(path):
        table = [[row["order"], row["refine"], *(row["errors"][name] for name in TITLES)] for row in study["rows"]]
        orders, levels, *errors = np.array(table, float).reshape(len(table), -1).T
        ticks = sorted({int(level) for level in levels})
    figure = Figure(figsize=(11, 6.8), layout="constrained")
    figure.suptitle("Convergence, with the slope between the two finest meshes", x=0.01, **HEADING)
    *panels, spare = figure.subplots(2, 3).ravel()
    for axes, title, error in zip(panels, TITLES.values(), errors, strict=True):
        axes.set_xscale("log", base=2)
        for order, colour in zip(np.unique(orders), cycle(LINE_COLOURS)):
            chosen = (orders == order) & (error > 0)
            sizes, values = 0.5 ** levels[chosen], error[chosen]
            axes.plot(sizes, values, "o-", color=colour, markersize=4, label=f"order {order:.0f}")
            if len(sizes) > 1:
                slope = np.log(values[-1] / values[-2]) / np.log(sizes[-1] / sizes[-2])
                place = {"textcoords": "offset points", "verticalalignment": "center"}
                axes.annotate(f"{slope:.2f}", (sizes[-1], values[-1]), (6, 0), color=colour, fontweight="bold", **place)
        axes.set(
            yscale="log" if (error > 0).any() else "linear", xlabel="cell size / coarsest", ylabel="relative error"
        )
        axes.set_title(title)
        axes.set_xticks([0.5**level for level in ticks], [f"1/{2**level}" if level else "1" for level in ticks])
        axes.set_xlim(1.2, 0.5 ** (1.17 * ticks[-1] + 0.2))
        axes.grid()
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", fontsize=11)
    return figure
