"""The water that a cell stores, as STO has it."""

import numpy as np

from parmfmfe.case.simulation import Formulation
from parmfmfe.discretisation.finite_volumes.conduction import saturation


class CellStorage:
    """Each array is (owned,), and elevations share the heads' datum.

    elastic: the volume stored for a unit rise of the head in a full cell. drainable: that between its bottom and top.
    datum: the elevation of the heads' zero.
    """

    def __init__(
        self,
        formulation: Formulation,
        elastic: np.ndarray,
        drainable: np.ndarray,
        converts: np.ndarray,
        bottom: np.ndarray,
        top: np.ndarray,
        datum: float,
    ) -> None:
        self.formulation, self.elastic, self.datum = formulation, elastic, datum
        self.converting = slice(None) if converts.all() else np.flatnonzero(converts)
        self.drainable, self.bottom, self.top = (each[self.converting] for each in (drainable, bottom, top))

    def volumes(self, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the volume in each cell, but for a constant, and its derivative by the head."""
        volumes, slopes = self.elastic * head, self.elastic.copy()
        height, elastic, head = self.top - self.bottom, self.elastic[self.converting], head[self.converting]
        share, slope = saturation((head - self.bottom) / height, self.formulation.newton)
        slope /= height
        if self.formulation.storage == "confined only":
            pressed, gradient = np.maximum(head - self.top, 0.0), head >= self.top
        elif self.formulation.storage == "original":
            pressed, gradient = share * (head + self.datum), share + slope * (head + self.datum)
        else:  # The pressure head at the middle of the saturated part compresses that part.
            pressed, gradient = share * (head - self.bottom - share * height / 2), share
        volumes[self.converting] = elastic * pressed + self.drainable * share
        slopes[self.converting] = elastic * gradient + self.drainable * slope
        return volumes, slopes
