"""The small files of a result folder: the summary, the case as it was run, and the particles' paths."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.case.load import load_case
from parmfmfe.case.model import Case, Unit
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output import paths
from parmfmfe.output.vtkhdf import OWN_GROUP
from parmfmfe.parallel.stored import open_stored
from parmfmfe.text import read_text
from parmfmfe.version import SUMMARY_FORMAT

REMEDY = "Solve the case again."
PATHS = paths.PATHS_FILE


@dataclass(frozen=True, eq=False)
class Run:
    """What a solve left in its folder, apart from the fields.

    files: those that this run wrote. The folder may hold others, of earlier runs.
    wells: name -> (points, d), or (1, 2) for a vertical well. probes: name -> (d,). Both in SI.
    is_balanced: the summary's mass balance is 0, as it is where nothing flows.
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
        case = _bare_case(path.parent / Path(case_file).name, int(summary["dimension"]))
        units = {}
        for kind in ("length", "time", "pressure", "permeability", "rate", "velocity"):
            units[kind] = Unit(str(summary["units"][kind]["name"]), float(summary["units"][kind]["scale"]))
            if not 0 < units[kind].scale < np.inf:
                raise ValueError(f"the unit of {kind} has no size")
        return Run(
            name=str(summary["case"]),
            files=files,
            units=units,
            wells={well.name: np.array(well.path or [well.at]) for well in case.wells},
            injectors={name for name, well in summary["wells"].items() if well["rate"] > 0},
            probes={name: np.array(point) for name, point in case.output.probes.items()},
            time=float(summary["time"]) if "time" in summary else None,
            viscosity=case.fluid.viscosity or 1.0,
            is_balanced=summary["mass_balance"] == 0,
            estimate=float(summary["estimate"]["energy_error"]) if "estimate" in summary else None,
        )


def _bare_case(path: Path, dimension: int) -> Case:
    """Load just a case's places and viscosity. Its mesh and fields may have moved, or have come from Python."""

    def kept(table: dict[str, Any], *keys: str) -> dict[str, Any]:
        return {key.lower(): value for key, value in table.items() if key.lower() in keys}

    with reading(path):
        tables = kept(tomllib.loads(read_text(path)), "well", "output", "fluid")
        wells = {
            name: kept(well, "at", "path") | {"radius": 1, "rate": 0} for name, well in tables.get("well", {}).items()
        }
        output, fluid = kept(tables.get("output", {}), "probes"), kept(tables.get("fluid", {}), "viscosity")
        try:
            return load_case({"mesh": {"cells": [1] * dimension}, "well": wells, "output": output, "fluid": fluid})
        except ParmfmfeError as error:
            raise ValueError(error) from None


def read_paths(path: Path) -> list[np.ndarray]:
    """Return the path of each particle, (points, 3)."""
    with open_stored(path, paths.FORMAT, paths.FORMAT_VERSION, REMEDY, OWN_GROUP) as file:
        return np.split(file["VTKHDF/Points"][()].reshape(-1, 3), file["VTKHDF/Offsets"][1:-1])
