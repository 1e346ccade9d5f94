"""A warning for steps that end before the flow around a well has settled, as the well's index supposes it has."""

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.progress import Progress
from parmfmfe.transport.well_axes import find_well_axes

# A well's drawdown is within about 1% once the pressure has diffused across its cell this many times over.
CROSSINGS = 3.0


def warn_of_well_lag(
    problem: Problem, conductances: Conductances, capacity: np.ndarray, first_step: float, progress: Progress
) -> None:
    """Name the well that lags most, if the first step is too short for it. Collective."""
    if problem.wells is None:
        return
    links, wells = problem.wells.connections, problem.wells.wells
    across = np.where(
        np.isnan(find_well_axes(problem.mesh, problem.wells)), np.inf, conductances.along_axes[links.cell]
    ).min(axis=1)
    lags = np.zeros(len(wells))
    np.maximum.at(lags, links.well[links.connection], CROSSINGS * capacity[links.cell].sum(axis=1) / across)
    lags = problem.comm.max(lags)
    if lags.max() > first_step:
        progress.warn(
            f'The readings of well "{wells[lags.argmax()].name}" are rough for a time of about {lags.max():.3g} after '
            f"it starts or changes, and the first step ends at t = {first_step:.3g}. If those times matter, make the "
            "cells at the well smaller: half the width takes a quarter of the time."
        )
