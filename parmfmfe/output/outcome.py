"""A finished run, and writing it into a folder."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.case.load import case_as_toml
from parmfmfe.case.model import Case, Unit
from parmfmfe.chunks import chunks
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.output.folder import SUMMARY, publishing
from parmfmfe.output.heads import HEADS_FILE
from parmfmfe.output.keywords import KEYWORDS_FILE, Keyword, has_eclipse_grid, write_keywords
from parmfmfe.output.summary import closing_entries
from parmfmfe.parallel.authorship import is_foreign
from parmfmfe.progress import Progress
from parmfmfe.results.averages import cell_means
from parmfmfe.results.solution import Solution
from parmfmfe.version import SUMMARY_FORMAT

CASE_FILES = ("case.toml", "case_as_run.toml")
_CASE_HEADING = f"# The case as parmfmfe ran it. Format version {SUMMARY_FORMAT}.\n"


@dataclass(frozen=True, eq=False)
class Outcome:
    """summary: all of `summary.json` but its closing entries, until `finish` adds them.

    point_data: name -> a function of owned cells and reference points. cell_data: name -> (owned, ...).
        Both go into `solution.vtkhdf`, beside the pressure, the velocity and the rock.
    files: the name of any further file -> a collective function that writes it to a path.
    """

    solution: Solution
    summary: dict[str, Any]
    point_data: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)

    def finish(self, progress: Progress) -> None:
        """Add the notes, times and memory to the summary. Collective."""
        self.summary.update(closing_entries(self.solution.problem.comm, progress))


def layer_data(mesh: Mesh) -> dict[str, np.ndarray]:
    """Return each owned cell's layer, from 1 at the top: by regions such as layer1, or by a grid's k. Collective."""
    origin, shape = mesh.cells.origin[: mesh.owned], mesh.catalogue.grid_shape
    named = np.zeros(mesh.owned, np.int64)
    for name, tags in mesh.catalogue.regions.items():
        if number := re.fullmatch(r"layer([1-9][0-9]{0,5})", name):
            named[np.isin(mesh.cells.tag[: mesh.owned], tags)] = int(number[1])
    if mesh.dimension == 3 and not mesh.comm.any(not named.all()):
        return {"layer": named}
    if mesh.dimension == 2 or not shape:
        return {}
    heights, k = mesh.cells.corners[: mesh.owned, :, 2], origin // (shape[0] * shape[1])
    runs_up = mesh.comm.sum(float((heights[:, 4] - heights[:, 0]).sum())) > 0
    return {"layer": shape[2] - k if runs_up else k + 1}


def rock_data(solution: Solution) -> dict[str, np.ndarray]:
    """Return the diagonal of the permeability at each owned cell's centre, and the cell's row in a field."""
    rock, mesh = solution.problem.rock, solution.problem.mesh
    diagonals = np.empty((mesh.owned, mesh.dimension))
    for chunk in chunks(mesh.owned, 1):
        diagonals[chunk] = np.einsum("cii->ci", rock.permeability_at(chunk, np.full((1, mesh.dimension), 0.5))[:, 0])
    return {rock.word: diagonals, "field_row": mesh.cells.origin[: mesh.owned]}


def _write_fields(path: Path, outcome: Outcome) -> None:
    from parmfmfe.output.vtkhdf import write_vtkhdf

    solution, problem = outcome.solution, outcome.solution.problem
    fields = {problem.case.pressure_word: solution.pressure, "velocity": solution.velocity, **outcome.point_data}
    cell_data = rock_data(solution) | outcome.cell_data
    write_vtkhdf(path, problem.mesh, problem.element.order, fields, cell_data, {"order": problem.element.order})


def _write_keywords(path: Path, outcome: Outcome) -> None:
    problem, data, transport = outcome.solution.problem, outcome.cell_data, outcome.summary.get("transport", {})
    units = {kind: Unit(**unit) for kind, unit in outcome.summary["units"].items()}
    volumes, pressures, velocities = cell_means(outcome.solution)
    keywords = [
        Keyword("PRESSURE", problem.case.pressure_word.capitalize(), pressures, units["pressure"]),
        Keyword("SPEED", "Darcy speed", np.linalg.norm(velocities, axis=1), units["velocity"]),
    ]
    for name, key, meaning, unit in (
        ("TOFFWD", "time_of_flight", "Time of flight from the injectors", units["time"]),
        ("TOFBWD", "time_of_flight_backward", "Time of flight to the producers", units["time"]),
        ("FLUXERR", "energy_error", "The cell's part of the velocity's estimated error", Unit("%", 0.01)),
    ):
        keywords += [Keyword(name, meaning, data[key], unit)] if key in data else []
    for name, key, meaning in (
        ("INJNUM", "swept", "injector that sweeps"),
        ("PRODNUM", "drained", "producer that drains"),
    ):
        if labels := list(transport.get(f"{key}_volume", ())):
            keywords.append(Keyword(name, f"The {meaning} most of the cell", data[f"{key}_by"], labels=labels))
    write_keywords(path, problem.mesh, volumes, keywords)


def _case_file_name(folder: Path) -> str:
    """Name the copy of the case. The folder may hold a user's own `case.toml`, which must stay."""
    return CASE_FILES[is_foreign(folder / CASE_FILES[0])]


def planned_files(case: Case, folder: Path, resume: bool) -> list[str]:
    """Return the names that a solve will write, so that one which is taken can be refused before the work."""
    names = [SUMMARY, _case_file_name(folder)]
    if case.time:
        names += ["history.csv"] if resume else ["history.csv", "checkpoint.h5"]  # Resuming checks it by reading it.
    if case.simulation:
        names += [HEADS_FILE]
    if case.output.fields:
        names += ["solution.vtkhdf"]
    if case.output.fields and has_eclipse_grid(case):
        names += [KEYWORDS_FILE]
    if case.output.fields and case.transport and (case.transport.particles or case.transport.capture_zones):
        names += ["paths.vtkhdf"]
    return names


def write_outcome(folder: Path, outcome: Outcome, progress: Progress | None = None) -> None:
    """Write all of a run's files, or none. With `progress`, the summary is finished just before it. Collective."""
    problem = outcome.solution.problem
    files = dict(outcome.files)
    if problem.case.output.fields:
        files.setdefault("solution.vtkhdf", lambda path: _write_fields(path, outcome))
    if problem.case.output.fields and has_eclipse_grid(problem.case):
        files[KEYWORDS_FILE] = lambda path: _write_keywords(path, outcome)
    with publishing(problem.comm, folder) as pending:
        for name, write in files.items():
            write(pending.path(name))
        name = problem.comm.broadcast(_case_file_name(folder))
        pending.write_text(name, _CASE_HEADING + case_as_toml(problem.case))
        outcome.summary["files"] = [*files, name]
        if progress:
            outcome.finish(progress)
        pending.write_text(SUMMARY, json.dumps(outcome.summary, indent=2, allow_nan=False) + "\n")
