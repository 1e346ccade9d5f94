"""Mend the slightly non-convex columns (dents) that grid builders leave beside faults."""

import numpy as np

from parmfmfe.element.geometry import corner_points, jacobians

# A corner's area, as a share of that of the corner opposite: the deepest dent to mend, and what mending aims for.
_DEEPEST = -0.25
_STRAIGHT = 1e-6
_MENDED = 0.02
_MOST_ROUNDS = 20


def straighten_dents(
    points: np.ndarray, cells: np.ndarray, pillar: np.ndarray, suspects: np.ndarray, handedness: int
) -> np.ndarray:
    """Shift pillars sideways until the cells on them are convex in plan. Returns each pillar's shift, (pillars, 2).

    points: (vertices, 3), changed in place. cells: (cells, 8). pillar: (vertices,). suspects: (cells,), a mask.
    handedness: the sign of a sound cell's Jacobian.
    Shifting whole pillars keeps the faces matched and the thin cells unsheared. It may dent a neighbour, hence rounds.
    """
    total = np.zeros((pillar.max() + 1, 2))
    for _ in range(_MOST_ROUNDS):
        vertices = cells[suspects]
        shares, steps = _survey(points[vertices], handedness)
        pillars = pillar[vertices]
        dented = (shares <= _STRAIGHT) & ~np.isin(pillars, pillars[shares <= _DEEPEST])
        if not dented.any():
            break
        # Of the dents on one pillar, the deepest is written last.
        order = np.argsort(np.linalg.norm(steps[dented], axis=1))
        shift = np.zeros_like(total)
        shift[pillars[dented][order]] = steps[dented][order]
        points[:, :2] += shift[pillar]
        total += shift
        suspects = shift.any(axis=1)[pillar][cells].any(axis=1)
    return total


def _survey(corners: np.ndarray, handedness: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each corner's share of area, (cells, 8), and the shortest level step that would mend it, (cells, 8, 2).

    Opposite a dent or in a flat cell there is no share, and 1 or -1 says whether the corner itself is sound.
    """
    along_i, along_j, along_k = np.moveaxis(jacobians(corners, corner_points(3)), -1, 0)
    # Per unit of depth rather than of length, so that a leaning pillar does not make its dent look shallow.
    normal = handedness * along_k / abs(along_k[..., 2:]).clip(1e-300)
    area = (np.cross(along_i, along_j) * normal).sum(axis=-1)
    opposite = area[:, np.arange(8) ^ 3]
    sign = 2 * corner_points(3) - 1
    gradient = (sign[:, :1] * np.cross(along_j, normal) + sign[:, 1:2] * np.cross(normal, along_i))[..., :2]
    squared = (gradient**2).sum(axis=-1)
    sound = (opposite > 0) & (squared > 0)
    shares = np.divide(area, opposite, out=np.where(area > 0, 1.0, -1.0), where=sound)
    lengths = np.divide(_MENDED * opposite - area, squared, out=np.zeros(area.shape), where=sound)
    return shares, gradient * lengths[..., None]
