"""The faces on a corner-point grid's faults, in the chart of (share of the way between two pillars, height)."""

from dataclasses import replace

import numpy as np

from parmfmfe.mesh.corner_point.grid import FACE_CORNERS
from parmfmfe.mesh.patches import Contact, Patches, overlapping_rows


def fault_patches(heights: np.ndarray, vertices: np.ndarray, pillar: np.ndarray, walls: np.ndarray) -> Patches | None:
    """Return the side faces that overlap a face of the next column without matching it.

    heights, pillar: (vertices,). vertices: (cells, 8). walls: (n, 2), the cells and faces known to match none.
    Only pairs of pillars with such a face between them are searched.
    """

    def pillar_pairs(cells: np.ndarray | slice, faces: np.ndarray | int) -> np.ndarray:
        # The lower pillar and the direction of the face name the pair.
        return 2 * pillar[vertices[cells, FACE_CORNERS[faces, 0]]] + faces // 2

    walls = walls[walls[:, 1] < 4]
    if not len(walls):
        return None
    is_faulted = np.zeros(2 * pillar.max() + 2, bool)
    is_faulted[pillar_pairs(*walls.T)] = True
    cell, face = np.nonzero(np.stack([is_faulted[pillar_pairs(slice(None), face)] for face in range(4)], axis=1))
    corners = vertices[cell[:, None], FACE_CORNERS[face]]
    chart = np.stack([np.broadcast_to([0.0, 1.0, 0.0, 1.0], corners.shape), heights[corners]], axis=2)
    patches = Patches(cell, face, pillar_pairs(cell, face), 1 - face % 2, np.full(len(cell), int(Contact.FAULT)), chart)
    pairs = overlapping_rows(patches)
    patches = patches.take(np.unique(pairs[(corners[pairs[:, 0]] != corners[pairs[:, 1]]).any(axis=1)]))
    return replace(patches, surface=np.unique(patches.surface, return_inverse=True)[1]) if len(patches) else None
