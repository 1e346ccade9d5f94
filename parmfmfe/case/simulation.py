"""What a MODFLOW 6 simulation adds to a case: its formulation, its stress periods and its barriers. All is in SI."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True)
class Rewetting:
    """NPF's REWET. A cell is tried every `interval` iterations, and starts `factor` of the way from its bottom
    to the neighbour's head, or to its own threshold if `from_threshold`.
    """

    factor: float
    interval: int
    from_threshold: bool


@dataclass(frozen=True)
class Formulation:
    """The options of the name file, NPF and STO that enter the flow equation.

    averaging: "harmonic", or NPF's ALTERNATIVE_CELL_AVERAGING in lower case.
    storage: where specific storage acts in a convertible cell.
    """

    newton: bool
    averaging: str
    variable_cv: bool
    dewatered: bool
    perched: bool
    highest_cell_saturation: bool
    rewetting: Rewetting | None
    storage: Literal["saturated", "confined only", "original"]


@dataclass(frozen=True, eq=False)
class Steps:
    """The time steps. Each array is (steps,).

    period, number: the stress period, and the step within it, from 0.
    lengths: in the simulation's unit of time. ends: in SI, and strictly rising even where a length is 0.
    is_steady: whether storage is left out. is_saved: whether the step's heads are written.
    """

    period: np.ndarray
    number: np.ndarray
    lengths: np.ndarray
    ends: np.ndarray
    is_steady: np.ndarray
    is_saved: np.ndarray

    def __len__(self) -> int:
        return len(self.ends)

    def at(self, time: float) -> int:
        """Return the step, from 0, that ends at a time or holds it."""
        return min(int(self.ends.searchsorted(time * (1 - 1e-13))), len(self) - 1)


@dataclass(frozen=True, eq=False)
class Barriers:
    """HFB in one stress period, with a row for each pair of cells.

    origins: (n, 2), the lower first. resistance: (n,), per area, 1 / HYDCHR. multiplier: (n,), of the conductance.
    """

    origins: np.ndarray
    resistance: np.ndarray
    multiplier: np.ndarray


def no_barriers() -> Barriers:
    import numpy as np

    return Barriers(np.empty((0, 2), np.int64), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Simulation:
    """Its packages are the case's `exchanges`, and its arrays are the mesh's cell data.

    shape: layers, rows and columns; a DISV grid has one row. length_unit: the metres in its unit of length.
    barriers: for each stress period; the same object while they stay the same.
    constant_heads: the names of the CHD packages.
    areal: those of the RCH and EVT packages that act on the highest wet cell.
    digest: of all the stresses, by which a checkpoint knows them.
    """

    shape: tuple[int, int, int]
    length_unit: float
    formulation: Formulation
    steps: Steps
    barriers: tuple[Barriers, ...]
    constant_heads: frozenset[str]
    areal: frozenset[str]
    digest: str
