"""The correction for a slanted well, whose rate enters a staircase of cells rather than a straight row of them.

The potential that the staircase causes in each of its cells is set against that of the row. Cells count as
parallel prisms, and their cross-section enters by its equivalent radius, as in Maxwell's rule for inductances.
"""

import numpy as np

from parmfmfe.element.geometry import corner_points, jacobians
from parmfmfe.element.matrices import squared_lengths, transform
from parmfmfe.model.wells.paths import planes_across
from parmfmfe.model.wells.radius import block_radius, grid_correction
from parmfmfe.model.wells.sections import Surroundings

# The sine of the angle to its cells' edges below which a well runs along them.
ALIGNED = 1e-3
# The sine of the angle by which an edge of a prism may turn from the others. Split tetrahedra exceed it.
TAPER = 0.2
# How many pieces each way along a well count.
REACH = 200


def stair_factors(around: Surroundings, order: int, radii: np.ndarray) -> np.ndarray:
    """Return the factor on each piece's equivalent radius, given the `radii` of a straight row. Collective."""
    pieces, contacts, sections = around.pieces, around.contacts, around.sections
    if around.mesh.dimension == 2:
        return np.ones(len(radii))
    corners = around.mesh.cells.corners[contacts.cell]
    centres = around.mean(corners.mean(axis=1))
    lengthways = sections.edges[:, :, 2]
    forwards = np.copysign(1, (lengthways * pieces.direction[contacts.piece]).sum(axis=1))
    heights = around.mean(lengthways * forwards[:, None])
    spans = pieces.direction * pieces.length[:, None]

    # From here on, each contact sees space stretched so that its own rock is isotropic.
    stretch = np.linalg.inv(sections.factor)
    axis, course = _unit(transform(stretch, lengthways)), _unit(transform(stretch, spans[contacts.piece]))
    slanted = np.flatnonzero((_length(np.cross(axis, course)) > ALIGNED) & _are_prisms(corners, sections.axes[:, 2]))
    own, stretch, axis, course = (column[slanted] for column in (contacts.piece, stretch, axis, course))
    sides, doubled = planes_across(axis) @ stretch @ sections.edges[slanted, :, :2], sections.on_face[slanted]
    cell_radii = block_radius(sides, doubled) * np.exp(grid_correction(order, sides, doubled))
    row_radii = radii[own] / np.linalg.det(sections.mobility[slanted]) ** 0.25

    excess = np.zeros(len(contacts.piece))
    for step in range(-REACH, REACH + 1):
        other = np.clip(own + step, 0, len(radii) - 1)
        rows = np.flatnonzero((other == own + step) & (pieces.well[other] == pieces.well[own]))
        if len(rows):
            i, j, seen = own[rows], other[rows], stretch[rows]
            stairs = _mutual(seen, centres[j] - centres[i], heights[i], heights[j], axis[rows], cell_radii[rows])
            row = _mutual(seen, pieces.middle[j] - pieces.middle[i], spans[i], spans[j], course[rows], row_radii[rows])
            excess[slanted[rows]] += _length(transform(seen, spans[j])) * (stairs - row)
    # A line's potential, in these units, is -2 ln(distance).
    return np.exp(-around.mean(excess) / 2)


def _are_prisms(corners: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Mark the cells whose edges along a reference axis, (cells,), are nearly parallel."""
    edges = jacobians(corners, corner_points(3))[np.arange(len(axes)), :, :, axes]
    return _length(np.cross(_unit(edges), _unit(edges.mean(axis=1, keepdims=True)))).max(axis=1) < TAPER


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(squared_lengths(vectors))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / _length(vectors)[..., None]


def _mutual(
    stretch: np.ndarray, gap: np.ndarray, one: np.ndarray, other: np.ndarray, axis: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Return the mean of 1 / distance between two prisms along `axis`, whose centres are `gap` apart.

    They are as long as the vectors `one` and `other`. These and the gap are yet to be stretched.
    """
    gap, a, b = transform(stretch, gap), _length(transform(stretch, one)), _length(transform(stretch, other))
    along = (gap * axis).sum(axis=1)
    # The geometric mean distance of the cross-sections: their radius if they coincide, and soon their offset.
    across = ((squared_lengths(gap) - along**2) ** 2 + radius**4) ** 0.25
    ends = along + np.array([a + b, -a - b, a - b, b - a]) / 2
    twice_integrated = ends * np.arcsinh(ends / across) - np.hypot(ends, across)
    return np.array([1, 1, -1, -1]) @ twice_integrated / (a * b)
