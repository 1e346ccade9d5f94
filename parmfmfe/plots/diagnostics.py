"""The charts of flow diagnostics: allocation, swept and drained volumes, flow capacity, and the wells' connections."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from parmfmfe.case.model import Unit
from parmfmfe.plots.overlays import INJECTOR, PRODUCER
from parmfmfe.plots.records import Run
from parmfmfe.plots.style import HEADING, INK, category_colours, literal, with_unit

# Of more injectors or producers than this, the smallest are shown as one. So many wells have their connections drawn.
MOST_NAMES = 20
MOST_WELLS = 24
_WELLS_IN_A_ROW = 6


def draw_diagnostics(run: Run) -> Iterator[tuple[str, Figure]]:
    """Yield each chart that the run has the figures for, with its name."""
    if run.transport.get("allocation") and run.transport.get("lorenz") is not None:
        yield "diagnostics", _overview(run)
    if wells := {name: each for name, each in run.connections.items() if len(each) > 1}:
        yield "connections", _connections(run, wells)


def _figure(run: Run, heading: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(f"{literal(run.name)}: {heading}{run.when(None)}", x=0.01, **HEADING)
    return figure


def _largest(names: list[str], rates: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Return the names to show, and the (shown, names) matrix that adds up the rest under the last."""
    if len(names) <= MOST_NAMES:
        return [literal(name) for name in names], np.eye(len(names))
    kept = np.sort(np.argsort(-rates)[: MOST_NAMES - 1])
    rows = np.eye(len(names))[kept]
    shown = [*(literal(names[each]) for each in kept), f"{len(names) - len(kept)} more"]
    return shown, np.vstack([rows, 1 - rows.sum(axis=0)])


def _overview(run: Run) -> Figure:
    transport, rate, volume = run.transport, run.units["rate"], run.units["volume"]
    allocation = np.array([list(row.values()) for row in transport["allocation"].values()], float) / rate.scale
    injectors, by_injector = _largest(list(transport["swept_volume"]), allocation.sum(axis=1))
    producers, by_producer = _largest(list(transport["drained_volume"]), allocation.sum(axis=0))
    allocation, colours = by_injector @ allocation @ by_producer.T, category_colours(len(injectors))
    figure = _figure(run, "flow diagnostics", (11.5, 6.0 + 0.22 * max(len(injectors), len(producers))))
    (shares, capacity), (swept, drained) = figure.subplots(2, 2)

    for name, row, left, colour in zip(injectors, allocation, allocation.cumsum(axis=0), colours, strict=True):
        shares.barh(range(len(producers)), row, 0.7, left - row, color=colour, label=name)
    _name_bars(shares, producers, "Where each producer's water comes from", with_unit("rate", rate.name))
    shares.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(injectors) // 12)

    storage, flow = np.linspace(0, 1, len(transport["flow_capacity"])), transport["flow_capacity"]
    capacity.fill_between(storage, storage, flow, color=INJECTOR, alpha=0.15, linewidth=0)
    capacity.plot(storage, flow, color=INJECTOR)
    capacity.plot([0, 1], [0, 1], color=INK, linewidth=0.7, linestyle="dashed", label="an even sweep")
    capacity.set(xlim=(0, 1), ylim=(0, 1.01), xlabel="share of the pore volume, fastest first")
    capacity.set(ylabel="share of the flow", title=f"Lorenz coefficient {transport['lorenz']:.2f}")
    capacity.legend(loc="lower right")

    for axes, names, merge, key in (
        (swept, injectors, by_injector, "swept"),
        (drained, producers, by_producer, "drained"),
    ):
        volumes = merge @ list(transport[f"{key}_volume"].values())
        bars = axes.barh(range(len(names)), volumes / volume.scale, 0.7, color=category_colours(len(names)))
        axes.bar_label(bars, [f"{100 * each / transport['pore_volume']:.0f}%" for each in volumes], padding=3)
        axes.margins(x=0.12)
        _name_bars(axes, names, f"{key.capitalize()} volumes", with_unit("pore volume", volume.name))
    return figure


def _name_bars(axes: Axes, names: list[str], title: str, label: str) -> None:
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(max(len(names), 3) - 0.4, -0.6), title=title, xlabel=label)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))


def _connections(run: Run, wells: dict[str, list[dict[str, Any]]]) -> Figure:
    """Draw a bar for each connection, from the first along the well downwards."""
    rate, length = run.units["rate"], run.units["length"]
    largest = sorted(wells, key=lambda name: -sum(abs(each["rate"]) for each in wells[name]))[:MOST_WELLS]
    names = [name for name in wells if name in largest]
    rows = -(-len(names) // _WELLS_IN_A_ROW)
    columns = -(-len(names) // rows)
    some = f", in the {len(names)} largest wells" if len(names) < len(wells) else ""
    figure = _figure(
        run, f"rate of each connection, positive into the rock{some}", (2 + 2.1 * columns, 0.5 + 3.2 * rows)
    )
    for number, name in enumerate(names, 1):
        axes, rates = figure.add_subplot(rows, columns, number), np.array([each["rate"] for each in wells[name]])
        axes.barh(range(len(rates)), rates / rate.scale, 0.85, color=np.where(rates > 0, INJECTOR, PRODUCER))
        axes.axvline(0, color=INK, linewidth=0.6)
        ticks = range(0, len(rates), -(-len(rates) // 15))
        axes.set_yticks(ticks, [_place(wells[name][tick], length) for tick in ticks], fontsize=7.5)
        axes.set(ylim=(len(rates) - 0.4, -0.6), title=literal(name), xlabel=with_unit("rate", rate.name))
        axes.locator_params(axis="x", nbins=3)
        if number % columns == 1 or columns == 1:
            axes.set_ylabel("cell" if "cell" in wells[name][0] else with_unit("position", length.name))
    return figure


def _place(connection: dict[str, Any], length: Unit) -> str:
    if "cell" in connection:
        return ",".join(map(str, connection["cell"]))
    return ", ".join(f"{each / length.scale:.7g}" for each in np.round(connection["position"], 1))
