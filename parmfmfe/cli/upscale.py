"""The `upscale` command."""

import json
from typing import Any

import numpy as np

from parmfmfe.case.model import Unit
from parmfmfe.case.report_units import report_units
from parmfmfe.cli.job import Job
from parmfmfe.cli.report import accuracy_lines
from parmfmfe.output.block_files import eclipse_keywords, write_field
from parmfmfe.output.folder import publishing
from parmfmfe.output.summary import closing_entries
from parmfmfe.studies.preparation import build_grid
from parmfmfe.studies.upscaling.tensors import Upscaled, upscale
from parmfmfe.version import SUMMARY_FORMAT

RESULT, FIELD, KEYWORDS = "upscaled.json", "upscaled.h5", "upscaled.grdecl"
# Entries below this share of their diagonal's are printed as 0.
NEGLIGIBLE = 1e-9


def run_upscale(job: Job) -> None:
    """Upscale the case, write the effective tensors and print them. Collective."""
    case, arguments, terminal = job.case, job.arguments, job.terminal
    folder = job.output_folder(RESULT, *((FIELD, KEYWORDS) if arguments.blocks else ()))
    grid = build_grid(job.comm, case, terminal)
    task, accuracy = (case, arguments.conditions, arguments.blocks and tuple(arguments.blocks), terminal), {}
    if case.accuracy is None:
        whole, blocks = upscale(grid, *task)
    else:
        from parmfmfe.studies.adaptive.upscaling import upscale_accurately

        (whole, blocks, grid), accuracy["accuracy"] = upscale_accurately(grid, *task)
    word = "conductivity" if case.groundwater else "permeability"
    result: dict[str, Any] = {
        "format_version": SUMMARY_FORMAT,
        "case": case.name,
        "conditions": arguments.conditions,
        "order": grid.element.order,
        "cells": grid.mesh.global_count,
        "ranks": job.comm.size,
        **dict.fromkeys(("permeability", word), whole.tensors[0].tolist()),
        "axes": whole.axes[0].tolist(),
        "along_axes": whole.along_axes[0].tolist(),
        **accuracy,
    }
    terminal.phase("output")
    with publishing(job.comm, folder) as pending:
        if blocks:
            write_field(job.comm, pending.path(FIELD), word, blocks.counts, blocks.tensors)
            pending.write_text(KEYWORDS, eclipse_keywords(blocks.counts, blocks.along_axes, case.groundwater))
            result |= {"blocks": blocks.counts, "files": [str(folder / FIELD), str(folder / KEYWORDS)]}
        result |= closing_entries(job.comm, terminal)
        pending.write_text(RESULT, json.dumps(result, indent=2, allow_nan=False) + "\n")
    unit = report_units(case, "permeability" in grid.mesh.rock)["permeability"]
    title = f"{case.name}: effective {word}{unit.name and ' in ' + unit.name}, {arguments.conditions} conditions"
    lines = [
        f"{title}, order {grid.element.order}",
        *accuracy_lines(result),
        *_tensor_lines(whole, unit),
        *_block_lines(blocks, unit),
    ]
    job.report(result, "\n".join([*lines, "", f"Wrote {', '.join([str(folder / RESULT), *result.get('files', [])])}"]))


def _row(name: str, values: np.ndarray, unit: Unit) -> str:
    return f"  {name:<8}" + "".join(f"{value / unit.scale:>16.8g}" for value in values)


def _tensor_lines(whole: Upscaled, unit: Unit) -> list[str]:
    tensor = whole.tensors[0]
    is_noise = tensor**2 <= NEGLIGIBLE**2 * np.outer(tensor.diagonal(), tensor.diagonal())
    lines = ["", *(_row(axis, row, unit) for axis, row in zip("xyz", np.where(is_noise, 0.0, tensor), strict=False))]
    if np.count_nonzero(whole.axes) > len(tensor):
        lines += ["", "The grid is turned or dips. Along its own axes:", _row("", whole.along_axes[0], unit)]
    return lines


def _block_lines(blocks: Upscaled | None, unit: Unit) -> list[str]:
    if blocks is None:
        return []
    spread = np.quantile(blocks.along_axes, [0, 0.5, 1], axis=0)
    rows = [_row(name, row, unit) for name, row in zip(("least", "median", "greatest"), spread, strict=True)]
    return ["", f"{' x '.join(map(str, blocks.counts))} blocks, along their own axes:", *rows]
