"""The `compare` command."""

import json
import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.case.model import Unit
from parmfmfe.cli.job import Job
from parmfmfe.cli.report import grid_lines
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.folder import COMPARISON, DIFFERENCE, publishing
from parmfmfe.output.keywords import Keyword, has_eclipse_grid, write_keywords
from parmfmfe.output.vtkhdf import write_vtkhdf
from parmfmfe.studies.comparison import Comparison, compare_schemes
from parmfmfe.version import SUMMARY_FORMAT

KEYWORDS = "difference.grdecl"
# A flow below this share of the largest is round-off, and has no relative change.
NEGLIGIBLE = 1e-8

Summary = dict[str, Any]


def run_compare(job: Job) -> None:
    """Solve the case by each scheme, write where they differ, and print the table. Collective."""
    case, arguments, comm = job.case, job.arguments, job.comm
    if arguments.order or arguments.scheme:
        raise ParmfmfeError("`compare` chooses the schemes itself. To choose its orders, write --orders 2,3.")
    names = [COMPARISON, DIFFERENCE, *[KEYWORDS] * has_eclipse_grid(case)]
    folder = job.output_folder(*names)
    comparison = compare_schemes(comm, case, sorted(set(arguments.orders)), job.terminal)
    runs, word = comparison.summaries, case.pressure_word
    units = {kind: Unit(**unit) for kind, unit in runs[0]["units"].items()}
    result: dict[str, Any] = {"format_version": SUMMARY_FORMAT, "runs": runs, "difference": _extremes(comparison, word)}
    result["probes"] = dict(case.output.probes)

    job.terminal.status("writing the differences")
    with publishing(comm, folder) as pending:
        write_vtkhdf(pending.path(DIFFERENCE), comparison.mesh, 1, {}, comparison.cell_data, {"order": 1})
        if KEYWORDS in names:
            meaning = f"{_title(runs[-1])} less two-point flux"
            keywords = [
                Keyword("DPRES", f"Pressure, {meaning}", comparison.cell_data[f"{word}_difference"], units["pressure"]),
                Keyword("DVEL", f"Velocity, {meaning}", comparison.cell_data["velocity_difference"], units["velocity"]),
            ]
            write_keywords(pending.path(KEYWORDS), comparison.mesh, comparison.volumes, keywords)
        pending.write_text(COMPARISON, json.dumps(result, indent=2, allow_nan=False) + "\n")
    with comm.together():
        names += _draw(job, folder) if comm.rank == 0 else []
    lines = [*_table(runs, word, units), *_difference_lines(result["difference"], runs, word, units)]
    job.report(result, "\n".join([*lines, "", f"Wrote {', '.join(names)} in {folder}"]))
    if comparison.failure:
        raise comparison.failure


def _draw(job: Job, folder: Path) -> list[str]:
    if find_spec("matplotlib") is None:
        job.terminal.note(f"The maps need matplotlib. With it, `parmfmfe plot {folder}` draws them.")
        return []
    os.environ["MPLBACKEND"] = "agg"
    from parmfmfe.plots.folder import draw_comparison_into

    return [path.name for path in draw_comparison_into(folder, job.terminal.status)]


def _extremes(comparison: Comparison, word: str) -> dict[str, Any]:
    """Return the root mean square of the difference in pressure, and its largest value and place. Collective."""
    mesh, comm = comparison.mesh, comparison.mesh.comm
    known = np.isfinite(comparison.cell_data[f"{word}_difference"])
    values, volumes = comparison.cell_data[f"{word}_difference"][known], comparison.volumes[known]
    squares, volume = comm.sum(np.array([volumes @ values**2, volumes.sum()]))
    worst = [
        (
            abs(float(values[cell])),
            float(values[cell]),
            mesh.cells.corners[: mesh.owned][known][cell].mean(axis=0).tolist(),
        )
        for cell in np.argsort(-np.abs(values))[:1]
    ]
    _, largest, place = max((each for found in comm.allgather(worst) for each in found), default=(0, 0.0, None))
    return {word: {"rms": float(np.sqrt(squares / (volume or 1))), "largest": largest, "at": place}}


def _title(run: Summary) -> str:
    return "two-point" if run["scheme"] == "two-point" else f"order {run['order']}"


def _table(runs: list[Summary], word: str, units: dict[str, Unit]) -> list[str]:
    """Return a row for each well, boundary and probe, with a column for each run."""
    flow = max(sum(each["in"] for each in run["budget"].values()) for run in runs)
    rows: list[list[str]] = [["", *map(_title, runs), "two-point is off by"]]

    def add(title: str, kind: str | None, read: Callable[[Summary], dict[str, float]]) -> None:
        unit, readings = units.get(kind or "", Unit("", 1.0)), [read(run) for run in runs]
        block = []
        for name in dict.fromkeys(name for reading in readings for name in reading):
            values = [reading.get(name, 0.0) for reading in readings]
            if kind == "rate" and max(map(abs, values)) <= NEGLIGIBLE * flow and title != "Well rate":
                continue
            error = values[0] - values[-1]
            is_relative = kind not in ("pressure", None) and abs(values[-1]) > NEGLIGIBLE * flow * (kind == "rate")
            off = f"{100 * error / values[-1]:+.1f}%" if is_relative else f"{error / unit.scale:+.3g} {unit.name}"
            is_same = abs(error) <= NEGLIGIBLE * max(map(abs, values))
            block.append(
                [f"  {name}", *(f"{value / unit.scale:.6g}" for value in values), "" if is_same else off.strip()]
            )
        rows.extend([[], [f"{title} ({unit.name})" if unit.name else title], *block] if block else [])

    def of(group: str, key: str) -> Callable[[Summary], dict[str, float]]:
        return lambda run: {name: each[key] for name, each in run[group].items()}

    def others(run: Summary) -> dict[str, float]:
        listed = {
            prefix + name for name in (*run["wells"], *run["boundary_flux"]) for prefix in ("", "well.", "boundary.")
        }
        entries = (item for item in run["budget"].items() if item[0] not in listed)
        return {f"{name} {way}": each[way] for name, each in entries for way in ("in", "out")}

    add("Well rate", "rate", of("wells", "rate"))
    add(f"Well {word}", "pressure", of("wells", word))
    add("Boundary outflow", "rate", lambda run: run["boundary_flux"])
    add("Budget", "rate", others)
    add("Whole model", "rate", lambda run: {"inflow": sum(each["in"] for each in run["budget"].values())})
    add(f"Probe {word}", "pressure", of("probes", word))
    if all(run.get("transport", {}).get("lorenz") is not None for run in runs):
        add("Heterogeneity", None, lambda run: {"Lorenz coefficient": run["transport"]["lorenz"]})
    when = f", at t = {runs[0]['time'] / units['time'].scale:.6g} {units['time'].name}" if "time" in runs[0] else ""
    heading = f"{runs[0]['case']}: {runs[0]['cells']:,} cells{when}".rstrip()
    seconds = ["Seconds", *(f"{run['seconds']['total']:.1f}" for run in runs)]
    return [heading, "", *grid_lines([*rows, [], seconds])]


def _difference_lines(difference: dict[str, Any], runs: list[Summary], word: str, units: dict[str, Unit]) -> list[str]:
    extremes, pressure, length = difference[word], units["pressure"], units["length"]
    if extremes["at"] is None:
        return []
    rms, largest = (f"{extremes[key] / pressure.scale:.3g} {pressure.name}".rstrip() for key in ("rms", "largest"))
    place = f"({', '.join(f'{each / length.scale:.7g}' for each in extremes['at'])}) {length.name}".rstrip()
    return ["", f"Cells' {word}, {_title(runs[-1])} less two-point: {rms} root mean square, and {largest} at {place}"]
