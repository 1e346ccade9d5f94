"""Load a case from a file, a shipped example or a dict, and write it back as TOML. NumPy is not imported."""

import datetime
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from parmfmfe.case import groundwater, physics, run_settings
from parmfmfe.case.document import Document, document_from_file, document_from_mapping, is_array
from parmfmfe.case.fields import Scope
from parmfmfe.case.form import GROUNDWATER_FORM, Form
from parmfmfe.case.imported import GROUNDWATER_MODELS, is_model_name, read_model_file
from parmfmfe.case.interfaces import read_interface
from parmfmfe.case.keys import EXCHANGE_TABLES, NAMED_TABLES
from parmfmfe.case.mesh_settings import read_mesh_settings
from parmfmfe.case.model import Case, ModelFile, Time, Unit
from parmfmfe.case.section import Entry, Section
from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import FINEST_ACCURACY, MAX_CELLS, MAX_ORDER
from parmfmfe.text import require_file, resolve_path, suggest

_EXAMPLES = Path(__file__).parent.parent / "examples"
# Arrays under these keys are coordinates, which TOML can hold.
_COORDINATE_KEYS = {
    "cells",
    "size",
    "origin",
    "axes",
    "gravity",
    "at",
    "path",
    "screen",
    "line",
    "where",
    "particles",
    "probes",
}


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = (), needs_viscosity: bool = True
) -> Case:
    """Return a case, with all checked that can be without its mesh.

    source: a TOML file, a simulator's model, the name of a shipped example, or a dict with the file's keys.
    overrides: each of the form KEY=VALUE.
    needs_viscosity: whether a permeability with a unit calls for one. Upscaling has no use for it.
    """
    if isinstance(source, Mapping):
        return _read_case(document_from_mapping(source, "the case", overrides), "case", needs_viscosity)
    if not isinstance(source, str | os.PathLike):
        raise ParmfmfeError(f"A case is a path, an example's name or a dict, not a {type(source).__name__}.")
    label = os.fsdecode(source)
    path = _find_case(label)
    if is_model_name(path.name):
        require_file(path)
        return _read_case(document_from_mapping({"model": path}, label, overrides), path.stem, needs_viscosity)
    return _read_case(document_from_file(path, label, overrides), path.stem, needs_viscosity)


def example_names() -> list[str]:
    """Return the names of the shipped examples."""
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example_path(name: str) -> Path:
    """Return the case file of a shipped example."""
    if name.lower() not in example_names():
        raise ParmfmfeError(f'There is no example named "{name}".{suggest(name, example_names())}')
    return _EXAMPLES / f"{name.lower()}.toml"


def case_as_toml(case: Case) -> str:
    """Return the case as it was run. An array, a function or a mesh from Python becomes a description of itself."""
    import tomli_w

    return tomli_w.dumps(_writable(case.table, is_coordinates=False))


def _find_case(name: str) -> Path:
    path = resolve_path(name, Path())
    if os.path.isfile(path):
        return path
    if name.lower() in example_names():
        return example_path(name)
    if not os.path.exists(path) and path.name == name and not path.suffix:
        hint = suggest(name, [*example_names(), *sorted(file.name for file in Path().glob("*.toml"))])
        raise ParmfmfeError(f"{name}: there is no such file or example.{hint}")
    return path


def _read_case(document: Document, name: str, needs_viscosity: bool) -> Case:
    top = Entry(document.table, (), document, {}).section("case")
    # Every table's keys are checked before any value, since a mistyped key is often why another seems to be missing.
    medium, fluid, exact, time, transport, solver, output = map(
        top.section, ("medium", "fluid", "exact", "time", "transport", "solver", "output")
    )
    tables = {kind: physics.named_sections(top, kind) for kind in NAMED_TABLES}
    regions, boundaries, wells, interfaces = (tables[kind] for kind in NAMED_TABLES if kind not in EXCHANGE_TABLES)
    model = read_model_file(top)
    mesh, scope = read_mesh_settings(top, "time" in top, model)
    mesh_unit = top.entry.units.get("length")
    sections = [medium, *regions.values(), *boundaries.values(), *wells.values(), exact]
    form = physics.find_form(sections)
    if model:
        form = physics.model_form(top["model"], form, sections, model.kind in GROUNDWATER_MODELS)
    is_deck = model is not None and model.kind == "eclipse"
    scheme: Literal["multipoint", "two-point"] = top.get("scheme", "multipoint").choice(("multipoint", "two-point"))
    order = top.get("order", 2).integer(1, MAX_ORDER)
    case = Case(
        name=name,
        label=document.label,
        order=1 if scheme == "two-point" else order,
        quadrature=top.get("quadrature", "accurate").choice(("accurate", "published")),
        groundwater=form is GROUNDWATER_FORM,
        mesh=mesh,
        medium=physics.read_medium(medium, form, scope),
        regions=tuple(physics.read_region(*named, form, scope) for named in regions.items()),
        fluid=physics.read_fluid(fluid, form, needs_viscosity and not model),
        boundaries=tuple(physics.read_boundary(*named, form, scope) for named in boundaries.items()),
        wells=tuple(physics.read_well(*named, form, scope, may_amend=bool(model)) for named in wells.items()),
        exact=physics.read_exact(exact, form, scope) if "exact" in top else None,
        time=_read_time(top, time, form, scope, model),
        transport=run_settings.read_transport(transport, is_deck) if "transport" in top else None,
        solver=run_settings.read_solver(solver),
        output=run_settings.read_output(output, "time" in top and "well" in top),
        units=top.entry.units,
        table=document.table,
        interfaces=tuple(read_interface(*named, form, scope) for named in interfaces.items()),
        scheme=scheme,
        accuracy=_read_accuracy(top["accuracy"], scheme) if "accuracy" in top else None,
        max_cells=top["max_cells"].integer(1, MAX_CELLS) if "max_cells" in top else None,
        exchanges=tuple(
            groundwater.read_exchange(kind, *each, scope) for kind in EXCHANGE_TABLES for each in tables[kind].items()
        ),
        model=model,
    )
    groundwater.require_heads(case)
    if (
        case.time
        and not case.has_water_table
        and not (model and case.groundwater)
        and not any("storage" in section for section in (medium, *regions.values()))
    ):
        raise time.entry.error('a transient case needs a "storage" in [medium]. With storage = 0, each step is steady.')
    return replace(case, warnings=_mixed_length_warnings(document, mesh_unit))


def _read_accuracy(entry: Entry, scheme: str) -> float:
    text = entry.value.strip() if isinstance(entry.value, str) else ""
    share = replace(entry, value=text.removesuffix("%") or entry.value).number(None) / (
        100 if text.endswith("%") else 1
    )
    if not FINEST_ACCURACY <= share < 1:
        raise entry.expected(f'a share from {FINEST_ACCURACY:g} to below 1, such as 0.01 or "1%"')
    if scheme == "two-point":
        raise entry.error("two-point flux does not tend to the true flow as a mesh is refined. Leave out the scheme.")
    return share


def _mixed_length_warnings(document: Document, mesh_unit: Unit | None) -> tuple[str, ...]:
    """Warn of lengths without a unit, which are in metres, beside a mesh that is given in another unit."""
    if mesh_unit is None or mesh_unit.scale == 1:
        return ()
    first, *others = dict.fromkeys(document.plain_lengths or [()])
    more = f" The same goes for {', '.join('.'.join(keys) for keys in others[:10])}." if others else ""
    warning = (
        f"{document.place(first)}: this has no unit, so it is in metres, although the mesh is in {mesh_unit.name}. "
        f'Write the unit, as in "30 {mesh_unit.name}" or "30 m".{more}'
    )
    return (warning,) if first else ()


def _read_time(top: Section, time: Section, form: Form, scope: Scope, model: ModelFile | None) -> Time | None:
    if "time" not in top:
        return None
    if model and model.kind in GROUNDWATER_MODELS:
        return run_settings.read_model_time(time)
    return run_settings.read_time(time, form.pressure, scope, "exact" in top)


def _writable(value: Any, is_coordinates: bool) -> Any:
    if isinstance(value, Mapping):
        return {key: _writable(item, is_coordinates or key in _COORDINATE_KEYS) for key, item in value.items()}
    if isinstance(value, list):
        return [_writable(item, is_coordinates) for item in value]
    if isinstance(value, str):
        return value.encode(errors="replace").decode()  # a path need not be valid Unicode
    if isinstance(value, int | datetime.date):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    if is_array(value):
        return value.tolist() if is_coordinates else f"<an array of shape {value.shape}, given from Python>"
    if callable(value):
        return f"<the function {getattr(value, '__name__', type(value).__name__)}, given from Python>"
    return f"<a mesh of {len(value.points)} points, given from Python>"
