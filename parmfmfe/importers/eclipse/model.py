"""Put a deck's grid, fluid and wells together."""

from dataclasses import replace
from pathlib import Path

from parmfmfe.case.model import Case, Datum, Fluid, Transport, Unit
from parmfmfe.formats.eclipse.deck import read_deck
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.units import UnitSystem, size_of
from parmfmfe.importers.eclipse.fluid import read_fluid
from parmfmfe.importers.eclipse.schedule import wells_on
from parmfmfe.importers.eclipse.wells import make_wells
from parmfmfe.importers.imported import Imported
from parmfmfe.mesh.corner_point.reader import mesh_deck

GRAVITY = 9.80665


def has_wells(path: Path) -> bool:
    """Tell whether a deck defines any well. It need not be fit to run."""
    return "WELSPECS" in read_deck(Remarks(path)).passed_over


def read_model(case: Case) -> Imported:
    """Read the deck that a case names as its `model`."""
    assert case.model is not None
    remarks, settings, place = Remarks(case.model.path), case.mesh, str(case.model.path)
    deck = read_deck(remarks, as_model=True)
    built = mesh_deck(deck, remarks, settings.unit, settings.faults, settings.permeability_axes, as_model=True)
    fluid = read_fluid(deck, built.mesh, remarks, needs_viscosity=case.fluid.viscosity is None)
    wells = make_wells(wells_on(deck, case.model, remarks), deck, built, fluid, remarks)
    if case.time and wells:
        remarks.warnings.append(
            "In a transient case each of the deck's wells keeps one rate or pressure, whatever its limits."
        )
    gravity = None if "NOGRAV" in deck.flags else (0.0, 0.0, -GRAVITY)
    has_flight = built.mesh.porosity is not None and case.time is None
    parts = {
        "fluid": Fluid(fluid.viscosity, fluid.density, gravity, place),
        "wells": wells,
        "datum": Datum(fluid.pressure, (0.0, 0.0, -fluid.depth)),
        "transport": Transport(True, (), "forward", None, place) if has_flight else None,
        "units": _report_units(deck.units),
    }
    connections = built.mesh.connections
    has_own_rock = any(medium.permeability for medium in (case.medium, *(region.medium for region in case.regions)))
    if connections is not None and (has_own_rock or settings.faults == "sealed"):
        connections = connections.by_geometry()
    notes, warnings = tuple(remarks.notes), tuple(remarks.warnings)
    return Imported(replace(built.mesh, connections=connections, notes=notes, warnings=warnings), parts)


def _report_units(units: UnitSystem) -> dict[str, Unit]:
    names = {"length": units.length, "pressure": units.pressure, "time": units.time, "permeability": "mD"}
    return {kind: Unit(name, size_of(name)) for kind, name in names.items()} | {
        "volume": Unit(units.volume, units.volume_size),
        "rate": Unit(f"{units.volume}/{units.time}", units.rate_size),
    }
