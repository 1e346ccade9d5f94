"""What a kind of boundary condition must supply, and what it is given to do so."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypedDict

from parmfmfe.case.form import Form
from parmfmfe.case.model import Field
from parmfmfe.formulas.units import Quantity


class Terms(TypedDict, total=False):
    """The terms of the general linear condition that a kind sets. `Boundary` describes them."""

    pressure: Field
    flux: Field
    conductance: Field


class Values(Protocol):
    """The values of one [boundary.NAME] table, checked and converted to SI as they are read."""

    def data(self, key: str, quantity: Quantity) -> Field:
        """Return a field of any sign, which may depend on time."""

    def coefficient(self, key: str, quantity: Quantity) -> Field:
        """Return a field that enters the matrix, and so is not negative and does not depend on time."""


@dataclass(frozen=True)
class ConditionKind:
    """One way to state a boundary condition. A table is of this kind if it has exactly these keys.

    keys: the keys in a given form, each with the words that follow its name in the message that it is missing.
    read: turns their values into the terms of the general condition.
    """

    keys: Callable[[Form], Mapping[str, str]]
    read: Callable[[Values, Form], Terms]
