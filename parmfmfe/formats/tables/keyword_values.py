"""Read one array from a file of Eclipse keywords, such as `PERMX 3*100 250 /`."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.text_numbers import parse_cells
from parmfmfe.limits import MAX_REPEAT
from parmfmfe.text import choose, excerpt

_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][A-Za-z0-9_+-]{0,63}+)(?=\s)", re.MULTILINE)
_COMMENT = re.compile(r"--.*")
_END = re.compile(r"/(?<![^\s0-9.]/)(?![^\s-])")
_REPEAT = re.compile(r"\*(?<=[0-9]\*)[-+.0-9]")
_EDITS = {"ADD", "BOX", "COPY", "EQUALS", "INCLUDE", "MAXVALUE", "MINVALUE", "MULTIPLY", "OPERATE"}


def is_keyword_file(text: str) -> bool:
    """Tell whether a text has N*value repeats, or a slash that ends its last numbers."""
    tail = _COMMENT.sub("", text[-10_000:])
    ends_in_slash = re.search(r"[0-9.]\s*+/(?:\s++[A-Za-z\s/]*+)?\Z", tail)
    return bool(ends_in_slash or re.search(r"^[ \t]*/\s*$", tail, re.MULTILINE) or _REPEAT.search(tail))


def read_keyword(path: Path, text: str, key: str | None, layout: Layout) -> np.ndarray:
    """Return the (cells,) values of the keyword `key`, which a file with one array need not name."""
    text = _COMMENT.sub("", text) + "\n"
    found = [match for match in _KEYWORD.finditer(text) if match[1].lower() not in ("nan", "inf")]
    if edit := next((match[1] for match in found if match[1].upper() in _EDITS), None):
        raise ParmfmfeError(
            f"{path}: {edit} is not applied in a field's file. Give the whole deck as the mesh, or plain arrays here."
        )
    ends = [*(match.start() for match in found[1:]), len(text)]
    spans = [(match[1], match.end(), end) for match, end in zip(found, ends, strict=False)]
    spans = [span for span in spans if text[span[1] : span[2]].strip(" \t\n/")] if found else [("", 0, len(text))]
    names = [name for name, _, _ in spans]
    name, start, end = spans[names.index(choose(path, "keyword", key, names))]
    label = f"{name} in {path}" if name else str(path)
    slash = _END.search(text, start, end)
    if name and not slash:
        raise ParmfmfeError(f'{label} has no "/" after its values. Is the file cut short, or a word among them?')
    rows = text[start : slash.start() if slash else end].replace(",", " ").split("\n")
    widths = np.fromiter(map(len, map(str.split, rows)), int)
    lines = np.repeat(np.arange(len(rows)) + text.count("\n", 0, start) + 1, widths)
    return _expand(path, label, " ".join(rows).split(), lines, layout)


def _expand(path: Path, label: str, words: list[str], lines: np.ndarray, layout: Layout) -> np.ndarray:
    repeats = np.ones(len(words), int)
    total = len(words)
    for index in [index for index, word in enumerate(words) if "*" in word]:
        match = re.fullmatch(r"([1-9][0-9]{0,17})\*(.+)", words[index])
        if not match or int(match[1]) > MAX_REPEAT:
            raise ParmfmfeError(
                f"{path}, line {lines[index]}: {excerpt(words[index])} must be N*value, with N from 1 to {MAX_REPEAT}."
            )
        repeats[index], words[index] = int(match[1]), match[2]
        total += int(match[1]) - 1
    if total != layout.count:
        raise ParmfmfeError(f"{label} {layout.wrong_length(total)}")
    return np.repeat(parse_cells(path, words, lines, None), repeats)
