"""The intersection of two faces that are laid in one flat chart, and the way from the chart back into each face.

A face's `chart` is the (faces, 2^(d-1), d-1) coordinates of its corners, in the order of `face_corners`. The map
from the reference face to the chart is multilinear, and its image is an interval or a convex quadrilateral.
"""

import numpy as np

# The corners of a face in the order of its outline. The same permutation leads back.
_AROUND = [0, 1, 3, 2]
# An overlap under this share of the smaller face is a mere touch along an edge.
_SLIVER = 1e-9
_EPSILON = float(np.finfo(float).eps)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _signed_areas(charts: np.ndarray) -> np.ndarray:
    if charts.shape[-1] == 1:
        return charts[:, 1, 0] - charts[:, 0, 0]
    return _cross(charts[:, 3] - charts[:, 0], charts[:, 2] - charts[:, 1]) / 2


def chart_areas(charts: np.ndarray) -> np.ndarray:
    return np.abs(_signed_areas(charts))


def _clip(subject: np.ndarray, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clip quadrilaterals by Sutherland and Hodgman's method. Return outlines, (n, most, 2), and their lengths."""
    rows = np.arange(len(subject))[:, None]
    outline, counts = subject[:, _AROUND], np.full(len(subject), 4)
    edges, turn = window[:, _AROUND], np.sign(_signed_areas(window))[:, None]
    for edge in range(4):
        start, end = edges[:, edge, None], edges[:, (edge + 1) % 4, None]
        inside = turn * _cross(end - start, outline - start)
        # A corner on the edge, to round-off, must not become two.
        inside[np.abs(inside) <= 1e-13 * np.abs(inside).max(axis=1, keepdims=True)] = 0
        slots = np.arange(outline.shape[1])
        is_used = slots < counts[:, None]
        following = np.where(slots + 1 < counts[:, None], slots + 1, 0)
        beyond = inside[rows, following]
        crosses = is_used & (np.sign(inside) * np.sign(beyond) < 0)
        share = np.divide(inside, inside - beyond, out=np.zeros(inside.shape), where=crosses)
        crossings = outline + share[..., None] * (outline[rows, following] - outline)
        is_kept = np.stack([is_used & (inside >= 0), crosses], axis=2).reshape(len(rows), 2 * len(slots))
        counts = is_kept.sum(axis=1)
        order = np.argsort(~is_kept, axis=1, kind="stable")[:, : counts.max(initial=1)]
        outline = np.stack([outline, crossings], axis=2).reshape(len(rows), 2 * len(slots), 2)[rows, order]
    return outline, counts


def overlap_pieces(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut the intersection of each pair of charts into pieces. Return each piece's pair, ascending, and its chart.

    A triangle is a quadrilateral with two corners at one place.
    """
    if first.shape[-1] == 1:
        low, high = np.maximum(first.min(axis=1), second.min(axis=1)), np.minimum(first.max(axis=1), second.max(axis=1))
        pairs = np.flatnonzero(high > low)
        return pairs, np.stack([low, high], axis=1)[pairs]
    is_smaller = (chart_areas(first) <= chart_areas(second))[:, None, None]
    subject, window = np.where(is_smaller, first, second), np.where(is_smaller, second, first)
    origin = subject[:, :1]
    outline, counts = _clip(subject - origin, window - origin)
    pairs, fan = np.nonzero(2 * np.arange(outline.shape[1] // 2) + 2 < counts[:, None])
    corners = np.minimum((2 * fan[:, None] + [0, 1, 3, 2]) * [0, 1, 1, 1], counts[pairs, None] - 1)
    return pairs, outline[pairs[:, None], corners] + origin[pairs]


def overlap_areas(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the area in the chart that each pair of faces has in common. It is 0 where they only touch."""
    pairs, pieces = overlap_pieces(first, second)
    areas = np.bincount(pairs, chart_areas(pieces), len(first)).astype(float)
    extents = np.minimum(np.ptp(first, axis=1), np.ptp(second, axis=1))[:, ::-1] if first.shape[-1] == 2 else 1.0
    round_off = 16 * _EPSILON * (np.abs(first).max(axis=1) * extents).sum(axis=1)
    return np.where(areas > _SLIVER * np.minimum(chart_areas(first), chart_areas(second)) + round_off, areas, 0.0)


def spans_within(charts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares of its length between which each segment, (faces, 2, d-1), is in a face. They may be equal."""
    if charts.shape[-1] == 1:
        inside = np.stack([ends - charts.min(axis=1)[:, None], charts.max(axis=1)[:, None] - ends], axis=1)[..., 0]
    else:
        starts = charts[:, _AROUND, None]
        inside = _cross(np.roll(starts, -1, axis=1) - starts, ends[:, None] - starts)
        inside *= np.sign(_signed_areas(charts))[:, None, None]
    first, last = inside[..., 0], inside[..., 1]
    crossing = np.divide(first, first - last, out=np.ones(first.shape), where=first != last)
    low = np.where(first < 0, np.where(last < 0, 1.0, crossing), 0.0).max(axis=1)
    return low, np.maximum(np.where(last < 0, crossing, 1.0).min(axis=1), low)


def _bilinear_terms(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients of s, of t and of s t, each (faces, 1, components)."""
    along = corners[:, 1:2] - corners[:, :1]
    return along, corners[:, 2:3] - corners[:, :1], corners[:, 3:] - corners[:, 2:3] - along


def on_faces(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Interpolate values at faces' corners, (faces, 2^(d-1), components), to ([faces,] points, d-1) on the face."""
    s = reference[..., :1]
    if reference.shape[-1] == 1:
        return corners[:, :1] + s * (corners[:, 1:] - corners[:, :1])
    along, across, twist = _bilinear_terms(corners)
    return corners[:, :1] + s * along + reference[..., 1:] * (across + s * twist)


def area_ratios(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the area per reference area, (faces, points), of faces in a chart or in space, as for `on_faces`."""
    if reference.shape[-1] == 1:
        return np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2) * np.ones(reference.shape[:-1])
    along, across, twist = _bilinear_terms(corners)

    def product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return _cross(first, second) if corners.shape[-1] == 2 else np.cross(first, second)

    # The normal is linear in s and t.
    s, t = reference[..., 0], reference[..., 1]
    constant, by_s, by_t = (
        np.atleast_3d(product(*pair)) for pair in ((along, across), (along, twist), (twist, across))
    )
    parts = (constant[..., i] + s * by_s[..., i] + t * by_t[..., i] for i in range(constant.shape[2]))
    return np.sqrt(sum(part**2 for part in parts))


def face_coordinates(charts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the reference coordinates, within [0, 1], of points of the chart, (faces, points, d-1)."""
    offsets = points - charts[:, :1]
    if charts.shape[-1] == 1:
        return np.clip(offsets / (charts[:, 1:] - charts[:, :1]), 0, 1)
    (ax, ay), (bx, by), (cx, cy) = (np.moveaxis(term, 2, 0) for term in _bilinear_terms(charts))
    x, y = offsets[..., 0].copy(), offsets[..., 1].copy()
    s, t = np.full((2, *x.shape), 0.5)
    for _ in range(30):  # Newton's method, which leaves an error of about the square of its last step.
        xs, ys, xt, yt = ax + t * cx, ay + t * cy, bx + s * cx, by + s * cy
        gap_x, gap_y = x - s * xs - t * bx, y - s * ys - t * by
        determinant = xs * yt - xt * ys
        next_s = np.clip(s + (gap_x * yt - gap_y * xt) / determinant, 0, 1)
        next_t = np.clip(t + (gap_y * xs - gap_x * ys) / determinant, 0, 1)
        step = max(np.abs(next_s - s).max(initial=0), np.abs(next_t - t).max(initial=0))
        s, t = next_s, next_t
        if step < 1e-7:
            break
    return np.stack([s, t], axis=-1)


def chart_distortions(charts: np.ndarray) -> np.ndarray:
    """Return by what share the area per reference area varies about its mean. It is 0 on parallelograms."""
    if charts.shape[-1] == 1:
        return np.zeros(len(charts))
    along, across, twist = (term[:, 0] for term in _bilinear_terms(charts))
    return (np.abs(_cross(along, twist)) + np.abs(_cross(twist, across))) / (2 * chart_areas(charts))
