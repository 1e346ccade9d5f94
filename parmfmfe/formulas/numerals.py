"""Numbers as people and Fortran programs write them."""

import re

UNSIGNED = r"(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eEdD][+-]?[0-9]++)?"
# One comma before exactly three digits may be a decimal comma, or may group thousands.
AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")

_PLAIN_SIGNS = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u00a0\u202f\u2009", "--***   ")


def with_plain_signs(text: str) -> str:
    """Replace a word processor's minus, multiplication signs and spaces by a keyboard's, one for one."""
    return text if text.isascii() else text.translate(_PLAIN_SIGNS)


def to_float(numeral: str) -> float:
    """Read a number that may have a decimal comma or Fortran's D for its exponent."""
    return float(numeral.lower().replace("d", "e").replace(",", "."))


def explain_ambiguous_comma(numeral: str) -> str:
    """Return the cause and the fix for a numeral that matches AMBIGUOUS_COMMA."""
    decimal, thousands = numeral.replace(",", "."), numeral.replace(",", "")
    return f'"{numeral}" is ambiguous: the comma may mark decimals or thousands. Write {decimal} or {thousands}.'
