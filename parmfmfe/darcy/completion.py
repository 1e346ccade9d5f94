"""Which cells each well is open to, and with which index."""

import numpy as np

from parmfmfe.darcy.rock import Rock
from parmfmfe.darcy.wells import Connections
from parmfmfe.element.element import Element
from parmfmfe.mesh.topology import Topology


def complete_wells(rock: Rock, element: Element, topology: Topology) -> Connections:
    """Collective."""
    if rock.case.wells:
        raise NotImplementedError
    none = np.empty(0, np.int64)
    return Connections(none, np.empty(0), np.empty((0, element.dimension)), none, none, np.empty((0, element.pressure_count)))
