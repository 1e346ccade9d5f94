"""Keeping the last solve's grid for the next, as long as all that it was made from is the same."""

import hashlib
import pickle
from dataclasses import dataclass
from pathlib import Path

from parmfmfe.case.model import Case, Function
from parmfmfe.discretisation.grid import Grid
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid
from parmfmfe.text import recording_files


@dataclass(frozen=True, eq=False)
class _Kept:
    """files: those that the mesh's reader opened on this rank, includes and all."""

    grid: Grid
    files: list[Path]
    digest: bytes | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


_kept: list[_Kept] = []


def _digest(case: Case, files: list[Path]) -> bytes | None:
    """Return a hash of the order, [mesh] and the files' contents, or None if they cannot be read."""
    settings = case.mesh
    formulas = case.table.get("mesh", {}).get("map")
    keys = (
        case.order,
        case.scheme,
        settings.unit,
        formulas,
        settings.layering and [case.table["mesh"].get(key) for key in ("surfaces", "layers", "crossing")],
        settings.refine,
        settings.faults,
        settings.periodic,
        settings.permeability_axes,
    )
    if settings.layering and any(isinstance(surface, Function) for surface in settings.layering.surfaces):
        return None  # A function may give other values each time.
    try:
        digest = hashlib.sha1(pickle.dumps((keys, settings.source)), usedforsecurity=False)
        for path in files:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
    except (OSError, pickle.PickleError, TypeError, AttributeError):
        return None
    return digest.digest()


def grid_for(comm: Communicator, case: Case, progress: Progress) -> Grid:
    """Return the case's grid: the one that was kept, or a new one that takes its place. Collective."""
    progress.phase("mesh")
    is_same = [
        kept.grid.mesh.comm.mpi is comm.mpi and kept.digest is not None and kept.digest == _digest(case, kept.files)
        for kept in _kept
    ]
    if comm.any(not any(is_same)):
        _kept.clear()
        with recording_files() as files:
            grid = build_grid(comm, case, progress)
        _kept.append(_Kept(grid, files, _digest(case, files), tuple(progress.notes), tuple(progress.warnings)))
    progress.note(*_kept[0].notes)
    progress.warn(*_kept[0].warnings)
    return _kept[0].grid
