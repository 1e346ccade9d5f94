"""Read MED meshes, whose groups are unions of families, with their fields on cells."""

from pathlib import Path

import h5py
import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.hdf5 import open_hdf5
from parmfmfe.formats.meshes.contents import (
    Contents,
    Groups,
    join_elements,
    rows_by_value,
    spread_data,
    uniform_elements,
    unsupported,
)
from parmfmfe.formats.meshes.foreign import decode_name, foreign_reader, read_dataset
from parmfmfe.formats.meshes.labels import labelled_groups
from parmfmfe.formats.meshes.shapes import Shape

_TYPES = {  # in the order in which MED numbers elements
    Shape.POINT: {"PO1": 1},
    Shape.LINE: {"SE2": 2, "SE3": 3, "SE4": 4},
    Shape.TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
    Shape.QUADRILATERAL: {"QU4": 4, "QU8": 8, "QU9": 9},
    Shape.TETRAHEDRON: {"TE4": 4, "T10": 10},
    Shape.PYRAMID: {"PY5": 5, "P13": 13},
    Shape.WEDGE: {"PE6": 6, "P15": 15, "P18": 18},
    Shape.HEXAHEDRON: {"HE8": 8, "H20": 20, "H27": 27},
}
_KINDS = {kind: (shape, size) for shape, sizes in _TYPES.items() for kind, size in sizes.items()}
_NAME_WIDTH = 80


def read_med(path: Path) -> Contents:
    with foreign_reader("MED"), open_hdf5(path) as store:
        name, *others = store["ENS_MAA"]
        mesh = store["ENS_MAA"][name]
        # From version 3 on, a mesh has steps in time and the families are kept apart from it.
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh["FAS"] if "FAS" in mesh else store.get(f"FAS/{name}", {})
        if "COO" not in step["NOE"] or "MAI" not in step:
            raise ParmfmfeError(
                f"the mesh '{name}' has no list of nodes and elements. Convert a structured grid to one"
            )
        points = read_dataset(step["NOE/COO"]).reshape(int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), -1).T
        if unknown := [kind for kind in step["MAI"] if kind not in _KINDS]:
            raise unsupported(f"elements of the MED type {unknown[0]}")

        blocks, groups, rows_of, count = [], [], {}, 0
        for kind in sorted(step["MAI"], key=lambda kind: (_KINDS[kind][1], _KINDS[kind][0])):
            shape, size = _KINDS[kind]
            stored = step["MAI"][kind]
            nodes = read_dataset(stored["NOD"]).astype(np.int64).reshape(size, -1).T - 1
            rows = rows_of[kind] = count + np.arange(len(nodes))
            numbers = read_dataset(stored["NUM"]).reshape(len(nodes)) if "NUM" in stored else rows + 1
            blocks.append(uniform_elements(shape, nodes, numbers))
            groups += [(group, rows[members]) for group, members in _groups(stored, families.get("ELEME", {}))]
            count += len(nodes)
        data, notes = _cell_data(store.get("CHA", {}), rows_of, count)
        elements = join_elements(blocks)
        return Contents(
            points,
            elements,
            groups or labelled_groups(data, elements),
            node_sets=_groups(step["NOE"], families.get("NOEUD", {})),
            data=data,
            notes=notes,
            warnings=[f"Only the mesh '{name}' is read, and not: {', '.join(others)}."] if others else [],
        )


def _groups(stored: h5py.Group, families: h5py.Group) -> Groups:
    """Return the groups of one kind of element, or of the nodes. A family in no group is named by its number."""
    if "FAM" not in stored:
        return []
    names = {}
    for family in families.values():
        if "GRO" in family:
            characters = np.frombuffer(read_dataset(family["GRO/NOM"]).tobytes(), np.uint8)
            names[int(family.attrs["NUM"])] = [decode_name(row) for row in characters.reshape(-1, _NAME_WIDTH)]
    return [
        (name or str(number), rows)
        for number, rows in rows_by_value(read_dataset(stored["FAM"]))
        for name in names.get(number, [str(number)] if number else [])
    ]


def _cell_data(
    fields: h5py.Group, rows_of: dict[str, np.ndarray], count: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the last step of each field that has one value for each element, and notes on the others."""
    data, notes = {}, []
    for name, field in fields.items():
        pieces = []
        last = field[max(field)] if len(field) else {}
        components = int(field.attrs["NCO"])
        for kind, rows in rows_of.items():
            for profile in last.get(f"MAI.{kind}", {}).values():
                values = read_dataset(profile["CO"]).reshape(components, -1).T
                if len(values) == len(rows) and profile.name.endswith("MED_NO_PROFILE_INTERNAL"):
                    pieces.append((rows, values[:, 0] if components == 1 else values))
                else:
                    notes.append(f"The field '{name}' is not read where it has a profile or several points a cell.")
        if pieces:
            data[name] = spread_data(name, pieces, count)
            if len(field) > 1:
                notes.append(f"The cell data '{name}' has several steps: the last is used.")
    return data, notes
