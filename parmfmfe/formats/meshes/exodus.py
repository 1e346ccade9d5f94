"""Read Exodus II meshes, stored as netCDF-3 or as netCDF-4, which is HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.contents import (
    SIDE_RINGS,
    Contents,
    Elements,
    Groups,
    damaged,
    join_elements,
    ragged_elements,
    side_vertices,
    spread_data,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.foreign import decode_name, foreign_reader, read_dataset
from parmfmfe.formats.meshes.polyhedra import Polyhedra, polyhedron_elements
from parmfmfe.formats.meshes.shapes import ABSENT, CORNER_COUNTS, DIMENSIONS, MOST_FACES, Shape

_SHAPES = {
    "SPH|CIR|POI": Shape.POINT,
    "BAR|BEA|TRU|EDG|LIN|ROD|SHELL[23]$": Shape.LINE,
    "TRI": Shape.TRIANGLE,
    "QUA|SHE": Shape.QUADRILATERAL,
    "TET": Shape.TETRAHEDRON,
    "PYR": Shape.PYRAMID,
    "WED": Shape.WEDGE,
    "HEX": Shape.HEXAHEDRON,
}
_SIDES = {
    Shape.LINE: ((0, 1), (0, 1)),
    **SIDE_RINGS,
    Shape.TETRAHEDRON: ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    Shape.PYRAMID: ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    Shape.WEDGE: ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    Shape.HEXAHEDRON: ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}
# A shell's first two sides are the shell itself, from above and from below.
_SHELL_SIDES = {
    Shape.TRIANGLE: ((0, 1, 2), (0, 2, 1), *_SIDES[Shape.TRIANGLE]),
    Shape.QUADRILATERAL: ((0, 1, 2, 3), (0, 3, 2, 1), *_SIDES[Shape.QUADRILATERAL]),
}

Variables = Mapping[str, np.ndarray]


def read_exodus(path: Path) -> Contents:
    with foreign_reader("Exodus II"):
        variables, kinds = _load(path)
        if "coord" in variables:
            points = variables["coord"].T
        else:
            points = np.stack([variables[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in variables], axis=1)

        blocks: dict[int, np.ndarray] = {}
        pieces, shells = [], []
        count = 0
        numbers = variables.get("elem_num_map")
        listed_faces = {}
        for block, kind in sorted(kinds.items()):
            size = len(variables[f"ebepecnt{block}" if kind in ("NFACED", "NSIDED") else f"connect{block}"])
            rows = blocks[block] = count + np.arange(size)
            labels = rows + 1 if numbers is None else numbers[rows]
            if kind == "NFACED":
                polyhedra = _polyhedra(variables, block)
                pieces.append(polyhedron_elements(polyhedra, labels))
                listed_faces[count] = polyhedra.rings(labels)
            else:
                pieces.append(_block_elements(variables, block, kind, labels))
            shells.append(("SHELL" in kind) & (DIMENSIONS[pieces[-1].shapes] == 2))
            count += size
        if not count:
            raise damaged("it has no element blocks")
        elements = join_elements(pieces)

        block_names = _set_names(variables, "eb")
        groups = [(block_names.get(block, str(block)), rows) for block, rows in blocks.items()]
        groups += [(name, np.arange(count)[rows]) for name, rows in _sets(variables, "els", "elem")]
        is_piece = "el_blk_cnt_global" in variables and variables["el_blk_cnt_global"].sum() > count
        data, notes = _cell_data(variables, blocks, count)
        return Contents(
            points,
            elements,
            groups,
            _side_sets(variables, elements, np.concatenate(shells), listed_faces),
            _sets(variables, "ns", "node"),
            data,
            notes=notes,
            warnings=["The file is one piece of a partitioned mesh. Join the pieces with epu."] if is_piece else [],
        )


def _load(path: Path) -> tuple[Variables, dict[int, str]]:
    """Return the arrays, with only the last two steps of element variables, and the element type of each block."""
    variables, kinds = {}, {}

    def keep(name: str) -> bool:
        return not name.startswith(("vals_nod", "dist_fact", "vals_sset", "vals_nset"))

    with path.open("rb") as file:
        magic = file.read(4)
        file.seek(0)
        if magic == b"CDF\x05":
            raise ParmfmfeError("netCDF's CDF-5 form cannot be read. Convert it with: nccopy -k nc4 OLD.exo NEW.exo")
        if magic.startswith(b"CDF"):
            from scipy.io import netcdf_file

            # A mapped file cannot be made to allocate what it merely claims to hold.
            with netcdf_file(file, mmap=True) as dataset:
                for name in filter(keep, dataset.variables):
                    steps = slice(-2, None) if name.startswith("vals_") else Ellipsis
                    variables[name] = np.array(dataset.variables[name].data[steps])
                    kinds[name] = getattr(dataset.variables[name], "elem_type", b"")
        else:
            import h5py

            with h5py.File(file, "r") as store:
                for name in filter(keep, store):
                    # netCDF-4 also stores each dimension as a dataset, with nothing in it.
                    if isinstance(store[name], h5py.Dataset) and not name.startswith(("num_", "len_", "four", "time")):
                        variables[name] = read_dataset(store[name], slice(-2, None) if name.startswith("vals_") else ())
                        kinds[name] = store[name].attrs.get("elem_type", b"")
    matches = (re.fullmatch(r"(?:connect|facconn)(\d+)", name) for name in kinds)
    typed = (
        match for match in matches if match and (match[0].startswith("connect") or f"connect{match[1]}" not in kinds)
    )
    return variables, {int(match[1]): decode_name(kinds[match[0]]).upper() for match in typed}


def _block_elements(variables: Variables, block: int, kind: str, numbers: np.ndarray) -> Elements:
    nodes = variables[f"connect{block}"].astype(np.int64) - 1
    if kind == "NSIDED":
        sizes = variables[f"ebepecnt{block}"].astype(np.int64)
        if (sizes > 4).any():
            raise unsupported(f"polygons with more than four sides, such as element {numbers[sizes.argmax()]}")
        shapes = np.where(sizes == 3, Shape.TRIANGLE, Shape.QUADRILATERAL)
        return ragged_elements(shapes, nodes, np.cumsum(sizes) - sizes, sizes, numbers)
    shape = next((shape for start, shape in _SHAPES.items() if re.match(start, kind)), None)
    if shape is None:
        raise unsupported(f"elements of the type {kind!r}")
    return uniform_elements(shape, nodes, numbers)


def _polyhedra(variables: Variables, block: int) -> Polyhedra:
    """Return a block whose elements list their faces, which are numbered through the blocks of faces."""
    face_blocks = sorted(int(name[6:]) for name in variables if re.fullmatch(r"fbconn\d+", name))
    lists = [variables[f"fbconn{number}"] for number in face_blocks]
    sizes = np.concatenate(
        [
            variables[f"fbepecnt{number}"] if nodes.ndim == 1 else np.full(len(nodes), nodes.shape[1])
            for number, nodes in zip(face_blocks, lists, strict=True)
        ]
    ).astype(np.int64)
    faces = np.abs(variables[f"facconn{block}"].astype(np.int64)) - 1  # A sign tells which way a face runs.
    nodes = np.concatenate([nodes.ravel() for nodes in lists]).astype(np.int64) - 1
    return Polyhedra(
        variables[f"ebepecnt{block}"].astype(np.int64), (np.cumsum(sizes) - sizes)[faces], sizes[faces], nodes
    )


def _names(variables: Variables, key: str) -> list[str]:
    return [decode_name(row) for row in variables.get(key, [])]


def _set_names(variables: Variables, prefix: str) -> dict[int, str]:
    """Return the name, or else the number, of each block or set, by its place counted from 1."""
    names = dict(enumerate(_names(variables, f"{prefix}_names"), 1))
    return {index: names.get(index) or str(id_) for index, id_ in enumerate(variables.get(f"{prefix}_prop1", []), 1)}


def _sets(variables: Variables, prefix: str, member: str) -> Groups:
    """Return the sets of one kind, with their members counted from 0."""
    return [
        (name, variables.get(f"{member}_{prefix}{index}", np.empty(0)).astype(np.int64) - 1)
        for index, name in _set_names(variables, prefix).items()
    ]


def _side_sets(
    variables: Variables, elements: Elements, shells: np.ndarray, listed_faces: dict[int, np.ndarray]
) -> Groups:
    """Return the faces of each side set.

    shells: (elements,), whether the type's name says that it is a shell.
    listed_faces: by the first row of each block of polyhedra, their faces in the order by which sides are numbered.
    """
    listed = [
        (name, rows, sides + 1)
        for (name, rows), (_, sides) in zip(_sets(variables, "ss", "elem"), _sets(variables, "ss", "side"), strict=True)
    ]
    for name, rows, _ in listed:
        if ((rows < 0) | (rows >= len(elements))).any():
            raise damaged(f"the side set '{name}' refers to an element that is not in the file")
    if listed and ("coordz" in variables or len(variables.get("coord", ())) == 3):
        # With three coordinates, some programs number the sides of any surface element as a shell's. The sides tell.
        rows, sides = (np.concatenate([entry[column] for entry in listed]) for column in (1, 2))
        dimensions = DIMENSIONS[elements.shapes]
        on_surface = dimensions[rows] == 2
        shapes, sides = elements.shapes[rows[on_surface]], sides[on_surface]
        only_triangles = (shapes == Shape.TRIANGLE).all()
        if dimensions.max() == 3 or (sides > CORNER_COUNTS[shapes]).any() or (only_triangles and (sides > 2).all()):
            shells = dimensions == 2
    face_sets = []
    for name, rows, sides in listed:
        for first, faces in listed_faces.items():
            here = (rows >= first) & (rows < first + len(faces))
            rings = faces[rows[here] - first, np.clip(sides[here], 1, MOST_FACES) - 1]
            if ((sides[here] < 1) | (sides[here] > MOST_FACES) | (rings[:, 0] == ABSENT)).any():
                raise damaged(f"the side set '{name}' uses a face that its element does not have")
            face_sets.append((name, rings))
            rows, sides = rows[~here], sides[~here]
        for chosen, table in ((shells[rows], _SHELL_SIDES), (~shells[rows], _SIDES)):
            face_sets.append((name, side_vertices(name, elements.select(rows[chosen]), sides[chosen], table)))
    return face_sets


def _cell_data(
    variables: Variables, blocks: dict[int, np.ndarray], count: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the element attributes and the last step of the element variables, and notes on them."""
    pieces: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    notes = []
    for block, rows in blocks.items():
        if f"attrib{block}" in variables:
            names = dict(enumerate(_names(variables, f"attrib_name{block}"), 1))
            for index, values in enumerate(variables[f"attrib{block}"].T, 1):
                pieces.setdefault(names.get(index) or f"attribute_{index}", []).append((rows, values))
        for index, name in enumerate(_names(variables, "name_elem_var"), 1):
            steps = variables.get(f"vals_elem_var{index}eb{block}", np.empty(0))
            if len(steps):
                pieces.setdefault(name or f"variable_{index}", []).append((rows, steps[-1]))
            if len(steps) > 1:
                notes.append("The element variables have several steps: the last is used.")
    return {name: spread_data(name, piece, count) for name, piece in pieces.items()}, notes
