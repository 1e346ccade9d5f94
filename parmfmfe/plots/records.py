"""The small files of a result folder: the summary, the case as it was run, and the particles' paths."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.case.document import document_from_mapping
from parmfmfe.case.load import load_case
from parmfmfe.case.model import Case, Unit
from parmfmfe.case.outlines import read_line
from parmfmfe.case.section import Entry
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output import paths
from parmfmfe.output.vtkhdf import OWN_GROUP
from parmfmfe.parallel.stored import open_stored, read_attributes
from parmfmfe.text import read_text
from parmfmfe.version import SUMMARY_FORMAT

REMEDY = "Solve the case again."
_BARE_KEYS = {"mesh": "unit", "output": "probes", "fluid": "viscosity", "transport": "max_time"}


@dataclass(frozen=True, eq=False)
class Run:
    """What a solve left in its folder, apart from the fields.

    files: those that this run wrote. The folder may hold others, of earlier runs.
    wells: name -> (points, d), or (1, 2) for a vertical well. probes: name -> (d,). Both in SI.
    lines: the segments of each river, drain or wall that has a `line`, under its table's kind.
    map_unit: the metres in the unit of the mesh's coordinates. max_time: that of [transport].
    is_balanced: the summary's mass balance is 0, as it is where nothing flows.
    transport, connections, accuracy: the summary's entries.
    """

    name: str
    files: list[str]
    units: dict[str, Unit]
    wells: dict[str, np.ndarray]
    injectors: set[str]
    probes: dict[str, np.ndarray]
    time: float | None
    viscosity: float
    is_balanced: bool
    estimate: float | None
    producers: list[str]
    lines: list[tuple[str, np.ndarray]]
    map_unit: float
    max_time: float | None
    transport: dict[str, Any]
    connections: dict[str, list[dict[str, Any]]]
    accuracy: dict[str, Any]

    def when(self, time: float | None) -> str:
        """Return words such as " at t = 30 day" for a step's time, or else the run's last. None for a steady run."""
        time, unit = self.time if time is None else time, self.units["time"]
        return "" if time is None else f" at t = {time / unit.scale:.4g} {unit.name}".rstrip()


@dataclass(frozen=True, eq=False)
class Paths:
    """For each particle: its line, (points, 3), the name of its exit, and the time that it took."""

    lines: list[np.ndarray]
    exits: list[str]
    times: list[float]
    is_backward: bool


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what damaged contents raise in the block into a message."""
    try:
        yield
    except (LookupError, ValueError, TypeError, AttributeError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise ParmfmfeError(f"{path}: the file is damaged or cut short ({detail}). {REMEDY}") from None


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        contents = json.loads(read_text(path))
        if contents["format_version"] > SUMMARY_FORMAT:
            raise ParmfmfeError(
                f"{path}: the file has format version {contents['format_version']}, and this parmfmfe reads up to "
                f"version {SUMMARY_FORMAT}. Upgrade parmfmfe."
            )
    return contents


def read_run(path: Path) -> Run:
    """Read a summary, and the case beside it."""
    summary = read_json(path)
    with reading(path):
        files = [str(name) for name in summary["files"]]
        (case_file,) = (name for name in files if name.endswith(".toml"))
        with reading(case_path := path.parent / Path(case_file).name):
            tables = {key.lower(): value for key, value in tomllib.loads(read_text(case_path)).items()}
            case, lines = _bare_case(tables, int(summary["dimension"])), _lines(tables)
        return _run_of(summary, files, case, lines, is_model="model" in tables)


def read_comparison(path: Path) -> tuple[Run, int, np.ndarray | None]:
    """Return a comparison's last run, its order, and the x and y at which its pressure differs most."""
    contents = read_json(path)
    with reading(path):
        summary, (extremes,) = contents["runs"][-1], contents["difference"].values()
        case = _bare_case({"output": {"probes": contents["probes"]}}, int(summary["dimension"]))
        focus = extremes["at"] and np.array(extremes["at"], float)[:2]
        return _run_of(summary, [], case, [], is_model=False), int(summary["order"]), focus


def _run_of(
    summary: dict[str, Any], files: list[str], case: Case, lines: list[tuple[str, np.ndarray]], is_model: bool
) -> Run:
    units = {}
    for kind in ("length", "time", "pressure", "permeability", "rate", "velocity", "volume"):
        units[kind] = Unit(str(summary["units"][kind]["name"]), float(summary["units"][kind]["scale"]))
        if not 0 < units[kind].scale < np.inf:
            raise ValueError(f"the unit of {kind} has no size")
    # A model's own wells are not in the case, and are drawn through the cells that they are open to.
    connections = dict(summary.get("connections", {}))
    wells = {name: np.array([each["position"] for each in links], float) for name, links in connections.items()}
    return Run(
        name=str(summary["case"]),
        files=files,
        units=units,
        wells=wells | {well.name: np.array(well.path or [well.at]) for well in case.wells},
        injectors={name for name, well in summary["wells"].items() if well["rate"] > 0},
        probes={name: np.array(point) for name, point in case.output.probes.items()},
        time=float(summary["time"]) if "time" in summary else None,
        viscosity=case.fluid.viscosity or 1.0,
        is_balanced=summary["mass_balance"] == 0,
        estimate=float(summary["estimate"]["energy_error"]) if "estimate" in summary else None,
        producers=[name for name, well in summary["wells"].items() if well["rate"] < 0],
        lines=lines,
        map_unit=case.mesh.unit or (units["length"].scale if is_model else 1.0),
        max_time=case.transport.max_time if case.transport else None,
        transport=dict(summary.get("transport", {})),
        connections=connections,
        accuracy=dict(summary.get("accuracy", {})),
    )


def _bare_case(tables: dict[str, Any], dimension: int) -> Case:
    """Load just a case's places, units and viscosity. Its mesh and fields may have moved, or have come from Python."""

    def kept(table: dict[str, Any], *keys: str) -> dict[str, Any]:
        return {key.lower(): value for key, value in table.items() if key.lower() in keys}

    places = {name: kept(well, "at", "path", "screen") for name, well in tables.get("well", {}).items()}
    bare = {name: kept(tables.get(name, {}), key) for name, key in _BARE_KEYS.items()}
    bare["mesh"]["cells"] = [1] * dimension
    bare["well"] = {name: place | {"radius": 1, "rate": 0} for name, place in places.items() if place}
    try:
        return load_case(bare)
    except ParmfmfeError as error:
        raise ValueError(error) from None


def _lines(tables: dict[str, Any]) -> list[tuple[str, np.ndarray]]:
    document, lines = document_from_mapping(tables, "the case", ()), []
    for kind in ("river", "drain", "interface"):
        for name, table in tables.get(kind, {}).items():
            with suppress(KeyError, ParmfmfeError):  # The line's file may have stayed on another machine.
                lines.append((kind, read_line(Entry(table["line"], (kind, name, "line"), document, {})).segments))
    return lines


def read_paths(folder: Path, run: Run) -> Paths:
    """Return the paths of a run's particles, of which it may have none."""
    if paths.PATHS_FILE not in run.files:
        return Paths([], [], [], is_backward=False)
    with open_stored(folder / paths.PATHS_FILE, paths.FORMAT, paths.FORMAT_VERSION, REMEDY, OWN_GROUP) as file:
        grid, about = file["VTKHDF"], read_attributes(file[OWN_GROUP])
        names = json.loads(about["exits"])
        return Paths(
            lines=np.split(grid["Points"][()].reshape(-1, 3), grid["Offsets"][1:-1]),
            exits=[names[number] for number in grid["CellData/exit"][()]],
            times=grid["CellData/travel_time"][()].tolist(),
            is_backward=about["direction"] == "backward",
        )


def require_results(folder: Path, *names: str) -> None:
    """Refuse a folder that has none of these files, and point to one that has."""
    try:
        if any((folder / name).exists() for name in names):
            return
        inner = sorted(path.parent for name in names for path in folder.glob(f"*/{name}"))
        cause = f"the folder has no {' and no '.join(names)}" if folder.is_dir() else "there is no such folder"
    except OSError as error:
        raise ParmfmfeError(f"{folder}: cannot read the folder: {error.strerror}.") from None
    guesses = [
        *inner,
        *(path for path in (folder.parent, "results" / Path(folder.stem)) if (path / names[0]).is_file()),
    ]
    hint = f"Did you mean {guesses[0]}?" if guesses else "Solve a case first, and name the folder of its results."
    raise ParmfmfeError(f"{folder}: {cause}. {hint}")
