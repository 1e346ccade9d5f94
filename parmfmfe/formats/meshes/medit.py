"""Read Medit meshes. The references of the elements name the regions and boundaries."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import Contents, damaged, join_elements, uniform_elements, unsupported
from parmfmfe.formats.meshes.labels import labelled_groups
from parmfmfe.formats.meshes.numbers import Stream, parse_numbers
from parmfmfe.formats.meshes.shapes import CORNER_COUNTS, Shape
from parmfmfe.text import read_text

_KEYWORD = re.compile(r"(?<!\S)(?!nan\b|inf\b)([a-z]\w*)", re.IGNORECASE)
_LINEAR = {
    "edges": Shape.LINE,
    "triangles": Shape.TRIANGLE,
    "quadrilaterals": Shape.QUADRILATERAL,
    "tetrahedra": Shape.TETRAHEDRON,
    "pyramids": Shape.PYRAMID,
    "prisms": Shape.WEDGE,
    "pentahedra": Shape.WEDGE,
    "hexahedra": Shape.HEXAHEDRON,
    "hexaedra": Shape.HEXAHEDRON,
}
_ELEMENTS = {keyword: (shape, int(CORNER_COUNTS[shape])) for keyword, shape in _LINEAR.items()} | {
    "edgesp2": (Shape.LINE, 3),
    "trianglesp2": (Shape.TRIANGLE, 6),
    "quadrilateralsq2": (Shape.QUADRILATERAL, 9),
    "tetrahedrap2": (Shape.TETRAHEDRON, 10),
    "prismsp2": (Shape.WEDGE, 18),
    "hexahedraq2": (Shape.HEXAHEDRON, 27),
}
_OTHER_ELEMENTS = re.compile(rf"({'|'.join(_LINEAR)})[pq]\d(ordering)?|polygons|polyhedra")


def read_medit(path: Path) -> Contents:
    if path.suffix.lower() == ".meshb":
        from parmfmfe.formats.meshes.from_meshio import read_through_meshio

        return read_through_meshio(path, "medit")
    text = read_text(path)
    if text.startswith("MFEM"):
        raise ParmfmfeError("it is in MFEM's format, not Medit's. Have MFEM save it as VTK")
    preamble, *pieces = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", text))
    line = preamble.count("\n") + 1
    dimension, points, blocks, references = 0, None, [], [np.empty(0)]
    for word, body in zip(pieces[::2], pieces[1::2], strict=True):
        keyword = word.lower()
        if keyword in ("dimension", "vertices", *_ELEMENTS):
            stream = Stream(parse_numbers(body, line), f"{word} on line {line}")
            length = stream.one("int")
            if keyword == "dimension":
                dimension = length
            elif keyword == "vertices":
                if dimension not in (2, 3):
                    raise damaged("Vertices must follow a Dimension of 2 or 3")
                points = stream.table(length, ("real", dimension + 1))[0][:, :-1]
            else:
                shape, size = _ELEMENTS[keyword]
                (rows,) = stream.table(length, ("int", size + 1))
                blocks.append(uniform_elements(shape, rows[:, :-1] - 1, np.arange(length) + 1))
                references.append(rows[:, -1])
            stream.finish()
        elif _OTHER_ELEMENTS.fullmatch(keyword):
            raise unsupported(f"{word} on line {line}")
        line += body.count("\n")
    if points is None:
        raise damaged("it has no Vertices")
    ended = any(word.lower() == "end" for word in pieces[::2])
    notes = [] if ended else ["The file does not finish with End. If it was cut short, elements may be missing."]
    elements = join_elements(blocks)
    data = {"medit:ref": np.concatenate(references)}
    return Contents(points, elements, labelled_groups(data, elements), data=data, notes=notes)
