"""Read the tables that describe the flow: fluid, medium, regions, boundaries, wells and exact solution."""

import itertools
from dataclasses import dataclass

from parmfmfe.case.conditions.kind import Terms
from parmfmfe.case.conditions.registry import find_kind
from parmfmfe.case.fields import Scope, read_bounded, read_field, read_formula, read_tensor, read_where
from parmfmfe.case.form import FORMS, GROUNDWATER_FORM, PRESSURE_FORM, Form
from parmfmfe.case.groundwater import read_switch
from parmfmfe.case.keys import allowed_keys
from parmfmfe.case.model import Boundary, Field, Fluid, Formula, Medium, Point, Region, Well
from parmfmfe.case.outlines import read_line
from parmfmfe.case.section import Entry, Section
from parmfmfe.formulas import units
from parmfmfe.formulas.units import Quantity


def named_sections(case: Section, kind: str) -> dict[str, Section]:
    """Return the tables [kind.NAME], by name."""
    entries = case.get(kind, {}).named(f"[{kind}.NAME]")
    for name, entry in entries.items():
        if name.lower() in allowed_keys(kind) and not isinstance(entry.value, dict):
            raise entry.error(f"the {kind} has no name. Put its keys under [{kind}.NAME].")
    return {name: entry.section(kind) for name, entry in entries.items()}


def find_form(sections: list[Section]) -> Form:
    """Return whether the tables use pressure and permeability or head and conductivity. They may not mix the two."""
    pressure, groundwater = (
        [section[key] for section in sections for key in (form.permeability_key, form.pressure_key) if key in section]
        for form in FORMS
    )
    if pressure and groundwater:
        stray, other = (pressure, groundwater) if len(pressure) <= len(groundwater) else (groundwater, pressure)
        raise stray[0].error(
            f'"{stray[0].keys[-1]}" cannot be mixed with {".".join(other[0].keys)}. '
            "Use permeability and pressure throughout, or conductivity and head."
        )
    return GROUNDWATER_FORM if groundwater else PRESSURE_FORM


def model_form(model: Entry, found: Form, sections: list[Section], is_groundwater: bool) -> Form:
    """Return the form of a model, which the case's own tables, in the form `found`, must not contradict."""
    form = GROUNDWATER_FORM if is_groundwater else PRESSURE_FORM
    for section in sections if found is not form else ():
        for key in (found.permeability_key, found.pressure_key):
            if key in section:
                raise section[key].error(
                    f"{model.value} speaks of {form.permeability_key} and {form.pressure_key}. Use those here too."
                )
    return form


def read_fluid(fluid: Section, form: Form, needs_viscosity: bool) -> Fluid:
    """Return [fluid]. Read it after the permeabilities, whose units decide whether it needs a viscosity."""
    unit = fluid.entry.units.get("permeability")
    if form is GROUNDWATER_FORM:
        for key in ("viscosity", "gravity"):
            if key in fluid:
                raise fluid[key].error(
                    f"conductivity and head already include the {key}. Remove it, or use permeability and pressure."
                )
    elif needs_viscosity and unit and "viscosity" not in fluid:
        raise fluid.get("viscosity", None).error(
            f'a permeability has a unit ({unit.name}), so the viscosity is required. Add viscosity = "1 cP" '
            "(for water) to [fluid]."
        )
    if "gravity" in fluid and "density" not in fluid:
        raise fluid["gravity"].error('gravity needs a density. Add density = "1000 kg/m^3" (for water) to [fluid].')
    return Fluid(
        viscosity=fluid["viscosity"].positive(units.VISCOSITY) if "viscosity" in fluid else None,
        density=fluid["density"].positive(units.DENSITY) if "density" in fluid else None,
        gravity=fluid["gravity"].point(units.ACCELERATION) if "gravity" in fluid else None,
        place=fluid.entry.place,
    )


def read_medium(medium: Section, form: Form, scope: Scope) -> Medium:
    key = form.permeability_key
    return Medium(
        permeability=read_tensor(medium[key], form.permeability, scope) if key in medium else None,
        source=read_field(medium["source"], units.FREQUENCY, scope, timed=True) if "source" in medium else None,
        porosity=read_bounded(medium["porosity"], units.FRACTION, scope, most=1) if "porosity" in medium else None,
        storage=read_bounded(medium["storage"], form.storage, scope) if "storage" in medium else None,
        water_table=read_switch(medium["water_table"]) if "water_table" in medium else None,
        specific_yield=(
            read_bounded(medium["specific_yield"], units.FRACTION, scope, most=1)
            if "specific_yield" in medium
            else None
        ),
    )


def read_region(name: str, region: Section, form: Form, scope: Scope) -> Region:
    return Region(name, read_where(region, scope), read_medium(region, form, scope), region.entry.place)


@dataclass(frozen=True)
class _BoundaryValues:
    """The `Values` that a kind of condition reads."""

    section: Section
    scope: Scope

    def data(self, key: str, quantity: Quantity) -> Field:
        return read_field(self.section[key], quantity, self.scope, timed=True)

    def coefficient(self, key: str, quantity: Quantity) -> Field:
        return read_bounded(self.section[key], quantity, self.scope)


def read_boundary(name: str, boundary: Section, form: Form, scope: Scope) -> Boundary:
    """Return [boundary.NAME], whichever kind of condition it states, in the general form."""
    kind = find_kind(boundary.entry.value, form, lambda key, message: boundary[key].error(message))
    terms: Terms = kind.read(_BoundaryValues(boundary, scope), form) if kind else {}
    return Boundary(
        name=name,
        where=read_where(boundary, scope),
        pressure=terms.get("pressure"),
        flux=terms.get("flux"),
        conductance=terms.get("conductance"),
        place=boundary.entry.place,
        line=read_line(boundary["line"]) if "line" in boundary else None,
    )


def read_well(name: str, well: Section, form: Form, scope: Scope, may_amend: bool = False) -> Well:
    """may_amend: the case has a model, so a table with a control alone changes that of the model's well."""
    key = form.pressure_key
    amends = may_amend and not any(each in well for each in ("at", "path", "screen", "radius", "skin"))
    if well.one_of("at", "path") is None and not amends:
        raise well.entry.error("the well has no position. Add at = [x, y], or path = [[x, y, z], ...].")
    if well.one_of("rate", key) is None:
        raise well.entry.error(f'the well has no control. Add a "rate" or a "{key}".')
    return Well(
        name=name,
        at=well["at"].point(units.LENGTH) if "at" in well and "screen" not in well else None,
        path=_read_screen(well) if "screen" in well else _read_path(well["path"]) if "path" in well else None,
        has_screen="screen" in well,
        radius=0.0 if amends else well["radius"].positive(units.LENGTH),
        skin=well.get("skin", 0).number(None),
        rate=_read_control(well["rate"], units.RATE, scope) if "rate" in well else None,
        pressure=_read_control(well[key], form.pressure, scope) if key in well else None,
        place=well.entry.place,
    )


def read_exact(exact: Section, form: Form, scope: Scope) -> Formula:
    return read_formula(exact[form.pressure_key], form.pressure, scope, timed=True)


def read_points(entry: Entry) -> tuple[Point, ...]:
    """Return a list of points that all have as many coordinates."""
    items = entry.items("a list of points, as in [[10, 20], [10, 40]]")
    if isinstance(items[0].value, int | float | str):
        raise entry.error("this takes a list of points, so each needs brackets of its own, as in [[10, 20]].")
    points = tuple(item.point(units.LENGTH) for item in items)
    if len({len(point) for point in points}) > 1:
        raise entry.error("some points have 2 coordinates and some 3. Give each one for every direction of the mesh.")
    return points


def _read_path(entry: Entry) -> tuple[Point, ...]:
    # A point that is repeated adds no length, and would leave a segment without a direction.
    path = tuple(point for point, _ in itertools.groupby(read_points(entry)))
    if len(path) < 2:
        raise entry.error('a path needs at least 2 different points. For a vertical well, use "at".')
    return path


def _read_screen(well: Section) -> tuple[Point, ...]:
    """Return the open stretch of a vertical well as a path, from its top down."""
    well.one_of("path", "screen")
    x, y = (item.number(units.LENGTH) for item in well["at"].items("[x, y], since the screen gives z", (2,)))
    wanted = "the two different elevations of the screen's ends, as in [-10, -30]"
    bottom, top = sorted(item.number(units.LENGTH) for item in well["screen"].items(wanted, (2,)))
    if bottom == top:
        raise well["screen"].expected(wanted)
    return (x, y, top), (x, y, bottom)


def _read_control(entry: Entry, quantity: Quantity, scope: Scope) -> Formula:
    control = read_formula(entry, quantity, scope, timed=True)
    if control.expression.variables - {"t"}:
        raise entry.error("this is one number for the whole well, so it may depend on t but not on x, y or z.")
    return control
