"""The maps of `parmfmfe compare`: where the highest order differs from two-point flux."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.output.folder import COMPARISON, DIFFERENCE
from parmfmfe.plots import overlays
from parmfmfe.plots.colours import Palette
from parmfmfe.plots.faults import draw_faults, fault_lines
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.records import read_comparison
from parmfmfe.plots.selection import Selection, layers_of
from parmfmfe.plots.sheet import draw_sheet
from parmfmfe.plots.style import literal, with_unit

SIGNED = Palette("RdBu_r", (0.04, 0.96), tails=0.001, is_signed=True)
SIZE = Palette("Purples", tails=0.002)


def draw_comparison(folder: Path, selection: Selection) -> Iterator[tuple[str, Figure]]:
    """Yield each map with its name."""
    run, order, focus = read_comparison(folder / COMPARISON)
    fields = Fields(folder / DIFFERENCE)
    word, length = "head" if "head_difference" in fields.names else "pressure", run.units["length"]
    if word == "head" and selection.layer is None and (layers := layers_of(fields)) is not None:
        largest = np.nan_to_num(np.abs(fields.of_cells("head_difference")[:, 0])).argmax()
        selection = replace(selection, layer=int(layers[largest]))
    views = selection.views(fields, focus, length)
    faults = [fault_lines(fields, view) for view in views]

    def sheet(name: str, palette: Palette, quantity: str, unit: Unit) -> Figure:
        values = fields.of_cells(f"{name}_difference")[:, 0] / unit.scale
        heading = f"{literal(run.name)}: {name}, order {order} less two-point flux{run.when(None)}"
        images: list[np.ndarray] = [view.raster.paint(values) for view in views]
        figure, panels = draw_sheet(views, images, palette, heading, with_unit(quantity, unit.name), length)
        for axes, view, lines in zip(panels, views, faults, strict=True):
            draw_faults(axes, lines, length.scale)
            overlays.draw_places(axes, view, run, length.scale)
        return figure

    yield f"{word}_difference", sheet(word, SIGNED, f"difference in {word}", run.units["pressure"])
    yield "velocity_difference", sheet("velocity", SIZE, "size of the difference", run.units["velocity"])
