"""The faces of a file's elements, as sets of vertices."""

import numpy as np

from parmfmfe.formats.meshes.contents import Elements
from parmfmfe.formats.meshes.shapes import ABSENT, FACES, MOST_FACES, label_rows, shapes_among, vertex_sets


def unpaired_faces(cells: Elements) -> tuple[np.ndarray, np.ndarray]:
    """Return the boundary faces, which belong to one cell only: their cells, and their (faces, 4) vertices."""
    face_numbers, faces = faces_of(cells, np.ones(len(cells), bool))
    labels, first = label_rows(faces)
    unpaired = first[np.bincount(labels) == 1]
    return face_numbers[unpaired] // MOST_FACES, faces[unpaired]


def faces_of(cells: Elements, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the faces of the chosen cells as MOST_FACES * cell + face, ascending, and their (faces, 4) vertex sets."""
    rows = np.flatnonzero(chosen)
    cells = cells.select(rows)
    vertices = np.full((len(cells), MOST_FACES, 4), ABSENT)
    for shape in shapes_among(cells.shapes):
        members = np.flatnonzero(cells.shapes == shape)
        for face, ring in enumerate(FACES.get(shape, ())):
            vertices[members, face, : len(ring)] = cells.corners[members[:, None], ring]
    members, faces = np.nonzero(vertices[:, :, 0] != ABSENT)
    return MOST_FACES * rows[members] + faces, vertex_sets(vertices[members, faces])
