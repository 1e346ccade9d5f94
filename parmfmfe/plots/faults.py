"""The lines in which a view cuts faults, walls and barriers."""

import numpy as np
from matplotlib.axes import Axes

from parmfmfe.element.geometry import face_corners
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.overlays import draw_lines
from parmfmfe.plots.style import INK
from parmfmfe.plots.views import View

FAULT_FACES = "fault_faces"
_RING = [0, 1, 3, 2]


def fault_lines(fields: Fields, view: View) -> np.ndarray:
    """Return the (segments, 2, 2) traces of the marked faces of the cells that a view shows."""
    if FAULT_FACES not in fields.names:
        return np.empty((0, 2, 2))
    dimension, shown = fields.dimension, view.raster.shown_cells()
    bits = fields.of_cells(FAULT_FACES)[shown].astype(np.uint8)
    rows, faces = np.nonzero(np.unpackbits(bits, axis=1, count=2 * dimension, bitorder="little"))
    corners = fields.corners[shown[rows, None], face_corners(dimension)[faces]]
    if dimension == 2:
        return corners
    across = 3 - sum(view.axes)
    if across == 2:
        # A plan may follow the dip, so it shows each cell's sides halfway up. Its top and bottom look the largest.
        around = fields.corners[shown[rows]][:, face_corners(3), :2]
        first, second = around[:, :, 3] - around[:, :, 0], around[:, :, 2] - around[:, :, 1]
        areas = np.abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0])
        vertical = areas.reshape(-1, 3, 2).sum(axis=2).argmax(axis=1)
        sides = corners[..., :2].reshape(-1, 2, 2, 2)
        is_slower = vertical > 3 - vertical - faces // 2
        return np.where(is_slower[:, None, None], sides.mean(axis=1), sides.mean(axis=2))[faces // 2 != vertical]
    starts, ends = corners[:, _RING], corners[:, np.roll(_RING, 1)]
    near, far = starts[..., across] - view.level, ends[..., across] - view.level
    is_cut = (near > 0) != (far > 0)
    is_cut &= is_cut.sum(axis=1, keepdims=True) == 2
    shares = (near[is_cut] / (near - far)[is_cut])[:, None]
    return (starts[is_cut] + shares * (ends - starts)[is_cut])[:, list(view.axes)].reshape(-1, 2, 2)


def draw_faults(axes: Axes, lines: np.ndarray, length: float) -> None:
    """Draw dark lines on a pale ground, which show on any colour."""
    draw_lines(axes, lines, length, colors="white", linewidths=2.2, zorder=2.4)
    draw_lines(axes, lines, length, colors=INK, linewidths=1.1, capstyle="round", zorder=2.5)
