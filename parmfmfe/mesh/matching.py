"""The kernels that find which vertices, edges and faces cells have in common, in time linear in their number."""

from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.kernels.cache import kernel

# The columns of the table of entities: the next entity with the same lowest vertex, the vertex opposite that one, and
# in a quadrilateral the lower and the higher of the other two.
_NEXT, _OPPOSITE, _LOWER, _HIGHER = range(4)


@kernel("i8(i8[::1], i8[::1], i4[::1], i4[::1])")
def _number_keys(keys: np.ndarray, distinct: np.ndarray, table: np.ndarray, numbers: np.ndarray) -> int:
    """Number keys in the order in which they first appear. Return their count, or -1 if the hash table is too small.

    table: a power of 2 of entries, all -1.
    """
    count, mask = 0, table.size - 1
    for i in range(keys.size):
        key = keys[i]
        # Fibonacci hashing of all but the last bits, so that consecutive keys share a cache line.
        at = (((key >> 2) * 0x61C8864680B583EB >> 31 << 2) + (key & 3)) & mask
        while table[at] >= 0 and distinct[table[at]] != key:
            at = (at + 1) & mask
        if table[at] < 0:
            if count == distinct.size:
                return -1
            table[at], distinct[count] = count, key
            count += 1
        numbers[i] = table[at]
    return count


def number_vertices(global_vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return local numbers, from 0 without gaps, for the cells' (cells, 2^d) vertices, and each one's global number."""
    keys, numbers = np.ascontiguousarray(global_vertices, np.int64).ravel(), np.empty(global_vertices.shape, np.int32)
    size = 1 << (2 * len(numbers) + 64).bit_length()
    while True:
        distinct = np.empty(2 * size // 3, np.int64)
        if (count := _number_keys(keys, distinct, np.full(size, -1, np.int32), numbers.reshape(-1))) >= 0:
            return numbers, distinct[:count]
        size *= 2


class Entities(NamedTuple):
    """The edges or the faces of the reference cell, each with n^e nodes inside it, for its dimension e.

    corners: (entities, 2^e), x fastest. nodes: (entities, n^e), in the same order. per_axis: n.
    """

    corners: Annotated[np.ndarray, "i8[:, ::1]"]
    nodes: Annotated[np.ndarray, "i8[:, ::1]"]
    per_axis: Annotated[int, "i8"]


@kernel("i8(i4[:, ::1], Entities, i8, i4[::1], i4[:, ::1], i4[:, ::1])")
def _number_entities(
    vertices: np.ndarray, entities: Entities, first: int, heads: np.ndarray, known: np.ndarray, numbers: np.ndarray
) -> int:
    """Look up each entity in a linked list, which starts in `heads` at its lowest vertex and goes on in `known`."""
    corners, nodes, n = entities
    last, count = corners.shape[1] - 1, 0
    for cell in range(vertices.shape[0]):
        for entity in range(corners.shape[0]):
            start, lowest = 0, vertices[cell, corners[entity, 0]]
            for corner in range(1, last + 1):
                vertex = vertices[cell, corners[entity, corner]]
                start, lowest = corner if vertex < lowest else start, min(vertex, lowest)
            opposite, along_i, along_j = vertices[cell, corners[entity, start ^ last]], 0, 1
            if last == 3:
                along_i, along_j = (
                    vertices[cell, corners[entity, start ^ 1]],
                    vertices[cell, corners[entity, start ^ 2]],
                )
            lower, higher = min(along_i, along_j), max(along_i, along_j)
            found = heads[lowest]
            while found >= 0 and not (
                known[found, _OPPOSITE] == opposite
                and known[found, _LOWER] == lower
                and known[found, _HIGHER] == higher
            ):
                found = known[found, _NEXT]
            if found < 0:
                found, count = count, count + 1
                known[found, _NEXT], known[found, _OPPOSITE] = heads[lowest], opposite
                known[found, _LOWER], known[found, _HIGHER], heads[lowest] = lower, higher, found
            # Counting starts at the lowest vertex, and runs first towards the lower of its neighbours.
            for j in range(n if last == 3 else 1):
                for i in range(n):
                    a, b = n - 1 - i if start & 1 else i, n - 1 - j if start & 2 else j
                    step = a + n * b if along_i < along_j else b + n * a
                    numbers[cell, nodes[entity, n * j + i]] = first + nodes.shape[1] * found + step
    return first + nodes.shape[1] * count


def number_entity_nodes(vertices: np.ndarray, entities: Entities, first: int, numbers: np.ndarray) -> int:
    """Number the nodes inside some entities from `first` on, as every cell that has them does. Return the next number.

    vertices: (cells, 2^d), local. numbers: (cells, nodes), whose columns `entities.nodes` are filled.
    """
    heads = np.full(int(vertices.max(initial=-1)) + 1, -1, np.int32)
    known = np.empty((len(vertices) * len(entities.corners), 4), np.int32)
    return _number_entities(vertices, entities, first, heads, known, numbers)


@kernel("void(i4[::1], i4[::1], i4[::1])")
def _pair_sides(faces: np.ndarray, first_side: np.ndarray, others: np.ndarray) -> None:
    for side in range(faces.size):
        other = others[side] = first_side[faces[side]]
        if other >= 0:
            others[other] = side
        first_side[faces[side]] = side if other < 0 else -1


def match_faces(vertices: np.ndarray, face_corners: np.ndarray) -> np.ndarray:
    """Return the other side of each cell's faces as 2d * cell + face, or -1: (cells, 2d)."""
    faces = np.empty((len(vertices), len(face_corners)), np.int32)
    count = number_entity_nodes(vertices, Entities(face_corners, np.arange(faces.shape[1])[:, None], 1), 0, faces)
    others = np.empty_like(faces)
    _pair_sides(faces.reshape(-1), np.full(count, -1, np.int32), others.reshape(-1))
    return others


MATCHING_KERNELS = (_number_keys, _number_entities, _pair_sides)
