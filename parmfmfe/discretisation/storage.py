"""The volume that an unconfined aquifer stores: by its specific yield, and by compression of its saturated part."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.fields import Piecewise
from parmfmfe.model.integrals import integrate, interpolate
from parmfmfe.model.saturation import clipped_change, marked_cells, saturation_integral


@dataclass(frozen=True, eq=False)
class Storage:
    """Each array is (owned, pressures).

    converts: where the storage changes between confined and unconfined. bottom, thickness: as in `WaterTable`.
    elastic, drainable: the volumes that a unit rise of the head stores in a full cell, and at a water table.
    compresses: whether the saturated part of a cell that is not full has elastic storage too.
    """

    converts: np.ndarray
    bottom: np.ndarray
    thickness: np.ndarray
    elastic: np.ndarray
    drainable: np.ndarray
    compresses: bool

    def gain(self, pressure: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the volume that goes into storage when the heads change."""
        level, rise = (pressure - self.bottom) / self.thickness, change / self.thickness
        compressed = saturation_integral(level, rise) if self.compresses else clipped_change(level, rise, 1.0, np.inf)
        unconfined = self.thickness * (
            self.drainable * clipped_change(level, rise, 0.0, 1.0) + self.elastic * compressed
        )
        return np.where(self.converts, unconfined, self.elastic * change)

    def slope(self, pressure: np.ndarray) -> np.ndarray:
        """Return the derivative of the stored volume by the head."""
        level = (pressure - self.bottom) / self.thickness
        compressed = np.clip(level, 0, 1) if self.compresses else level >= 1
        unconfined = self.drainable * ((level >= 0) & (level <= 1)) + self.elastic * compressed
        return np.where(self.converts, unconfined, self.elastic)


def _converting(problem: Problem) -> np.ndarray:
    return marked_cells(problem.rock, problem.case.convertible_storage.where)


def drainable_capacity(problem: Problem) -> np.ndarray:
    """Return the volume that a unit rise of the water table stores, (owned, pressures). Collective."""
    rock, table, converts = problem.rock, problem.water_table, _converting(problem)
    assert table is not None
    given = rock.regions.piecewise("specific_yield", rock.fields.bind, None)
    rock.require(Piecewise(given.pieces, np.where(converts, given.choice, 0)), "specific_yield")
    field = Piecewise((*given.pieces, rock.no_source), np.where(converts, given.choice, len(given.pieces)))
    values = interpolate(rock.fields, problem.element, field)
    with problem.comm.together():
        for cell in np.flatnonzero(((values < 0) | (values > 1)).any(axis=1))[:1]:
            raise ParmfmfeError(
                f"{field.pieces[field.choice[cell]].place}: the specific yield is {values[cell].mean():.6g} in "
                f"{problem.mesh.describe_cell(cell)}. It must lie between 0 and 1."
            )
    return values * integrate(rock, problem.element) / table.thickness


def unconfined_storage(problem: Problem, capacity: np.ndarray) -> Storage:
    """Split a capacity, which holds the `drainable_capacity`, into its two kinds. Collective."""
    table, drainable = problem.water_table, drainable_capacity(problem)
    assert table is not None
    return Storage(
        converts=_converting(problem)[: problem.mesh.owned, None],
        bottom=table.bottom,
        thickness=table.thickness,
        elastic=np.maximum(capacity - drainable, 0),
        drainable=drainable,
        compresses=not problem.case.convertible_storage.confined_only,
    )
