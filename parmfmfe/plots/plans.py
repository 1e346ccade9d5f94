"""Seeing a 3D mesh in plan: halfway down one of its layers, or through its whole thickness."""

from collections.abc import Sequence

import numpy as np

from parmfmfe.element.geometry import face_corners
from parmfmfe.plots.raster import Raster, pixels_in_cells

# Just off the middle, where a face between two cells often lies.
_MIDDLE = 0.500001


def _ends(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two faces of each hexahedron that are widest in plan, (cells, 2, 4, 3), and the axis across them."""
    faces = corners[:, face_corners(3)].reshape(-1, 3, 2, 4, 3)
    sections = faces.mean(axis=2)
    first, second = sections[:, :, 3] - sections[:, :, 0], sections[:, :, 2] - sections[:, :, 1]
    upright = np.abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]).argmax(axis=1)
    return faces[np.arange(len(faces)), upright], upright


def layer_raster(corners: np.ndarray, cells: np.ndarray, lattice: Sequence[np.ndarray]) -> Raster:
    """Locate the points halfway between the top and the bottom of some cells, under a lattice of x and y."""
    shape = (len(lattice[1]), len(lattice[0]))
    ends, upright = _ends(corners[cells])
    sections = ends.mean(axis=1)[..., :2]

    def elevations(rows: np.ndarray, reference: np.ndarray) -> list[np.ndarray]:
        u, v = reference.T
        weights = np.column_stack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        return list(np.einsum("psc,pc->sp", ends[rows, :, :, 2], weights))

    bottom, top = np.full(shape, np.inf), np.full(shape, -np.inf)
    for pixels, rows, reference in pixels_in_cells(sections, lattice, (0, 1)):
        near, far = elevations(rows, reference)
        np.minimum.at(bottom, pixels, np.minimum(near, far))
        np.maximum.at(top, pixels, np.maximum(near, far))

    raster, misses = Raster(np.full(shape, -1), np.zeros((*shape, 3))), np.full(shape, np.inf)
    for pixels, rows, reference in pixels_in_cells(sections, lattice, (0, 1)):
        near, far = elevations(rows, reference)
        wanted = (bottom[pixels] + _MIDDLE * (top[pixels] - bottom[pixels]) - near) / (far - near)
        share = wanted.clip(0, 1)
        miss = np.abs((wanted - share) * (far - near))  # The middle may fall in a gap, such as a fault's.
        np.minimum.at(misses, pixels, miss)
        best = miss == misses[pixels]
        places = np.array([[2, 0, 1], [0, 2, 1], [0, 1, 2]])[upright[rows[best]]]
        chosen = pixels[0][best], pixels[1][best]
        raster.cells[chosen] = cells[rows[best]]
        raster.reference[chosen] = np.take_along_axis(np.column_stack([reference, share])[best], places, axis=1)
    return raster


def column_maxima(corners: np.ndarray, values: np.ndarray, lattice: Sequence[np.ndarray]) -> np.ndarray:
    """Return the greatest of the cells' values under each point of a lattice, or NaN where there is no cell."""
    sections = corners if corners.shape[-1] == 2 else _ends(corners)[0].mean(axis=1)[..., :2]
    image = np.full((len(lattice[1]), len(lattice[0])), np.nan)
    for pixels, rows, _ in pixels_in_cells(sections, lattice, (0, 1)):
        np.fmax.at(image, pixels, values[rows])
    return image
