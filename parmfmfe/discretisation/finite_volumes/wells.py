"""The wells that a case adds to a MODFLOW model, in the balance of its cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.couplings.base import NonlinearCoupling
from parmfmfe.discretisation.couplings.wells import WellCoupling


@dataclass(frozen=True, eq=False)
class WellTerms:
    """flows: the coupling's. inflow, diagonal: (owned,), what they bring to each cell, and add to the matrix.

    remainder: applies the rest of their matrix, by which a bore joins its cells. It is collective.
    """

    flows: np.ndarray
    inflow: np.ndarray
    diagonal: np.ndarray
    remainder: Callable[[np.ndarray], np.ndarray]


def well_terms(wells: WellCoupling, controls: np.ndarray, pressure: np.ndarray) -> WellTerms:
    """pressure: (owned, 1), as the coupling counts it. Collective."""
    none = np.empty(0)
    tangent = wells.tangent(pressure, controls) if isinstance(wells, NonlinearCoupling) else wells

    def inflow(flows: np.ndarray) -> np.ndarray:
        found = np.zeros(pressure.shape)
        wells.add_residual(flows, found, none)
        return found[:, 0]

    flows = wells.flows(pressure, none, controls)
    diagonal = inflow(wells.connections.index * ~wells.on_rate[wells.connections.well])
    return WellTerms(
        flows,
        inflow(flows),
        diagonal,
        lambda change: -inflow(tangent.flows(change[:, None], none, None)) - diagonal * change,
    )
