"""Read the meshes of OpenGeoSys 5. The elements' material numbers name the regions."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.formats.meshes.contents import Contents, axisymmetric, damaged, ragged_elements, unsupported
from parmfmfe.formats.meshes.labels import groups_by_number
from parmfmfe.formats.meshes.numbers import parse_lines, whole_numbers
from parmfmfe.formats.meshes.shapes import Shape
from parmfmfe.text import read_text

_SHAPES = {
    "line": Shape.LINE, "tri": Shape.TRIANGLE, "quad": Shape.QUADRILATERAL, "tet": Shape.TETRAHEDRON,
    "pyra": Shape.PYRAMID, "pris": Shape.WEDGE, "hex": Shape.HEXAHEDRON,
}  # fmt: skip


def read_opengeosys(path: Path) -> Contents:
    text = read_text(path)
    if re.search(r"^\s*\$AXISYMMETRY", text, re.MULTILINE):
        raise axisymmetric("it has $AXISYMMETRY", "remove that line")
    # A node may go on with its area. An element has a number, a material, perhaps -1, a type and its nodes.
    nodes, first_line = _section(text, "NODES")
    values, starts = _records(re.sub(r"\$AREA.*", "", nodes), first_line, "NODES")
    numbers, points = whole_numbers(values[starts], "$NODES"), values[starts[:, None] + [1, 2, 3]]

    def shape_code(match: re.Match[str]) -> str:
        if match[1].lower() not in _SHAPES:
            raise unsupported(f"elements of the type {match[1][:20]!r}")
        return str(_SHAPES[match[1].lower()].value)

    listed, first_line = _section(text, "ELEMENTS")
    values, starts = _records(re.sub(r"(?:-1[ \t]+)?([A-Za-z]+)", shape_code, listed), first_line, "ELEMENTS")
    values = whole_numbers(values, "$ELEMENTS")
    if not np.isin(values[starts + 2], list(_SHAPES.values())).all():
        raise damaged("$ELEMENTS has an element without a type")
    sizes = np.diff(starts, append=len(values)) - 3
    elements = ragged_elements(values[starts + 2], values, starts + 3, sizes, values[starts]).renumbered(numbers)
    materials = values[starts + 1].astype(float)
    several = ["The file holds several meshes: the first is used."] if text.count("#FEM_MSH") > 1 else []
    return Contents(points, elements, groups_by_number(materials), data={"MaterialIDs": materials}, warnings=several)


def _section(text: str, name: str) -> tuple[str, int]:
    """Return the text from a keyword to the next, and its first line's number."""
    match = re.search(rf"^[ \t]*\${name}\b(.*?)^[ \t]*[$#]", text, re.MULTILINE | re.DOTALL)
    if not match:
        raise damaged(f"it has no ${name}, or no #STOP after it")
    return match[1], text.count("\n", 0, match.start(1)) + 1


def _records(text: str, first_line: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of a count and of that many lines, and where each of those lines starts."""
    values, starts, sizes = parse_lines(text, first_line)
    if not len(values) or values[0] != len(starts) - 1 or (sizes[1:] < 4).any():
        raise damaged(f"${name} does not hold as many whole lines as it announces")
    return values, starts[1:]
