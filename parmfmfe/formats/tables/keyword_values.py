"""Read one array from a file of Eclipse keywords, such as `PERMX 3*100 250 /`."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.keywords import EDITS
from parmfmfe.formats.eclipse.scanner import DEFAULTED, Scanner, Span, expand, value_count, without_comments
from parmfmfe.formats.tables.field_data import FieldData
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.text import choose

_REPEAT = re.compile(r"\*(?<=[0-9]\*)[-+.0-9]")
_NEED_A_DECK = EDITS | {"BOX", "INCLUDE"}


def is_keyword_file(text: str) -> bool:
    """Tell whether a text has N*value repeats, or a slash that ends its last numbers."""
    tail = without_comments(text[-10_000:])
    ends_in_slash = re.search(r"[0-9.]\s*+/(?:\s++[A-Za-z\s/]*+)?\Z", tail)
    return bool(ends_in_slash or re.search(r"^[ \t]*/\s*$", tail, re.MULTILINE) or _REPEAT.search(tail))


def read_keyword(path: Path, text: str, key: str | None, layout: Layout) -> FieldData:
    """Return the (cells,) values of the keyword `key`, which a file with one array need not name.

    NaN and defaulted values are gaps.
    """
    scanner = Scanner(path, text)
    spans = scanner.spans()
    if edit := next((span.name for span in spans if span.name.upper() in _NEED_A_DECK), None):
        raise ParmfmfeError(
            f"{path}: {edit} is not applied in a field's file. Give the whole deck as the mesh, or plain arrays here."
        )
    spans = [span for span in spans if scanner.has_data(span)] if spans else [Span("", 0, len(text))]
    names = [span.name for span in spans]
    span = spans[names.index(choose(path, "keyword", key, names))]
    runs = scanner.runs_in(span)
    if (count := value_count(runs)) != layout.count:
        raise ParmfmfeError(f"{f'{span.name} in ' if span.name else ''}{path} {layout.wrong_length(count)}")
    values = expand(runs)
    values[values == DEFAULTED] = np.nan
    return FieldData(values, explain_gap=lambda row: scanner.explain_gap(span, row))
