"""The one fluid that stands for a deck's phases, and the reservoir volume of each phase at the datum pressure."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.units import size_of
from parmfmfe.mesh.whole import WholeMesh

PHASES = ("OIL", "WATER", "GAS")
_WATER_DENSITY = 999.014


@dataclass(frozen=True)
class DeckFluid:
    """viscosity, density: water's, in SI. pressure, depth: the initial state at the datum, in SI.

    phases: those that the deck has.
    volume_factors: phase -> the reservoir volume of one at the surface, in the deck's units, if the deck says.
    dissolved_gas: the gas in one surface volume of oil, in the deck's units.
    """

    viscosity: float
    density: float
    pressure: float
    depth: float
    phases: tuple[str, ...]
    volume_factors: dict[str, float]
    dissolved_gas: float


@np.errstate(all="ignore")  # Absurd tables end in the check on the fluid.
def read_fluid(deck: Deck, mesh: WholeMesh, remarks: Remarks, needs_viscosity: bool) -> DeckFluid:
    """Of tables for several regions, the first holds everywhere."""
    units, water = deck.units, deck.last("PVTW")
    pressure, depth = _datum(deck, mesh, remarks)
    factors, viscosity = {"WATER": 1.0}, 1.0
    if water:
        factors["WATER"] = _slightly_compressed(water, pressure)
        viscosity = _positive(water, 3, 0.5) / _exponential(-water.number(4, 0) * (pressure - water.number(0)))
    elif needs_viscosity:
        remarks.warnings.append("The deck has no PVTW, so the viscosity is taken to be 1 cP. [fluid] changes that.")
    dissolved, oil = _oil(deck, pressure, depth)
    factors |= {phase: value for phase, value in (("OIL", oil), ("GAS", _gas(deck, pressure))) if value is not None}
    if not all(0 < value < np.inf for value in (*factors.values(), viscosity)):
        raise remarks.error(f"the PVT tables give no sound fluid at the datum pressure of {pressure:g}. Correct them")

    density = _WATER_DENSITY
    if record := deck.last("DENSITY"):
        density = _positive(record, 1, density / units.density) * units.density
    elif record := deck.last("GRAVITY"):
        density *= _positive(record, 1, 1)
    phases = tuple(phase for phase in PHASES if phase in deck.flags) or ("WATER",)
    if phases != ("WATER",):
        remarks.notes.append(
            f"The deck's phases ({', '.join(phases).lower()}) are solved as one fluid, with water's viscosity of "
            f"{viscosity:.4g} cP. Rates are reservoir volumes at the datum pressure of {pressure:g} {units.pressure}."
        )
    for name in ("PVTNUM", "EQLNUM"):
        if name in deck.arrays and (deck.arrays[name].ravel()[mesh.origin] != 1).any():
            remarks.warnings.append(f"{name} is not honoured: the tables of the first region hold everywhere.")
    return DeckFluid(
        viscosity=viscosity * size_of("cP"),
        density=density / factors["WATER"],
        pressure=pressure * size_of(units.pressure),
        depth=depth * size_of(units.length),
        phases=phases,
        volume_factors=factors,
        dissolved_gas=dissolved,
    )


def _datum(deck: Deck, mesh: WholeMesh, remarks: Remarks) -> tuple[float, float]:
    """Return the initial pressure and the depth at which it holds, in the deck's units."""
    if record := deck.last("EQUIL"):
        return record.amount(1), record.number(0, 0)
    depth, water = -float(mesh.points[:, 2].mean()) / size_of(deck.units.length), deck.last("PVTW")
    if "PRESSURE" in deck.arrays and np.isfinite(given := deck.arrays["PRESSURE"].ravel()[mesh.origin]).all():
        return float(given.mean()), depth
    pressure = water.amount(0) if water else 0.0
    remarks.notes.append(
        f"The deck has no EQUIL or PRESSURE, so the datum pressure is {pressure:g} {deck.units.pressure} at mid-depth."
    )
    return pressure, depth


def _positive(record: Record, index: int, default: float) -> float:
    if (value := record.amount(index, default)) == 0:
        raise record.error(f"item {index + 1} of a record is 0, but must be above zero")
    return value


def _exponential(x: float) -> float:
    """The simulators' stand-in for exp(x)."""
    return 1 + x + x * x / 2


def _slightly_compressed(record: Record, pressure: float) -> float:
    """Return the volume factor from PVTW or PVCDO."""
    return _positive(record, 1, 1) / _exponential(record.number(2, 0) * (pressure - record.number(0)))


def _table(record: Record, width: int, skipped: int = 0) -> np.ndarray:
    """Return a record as (rows, width), less the rows whose first two entries are not both given."""
    values = np.array(record.numbers()[skipped:])
    rows = values.reshape(-1, width) if len(values) % width == 0 else np.empty((0, width))
    rows = rows[~np.isnan(rows[:, :2]).any(axis=1)]
    if not len(rows):
        raise record.error(f"a table needs whole rows of {width} numbers, but it has {len(values)} numbers")
    return rows


def _linear(x: float, known: np.ndarray, values: np.ndarray) -> float:
    """Interpolate, or extrapolate from the nearest two points."""
    known, rows = np.unique(known, return_index=True)
    if len(known) == 1:
        return float(values[0])
    step = int(np.clip(np.searchsorted(known, x), 1, len(known) - 1))
    low, high = values[rows[step - 1 : step + 1]]
    return float(low + (high - low) * (x - known[step - 1]) / (known[step] - known[step - 1]))


def _volume_factor(pressure: float, pressures: np.ndarray, factors: np.ndarray) -> float:
    """As in the simulators, it is the factor's reciprocal that is linear in the pressure."""
    return float(1 / np.float64(_linear(pressure, pressures, 1 / factors)))


def _gas(deck: Deck, pressure: float) -> float | None:
    if record := deck.last("PVDG"):
        return _volume_factor(pressure, *_table(record, 3).T[:2])
    if records := deck.records("PVTG"):
        saturated = np.array([(each.number(0), each.number(2)) for each in records])
        return _volume_factor(pressure, *saturated.T)
    return None


def _oil(deck: Deck, pressure: float, depth: float) -> tuple[float, float | None]:
    """Return the dissolved gas and the volume factor of the oil at the datum."""
    if record := deck.last("PVCDO"):
        return 0.0, _slightly_compressed(record, pressure)
    if record := deck.last("PVDO"):
        return 0.0, _volume_factor(pressure, *_table(record, 3).T[:2])
    records = deck.records("PVTO")
    if not records:
        return 0.0, None
    branches = [_table(each, 3, skipped=1) for each in records]
    gas = np.array([each.number(0) for each in records])
    bubble_points, factors = np.array([branch[0, :2] for branch in branches]).T
    bubble_point = pressure
    if record := deck.last("RSVD"):
        bubble_point = _linear(float(np.interp(depth, *_table(record, 2).T)), gas, bubble_points)
    elif record := deck.last("PBVD"):
        bubble_point = float(np.interp(depth, *_table(record, 2).T))
    bubble_point = min(bubble_point, pressure)
    factor = _volume_factor(bubble_point, bubble_points, factors)
    # Above its bubble point the oil shrinks as along the nearest branch of the table that says how.
    if undersaturated := [branch for branch in branches if len(branch) > 1 and branch[0, 1] > 0]:
        branch = min(undersaturated, key=lambda each: abs(each[0, 0] - bubble_point))
        factor *= _volume_factor(branch[0, 0] + pressure - bubble_point, *branch.T[:2]) / branch[0, 1]
    return max(_linear(bubble_point, bubble_points, gas), 0.0), factor
