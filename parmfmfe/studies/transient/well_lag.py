"""A warning for steps that end before the flow around a well has settled, as the well's index supposes it has."""

import numpy as np

from parmfmfe.discretisation.system import DarcySystem
from parmfmfe.progress import Progress
from parmfmfe.transport.well_axes import find_well_axes

# A well's drawdown is within about 1% once the pressure has diffused across its cell this many times over.
CROSSINGS = 3.0


def warn_of_well_lag(system: DarcySystem, capacity: np.ndarray, first_step: float, progress: Progress) -> None:
    """Name the well that lags most, if the first step is too short for it. Collective."""
    links, wells = system.wells.connections, system.wells.wells
    if not wells:
        return
    across = np.where(np.isnan(find_well_axes(system)), np.inf, system.subgrid.conductance[links.cell]).min(axis=1)
    lags = np.zeros(len(wells))
    np.maximum.at(lags, links.well[links.connection], CROSSINGS * capacity[links.cell].sum(axis=1) / across)
    lags = system.comm.max(lags)
    if lags.max() > first_step:
        progress.warn(
            f'The readings of well "{wells[lags.argmax()].name}" are rough for a time of about {lags.max():.3g} after '
            f"it starts or changes, and the first step ends at t = {first_step:.3g}. If those times matter, make the "
            "cells at the well smaller: half the width takes a quarter of the time."
        )
