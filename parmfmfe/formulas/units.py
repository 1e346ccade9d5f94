"""Units of measure: a table of our own, since general registries read mD as a millidebye and cp as a cup."""

import itertools
import math
import re
import unicodedata
from dataclasses import dataclass

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.numerals import with_plain_signs
from parmfmfe.text import excerpt, suggest

Dimension = tuple[int, ...]  # powers of length, mass and time


@dataclass(frozen=True)
class Quantity:
    """A physical quantity and its dimension. `reported_as` is its entry in `Case.units`, if reports use its unit."""

    name: str
    dimension: Dimension
    examples: str
    reported_as: str | None = None


LENGTH = Quantity("a length", (1, 0, 0), "m or ft", "length")
TIME = Quantity("a time", (0, 0, 1), "s or day", "time")
PRESSURE = Quantity("a pressure", (-1, 1, -2), "Pa, bar or psi", "pressure")
PERMEABILITY = Quantity("a permeability", (2, 0, 0), "mD or m^2", "permeability")
RATE = Quantity("a volume per time", (3, 0, -1), "m^3/day or bbl/day", "rate")
VELOCITY = Quantity("a length per time", (1, 0, -1), "m/s or mm/day", "velocity")
VISCOSITY = Quantity("a viscosity", (-1, 1, -1), "cP or Pa*s")
DENSITY = Quantity("a density", (-3, 1, 0), "kg/m^3")
ACCELERATION = Quantity("an acceleration", (1, 0, -2), "m/s^2")
FREQUENCY = Quantity("one over a time", (0, 0, -1), "1/s or 1/day")
COMPRESSIBILITY = Quantity("one over a pressure", (1, -1, 2), "1/Pa or 1/psi")
CONDUCTANCE = Quantity("a velocity per pressure", (2, -1, 1), "m/s/Pa or m/day/bar")
FRACTION = Quantity("a pure number", (0, 0, 0), "% or none")
HEAD = Quantity("a length", LENGTH.dimension, "m or ft", "pressure")
CONDUCTIVITY = Quantity("a length per time", VELOCITY.dimension, "m/s or m/day", "permeability")
SPECIFIC_STORAGE = Quantity("one over a length", (-1, 0, 0), "1/m or 1/ft")
_NAMED = (LENGTH, TIME, PRESSURE, PERMEABILITY, RATE, VELOCITY, VISCOSITY, DENSITY, FREQUENCY, COMPRESSIBILITY)

_INCH, _FOOT, _DAY, _POUND, _DARCY = 0.0254, 0.3048, 86400.0, 0.45359237, 9.869233e-13
_GALLON = 231 * _INCH**3
_SIZES: dict[Dimension, dict[str, float]] = {
    LENGTH.dimension: {
        "m metre metres meter meters": 1,
        "km": 1e3,
        "dm": 0.1,
        "cm": 1e-2,
        "mm": 1e-3,
        "um \u03bcm micron microns": 1e-6,
        "nm": 1e-9,
        "ft foot feet": _FOOT,
        "in inch inches": _INCH,
        "yd": 3 * _FOOT,
        "mi mile miles": 5280 * _FOOT,
    },
    TIME.dimension: {
        "s sec second seconds": 1,
        "min minute minutes": 60,
        "h hr hour hours": 3600,
        "d day days": _DAY,
        "week weeks": 7 * _DAY,
        "month months": 365.25 * _DAY / 12,
        "a yr year years": 365.25 * _DAY,
    },
    (0, 1, 0): {"kg": 1, "g": 1e-3, "lb lbm": _POUND},
    (1, 1, -2): {"N": 1},
    PERMEABILITY.dimension: {
        "D darcy darcys darcies": _DARCY,
        "mD md mdarcy millidarcy millidarcys millidarcies": 1e-3 * _DARCY,
        "uD \u03bcD microdarcy": 1e-6 * _DARCY,
        "nD nanodarcy": 1e-9 * _DARCY,
        "acre": 43560 * _FOOT**2,
    },
    (3, 0, 0): {
        "L litre litres liter liters": 1e-3,
        "mL ml cc": 1e-6,
        "ML": 1e3,
        "gal gallon gallons": _GALLON,
        "bbl stb rb barrel barrels": 42 * _GALLON,
    },
    RATE.dimension: {"gpm": _GALLON / 60, "gpd": _GALLON / _DAY, "bpd": 42 * _GALLON / _DAY, "cfs": _FOOT**3},
    PRESSURE.dimension: {
        "Pa pascal": 1,
        "mPa": 1e-3,
        "hPa mbar": 1e2,
        "kPa": 1e3,
        "MPa": 1e6,
        "GPa": 1e9,
        "bar bars bara barsa": 1e5,
        "atm": 101325,
        "psi psia": _POUND * 9.80665 / _INCH**2,
    },
    VISCOSITY.dimension: {"P poise": 0.1, "cP centipoise": 1e-3, "Pas": 1},
    FRACTION.dimension: {"% percent": 0.01},
}
UNITS = {
    name: (float(size), dimension)
    for dimension, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
}

_FACTOR = r"([^\W\d_]++|%$)(?: *(?:\^|\*\*) *\(([+-]?[1-9])\)|(?: *(?:\^|\*\*) *)?([+-]?[1-9]))?"
_GROUP = re.compile(rf"{_FACTOR}(?:(?: *[*.-] *| +){_FACTOR})*")
_LONGEST_UNIT = 60
_MOST_FACTORS = 6


def is_unit(text: str) -> bool:
    """Tell whether a text is made of known units alone, in any letter case."""
    factors = _factors(text)
    return factors is not None and all(_spellings(name) for name, _ in factors)


def unit_scale(text: str, quantity: Quantity, place: str) -> float:
    """Return the size in SI of a unit such as "m^3/day", which must measure `quantity`.

    Another letter case is accepted where just one reading has the right dimension.
    """
    wanted = f"This key takes {quantity.name}, in a unit such as {quantity.examples}."
    factors = _factors(text)
    if factors is None:
        raise ParmfmfeError(f"{place}: {excerpt(text)} is not a unit. {wanted}")
    names, powers = zip(*factors, strict=True)
    for name in names:
        if not _spellings(name):
            hint = suggest(name, UNITS)
            raise ParmfmfeError(f'{place}: the unit "{name}" is unknown.{hint if hint.endswith("?") else ""} {wanted}')
    readings = {reading: _measure(reading, powers) for reading in itertools.product(*map(_spellings, names))}
    fitting = {reading: size for reading, (size, dimension) in readings.items() if dimension == quantity.dimension}
    if not fitting:
        dimension = readings.get(names, next(iter(readings.values())))[1]
        given = next((f"measures {known.name}" for known in _NAMED if known.dimension == dimension), "does not fit")
        raise ParmfmfeError(f'{place}: the unit "{text}" has the wrong dimension: it {given}. {wanted}')
    respelt = {reading: sum(a != b for a, b in zip(reading, names, strict=True)) for reading in fitting}
    nearest = {size: reading for reading, size in fitting.items() if respelt[reading] == min(respelt.values())}
    if len(nearest) > 1:
        first, second = list(nearest.values())[:2]
        one, other = next(pair for pair in zip(first, second, strict=True) if pair[0] != pair[1])
        raise ParmfmfeError(
            f'{place}: the unit "{text}" is ambiguous: it could hold "{one}" or "{other}", which differ in size. '
            "Write it in its exact letter case."
        )
    return next(iter(nearest))


def _factors(text: str) -> list[tuple[str, int]] | None:
    """Split a unit into names and their powers. All that follows a "/" divides, as in kg/m/s and kg/(m s)."""
    if len(text) > _LONGEST_UNIT:
        return None
    # NFKC turns superscripts into digits, and the micro sign into the Greek letter.
    text = with_plain_signs(unicodedata.normalize("NFKC", text)).strip()
    text = re.sub(r"(?i)\b(?!(?-i:MPa))mpa[ *.-]*s\b", "cP", text)
    text = re.sub(r"(?i)\b[sr]m(?=\^?3)", "m", text)  # standard and reservoir cubic metres
    factors = []
    for index, group in enumerate(part.strip() for part in text.split("/")):
        if index == 0 and group in ("", "1"):
            continue
        if group.startswith("(") and group.endswith(")"):
            group = group[1:-1].strip()
        if not _GROUP.fullmatch(group):
            return None
        for name, bracketed, power in re.findall(_FACTOR, group):
            factors.append((name, int(bracketed or power or 1) * (-1 if index else 1)))
    return factors if 0 < len(factors) <= _MOST_FACTORS else None


def _spellings(name: str) -> list[str]:
    return [known for known in UNITS if known.casefold() == name.casefold()]


def _measure(names: tuple[str, ...], powers: tuple[int, ...]) -> tuple[float, Dimension]:
    factors = [(*UNITS[name], power) for name, power in zip(names, powers, strict=True)]
    size = math.prod(size**power for size, _, power in factors)
    return size, tuple(sum(dimension[axis] * power for _, dimension, power in factors) for axis in range(3))
