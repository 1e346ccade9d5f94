"""The units in which reports and pictures show a case's results."""

from contextlib import suppress

from parmfmfe.case.model import Case, Unit
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.units import PERMEABILITY, TIME, unit_scale


def _time_in_rates(case: Case) -> Unit:
    """Return the day of a rate in bbl/day, or of a conductivity in m/day, and failing those the second."""
    for name in (unit.name.rpartition("/")[2].strip() for unit in case.units.values() if "/" in unit.name):
        with suppress(ParmfmfeError):
            return Unit(name, unit_scale(name, TIME, case.label))
    return Unit("s", 1.0)


def report_units(case: Case, mesh_has_rock: bool = False) -> dict[str, Unit]:
    """Return the case's own unit of each kind, or one made from its others. A case in plain numbers has no names.

    mesh_has_rock: the mesh brings a permeability of its own, which has a unit even if nothing in the case has.
    """
    has_units = bool(case.units) or (mesh_has_rock and case.medium.permeability is None)
    length = case.units.get("length") or (case.groundwater and case.units.get("pressure")) or Unit("m", 1.0)
    time = case.units.get("time") or _time_in_rates(case)
    velocity = Unit(f"{length.name}/{time.name}", length.scale / time.scale)
    derived = {
        "length": length,
        "time": time,
        "pressure": length if case.groundwater else Unit("Pa", 1.0),
        "permeability": velocity if case.groundwater else Unit("mD", unit_scale("mD", PERMEABILITY, case.label)),
        "volume": Unit(f"{length.name}^3", length.scale**3),
        "rate": Unit(f"{length.name}^3/{time.name}", length.scale**3 / time.scale),
        "velocity": velocity,
    }
    return derived | dict(case.units) if has_units else dict.fromkeys(derived, Unit("", 1.0))
