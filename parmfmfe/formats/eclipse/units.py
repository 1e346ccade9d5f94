"""A deck's systems of units."""

from dataclasses import dataclass

from parmfmfe.formulas.units import UNITS


def size_of(unit: str) -> float:
    """Return a simple unit's size in SI."""
    return UNITS[unit][0]


@dataclass(frozen=True)
class UnitSystem:
    """The names of the units of length, pressure, time and liquid volume; the sizes in SI of two more."""

    length: str
    pressure: str
    time: str
    volume: str
    gas_volume: float
    density: float

    @property
    def volume_size(self) -> float:
        return 1.0 if self.volume == "m^3" else size_of(self.volume)

    @property
    def rate_size(self) -> float:
        return self.volume_size / size_of(self.time)

    @property
    def transmissibility_size(self) -> float:
        """Of a viscosity times a rate over a pressure, in m^3."""
        return size_of("cP") * self.rate_size / size_of(self.pressure)


UNIT_SYSTEMS = {
    "METRIC": UnitSystem("m", "bar", "day", "m^3", 1.0, 1.0),
    "PVT-M": UnitSystem("m", "atm", "day", "m^3", 1.0, 1.0),
    "FIELD": UnitSystem("ft", "psi", "day", "rb", 1e3 * size_of("ft") ** 3, size_of("lb") / size_of("ft") ** 3),
    "LAB": UnitSystem("cm", "atm", "h", "cc", 1e-6, 1e3),
}
