"""TOML as people type it: slips with just one meaning are mended, and the rest are explained."""

import re
import tomllib
from typing import Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.numerals import UNSIGNED, to_float, with_plain_signs
from parmfmfe.limits import MAX_CASE_DEPTH
from parmfmfe.text import excerpt

_NAME = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_KEY = rf"{_NAME}(?:[ \t]*+\.[ \t]*+{_NAME})*+"
_HEADER_OR_KEY = re.compile(rf"\s*+(?:\[\[?\s*+({_KEY})\s*+\]\]?\s*+(?:#.*)?$|({_KEY})\s*+=)")
# The time and memory that tomllib takes for a dotted key grow as the square of its length.
_DEEP_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_NAME}[ \t]*+\.[ \t]*+){{{MAX_CASE_DEPTH}}}", re.MULTILINE)
_FILE_NAME = re.compile(r'(?i)(\bfile"?[ \t]*+=[ \t]*+")([^"\n]*+)(?=")')
_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
# The first group is what must stay as it is: strings and comments.
_PIECE = re.compile(
    r'''("""[^"]*+"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)'''
    r"|(?<==)[ \t]*+(?P<comma>[+-]?[0-9]++,[0-9]++(?:[eEdD][+-]?[0-9]++)?)(?=[ \t]*+(?:#|$))"
    r"|(?P<quoted>[\u201c\u201d\u201e][^\u201c\u201d\u201e\n]*+[\u201c\u201d])"
    r"|(?P<word>[\w.+\u2212-]++)"
    r"|(?P<space>[^\S\n])",
    re.MULTILINE,
)
_SIGNED = re.compile(rf"[+-]?{UNSIGNED}")
_TOML_ERRORS = (ValueError, RecursionError)  # a plain ValueError is an integer of thousands of digits


def parse_toml(text: str, label: str) -> dict[str, Any]:
    """Return the tables of a TOML text."""
    if _DEEP_KEY.search(text):
        raise ParmfmfeError(f"{label}: a key has more than {MAX_CASE_DEPTH} parts, which is the limit.")
    # In "data\new.txt" TOML would find a line break, so file names are mended even where the text is valid.
    text = _FILE_NAME.sub(lambda match: match[1] + _BACKSLASH.sub("/", match[2]), text)
    try:
        return tomllib.loads(text)
    except _TOML_ERRORS:
        pass
    try:
        return tomllib.loads(_mend(text))
    except tomllib.TOMLDecodeError as error:
        raise _explain(str(error), text, label) from None
    except _TOML_ERRORS:
        raise ParmfmfeError(f"{label}: the file has a number too long, or lists nested too deep, to be read.") from None


def parse_value(key: str, text: str) -> Any:
    """Return the TOML value that `text` spells for a key, or else `text` itself."""
    try:
        table = parse_toml(f"{'file' if key.lower() == 'file' else 'value'} = {text}", "")
    except ParmfmfeError:
        return text
    return next(iter(table.values())) if len(table) == 1 else text


def key_parts(key: str) -> tuple[str, ...]:
    """Split a dotted TOML key, whose parts may be quoted."""
    parts = []
    node: Any = tomllib.loads(f"{key} = 0")
    while isinstance(node, dict) and node:
        part, node = next(iter(node.items()))
        parts.append(part)
    return tuple(parts)


def key_lines(text: str) -> dict[tuple[str, ...], int]:
    """Return the first line of each table and key, by its path in lower case."""
    lines: dict[tuple[str, ...], int] = {}
    table: tuple[str, ...] = ()
    for number, line in enumerate(text.split("\n"), start=1):
        match = _HEADER_OR_KEY.match(line)
        if match:
            parts = tuple(name.strip("\"'").lower() for name in re.findall(_NAME, match[1] or match[2]))
            table, path = (parts, parts) if match[1] else (table, table + parts)
            for length in range(1, len(path) + 1):
                lines.setdefault(path[:length], number)
    return lines


def _mend(text: str) -> str:
    """Respell TRUE, .5, 1.0D-3, 0,5, curly quotes and accented keys, keeping each line's number."""

    def mend_piece(match: re.Match[str]) -> str:
        if match["comma"]:
            return f' "{match["comma"]}"'  # the reader of quantities judges whether the comma is ambiguous
        if match["quoted"]:
            return f'"{match["quoted"][1:-1]}"'
        if match["space"]:
            return " "
        if not match["word"]:
            return match[0]
        word = with_plain_signs(match["word"])
        if word.lower() in ("true", "false"):
            return word.lower()
        if _SIGNED.fullmatch(word):
            return word if word.lstrip("+-").isdigit() else repr(to_float(word))
        return ".".join(part if part.isascii() else f'"{part}"' for part in word.split("."))

    return _PIECE.sub(mend_piece, text)


def _explain(message: str, text: str, label: str) -> ParmfmfeError:
    lines = text.rstrip().split("\n")
    cause, _, position = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    _, equals, value = line.partition("=")
    if cause.startswith(("Cannot overwrite", "Cannot declare", "Cannot redefine", "Cannot mutate", "Duplicate")):
        fix = "This key or table is given twice: keep one."
    elif line.startswith("[") and " " in line and not equals:
        fix = 'A name with spaces needs quotes, as in [boundary."left side"].'
    elif equals and value.strip()[:1] not in ("", '"', "'", "[", "{"):
        fix = 'A formula, a word or a number with a unit needs quotes, as in "100 mD".'
    elif not found:
        fix = "Close the quote or bracket, or see whether the file is cut short."
    else:
        fix = "A case file holds [table] lines, key = value lines, and comments after #."
    return ParmfmfeError(f"{label}, line {number}: {excerpt(line)} is not valid TOML ({cause[:100]}). {fix}")
