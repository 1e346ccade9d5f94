"""Tell from their names which columns of a table hold coordinates, cell numbers or the entries of a tensor."""

import re

from parmfmfe.formats.tables.text_form import bare_name

_WORDS = (
    "coord|coordinate|coords|loc|location|pos|position|cent(?:er|re|roid)|cellcent(?:er|re)s?|points|utm|cell|c|m|ft"
)
_OTHER_AXIS_NAMES = ("east|easting", "north|northing", "elev|elevation|depth|tvd|tvdss")
_COORDINATES = [
    re.compile(rf"(?:{_WORDS})?{axis}|{axis}(?:{_WORDS})|(?:points|cellcenters){number}|{others}")
    for number, (axis, others) in enumerate(zip("xyz", _OTHER_AXIS_NAMES, strict=True))
]
_INDICES = [
    re.compile(rf"(?:block|cell)?{letter}|{letter}(?:index|idx|cell)|i{axis}|{others}")
    for letter, axis, others in (("i", "x", "col|column"), ("j", "y", "row"), ("k", "z", "lay|layer"))
]
_NUMBER = re.compile(r"(?:(?:cell|element|elem|node)?(?:id|index|idx|no|nr|num|number)|cell|element|node|unnamed0|)")
_ENTRY = re.compile(r"(.+?)([xyz]{1,2}|[123]{2})")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", bare_name(name))


def _first_matches(patterns: list[re.Pattern[str]], names: dict[int, str]) -> list[int | None]:
    return [next((at for at, name in names.items() if pattern.fullmatch(_plain(name))), None) for pattern in patterns]


def coordinate_columns(names: dict[int, str]) -> list[int | None]:
    """Return the columns of x, y and z, each None if there is none. names: by column."""
    return _first_matches(_COORDINATES, names)


def index_columns(names: dict[int, str]) -> list[int | None]:
    """Return the columns of i, j and k, or of MODFLOW's column, row and layer."""
    columns = _first_matches(_INDICES, names)
    return [None] * 3 if columns[:2] == [None, None] else columns  # Alone, k is a permeability and layer a label.


def number_column(names: dict[int, str]) -> int | None:
    """Return the column that numbers the cells. pandas writes it under an empty name, which is the last choice."""
    return _first_matches([_NUMBER], dict(sorted(names.items(), key=lambda item: not item[1])))[0]


def tensor_columns(names: dict[int, str]) -> list[int] | None:
    """Return the columns in the order of a diagonal, or of a full tensor row by row, if their names make one up.

    The names have one stem, as in kx, ky or in k11, k22, k12. An entry below the diagonal may be left out.
    """
    matches = {column: _ENTRY.fullmatch(_plain(name)) for column, name in names.items()}
    if len(names) < 2 or len({match and match[1] for match in matches.values()}) > 1:
        return None
    entries = {
        ("xyz123".index(match[2][0]) % 3, "xyz123".index(match[2][-1]) % 3): column
        for column, match in matches.items()
        if match
    }
    if len(entries) != len(names):
        return None
    axes = range(1 + max(map(max, entries)))
    pairs = [(i, j) for i in axes for j in axes if i == j or any(row != column for row, column in entries)]
    columns = [entries.get((i, j), entries.get((j, i), -1)) for i, j in pairs]
    return None if -1 in columns else columns
