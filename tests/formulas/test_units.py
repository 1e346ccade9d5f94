"""Units against their legal definitions (NIST Special Publication 811)."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas import units


@pytest.mark.parametrize(
    ("spellings", "quantity", "size"),
    [
        (["mD", "md", "MD", "millidarcy"], units.PERMEABILITY, 9.869233e-16),
        (["D", "d", "Darcy"], units.PERMEABILITY, 9.869233e-13),
        (["m^2", "m2", "m\u00b2", "M**2"], units.PERMEABILITY, 1),
        (["ft", "FT", "feet"], units.LENGTH, 0.3048),
        (["\u00b5m", "um"], units.LENGTH, 1e-6),
        (["psi", "PSI", "psia"], units.PRESSURE, 6894.757),
        (["bar", "BAR"], units.PRESSURE, 1e5),
        (["MPa"], units.PRESSURE, 1e6),
        (["cP", "cp", "CP", "mPa s", "mPa\u00b7s", "mpa.s"], units.VISCOSITY, 1e-3),
        (["Pa s", "Pa*s", "kg/(m s)", "kg/m/s"], units.VISCOSITY, 1),
        (["lb/ft^3", "LB/FT3"], units.DENSITY, 16.01846),
        (["g/cm^3", "g/cc"], units.DENSITY, 1000),
        (["bbl/day", "STB/D"], units.RATE, 0.1589873 / 86400),
        (["m^3/day", "m3/d", "sm3/day", "m3 d-1"], units.RATE, 1 / 86400),
        (["gpm", "gal/min"], units.RATE, 6.309020e-5),
        (["m/d", "M/D", "m/day"], units.CONDUCTIVITY, 1 / 86400),
        (["1/bar", "bar^-1", "bar\u207b\u00b9"], units.COMPRESSIBILITY, 1e-5),
        (["%"], units.FRACTION, 0.01),
    ],
)
def test_sizes(spellings, quantity, size):
    for spelling in spellings:
        assert units.unit_scale(spelling, quantity, "here") == pytest.approx(size, rel=1e-6, abs=0), spelling


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([("m", 1), ("cm", 0.01), ("ft", 0.3048), ("km", 1000)]),
    st.sampled_from([("s", 1), ("min", 60), ("h", 3600), ("day", 86400)]),
    st.sampled_from(["{}^3/{}", "{}3 / {}", "{}**3*{}^-1", "{}\u00b3 {}^(-1)"]),
    st.sampled_from([str, str.upper, str.title]),
)
def test_compound_units_multiply_out(length, time, pattern, recase):
    text = recase(pattern.format(length[0], time[0]))
    assert units.unit_scale(text, units.RATE, "here") == pytest.approx(length[1] ** 3 / time[1], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "quantity", "cause"),
    [
        ("m/s", units.PERMEABILITY, "wrong dimension"),
        ("mpa", units.PRESSURE, "ambiguous"),
        ("barr", units.PRESSURE, "Did you mean"),
        ("m//s", units.VELOCITY, "not a unit"),
    ],
)
def test_mistakes_are_explained(text, quantity, cause):
    with pytest.raises(ParmfmfeError, match=cause):
        units.unit_scale(text, quantity, "here")
