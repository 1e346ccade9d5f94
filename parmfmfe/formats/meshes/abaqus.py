"""Read Abaqus input files: parts, placed instances, sets and surfaces."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.abaqus_deck import Block, read_instances
from parmfmfe.formats.meshes.abaqus_sets import Model, read_sets
from parmfmfe.formats.meshes.contents import (
    Contents,
    Elements,
    axisymmetric,
    damaged,
    join_elements,
    join_parts,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.numbers import whole_numbers
from parmfmfe.formats.meshes.shapes import Shape

_FAMILIES = {  # the start of a type's name, with its node count, and the shape for each count
    r"(?:[AD]?C3D|DCC3D|COH3D|Q3D|EC3D|FC3D|EMC3D|SC|CSS)(\d+)": {
        **dict.fromkeys((4, 10), Shape.TETRAHEDRON),
        **dict.fromkeys((5, 13), Shape.PYRAMID),
        **dict.fromkeys((6, 15), Shape.WEDGE),
        **dict.fromkeys((8, 20, 27), Shape.HEXAHEDRON),
    },
    r"(?:CPS|CPEG?|[AD]?C2D|DCC2D|COH2D|M3D|SFM3D|R3D|F3D|D?S|STRI)(\d)": {
        **dict.fromkeys((3, 6), Shape.TRIANGLE),
        **dict.fromkeys((4, 8, 9), Shape.QUADRILATERAL),
    },
    r"(?:T[23]D|R2D|RB[23]D|DC1D|DCC1D|AC1D)(\d)": dict.fromkeys((2, 3), Shape.LINE),
}
_BEAM = re.compile(r"(?:B[23]|PIPE[23])([123])")
_AXISYMMETRIC = re.compile(r"(?:[AD]?CG?|DCC|COH|D?S|MG?|R|SFMG?|CIN|F)AX")
_NO_MESH = re.compile(r"SPRING|DASHPOT|CONN|MASS|ROTARYI|HEATCAP|GAP|JOINT|DCOUP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")


def read_abaqus(path: Path) -> Contents:
    instances, warnings = read_instances(path)
    if not any(block.keyword == "NODE" for instance in instances for block in instance.blocks):
        raise ParmfmfeError("it has no *Node keyword, so it is not an Abaqus mesh. Export the mesh in Abaqus's format")
    parts, node_numbers, node_lists, element_lists = [], [], [], []
    for instance in instances:
        nodes, elements = [], []
        for block in instance.blocks:
            moves_nodes = block.keyword == "SYSTEM" and block.body
            if moves_nodes or block.keyword in _GENERATORS or block.parameters.get("SYSTEM", "R").upper() in ("C", "S"):
                raise ParmfmfeError(
                    f"{block.place} makes or moves nodes or elements, which is not supported. "
                    "Import the file into Abaqus/CAE and write it again, which lists them in x, y, z"
                )
            if block.keyword == "NODE":
                nodes.append((block, *_read_nodes(block)))
            elif block.keyword == "ELEMENT" and _NO_MESH.match(block.required("TYPE").upper()):
                warnings.append(f"Elements of the type {block.required('TYPE')} carry no flow, and are left out.")
            elif block.keyword == "ELEMENT":
                elements.append((block, _read_elements(block)))
        numbers = np.concatenate([np.empty(0, np.int64), *(numbers for _, numbers, _ in nodes)])
        points = np.concatenate([np.empty((0, 3)), *(points for _, _, points in nodes)])
        joined = join_elements(listed for _, listed in elements).renumbered(numbers)
        parts.append(Contents(_placed(points, instance.placement), joined))
        node_numbers.append(numbers)
        node_lists.append([(block, len(numbers)) for block, numbers, _ in nodes])
        element_lists.append([(block, len(listed)) for block, listed in elements])
    whole = join_parts(parts)
    model = Model(instances, whole.elements, {"NSET": node_lists, "ELSET": element_lists}, np.concatenate(node_numbers))
    groups, face_sets, node_sets = read_sets(model, warnings)
    several = sum(len(part.elements) > 0 for part in parts) > 1
    return Contents(
        whole.points, whole.elements, groups, face_sets, node_sets, parts=whole.parts if several else None,
        warnings=warnings,
    )  # fmt: skip


def _read_nodes(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and (nodes, 3) coordinates. Those that a line leaves out are zero."""
    values, starts, sizes = block.numbers()
    points = np.zeros((len(starts), 3))
    for axis in range(3):
        given = sizes > axis + 1
        points[given, axis] = values[starts[given] + axis + 1]
    return whole_numbers(values[starts], block.place), points


def _read_elements(block: Block) -> Elements:
    shape, size = _shape_and_size(block.required("TYPE").upper())
    values, starts, sizes = block.numbers()
    values = whole_numbers(values, block.place)
    if shape == Shape.LINE:
        # A line lists one end, its middle if it has one, the other end, and perhaps a node that orients a beam.
        if (sizes <= size).any():
            raise damaged(f"{block.place} has an element with fewer than {size} nodes")
        return uniform_elements(shape, values[starts[:, None] + [1, size]], values[starts])
    # An element may go on over several lines, but each starts on a new one.
    if len(values) % (size + 1) or not np.isin(np.arange(0, len(values), size + 1), starts).all():
        raise damaged(f"{block.place} has an element that does not have {size} nodes")
    rows = values.reshape(-1, size + 1)
    return uniform_elements(shape, rows[:, 1:], rows[:, 0])


def _shape_and_size(kind: str) -> tuple[Shape, int]:
    if _AXISYMMETRIC.match(kind):
        raise axisymmetric(f"it has elements of the type {kind[:20]}", "give them a plane type such as CPE4")
    if beam := _BEAM.match(kind):
        return Shape.LINE, 3 if beam[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind[:20])) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise unsupported(f"elements of the type {kind[:20]}")


def _placed(points: np.ndarray, placement: Block | None) -> np.ndarray:
    """Move an instance by the first data line, then turn it about the axis and by the angle of the second."""
    if placement is None:
        return points
    values, starts, _ = placement.numbers()
    for row in np.split(values, starts[1:]):
        if len(row) <= 3:
            points = points + np.pad(row, (0, 3 - len(row)))
            continue
        if len(row) != 7 or not np.isfinite(row).all() or (row[:3] == row[3:6]).all():
            raise damaged(f"{placement.place} needs a translation, then two points of an axis and an angle")
        axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
        angle, arms = np.radians(row[6]), points - row[:3]
        along = np.outer(arms @ axis, axis)
        points = row[:3] + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
    return points
