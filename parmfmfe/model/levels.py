"""The reference pressure of each connected part.

The solver's unknown is the potential p - weight . x, less its part's level. A fluid at rest is then exactly zero, and
a drop of 1 Pa on 3e7 Pa keeps its digits.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.element.geometry import positions
from parmfmfe.model.integrals import integrate
from parmfmfe.model.parts import Parts
from parmfmfe.model.rock import Rock

# Potentials that differ by less than this share of their terms are the same but for round-off.
LEVEL = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Levels:
    """Each array is (parts,).

    is_anchored: whether a boundary or a coupling ties the part to a prescribed pressure.
    values: midway between the part's prescribed potentials. Without any, its mean potential.
    noise: the round-off of the prescribed potentials if they are all the same, and else 0.
    """

    parts: Parts
    is_anchored: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    def of_cells(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the level in some local cells."""
        return self.values[self.parts.of_cell[cells]]

    def relative(self, potentials: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """Turn prescribed potentials into values of the unknown, such that round-off drives no flow."""
        difference = potentials - self.values[parts]
        return np.where(np.abs(difference) <= self.noise[parts], 0.0, difference)


def find_levels(
    rock: Rock,
    element: Element,
    parts: Parts,
    anchors: np.ndarray,
    prescribed: Iterable[tuple[np.ndarray, np.ndarray]],
    reference: Callable[[], np.ndarray | float],
) -> Levels:
    """Choose each part's level. Collective.

    anchors: the local cells that are tied to a prescribed pressure.
    prescribed: pairs of local cells, (n,), and the potentials prescribed beside them, (n, points).
    reference: gives the pressure, (owned, pressures), whose mean a part without an anchor takes. It is collective.
    """
    comm, corners = parts.comm, rock.mesh.cells.corners
    is_anchored = comm.max(np.bincount(parts.of_cell[anchors], minlength=parts.count)) > 0
    extremes = np.full((2, parts.count), -np.inf)
    for cells, potentials in prescribed:
        np.maximum.at(extremes[0], parts.of_cell[cells], potentials.max(axis=1))
        np.maximum.at(extremes[1], parts.of_cell[cells], -potentials.min(axis=1))
    high, minus_low = np.where(is_anchored, comm.max(extremes), 0.0)
    values = (high - minus_low) / 2

    reach = np.maximum(corners.max(initial=0), -corners.min(initial=0)) if rock.weight.any() else 0.0
    noise = LEVEL * (np.abs(values) + comm.max(float(reach)) * np.abs(rock.weight).sum())
    if not is_anchored.all():
        volumes, owned = integrate(rock, element), slice(rock.mesh.owned)
        potentials = reference() - positions(corners[owned], element.gauss.points) @ rock.weight
        for _ in range(2):  # The second round takes out the round-off of the first.
            gaps = potentials - values[parts.of_cell[owned], None]
            means = parts.total((gaps * volumes).sum(axis=1)) / parts.total(volumes.sum(axis=1))
            values = values + np.where(is_anchored, 0.0, means)
    return Levels(parts, is_anchored, values, np.where(high + minus_low <= 2 * noise, noise, 0.0))
