"""From a deck's own coordinates to metres on the map."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.remarks import Remarks

# The cosine between the map axes that rounding of their three points can explain.
_MOST_SKEW = 0.01


@dataclass(frozen=True, eq=False)
class Frame:
    """axes: (3, 3), a row for each of the file's axes, in metres per file unit. origin: (3,), in metres."""

    axes: np.ndarray
    origin: np.ndarray

    def place(self, points: np.ndarray) -> np.ndarray:
        return points @ self.axes + self.origin


def deck_frame(deck: Deck, unit: float | None, remarks: Remarks) -> Frame:
    """unit: metres per file unit according to the case, if it says."""
    if deck.length_unit is not None:
        keyword, stated = deck.length_unit
        # The survey foot passes for a foot.
        if unit is not None and abs(unit - stated) > 1e-5 * stated:
            raise remarks.error(
                f"{keyword} makes the unit of length {stated:g} m, but the case's [mesh] unit is {unit:g} m. "
                "Remove the unit from the case, or correct the deck"
            )
        unit = unit or stated
    elif unit is None:
        remarks.notes.append("The grid states no unit, so it is taken to be in metres. [mesh] unit changes that.")
        unit = 1.0
    axes, origin = np.eye(3), np.zeros(3)
    if deck.map_axes is not None:
        on_y_axis, map_origin, on_x_axis = np.clip(deck.map_axes, -1e30, 1e30)
        turned = np.array([on_x_axis - map_origin, on_y_axis - map_origin])
        lengths = np.linalg.norm(turned, axis=1)
        if abs(turned[0] @ turned[1]) < _MOST_SKEW * lengths.prod():
            axes[:2, :2] = turned / lengths[:, None]
            # As in the simulators, the map is in metres unless it says otherwise, whatever the deck's unit system.
            origin[:2] = map_origin * (deck.map_unit[1] if deck.map_unit else 1.0 if deck.length_unit else unit)
        else:
            remarks.warnings.append("MAPAXES is not honoured: its three points do not form a right angle.")
    return Frame(unit * axes, origin)
