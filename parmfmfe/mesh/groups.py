"""Turn a file's groups of elements, faces and nodes into regions and boundaries."""

import numpy as np

from parmfmfe.formats.meshes.contents import Contents, Elements, Groups
from parmfmfe.formats.meshes.faces import faces_of
from parmfmfe.formats.meshes.shapes import ABSENT, DIMENSIONS, MOST_FACES, label_rows, vertex_sets
from parmfmfe.mesh.split import SplitMesh


def find_regions(contents: Contents, cell_rows: np.ndarray, parents: np.ndarray) -> dict[str, np.ndarray]:
    """Return the cells of each region. cell_rows: the elements that are cells. parents: ascending, into cell_rows."""
    cell_of = np.full(len(contents.elements), ABSENT)
    cell_of[cell_rows] = np.arange(len(cell_rows))
    regions = {}
    for name, rows in _merged(contents.groups).items():
        members = np.unique(cell_of[rows])
        members = members[members != ABSENT]
        starts = np.searchsorted(parents, members)
        counts = np.searchsorted(parents, members, side="right") - starts
        if counts.any():
            regions[name] = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return regions


def find_boundaries(
    contents: Contents, vertex_of: np.ndarray, cells: Elements, split: SplitMesh, notes: list[str], warnings: list[str]
) -> dict[str, np.ndarray]:
    """Return the (faces, 2) cells and faces of each boundary, and report the groups that make none.

    vertex_of: the vertex of cells for each of the file's points, and then ABSENT.
    """
    dimension = split.points.shape[1]
    elements = contents.elements
    dimensions = DIMENSIONS[elements.shapes]
    is_face = dimensions == dimension - 1
    face_sets = list(contents.face_sets)
    unnamed = is_face.copy()
    unused, named = [], {name for name, _ in face_sets}
    for name, rows in _merged(contents.groups).items():
        if is_face[rows].any():
            face_sets.append((name, elements.corners[rows[is_face[rows]], :4]))
            unnamed[rows] = False
        if not rows.size:
            warnings.append(f"The group '{name}' has no elements in the file.")
        elif dimensions[rows].max() < dimension - 1:
            unused.append(name)
        else:
            named.add(name)
    # A set of nodes that has the name of a set of elements is that set's nodes, and adds nothing.
    node_sets = {name: rows for name, rows in _merged(contents.node_sets).items() if name not in named}

    found = {}
    if face_sets or node_sets or unnamed.any():
        queries = _merged(face_sets)
        asked = [elements.corners[unnamed, :4], *queries.values()]
        wanted = vertex_sets(vertex_of[np.concatenate(asked)])
        # Only a cell with a face's worth of the listed vertices can match, and most cells have none.
        listed = np.zeros(len(split.points) + 2, bool)
        for vertices in (wanted, *(vertex_of[rows] for rows in node_sets.values())):
            listed[vertices] = True
        listed[ABSENT] = False
        face_numbers, faces = faces_of(cells, listed[cells.corners].sum(axis=1) >= dimension)
        labels, first = label_rows(np.concatenate([faces, wanted]))
        matches = np.append(face_numbers, ABSENT)[np.minimum(first[labels[len(faces) :]], len(faces))]
        loose, *matched = np.split(matches, np.cumsum([len(rows) for rows in asked])[:-1])
        if stray := np.count_nonzero(loose == ABSENT):
            warnings.append(f"{stray} elements of dimension {dimension - 1} are no face of any cell, and are left out.")
        if len(loose) > stray:
            notes.append(f"Face elements that are in no group ({len(loose) - stray}) name no boundary.")
        for name, match in zip(queries, matched, strict=True):
            if stray := np.count_nonzero(match == ABSENT):
                warnings.append(f"{stray} of the {len(match)} elements of '{name}' are no face of any cell: left out.")
            elif not match.size:
                warnings.append(f"The group '{name}' has no elements in the file.")
            found[name] = np.unique(match[match != ABSENT])
        outer = np.bincount(labels[: len(faces)])[labels[: len(faces)]] == 1
        for name, rows in node_sets.items():
            member = np.zeros(len(split.points) + 2, bool)
            member[vertex_of[rows]] = member[ABSENT] = True
            found[name] = face_numbers[outer][member[faces[outer]].all(axis=1)]
            if member[cells.corners].all() or not found[name].size:
                unused.append(name)
                del found[name]
            else:
                notes.append(f"The node set '{name}' is a boundary: the outer faces whose corners are all in it.")
    if lower := np.count_nonzero((dimensions >= 0) & (dimensions < dimension - 1)):
        notes.append(f"Point {'and line ' * (dimension == 3)}elements ({lower}) carry no flow, and are left out.")
    if unused:
        notes.append(f"These groups of points or curves are neither boundaries nor regions: {', '.join(unused)}.")

    boundaries = {}
    for name, face_numbers in found.items():
        if face_numbers.size:
            pieces = split.face_children.reshape(len(cells) * MOST_FACES, -1)[face_numbers].ravel()
            boundaries[name] = np.stack(np.divmod(np.sort(pieces[pieces != ABSENT]), 2 * dimension), axis=1)
    return boundaries


def _merged(groups: Groups) -> dict[str, np.ndarray]:
    pieces: dict[str, list[np.ndarray]] = {}
    for name, members in groups:
        pieces.setdefault(name, []).append(members)
    return {name: np.concatenate(arrays) for name, arrays in pieces.items()}
