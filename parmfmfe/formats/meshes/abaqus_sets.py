"""Resolve the sets and surfaces of an Abaqus model, which may refer to each other and to instances."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from parmfmfe.formats.meshes.abaqus_deck import Block, Instance
from parmfmfe.formats.meshes.contents import SIDE_RINGS, Elements, Groups, damaged, side_vertices
from parmfmfe.formats.meshes.faces import unpaired_faces
from parmfmfe.formats.meshes.numbers import whole_numbers
from parmfmfe.formats.meshes.shapes import ABSENT, DIMENSIONS, Shape

_SIDES = {
    **SIDE_RINGS,
    Shape.TETRAHEDRON: ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    Shape.PYRAMID: ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    Shape.WEDGE: ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)),
    Shape.HEXAHEDRON: ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
_NUMBER = re.compile(r"[0-9]{1,15}")


@dataclass(frozen=True, eq=False)
class Model:
    """All instances, with their nodes and elements in one sequence each.

    lists: "NSET" or "ELSET" -> for each instance, the blocks that list nodes or elements, and how many each lists.
    """

    instances: list[Instance]
    elements: Elements
    lists: dict[str, list[list[tuple[Block, int]]]]
    node_numbers: np.ndarray


class _Sets:
    """The sets of nodes or of elements, as rows of the model. Each belongs to an instance, and ignores letter case."""

    def __init__(self, model: Model, keyword: str, numbers: np.ndarray, warnings: list[str]) -> None:
        self.keyword, self.warnings = keyword, warnings
        self.scopes = {instance.name.upper(): scope for scope, instance in enumerate(model.instances)}
        self.members: dict[tuple[int, str], np.ndarray] = {}
        self.names: dict[tuple[int, str], str] = {}
        self.rows: list[np.ndarray] = []
        end = 0
        for scope, lists in enumerate(model.lists[keyword]):
            start = end
            for block, count in lists:
                if block.parameters.get(keyword):
                    self.add(scope, block, np.arange(end, end + count))
                end += count
            self.rows.append(start + np.argsort(numbers[start:end], kind="stable"))
        self.numbers = [numbers[rows] for rows in self.rows]

    def define(self, scope: int, block: Block) -> None:
        source = self._scope(block.parameters["INSTANCE"], block) if "INSTANCE" in block.parameters else scope
        if "GENERATE" in block.parameters:
            self.add(scope, block, self._generated(source, block))
        elif re.search(r"[^\d\s,.]|\.(?!0\b)", block.body):
            self.add(scope, block, self.find(source, [word for row in block.rows() for word in row], block))
        else:
            numbers = whole_numbers(block.numbers()[0], block.place)
            self.add(scope, block, self._numbered(source, numbers[numbers > 0], block))

    def find(self, scope: int, words: list[str], block: Block) -> np.ndarray:
        """Return the rows that the words mean. Each is a number or a set, perhaps after an instance and a dot."""
        found, numbers = [np.empty(0, np.int64)], dict[int, list[int]]()
        for word in words:
            owner, name = scope, word.upper()
            if (owner, name) not in self.members and "." in name:
                instance, _, name = name.rpartition(".")
                owner = self._scope(instance.removeprefix("ASSEMBLY."), block)
            if (owner, name) in self.members:
                found.append(self.members[owner, name])
            elif _NUMBER.fullmatch(name):
                numbers.setdefault(owner, []).append(int(name))
            else:
                raise damaged(f"{block.place} uses the set {word[:80]!r}, which is not defined before it")
        found += [self._numbered(owner, np.array(listed), block) for owner, listed in numbers.items()]
        return np.concatenate(found)

    def add(self, scope: int, block: Block, rows: np.ndarray) -> None:
        name = block.required(self.keyword)
        key = scope, name.upper()
        self.members[key] = np.union1d(self.members.get(key, rows[:0]), rows)
        if "INTERNAL" not in block.parameters:
            self.names.setdefault(key, name)

    def _scope(self, instance: str, block: Block) -> int:
        if instance.upper() not in self.scopes:
            raise damaged(f"{block.place} uses the instance {instance[:80]!r}, which is not defined")
        return self.scopes[instance.upper()]

    def _numbered(self, scope: int, wanted: np.ndarray, block: Block) -> np.ndarray:
        places = np.searchsorted(self.numbers[scope], wanted)
        known = np.append(self.numbers[scope], ABSENT)[places] == wanted
        if not known.all():
            self.warnings.append(f"{block.place} lists numbers that are not defined, such as {wanted[~known][0]}.")
        return self.rows[scope][places[known]]

    def _generated(self, scope: int, block: Block) -> np.ndarray:
        """Return the defined members of each range, which may have gaps and may be of any length."""
        values, starts, _ = block.numbers()
        found = []
        for row in np.split(whole_numbers(values, block.place), starts[1:]):
            if len(row) not in (2, 3):
                raise damaged(f"{block.place} needs a first number, a last one and a step on each line")
            span = slice(*np.searchsorted(self.numbers[scope], [row[0], row[1] + 1]))
            step = max(row[2], 1) if len(row) == 3 else 1
            found.append(self.rows[scope][span][(self.numbers[scope][span] - row[0]) % step == 0])
        return np.concatenate(found)


def read_sets(model: Model, warnings: list[str]) -> tuple[Groups, Groups, Groups]:
    """Return the groups of elements, the sets of faces and the sets of nodes."""
    nodes = _Sets(model, "NSET", model.node_numbers, warnings)
    elements = _Sets(model, "ELSET", model.elements.numbers, warnings)
    surfaces: dict[tuple[int, str], np.ndarray] = {}
    # The assembly's sets may use those of the instances, so it comes last.
    for scope in [*range(1, len(model.instances)), 0]:
        blocks = model.instances[scope].blocks
        for block in blocks:
            if block.keyword == "NSET" and "ELSET" in block.parameters:
                corners = model.elements.corners[elements.find(scope, [block.required("ELSET")], block)]
                nodes.add(scope, block, corners[corners != ABSENT])
            elif block.keyword in ("NSET", "ELSET"):
                (nodes if block.keyword == "NSET" else elements).define(scope, block)
        for block in (block for block in blocks if block.keyword == "SURFACE"):
            name, kind = block.required("NAME"), block.parameters.get("TYPE", "ELEMENT").upper()
            if kind == "NODE":
                key = scope, name.upper()
                nodes.members[key] = nodes.find(scope, [row[0] for row in block.rows()], block)
                nodes.names[key] = name
            elif kind == "ELEMENT" and not {"COMBINE", "CROP"} & set(block.parameters):
                surfaces[scope, name] = _surface_faces(model.elements, elements, scope, block)
            else:
                warnings.append(f"The surface '{name}' is not a list of faces or nodes, and is left out.")

    def named(entries: list[tuple[int, str, np.ndarray]]) -> Groups:
        """Put the instance before a name that more than one uses."""
        uses = Counter(name.upper() for _, name, _ in entries)
        return [
            (f"{model.instances[scope].name}.{name}" if scope and uses[name.upper()] > 1 else name, rows)
            for scope, name, rows in entries
        ]

    groups, node_sets = (
        named([(key[0], name, sets.members[key]) for key, name in sets.names.items()]) for sets in (elements, nodes)
    )
    meshed = [(instance.name, rows) for instance, rows in zip(model.instances, elements.rows, strict=True) if len(rows)]
    groups += [(name, rows) for name, rows in meshed if name and len(meshed) > 1]
    return groups, named([(*key, faces) for key, faces in surfaces.items()]), node_sets


def _surface_faces(elements: Elements, sets: _Sets, scope: int, block: Block) -> np.ndarray:
    """Return the (faces, 4) vertices of a surface."""
    name = block.required("NAME")
    by_label: dict[str, list[str]] = {}
    for word, *labels in block.rows():
        label = labels[0].upper() if labels else ""
        by_label.setdefault(label, []).append(word)
        # A set that is named after the surface and the side exists only to define the surface.
        if word.upper().lstrip("_") == f"{name.upper()}_{label}":
            sets.names.pop((scope, word.upper()), None)
    faces = [np.empty((0, 4), np.int64)]
    dimensions = DIMENSIONS[elements.shapes]
    is_cell = dimensions == dimensions.max(initial=0)
    for label, words in by_label.items():
        rows = sets.find(scope, words, block)
        if re.fullmatch(r"[SE][0-9]", label):
            faces.append(side_vertices(name, elements.select(rows), np.full(len(rows), int(label[1])), _SIDES))
        elif label in ("S", "E"):
            raise damaged(f"{block.place} has a side without a number")
        elif label or not is_cell[rows].any() or dimensions.max() < 2:
            faces.append(elements.corners[rows, :4])
        else:
            owners, vertices = unpaired_faces(elements.select(is_cell))
            faces.append(vertices[np.isin(np.flatnonzero(is_cell)[owners], rows)])
    return np.concatenate(faces)
