"""Read Gmsh meshes: formats 1, 2.2, 4.0 and 4.1, text or binary, whole or partitioned."""

import re
from pathlib import Path

import numpy as np

from parmfmfe.formats.meshes.contents import (
    Contents,
    Elements,
    damaged,
    join_elements,
    positions_of,
    ragged_elements,
    spread_data,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.gmsh_sections import Section, read_sections
from parmfmfe.formats.meshes.labels import merge_repeats, physical_members
from parmfmfe.formats.meshes.numbers import Stream, record_starts
from parmfmfe.formats.meshes.shapes import Shape

# fmt: off
_NODE_COUNTS = {  # by element type, for complete and incomplete elements of every order
    Shape.POINT: {15: 1},
    Shape.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    Shape.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66,
                     52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    Shape.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81,
                          50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
    Shape.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220,
                        75: 286, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58, 137: 16},
    Shape.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
    Shape.WEDGE: {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550, 111: 24,
                  112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    Shape.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000, 99: 32,
                       100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
}
# fmt: on
_TYPES = {code: (shape, count) for shape, counts in _NODE_COUNTS.items() for code, count in counts.items()}
_TYPE_SHAPES, _TYPE_SIZES = np.array([_TYPES.get(code, (0, 0)) for code in range(max(_TYPES) + 2)]).T

Key = tuple[int, int]
"""A dimension and a tag, which together identify an entity or a physical group."""


def read_gmsh(path: Path) -> Contents:
    version, sections = read_sections(path)

    def named(*names: str) -> list[Section]:
        return [section for section in sections if section.name in names]

    node_sections, element_sections = named("Nodes", "ParametricNodes", "NOD"), named("Elements", "ELM")
    if not node_sections or not element_sections:
        raise damaged(f"it has no ${'Elements' if node_sections else 'Nodes'} section")
    warnings: list[str] = []
    if version < 4:
        nodes = [_listed_nodes(section) for section in node_sections]
        listed, physical = zip(*(_listed_elements(section, version) for section in element_sections), strict=True)
        elements = join_elements(listed)
        numbers = elements.numbers
        members = physical_members(elements, np.concatenate(physical))
        elements, rows = merge_repeats(elements, np.concatenate(physical))
        members = [(key, rows[group]) for key, group in members]
    else:
        entities: dict[Key, list[int]] = {}
        partition_of: dict[Key, int] = {}
        for section in named("Entities", "PartitionedEntities"):
            _read_entities(section, version, entities, partition_of)
        nodes = [block for section in node_sections for block in _node_blocks(section.stream(), version)]
        blocks = [block for section in element_sections for block in _element_blocks(section.stream(), version)]
        elements = join_elements(block for _, block in blocks)
        held = {partition_of[entity] for entity, _ in blocks if entity in partition_of}
        if missing := set(partition_of.values()) - held:
            warnings.append(
                f"The file holds only {len(held)} of the mesh's {len(held) + len(missing)} partitions. "
                "For the whole mesh, save it with Mesh.PartitionSplitMeshFiles unset."
            )
        numbers, rows = elements.numbers, np.arange(len(elements))
        ends = np.cumsum([len(block) for _, block in blocks], dtype=int)
        members = [
            ((entity[0], tag), rows[end - len(block) : end])
            for (entity, block), end in zip(blocks, ends, strict=True)
            for tag in entities.get(entity, [])
        ]
    if not nodes:
        raise damaged("it has no nodes")
    node_numbers, points = (np.concatenate(arrays) for arrays in zip(*nodes, strict=True))

    names = dict(entry for section in named("PhysicalNames") for entry in _physical_names(section))
    groups = [(names.get(key) or str(key[1]), group) for key, group in sorted(members, key=lambda member: member[0])]
    filled = {key for key, _ in members}
    groups += [(name, rows[:0]) for key, name in names.items() if key not in filled]
    if names and not members and version < 4:
        warnings.append("Format 2.2 loses all groups when Mesh.SaveAll is set: unset it, or save in format 4.1.")
    if any(section.body.split()[:1] != [b"0"] for section in named("Periodic")):
        warnings.append("The $Periodic section is not honoured: periodic sides are ordinary boundaries.")
    data, notes = _element_data(named("ElementData"), numbers, rows, warnings)
    return Contents(points, elements.renumbered(node_numbers), groups, data=data, notes=notes, warnings=warnings)


def _physical_names(section: Section) -> list[tuple[Key, str]]:
    lines, _ = section.counted_lines()
    names = []
    for line in lines:
        match = re.fullmatch(r'(?:(\d)\s+)?-?(\d{1,18})\s+"?(.*?)"?', line)
        if not match:
            raise damaged(f"$PhysicalNames has {line[:40]!r} where a dimension, a tag and a name should be")
        if match[1]:
            names.append(((int(match[1]), int(match[2])), match[3].strip()))
        else:  # Format 2.0 gives no dimension.
            names += [((dimension, int(match[2])), match[3].strip()) for dimension in range(4)]
    return names


def _listed_nodes(section: Section) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and (nodes, 3) coordinates of the nodes, before format 4."""
    count, rest = section.count()
    stream = _without_parameters(rest) if section.name == "ParametricNodes" else rest.stream()
    numbers, points = stream.table(count, ("int", 1), ("real", 3))
    stream.finish()
    return numbers[:, 0], points


def _without_parameters(section: Section) -> Stream:
    """Keep only the number and coordinates of nodes that go on with a dimension, a tag and 0 to 2 parameters."""
    stream = section.stream()
    # A binary record is counted in integers, of which a real takes two.
    values, real = (stream.rest("int"), 2) if section.types else (np.asarray(stream.source), 1)
    kept = 1 + 3 * real
    dimensions = np.append(values, np.zeros(kept))[kept:]
    starts = record_starts(kept + 2 + real * ((dimensions == 1) + 2 * (dimensions == 2)), stream.place)
    values = values[starts[:, None] + np.arange(kept)].ravel()
    source = memoryview(values.astype(section.types["int"]).tobytes()) if section.types else values
    return Stream(source, stream.place, section.types)


def _listed_elements(section: Section, version: float) -> tuple[Elements, np.ndarray]:
    """Return the elements and the physical tag of each, before format 4."""
    count, rest = section.count()
    values = rest.stream().rest("int")
    padded = np.concatenate([values, np.zeros(5, np.int64)])
    second, third = padded[1:-4], padded[2:-3]
    sizes = _TYPE_SIZES[np.clip(padded, 0, len(_TYPE_SIZES) - 1)]
    if section.types:
        # Blocks of: type, count, tag count; then for each element its number, tags and nodes.
        blocks = record_starts((3 + second * (1 + third + sizes[:-5])) * (sizes[:-5] > 0) * (third >= 0), "$Elements")
        counts = second[blocks]
        heads = np.repeat(blocks, counts)
        codes, tag_counts = values[heads], third[heads]
        within = np.arange(len(heads)) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = heads + 3 + within * (1 + tag_counts + _TYPE_SIZES[codes])
        tags = starts + 1
    else:
        # Number, type, tag count, tags, nodes. Format 1 has no tag count, but two tags and a node count.
        skipped = np.full(len(values), 2) if version == 1 else third
        starts = record_starts((3 + skipped + sizes[1:-4]) * (sizes[1:-4] > 0) * (skipped >= 0), "$Elements")
        codes = second[starts]
        tags, tag_counts = (starts + 2, skipped[starts] + 1) if version == 1 else (starts + 3, skipped[starts])
    if len(starts) != count:
        raise damaged(f"$Elements announces {count} elements and holds {len(starts)}")
    elements = ragged_elements(_TYPE_SHAPES[codes], values, tags + tag_counts, _TYPE_SIZES[codes], values[starts])
    return elements, np.where(tag_counts > 0, np.abs(values[tags]), 0)


def _read_entities(
    section: Section, version: float, entities: dict[Key, list[int]], partition_of: dict[Key, int]
) -> None:
    """Enter the physical tags of each entity, and the partition of each that is in just one."""
    stream = section.stream()
    partitioned = section.name == "PartitionedEntities"
    if partitioned:
        stream.one("size" if version > 4 else "int")
        stream.table(stream.one("size"), ("int", 2))
    for dimension, count in enumerate(stream.take("size", 4).tolist()):
        for _ in range(count):
            tag, parent_dimension = stream.one("int"), dimension
            if partitioned:
                parent_dimension = int(stream.take("int", 2)[0])
                held_by = stream.take("int", stream.one("size")).tolist()
                if len(held_by) == 1:
                    partition_of[dimension, tag] = held_by[0]
            stream.take("real", 3 if dimension == 0 and version > 4 else 6)
            physical = np.abs(stream.take("int", stream.one("size"))).tolist()
            if dimension:
                stream.take("int", stream.one("size"))
            # The seam between two partitions inherits tags that mean groups of its parent's dimension.
            entities[dimension, tag] = physical if parent_dimension == dimension else []


def _block_header(stream: Stream, version: float) -> tuple[Key, int, int]:
    """Return a block's entity, its element type or parametric flag, and its length."""
    first, second, kind = stream.take("int", 3).tolist()
    return (first, second) if version > 4 else (second, first), kind, stream.one("size")


def _node_blocks(stream: Stream, version: float) -> list[tuple[np.ndarray, np.ndarray]]:
    blocks = []
    for _ in range(stream.take("size", 4 if version > 4 else 2)[0]):
        (dimension, _), parametric, count = _block_header(stream, version)
        width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
        if version > 4:
            numbers, points = stream.table(count, ("size", 1)) + stream.table(count, ("real", width))
        else:
            numbers, points = stream.table(count, ("int", 1), ("real", width))
        blocks.append((numbers[:, 0], points[:, :3]))
    stream.finish()
    return blocks


def _element_blocks(stream: Stream, version: float) -> list[tuple[Key, Elements]]:
    blocks = []
    for _ in range(stream.take("size", 4 if version > 4 else 2)[0]):
        entity, code, count = _block_header(stream, version)
        if code not in _TYPES:
            raise unsupported(f"elements of Gmsh type {code}")
        shape, size = _TYPES[code]
        (rows,) = stream.table(count, ("size" if version > 4 else "int", 1 + size))
        blocks.append((entity, uniform_elements(shape, rows[:, 1:], rows[:, 0])))
    stream.finish()
    return blocks


def _element_data(
    sections: list[Section], numbers: np.ndarray, rows: np.ndarray, warnings: list[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the cell data and notes on it. The element that the file calls numbers[i] is in row rows[i]."""
    pieces: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    steps: dict[str, set[int]] = {}
    for section in sections:
        strings, rest = section.counted_lines()
        _, rest = rest.counted_lines()
        integers, rest = rest.counted_lines()
        if len(integers) < 3 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in integers[:3]):
            raise damaged("$ElementData lacks its step, component count or length")
        step, components, count = map(int, integers[:3])
        stream = rest.stream()
        labels, values = stream.table(count, ("int", 1), ("real", components))
        stream.finish()
        name = strings[0].strip('"') if strings else "ElementData"
        steps.setdefault(name, set()).add(step)
        # A view may also cover elements that were not saved.
        known = np.isin(labels[:, 0], numbers)
        if known.sum() < min(count, len(numbers)):
            warnings.append(f"The cell data '{name}' is left out: its element numbers are not those of the mesh.")
        elif known.any():
            where = rows[positions_of(labels[known, 0], numbers, "element")]
            pieces.setdefault(name, []).append((where, values[known, 0] if components == 1 else values[known]))
    notes = [f"The cell data '{name}' has several steps: the last is used." for name in steps if len(steps[name]) > 1]
    return {name: spread_data(name, piece, int(rows.max()) + 1) for name, piece in pieces.items()}, notes
