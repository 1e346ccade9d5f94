"""Putting the parts of a simulation together as those of a case."""

import hashlib
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from parmfmfe.case.model import (
    Case,
    ConvertibleStorage,
    ExchangeList,
    Formula,
    Medium,
    MeshValues,
    Point,
    Tensor,
    Time,
    Unit,
)
from parmfmfe.case.simulation import Simulation, Steps
from parmfmfe.formulas.expression import number
from parmfmfe.importers.imported import Imported
from parmfmfe.importers.modflow.aquifer import NEGLIGIBLE, principal_diagonal, read_cells, read_formulation
from parmfmfe.importers.modflow.barriers import as_connections, read_barriers
from parmfmfe.importers.modflow.files import STRESS_KINDS, Files, InputFile, find_files
from parmfmfe.importers.modflow.grid import LayeredGrid, build_mesh, read_grid
from parmfmfe.importers.modflow.loading import Loaded
from parmfmfe.importers.modflow.packages import Package, Setting, make_package
from parmfmfe.importers.modflow.tables import Table, read_tables
from parmfmfe.importers.modflow.timing import by_period, read_steps, time_unit

# The packages whose water crosses the top of the ground, for particles.
_KINDS = {"rch": "recharge", "evt": "evapotranspiration", "riv": "river", "drn": "drain"}


def read_model(case: Case) -> Imported:
    """Read the simulation that a case names."""
    assert case.model is not None
    files = find_files(case.model.path)
    formulation, steps, (time_name, seconds) = read_formulation(files), read_steps(files), time_unit(files.timing)
    discretisation, loaded = files.require("dis", "disv"), Loaded(files)
    grid = read_grid(discretisation, loaded)
    cells = read_cells(files, loaded, grid, seconds)
    diagonal, is_convertible = principal_diagonal(cells["conductivity"]), cells["convertible"] > 0
    setting = Setting(
        steps,
        grid.areas,
        grid.top,
        grid.bottom,
        is_convertible,
        _ties(grid, diagonal),
        formulation.newton,
        grid.metres,
        seconds,
    )
    packages = _read_packages(files, loaded, grid, setting)
    barriers = read_barriers(files, loaded, grid, steps.period[-1] + 1, seconds)
    simulation = Simulation(
        shape=grid.shape,
        length_unit=grid.metres,
        formulation=formulation,
        steps=steps,
        barriers=barriers,
        constant_heads=frozenset(file.name for file in packages if file.kind == "chd"),
        areal=frozenset(
            file.name for file in packages if file.kind in ("rch", "evt") and "fixed_cell" not in file.options
        ),
        digest=_digest(
            [formulation, steps, cells, barriers, [(each.options, each.tables) for each in packages.values()]]
        ),
    )
    probes, skipped = _observations(files, grid)
    is_fixed = len({_digest(each) for each in dict.fromkeys(barriers)}) == 1
    mesh = replace(
        build_mesh(grid),
        cell_data=cells,
        connections=as_connections(barriers[0], grid, diagonal) if is_fixed and len(barriers[0].origins) else None,
        notes=(*files.notes, *_notes(files, grid, time_name, skipped)),
    )
    place, has_table = case.model.path.name, (is_convertible | (cells["storage_converts"] > 0)).any()

    def field(name: str) -> MeshValues:
        return MeshValues(name, 1.0, place)

    parts = {
        "simulation": simulation,
        "medium": Medium(
            permeability=Tensor((field("conductivity"),), place),
            source=None,
            porosity=None,
            storage=field("specific_storage"),
            water_table=field("convertible") if has_table else Formula(number(0), place),
            specific_yield=field("specific_yield"),
        ),
        "convertible_storage": ConvertibleStorage(field("storage_converts"), formulation.storage == "confined only"),
        "exchanges": tuple(
            ExchangeList(file.name, each.origin, each.terms_at, file.label, _KINDS.get(file.kind, "package"))
            for file, each in packages.items()
        ),
        "units": _units(grid, time_name, seconds),
    }
    settled = {
        "time": _time(case, steps, field("start")),
        "output": replace(case.output, probes=probes | dict(case.output.probes)),
        "solver": replace(case.solver, weighting=_weighting(formulation.newton, case.order)),
    }
    return Imported(mesh, parts, settled)


def _ties(grid: LayeredGrid, diagonal: np.ndarray) -> np.ndarray:
    """Return a conductance for each cell, beside which that to its neighbours is negligible."""
    thickness = np.where(grid.is_active, grid.top - grid.bottom, 1.0)
    layers = (diagonal[:, :2].max(axis=1) * thickness * grid.is_active).reshape(grid.shape[0], -1)
    ties, below = layers.max(axis=1).repeat(grid.layer_size), grid.below()
    upper, halves = np.flatnonzero(below >= 0), grid.areas * diagonal[:, 2] / thickness
    ties[upper] += halves[below[upper]]
    ties[below[upper]] += halves[upper]
    return ties / (NEGLIGIBLE / 100)


def _read_packages(files: Files, loaded: Loaded, grid: LayeredGrid, setting: Setting) -> dict[InputFile, Package]:
    periods = setting.steps.period[-1] + 1
    tables: dict[InputFile, list[Table | None]] = {
        file: by_period(read_tables(file, loaded, grid), periods, None)
        for file in files.packages
        if file.kind in STRESS_KINDS
    }
    held = {file: each for file, each in tables.items() if file.kind == "chd"}
    for together in dict.fromkeys(zip(*held.values(), strict=True)):
        cells = np.concatenate([np.empty(0, np.int64), *(table.cells[table.cells >= 0] for table in together if table)])
        labels = " and ".join(file.label for file in held)
        grid.refuse(np.bincount(cells, minlength=grid.size) > 1, labels, "the head is given twice. Remove one")
    return {file: make_package(file, each, setting, [*held.values()]) for file, each in tables.items()}


def _time(case: Case, steps: Steps, start: MeshValues) -> Time | None:
    """Return [time], or None for a simulation of one steady step."""
    if len(steps) == 1 and steps.is_steady[0]:
        return None
    period_ends = np.flatnonzero(np.diff(steps.period, append=-1)) + 1
    written = frozenset(() if "every" in case.table.get("output", {}) else period_ends.tolist())
    every = case.time.checkpoint_every if case.time else None
    return Time(float(steps.ends[-1]), len(steps), 1.0, every, start, start.place, tuple(steps.ends.tolist()), written)


def _observations(files: Files, grid: LayeredGrid) -> tuple[dict[str, Point], int]:
    """Return a probe for each observation of the head or the drawdown, and the number of all other observations."""
    probes, skipped, centres = {}, 0, grid.centres
    for file in files.packages:
        if file.kind == "obs":
            for line in file.lines("continuous"):
                if line.keyword(1) in ("head", "drawdown"):
                    cell = tuple(int(line.number(2 + axis)) - 1 for axis in range(len(grid.index_shape)))
                    probes[line.keyword(0)] = tuple(centres[grid.cells_named([cell], line.place)[0]].tolist())
                else:
                    skipped += 1
        elif "obs6" in file.options:
            skipped += len(file.named(file.options["obs6"], 2, "obs").lines("continuous"))
    return probes, skipped


def _notes(files: Files, grid: LayeredGrid, time_name: str | None, skipped: int) -> list[str]:
    notes = []
    if unstated := [word for word, unit in (("length", grid.unit), ("time", time_name)) if unit is None]:
        notes.append(f"The model states no unit of {' or '.join(unstated)}, so results keep its own.")
    if "xt3d" in files.require("npf").options:
        notes.append("Multipoint flux does the job of XT3D. Two-point flux gives MODFLOW's answer without XT3D.")
    if grid.plan.is_split:
        notes.append(
            f"Some cells are not quadrilaterals, so the {grid.layer_size:,} of each layer are split into "
            f"{len(grid.plan.cell):,}. Two-point flux then differs from MODFLOW's: as a rule by very little."
        )
    if skipped:
        notes.append(f"{skipped:,} observations are of flows, and are left out. The budget has each package's total.")
    return notes


def _units(grid: LayeredGrid, time_name: str | None, seconds: float) -> dict[str, Unit]:
    if grid.unit is None and time_name is None:
        return {}
    return {"length": Unit(grid.unit or "L", grid.metres), "time": Unit(time_name or "T", seconds)}


def _digest(item: Any, known: dict[int, tuple[Any, str]] | None = None) -> str:
    """Hash nested records of arrays, whatever files they were read from."""
    known = {} if known is None else known
    if id(item) not in known:
        if isinstance(item, np.ndarray):
            content = (item.astype(np.float32) if item.dtype == float else item).tobytes()
        elif isinstance(item, list | tuple | dict):
            content = " ".join(
                _digest(each, known) for each in (item.items() if isinstance(item, dict) else item)
            ).encode()
        elif hasattr(item, "__dataclass_fields__"):
            content = _digest(
                {name: each for name, each in vars(item).items() if name not in ("place", "is_saved")}, known
            ).encode()
        else:
            content = repr(item).encode()
        known[id(item)] = item, hashlib.sha256(content).hexdigest()
    return known[id(item)][1]


def _weighting(newton: bool, order: int) -> Literal["central", "upstream", "harmonic"]:
    """NEWTON's upstream weighting is of first order, so a higher order keeps it only where the limiter needs it."""
    if not newton:
        return "harmonic"
    return "upstream" if order == 1 else "central"
