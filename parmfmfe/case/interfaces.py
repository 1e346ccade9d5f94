"""Read [interface.NAME]: a wall, a thin barrier or a multiplier on faces between cells."""

from parmfmfe.case.fields import Scope, read_bounded, read_where
from parmfmfe.case.form import Form
from parmfmfe.case.model import Interface
from parmfmfe.case.outlines import read_line
from parmfmfe.case.section import Section


def read_interface(name: str, interface: Section, form: Form, scope: Scope) -> Interface:
    key = interface.one_of("conductance", "multiplier", "sealed")
    if key is None:
        raise interface.entry.error('the interface does nothing. Add sealed = true, a "conductance" or a "multiplier".')
    multiplier = 1.0
    if key == "sealed":
        multiplier = float(not interface[key].boolean())
    elif key == "multiplier" and (multiplier := interface[key].number(None)) < 0:
        raise interface[key].expected("a number of 0 or more")
    return Interface(
        name=name,
        where=read_where(interface, scope),
        line=read_line(interface["line"]) if "line" in interface else None,
        conductance=read_bounded(interface[key], form.conductance, scope) if key == "conductance" else None,
        multiplier=multiplier,
        place=interface.entry.place,
    )
