"""Placing the names of wells and probes so that none covers another, or a mark."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from parmfmfe.plots.style import INK, literal

FONT_SIZE = 8.5
# In points: the margin of a label's box, the half side of a mark, and the distances tried from a mark to its label.
MARGIN, MARK = 2.5, 4.5
DISTANCES = (5, 14, 26, 40, 56)
_DIRECTIONS = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1], [0, 1], [0, -1], [1, 0], [-1, 0]])


def arrange(points: np.ndarray, sizes: np.ndarray, panel: np.ndarray) -> list[np.ndarray | None]:
    """Return the centre of each label, as near to its mark as is free, or None if there is no place for it.

    points: (marks, 2). sizes: (marks, 2), of the labels. panel: (2,), the size of the area that they must stay in.
    """
    centres, halves = list(points), [np.full(2, MARK)] * len(points)
    chosen: list[np.ndarray | None] = []
    for point, size in zip(points, sizes, strict=True):
        tried = np.concatenate([point + _DIRECTIONS * (distance + size / 2) for distance in DISTANCES])
        is_inside = (np.abs(tried - panel / 2) <= (panel - size) / 2).all(axis=1)
        is_clear = (np.abs(tried[:, None] - centres) >= size / 2 + np.array(halves)).any(axis=2).all(axis=1)
        free = tried[is_inside & is_clear]
        chosen.append(free[0] if len(free) else None)
        centres, halves = centres + list(free[:1]), halves + [size / 2] * min(len(free), 1)
    return chosen


def place_labels(axes: Axes, names: Sequence[str], points: np.ndarray) -> None:
    """Write each name beside its point, (marks, 2) in the axes' units. One that had to move away gets a leader line."""
    font, texts = FontProperties(size=FONT_SIZE), [literal(name) for name in names]
    widths = [text_to_path.get_text_width_height_descent(text, font, False)[0] for text in texts]
    sizes = np.column_stack([widths, np.full(len(texts), FONT_SIZE)]) + 2 * MARGIN
    to_points = 72 / axes.figure.dpi
    marks = (axes.transData.transform(points) - axes.bbox.min) * to_points
    centres = arrange(marks, sizes, np.array(axes.bbox.size) * to_points)
    for text, point, mark, size, centre in zip(texts, points, marks, sizes, centres, strict=True):
        if centre is not None:
            is_far = (np.abs(centre - mark) - size / 2).max() > DISTANCES[0] + 1
            axes.annotate(
                text,
                (point[0], point[1]),
                tuple(centre - mark),
                textcoords="offset points",
                horizontalalignment="center",
                verticalalignment="center",
                fontsize=FONT_SIZE,
                bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.85},
                arrowprops={"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0} if is_far else None,
                annotation_clip=False,
                zorder=6,
            )


def hide_covered(axes: Axes, labels: Sequence[Text]) -> None:
    """Hide each of the `labels` that would overprint an earlier one, a mark, or any other text in the axes."""
    reach = MARK * axes.figure.dpi / 72
    lines = (np.asarray(line.get_xydata()) for line in axes.lines)
    marks = (axes.transData.transform(line[0]) for line in lines if len(line) == 1)
    taken = [Bbox([point - reach, point + reach]) for point in marks]
    taken += [Text.get_window_extent(_positioned(text)).padded(reach / 2) for text in axes.texts if text not in labels]
    for label in labels:
        box = label.get_window_extent()
        if box.count_overlaps(taken):
            label.set_visible(False)
        else:
            taken.append(box)


def _positioned(text: Text) -> Text:
    text.get_window_extent()  # An annotation finds its place only now. Its own extent would include its leader line.
    return text
