"""Read the tables of what exchanges water with an aquifer: recharge, rivers, drains and evapotranspiration."""

from parmfmfe.case.fields import Scope, read_field, read_where
from parmfmfe.case.model import Case, Exchange, Field, Formula
from parmfmfe.case.outlines import read_line
from parmfmfe.case.section import Entry, Section
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import number
from parmfmfe.formulas.units import FREQUENCY, HEAD, LENGTH, VELOCITY

_QUANTITIES = {"rate": VELOCITY, "conductance": FREQUENCY, "stage": HEAD}
_REQUIRED = {
    "recharge": ("rate",),
    "river": ("stage", "conductance"),
    "drain": ("elevation", "conductance"),
    "evapotranspiration": ("rate", "surface", "depth"),
}


def read_exchange(kind: str, name: str, table: Section, scope: Scope) -> Exchange:
    """Return one table [kind.NAME]."""
    keys = [*_REQUIRED[kind], *(["bottom"] if "bottom" in table else [])]
    if ("line" in table) != ("width" in table):
        raise table.entry.error('a "line" and its "width" go together. Give both, or pick cells with a "where".')
    return Exchange(
        kind=kind,
        name=name,
        where=read_where(table, scope),
        lines=read_line(table["line"]).lines if "line" in table else (),
        width=table["width"].positive(LENGTH) if "width" in table else 0.0,
        values={key: read_field(table[key], _QUANTITIES.get(key, LENGTH), scope, timed=True) for key in keys},
        place=table.entry.place,
    )


def read_switch(entry: Entry) -> Field:
    """Return true or false as a field of ones or zeros."""
    return Formula(number(entry.boolean()), entry.place)


def require_heads(case: Case) -> None:
    """Refuse a case that compares the pressure with elevations, unless it is a head or may pass for one."""
    media = [case.medium, *(region.medium for region in case.regions)]
    switches = [medium.water_table for medium in media if medium.water_table]
    yields = [medium.specific_yield for medium in media if medium.specific_yield]
    if yields and not switches and not case.model:
        raise ParmfmfeError(f"{yields[0].place}: only a water table has a specific yield. Add water_table = true.")
    places = [each.place for each in switches if case.has_water_table]
    if places and case.exact:
        raise ParmfmfeError(f"{places[0]}: [exact] derives its source for a confined flow. Remove one of the two.")
    places += [each.place for each in case.exchanges if each.kind != "recharge"]
    if places and not case.groundwater and (case.fluid.viscosity or case.fluid.gravity or case.model):
        raise ParmfmfeError(
            f"{places[0]}: this compares the head with an elevation, but the case speaks of pressures. "
            "Use conductivity and head in place of permeability and pressure."
        )
