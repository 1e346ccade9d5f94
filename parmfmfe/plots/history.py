"""The picture of a transient run's history: probes, wells and boundaries against time."""

import csv
import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from parmfmfe.plots.records import Run, reading
from parmfmfe.plots.style import HEADING, LINE_COLOURS, literal, with_unit
from parmfmfe.text import read_text

# Each panel's title, how its columns' names start and end, its quantity, and the kind of that one's unit.
PANELS = (
    ("Probes", "probes.", ".pressure", "pressure", "pressure"),
    ("Probes", "probes.", ".head", "head", "pressure"),
    ("Wells", "wells.", ".pressure", "pressure", "pressure"),
    ("Wells", "wells.", ".head", "head", "pressure"),
    ("Wells", "wells.", ".rate", "rate of injection", "rate"),
    ("Boundaries", "boundary_flux.", "", "outflow", "rate"),
)
# Time is logarithmic if the last step is this many times as long as the first.
GROWING = 5.0


def _read_columns(path: Path) -> dict[str, np.ndarray]:
    try:
        names, *rows = filter(None, csv.reader(io.StringIO(read_text(path), newline="")))
    except csv.Error as error:
        raise ValueError(error) from None
    if not rows or any(len(row) != len(names) for row in rows):
        raise ValueError("its rows do not fit its heading")
    return dict(zip(names, np.array(rows, float).T, strict=True))


def draw_history(path: Path, run: Run) -> Figure:
    with reading(path):
        columns = _read_columns(path)
        times = columns["time"] / run.units["time"].scale
    panels: list[tuple[str, str, dict[str, np.ndarray]]] = []
    for title, start, end, quantity, kind in PANELS:
        unit = run.units[kind]
        curves = {
            name.removeprefix(start).removesuffix(end): values / unit.scale
            for name, values in columns.items()
            if name.startswith(start) and name.endswith(end)
        }
        if title == "Boundaries" and (panels or any(values.any() for values in curves.values())):
            curves = {name: values for name, values in curves.items() if values.any()}  # The closed ones say nothing.
        if curves:
            panels.append((title, with_unit(quantity, unit.name), curves))

    figure = Figure(figsize=(8, 0.9 + 2.2 * max(len(panels), 1)), layout="constrained")
    figure.suptitle(f"{literal(run.name)}: history", x=0.01, **HEADING)
    all_axes = figure.subplots(max(len(panels), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (title, label, curves) in zip(all_axes, panels, strict=False):
        # No more curves than colours: those that change most.
        names = sorted(curves, key=lambda name: -np.ptp(curves[name]))[: len(LINE_COLOURS)]
        for name, colour in zip(filter(names.__contains__, curves), LINE_COLOURS, strict=False):
            axes.plot(times, curves[name], ".-" if len(times) <= 100 else "-", color=colour, label=literal(name))
        axes.set_title(title if len(names) == len(curves) else f"{title}: the {len(names)} that change most")
        axes.set_ylabel(label)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        axes.grid()
    steps = np.diff(times, prepend=0)
    is_growing = 0 < GROWING * steps[0] < steps[-1]
    all_axes[-1].set(xscale="log" if is_growing else "linear", xlabel=with_unit("time", run.units["time"].name))
    return figure
