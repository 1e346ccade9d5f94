"""A schedule's wells as the case's: Peaceman's connection factors, and limits in reservoir volumes."""

import math
from collections import defaultdict
from itertools import groupby

import numpy as np

from parmfmfe.case.model import Completion, Formula, Limits, Point, Well
from parmfmfe.element.layers import mean_across
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.keywords import PERMEABILITIES
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.units import size_of
from parmfmfe.formulas.expression import number
from parmfmfe.importers.eclipse.fluid import DeckFluid
from parmfmfe.importers.eclipse.schedule import PRODUCER_RATES, Connection, ScheduledWell
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS
from parmfmfe.mesh.corner_point.reader import DeckMesh

# The simulators' defaults, in SI: the bore's diameter, and the pressure limits of a producer and an injector.
_DIAMETER = 0.3048
_PRESSURE_LIMITS = {-1: 101325.0, 1: 6895e5}
_MOST_NAMES_SHOWN = 10
_INJECTED = {"WAT": "WATER", "OIL": "OIL", "GAS": "GAS"}


def make_wells(
    scheduled: list[ScheduledWell], deck: Deck, built: DeckMesh, fluid: DeckFluid, remarks: Remarks
) -> tuple[Well, ...]:
    """Return the wells that are open or stopped, and have an open connection in an active cell."""
    is_active = np.zeros(built.mesh.origin_count, bool)
    is_active[built.mesh.origin] = True
    wells, caveats = [], defaultdict(list)
    for well in scheduled:
        if not well.is_connected or not well.efficiency:
            continue
        cells = [cell for cell in well.connections if is_active[cell]]
        opened = [cell for cell, connection in well.connections.items() if connection.is_open]
        found = [_completion(well, cell, deck, built) for cell in opened if is_active[cell]]
        completions = tuple(each for each in found if each.factor > 0)
        if not completions:
            caveats["A well with no open connection in active, permeable rock is left out"].append(well.name)
            continue
        controls = _Controls(well, deck, fluid)
        limits, on_pressure = controls.limits()
        for caveat in controls.caveats:
            caveats[caveat].append(well.name)
        if limits is None:
            continue
        if len(completions) < len(opened):
            remarks.notes.append(
                f"Well {well.name} has {len(opened) - len(completions)} of its {len(opened)} open connections in "
                "inactive or impermeable cells, which do nothing."
            )
        x, y, z = built.frame.place(built.grid.corners(np.array(cells[:1]))[0].mean(axis=0)).tolist()
        length, place = size_of(deck.units.length), f"{well.definition.place}, well {well.name}"
        first = well.connections[completions[0].origin].record
        depth = well.definition.number(4, -1)
        wells.append(
            Well(
                name=well.name,
                at=None,
                path=_path(completions, built),
                radius=first.number(8, _DIAMETER / length) * length / 2,
                skin=0.0,
                rate=None if on_pressure else Formula(number(limits.sign * limits.rate), place),
                pressure=Formula(number(limits.pressure), place) if on_pressure else None,
                place=place,
                completions=completions,
                datum=(x, y, z if depth < 0 else -depth * length),
                limits=limits,
            )
        )
    for caveat, names in caveats.items():
        more = " and more" if len(names) > _MOST_NAMES_SHOWN else ""
        remarks.warnings.append(f"{caveat}: {', '.join(names[:_MOST_NAMES_SHOWN])}{more}.")
    return tuple(wells)


def _path(completions: tuple[Completion, ...], built: DeckMesh) -> tuple[Point, ...]:
    """Return a line that crosses each completed cell from the centre of one face to that of the opposite one."""
    corners = built.frame.place(built.grid.corners(np.array([each.origin for each in completions])))
    faces = FACE_CORNERS.reshape(3, 2, 4)[[each.axis for each in completions]]
    points = corners[np.arange(len(corners))[:, None, None], faces].mean(axis=2).reshape(-1, 3)
    return tuple(point for point, _ in groupby(map(tuple, points.tolist())))


def _completion(well: ScheduledWell, cell: int, deck: Deck, built: DeckMesh) -> Completion:
    """Return a connection with its factor as COMPDAT gives it, or else by Peaceman's formula."""
    connection: Connection = well.connections[cell]
    record, length = connection.record, size_of(deck.units.length)
    mesh = built.mesh
    if mesh.permeability is None:
        raise record.error("the deck has no PERMX, which its wells need. Give it in the GRID section")
    axis = "XYZ".index(record.word(12, "Z", ("X", "Y", "Z", "FX", "FY"))[-1])
    across = [(axis + 1) % 3, (axis + 2) % 3]
    centres = built.grid.corners(np.array([cell]))[0, FACE_CORNERS].mean(axis=1) * built.frame.axes[2, 2]
    steps = centres[1::2] - centres[::2]
    net = deck.arrays["NTG"].flat[cell] if "NTG" in deck.arrays else 1.0
    sizes = [math.hypot(*steps[0, :2]), math.hypot(*steps[1, :2]), float(abs(steps[2, 2]) * net)]
    along_axes = [deck.arrays.get(name, deck.arrays["PERMX"]).flat[cell] * size_of("mD") for name in PERMEABILITIES]
    first, second = (float(along_axes[each]) for each in across)
    conductance = 2 * math.pi * math.sqrt(first * second) * sizes[axis]
    stretch = (second / first) ** 0.25 if conductance > 0 else 1.0
    widths = (sizes[across[0]] * stretch, sizes[across[1]] / stretch)

    factor = record.number(7, 0) * deck.units.transmissibility_size
    is_from_rock = factor <= 0 and record.number(9, 0) <= 0
    if factor <= 0:
        given = 2 * math.pi * record.number(9, 0) * size_of("mD") * length
        peaceman = 0.28 * math.hypot(*widths) / (stretch + 1 / stretch) if conductance > 0 else 0.0
        outer = max(record.number(13, 0), 0) * length or peaceman
        factor = (given if given > 0 else conductance) / _radial_resistance(record, outer, length) if outer else 0.0
    factor *= connection.multiplier * well.efficiency
    row = np.searchsorted(mesh.origin, [cell])
    permeability = mean_across(mesh.points[mesh.cells[row]], mesh.permeability[row], np.array([axis]))
    return Completion(cell, axis, factor, conductance or math.inf, widths, float(permeability[0]), is_from_rock)


def _radial_resistance(record: Record, outer: float, length: float) -> float:
    """Return ln(outer / the bore's radius) + skin. length: the deck's unit, in metres."""
    bore, skin = record.amount(8, _DIAMETER / length) * length / 2, record.number(10, 0)
    resistance = math.log(max(outer / bore, 1)) + skin if bore else 0.0
    if resistance <= 0:
        raise record.error(
            f"a diameter of {2 * bore / length:g} and a skin of {skin:g} give no connection factor in a cell whose "
            f"Peaceman radius is {outer / length:.4g}. Correct them, or give the factor"
        )
    return resistance


class _Controls:
    """One well's WCON record and later targets. caveats: what of them is not honoured."""

    def __init__(self, well: ScheduledWell, deck: Deck, fluid: DeckFluid) -> None:
        assert well.control is not None
        self.well, self.record, self.units, self.fluid = well, well.control, deck.units, fluid
        self.sign = 1 if "INJ" in well.keyword else -1
        self.caveats: list[str] = []

    def limits(self) -> tuple[Limits | None, bool]:
        """Return the limits, or None if the well has none to go by, and whether it starts on its pressure."""
        well, record = self.well, self.record
        if well.definition.word(9, "YES") == "NO":
            self.caveats.append("A ban on crossflow is not honoured")
        if well.status == "STOP":
            return Limits(self.sign, 0.0, _PRESSURE_LIMITS[self.sign]), False
        is_history = well.keyword in ("WCONHIST", "WCONINJH")
        position = {"WCONPROD": 2, "WCONHIST": 2, "WCONINJE": 3, "WCONINJH": 11}[well.keyword]
        mode = record.word(position, "RATE" if is_history else "GRUP")
        position = {"WCONPROD": 8, "WCONHIST": 9, "WCONINJE": 6, "WCONINJH": 4}[well.keyword]
        given = self._value(("BHP",), None if is_history and mode != "BHP" else position)
        pressure = given * size_of(self.units.pressure) if given else _PRESSURE_LIMITS[self.sign]
        rate = self._injection(mode) if self.sign > 0 else self._history() if is_history else self._production(mode)
        if is_history and mode == "BHP":
            rate = math.inf
        if not is_history and (mode == "THP" or self._value(("THP",), position + 1)):
            self.caveats.append("A limit on the tubing head pressure is not honoured")
        if mode not in ("BHP", "THP", "RATE", *PRODUCER_RATES):
            self.caveats.append(f"Control by {mode} is not honoured, so the well's own limits hold")
        if rate == math.inf and not given and (self.sign > 0 or mode != "BHP"):
            self.caveats.append("A well with no rate or bottom hole pressure of its own is left out")
            return None, False
        limits = Limits(self.sign, rate * self.units.rate_size * well.efficiency, pressure)
        return limits, rate == math.inf or (mode == "BHP" and rate > 0)

    def _value(self, targets: tuple[str, ...], position: int | None) -> float | None:
        """Return what WELTARG has set under one of some names, or else an item of the record, if that is given."""
        for name in targets:
            if name in self.well.targets:
                return self.well.targets[name].amount(2)
        return None if position is None or self.record.text(position) is None else self.record.amount(position)

    def _in_reservoir(self, phase: str, rate: float) -> float:
        if rate and phase not in self.fluid.volume_factors:
            tables = "PVTO, PVDO or PVCDO" if phase == "OIL" else "PVDG or PVTG"
            raise self.record.error(f"a rate of {phase.lower()} needs {tables}, to find its volume. Add the table")
        return rate and rate * self.fluid.volume_factors[phase]

    def _injection(self, mode: str) -> float:
        phase = _INJECTED.get(self.record.word(1)[:3])
        if phase is None:
            raise self.record.error(f"a well cannot inject {self.record.word(1)}. Use WATER, GAS or OIL")
        is_history = self.well.keyword == "WCONINJH"
        surface = self._value((f"{phase[0]}RAT",), 3 if is_history else 4)
        reservoir = self._value(("RESV",), None if is_history else 5)
        rates = {"RATE": surface and self._in_reservoir(phase, surface), "RESV": reservoir}
        return min((rate or 0.0 for name, rate in rates.items() if rate is not None or name == mode), default=math.inf)

    def _history(self) -> float:
        """Return the reservoir volume of the observed rates. Gas that was dissolved takes none of its own."""
        oil, water, gas = (self._value((name,), PRODUCER_RATES[name]) or 0.0 for name in ("ORAT", "WRAT", "GRAT"))
        rates = {"OIL": oil, "WATER": water, "GAS": max(gas - self.fluid.dissolved_gas * oil, 0.0)}
        return sum(self._in_reservoir(phase, rate) for phase, rate in rates.items() if phase in self.fluid.phases)

    def _production(self, mode: str) -> float:
        """Return the tightest limit, for a well that produces the phase which its mode names, or else the main one."""
        phases = self.fluid.phases
        main = "OIL" if "OIL" in phases else "GAS" if "GAS" in phases else "WATER"
        phase = {"WRAT": "WATER", "GRAT": "GAS", "LRAT": "OIL" if main == "OIL" else "WATER"}.get(mode, main)
        rates = [math.inf]
        for name, position in PRODUCER_RATES.items():
            value = self._value((name,), position)
            if value is None and name != mode:
                continue
            if name == "RESV":
                rates.append(value or 0.0)
            elif name == f"{phase[0]}RAT" or (name == "LRAT" and phase != "GAS"):
                rates.append(self._in_reservoir(phase, value or 0.0))
            elif name == "GRAT" and phase == "OIL" and self.fluid.dissolved_gas and value:
                rates.append(self._in_reservoir("OIL", value / self.fluid.dissolved_gas))
            elif value and len(phases) > 1:
                self.caveats.append(f"With one fluid, a limit on {name} is not honoured")
        return min(rates)
