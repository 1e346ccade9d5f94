"""The registry of boundary conditions."""

import pytest

from parmfmfe.case.conditions import registry
from parmfmfe.case.conditions.kind import ConditionKind
from parmfmfe.case.load import load_case
from parmfmfe.case.model import Formula
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import number
from parmfmfe.formulas.units import TIME
from tests.support.cases import summary


def strip(**condition):
    boundaries = {"xmin": {"head": 1}, "xmax": condition}
    return {"mesh": {"cells": [3, 2]}, "medium": {"conductivity": 2}, "boundary": boundaries}


def read_resistance(values, form):
    resistance = values.coefficient("resistance", TIME)
    return {
        "pressure": values.data(form.pressure_key, form.pressure),
        "conductance": Formula(number(1) / resistance.expression, resistance.place),
    }


@pytest.fixture
def with_resistance(monkeypatch):
    kind = ConditionKind(lambda form: {form.pressure_key: "beyond it", "resistance": "of the bed"}, read_resistance)
    monkeypatch.setattr(registry, "KINDS", [*registry.KINDS, kind])


def test_a_registered_kind_is_solved(with_resistance):
    # In series: a length of 1 at a conductivity of 2, and a resistance of 3.5.
    flow = summary(**strip(head=0, resistance=3.5))["boundary_flux"]["xmax"]
    assert flow == pytest.approx(1 / (0.5 + 3.5))


@pytest.mark.parametrize(
    "condition, message",
    [
        ({"resistance": 1}, 'xmax.resistance: a resistance needs the "head" beyond it'),
        ({"head": 0, "resistance": 1, "conductance": 1}, "two conditions, a conductance and a resistance"),
        ({"head": 0, "resistence": 1}, 'Did you mean "resistance"'),
    ],
)
def test_a_registered_kind_gets_its_messages(with_resistance, condition, message):
    with pytest.raises(ParmfmfeError, match=message):
        load_case(strip(**condition))


@pytest.mark.parametrize(
    "condition, message",
    [
        ({"head": 0, "resistance": 1}, "xmax.resistance: this key is unknown"),
        ({"head": 0, "flux": 1}, "xmax.flux: the boundary has two conditions, a head and a flux"),
        ({"head": 0, "flux": 1, "conductance": 1}, "xmax.flux: the boundary has two conditions, a head and a flux"),
        ({"conductance": 1}, 'xmax.conductance: a conductance needs the "head" beyond the boundary'),
        ({"flux": 1, "conductance": 1}, 'xmax.conductance: a conductance needs the "head" beyond the boundary'),
    ],
)
def test_keys_that_fit_no_kind_are_refused(condition, message):
    with pytest.raises(ParmfmfeError, match=message):
        load_case(strip(**condition))
