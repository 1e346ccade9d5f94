"""How much of a cell lies below the head, as functions of its `level`: 0 at the cell's bottom and 1 at its top."""

import numpy as np

from parmfmfe.case.model import Field
from parmfmfe.chunks import chunks
from parmfmfe.model.columns import elevations
from parmfmfe.model.rock import Rock

# A dry cell keeps this share of its conductance, so that its head stays defined.
DRY_SHARE = 1e-7
# The corner at the bottom is rounded over this share of the thickness.
ROUNDING = 1e-4


def marked_cells(rock: Rock, switch: Field | None = None) -> np.ndarray:
    """Mark the local cells in which a field is not zero: by default, those that have a water table. Collective."""
    fields = rock.fields
    if switch is None:
        field = rock.regions.piecewise("water_table", fields.bind, rock.no_source)
    else:
        field = fields.everywhere(fields.bind(switch))
    marked = np.empty(len(rock.mesh.cells), bool)
    for chunk in chunks(len(marked), 1):
        marked[chunk] = fields.sample_pieces(field, chunk, np.full((1, rock.mesh.dimension), 0.5))[:, 0, 0] != 0
    return marked


def bottom_and_thickness(corners: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both at (points, d) of each cell, (cells, points). The thickness is positive even where a cell pinches."""
    bottom, top = elevations(corners, reference)
    return bottom, np.maximum(top - bottom, 1e-9 * np.ptp(corners[..., -1], axis=1)[:, None])


def conducting_share(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of a cell's thickness that conducts sideways, and its derivative by the level."""
    root = np.hypot(level, ROUNDING)
    share = np.where(level > 0, (root + level) / 2, ROUNDING**2 / (2 * (root + np.abs(level))))
    return np.minimum(share + DRY_SHARE, 1.0), np.where(level <= 1, share / root, 0.0)


def clipped_change(level: np.ndarray, change: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return clip(level + change) - clip(level), with all the digits of a small change."""
    clipped = np.clip(level, low, high)
    return np.clip(change + (level - clipped), low - clipped, high - clipped)


def saturation_integral(level: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Integrate the saturation, clip(level, 0, 1), from a level over a change. It is Girinskii's potential."""
    within = clipped_change(level, change, 0.0, 1.0)
    return within * (np.clip(level, 0, 1) + within / 2) + clipped_change(level, change, 1.0, np.inf)
