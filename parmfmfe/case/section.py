"""Typed access to the tables of a case. Each error names the file, line and key."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from parmfmfe.case.document import Document, Keys, is_array
from parmfmfe.case.keys import allowed_keys, explain_unknown_key
from parmfmfe.case.model import Point, Unit
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import Expression, number
from parmfmfe.formulas.numerals import AMBIGUOUS_COMMA, UNSIGNED, explain_ambiguous_comma, to_float, with_plain_signs
from parmfmfe.formulas.parser import VARIABLES, parse_formula
from parmfmfe.formulas.units import LENGTH, Quantity, is_unit, unit_scale
from parmfmfe.text import excerpt, suggest

Choice = TypeVar("Choice", bound=str)

_LEADING_NUMBER = re.compile(rf"([+-]?(?:[0-9]++,[0-9]++(?:[eEdD][+-]?[0-9]++)?|{UNSIGNED}))\s*+(.*)", re.DOTALL)
_UNIT_START = re.compile(r"[^\W\d]++|1 ?/")


@dataclass(frozen=True, eq=False)
class Entry:
    """One value of a case, not yet checked.

    units: shared by the whole case; reading an entry adds the first unit seen of each kind.
    """

    value: Any
    keys: Keys
    document: Document
    units: dict[str, Unit]

    @property
    def place(self) -> str:
        return self.document.place(self.keys)

    def error(self, message: str) -> ParmfmfeError:
        return ParmfmfeError(f"{self.place}: {message}")

    def expected(self, wanted: str) -> ParmfmfeError:
        """Return the error for a value of the wrong kind."""
        return self.error(f"expected {wanted}, but found {_describe(self.value)}.")

    def child(self, value: Any, *keys: str) -> Entry:
        return Entry(value, (*self.keys, *keys), self.document, self.units)

    def section(self, kind: str) -> Section:
        """Return a table whose keys are those that `kind` allows, in any letter case."""
        allowed = allowed_keys(kind)
        if not isinstance(self.value, dict):
            raise self.expected(f"a table with keys such as {' or '.join(allowed[:2])}")
        tidy: dict[str, Any] = {}
        for key, value in self.value.items():
            if key.lower() not in allowed:
                raise self.child(value, key).error(explain_unknown_key(key, kind))
            if key.lower() in tidy:
                raise self.child(value, key).error("this key is given twice, in different letter cases. Keep one.")
            tidy[key.lower()] = value
        self.value.clear()
        self.value.update(tidy)
        return Section(self)

    def named(self, example: str) -> dict[str, Entry]:
        """Return the entries of a table whose keys are the user's own names."""
        if not isinstance(self.value, dict):
            raise self.expected(f"a table of names, as in {example}")
        if not all(name.strip() and name.isprintable() for name in self.value):
            raise self.error("a name here is blank or holds a control character. Rename it.")
        return {name: self.child(value, name) for name, value in self.value.items()}

    def items(self, wanted: str, lengths: Sequence[int] | None = None) -> list[Entry]:
        """Return the entries of a list that is not empty. `wanted` describes it."""
        value = self.value.tolist() if is_array(self.value) and hasattr(self.value, "tolist") else self.value
        if not isinstance(value, list) or not value or (lengths is not None and len(value) not in lengths):
            raise self.expected(wanted)
        return [self.child(item) for item in value]

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.expected("text in quotes")
        return self.value

    def boolean(self) -> bool:
        spelt = str(self.value).lower() if isinstance(self.value, bool | str) else ""
        if spelt not in ("true", "false"):
            raise self.expected("true or false")
        return spelt == "true"

    def choice(self, choices: Sequence[Choice]) -> Choice:
        for choice in choices:
            if isinstance(self.value, str) and self.value.strip().lower() == choice:
                return choice
        hint = suggest(self.value, choices) if isinstance(self.value, str) else ""
        wanted = " or ".join(f'"{choice}"' for choice in choices)
        raise ParmfmfeError(f"{self.expected(wanted)}{hint if hint.endswith('?') else ''}")

    def integer(self, least: int, most: int) -> int:
        value = self.value
        if isinstance(value, str) and re.fullmatch(r"\s*[+-]?[0-9]{1,30}\s*", value):
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int):
            raise self.expected("a whole number")
        if value < least:
            raise self.expected(f"a whole number of at least {least}")
        if value > most:
            raise self.error(f"{_describe(self.value)} is above the limit of {most}.")
        return value

    def unit(self, quantity: Quantity) -> float:
        """Return the size in SI of a unit."""
        name = self.text().strip()
        scale = unit_scale(name, quantity, self.place)
        if quantity.reported_as:
            self.units.setdefault(quantity.reported_as, Unit(name, scale))
        return scale

    def expression(self, quantity: Quantity | None, plain_scale: float = 1.0) -> Expression:
        """Return a number, a number with a unit, or a formula, in SI. What has no unit is times `plain_scale`."""
        scale, unit = plain_scale, ""
        if isinstance(self.value, str):
            size, unit = self._split_unit()
            if unit:
                if quantity is None:
                    raise self.expected("a value without a unit")
                scale = self.child(unit).unit(quantity)
        elif isinstance(self.value, numbers.Real) and not isinstance(self.value, bool):
            try:
                size = number(float(self.value))
            except OverflowError:
                size = number(math.inf)
        else:
            raise self.expected("a number")
        if quantity is LENGTH and not unit and plain_scale == 1 and size.constant:
            self.document.plain_lengths.append(self.keys)
        scaled = scale * size
        if scaled.constant is not None and not math.isfinite(scaled.constant):
            raise self.expected("a finite number")
        return scaled

    def number(self, quantity: Quantity | None, plain_scale: float = 1.0) -> float:
        """Return a constant in SI."""
        constant = self.expression(quantity, plain_scale).constant
        if constant is None:
            raise self.expected("a constant")
        return constant

    def positive(self, quantity: Quantity | None, plain_scale: float = 1.0) -> float:
        value = self.number(quantity, plain_scale)
        if value <= 0:
            raise self.expected("a number above zero")
        return value

    def point(self, quantity: Quantity, plain_scale: float = 1.0) -> Point:
        """Return two or three components in SI."""
        items = self.items("a list of 2 or 3 numbers, one for each direction", (2, 3))
        return tuple(item.number(quantity, plain_scale) for item in items)

    def _split_unit(self) -> tuple[Expression, str]:
        """Return a text's number and its unit, or else its formula and no unit."""
        text = with_plain_signs(self.value).strip()
        if text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
            raise self.expected("a finite number")
        match = _LEADING_NUMBER.fullmatch(text)
        if match:
            numeral, rest = match.groups()
            # In a formula, no name but "and" or "or" follows a number. "2x" is left for the formula's message.
            word = _UNIT_START.match(rest)
            if not rest or is_unit(rest) or (word and word[0].lower() not in (*VARIABLES, "pi", "and", "or")):
                if AMBIGUOUS_COMMA.fullmatch(numeral):
                    raise self.error(explain_ambiguous_comma(numeral))
                return number(to_float(numeral)), f"1{rest}" if rest.startswith("/") else rest
        return parse_formula(self.value, self.place), ""


@dataclass(frozen=True, eq=False)
class Section:
    """A table whose keys are known to be allowed, and in lower case."""

    entry: Entry

    def __contains__(self, key: str) -> bool:
        return key in self.entry.value

    def __getitem__(self, key: str) -> Entry:
        """Return a key that is required."""
        if key not in self:
            raise self.entry.error(f'the key "{key}" is missing. Add it.')
        return self.get(key, None)

    def get(self, key: str, default: Any) -> Entry:
        return self.entry.child(self.entry.value.get(key, default), key)

    def section(self, key: str) -> Section:
        """Return a table inside this one, empty if it is not there."""
        return self.get(key, {}).section(key)

    def one_of(self, *keys: str) -> str | None:
        """Return the one that is given of keys that exclude each other, if any is."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self[given[1]].error(f'"{given[0]}" and "{given[1]}" cannot both be given. Keep one.')
        return given[0] if given else None

    def file(self, key: str = "file") -> Path:
        """Return the path under a key, and leave it absolute in the table."""
        entry = self[key]
        path = entry.document.find_file(entry.text(), entry.keys)
        self.entry.value[key] = str(path)
        return path


def _describe(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return excerpt(value)
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    if isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, list):
        return f"a list of length {len(value)}"
    if is_array(value):
        return f"an array of shape {value.shape}"
    return "a table" if isinstance(value, dict) else f"a {type(value).__name__}"
