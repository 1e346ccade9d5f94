"""Import the model that a case names, and lay the case's own tables over it."""

from dataclasses import fields, replace
from importlib import import_module
from typing import Any

from parmfmfe.case.model import Case, Fluid, Medium, Well
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.slices import MeshSlice, share_from_first, slice_whole
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.text import suggest


def import_model(comm: Communicator, case: Case, progress: Progress) -> Case:
    """Return the case with its model's mesh and parts in it. Any other case is returned as it is. Collective."""
    if case.model is None or isinstance(case.mesh.source, MeshSlice):
        return case
    progress.phase("mesh")
    progress.status("reading the model")
    whole, parts, settled = None, {}, {}
    with comm.together():
        if comm.rank == 0:
            imported = import_module(f"parmfmfe.importers.{case.model.kind}").read_model(case)
            whole, parts, settled = slice_whole(imported.mesh, case.model.path.name), imported.parts, imported.settled
    mesh = replace(case.mesh, source=share_from_first(comm, whole))
    merged = {name: _overlay(part, getattr(case, name)) for name, part in comm.broadcast(parts).items()}
    case = replace(case, **{"mesh": mesh, **merged, **comm.broadcast(settled)})
    _require_positions(case.wells)
    return case


def _overlay(model: Any, own: Any) -> Any:
    """Return one field of a case: the model's, with what the case itself gives added or put in its place."""
    if own is None or model is None:
        return model if own is None else own
    if isinstance(model, Fluid | Medium):
        given = {each.name: getattr(own, each.name) for each in fields(own) if each.name != "place"}
        return replace(model, **{name: value for name, value in given.items() if value not in (None, False)})
    if isinstance(model, tuple):
        named = {item.name: item for item in model}
        for item in own:
            alike = [name for name in named if name.casefold() == item.name.casefold()]
            name = alike[0] if len(alike) == 1 else item.name
            named[name] = _amended(named[name], item) if name in named else item
        return tuple(named.values())
    return model | own if isinstance(model, dict) else own


def _amended(model: Any, own: Any) -> Any:
    """A table replaces the model's item of its name. A well with no position only replaces the control."""
    if isinstance(own, Well) and not own.has_position:
        return replace(model, rate=own.rate, pressure=own.pressure, limits=None, place=own.place)
    return own


def _require_positions(wells: tuple[Well, ...]) -> None:
    known = [well.name for well in wells if well.has_position]
    for well in wells:
        if not well.has_position:
            raise ParmfmfeError(
                f'{well.place}: the model has no well "{well.name}" with an open connection.'
                f"{suggest(well.name, known) if known else ''} To add a well, give its `at` or its `path`."
            )
