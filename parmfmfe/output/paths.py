"""The paths of particles, as a VTKHDF file of lines that ParaView opens."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parmfmfe.output.vtkhdf import OWN_GROUP
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.shared_hdf5 import shared_file

if TYPE_CHECKING:  # The pictures read these files, and load no kernels.
    from parmfmfe.transport.particles import Tracks

PATHS_FILE = "paths.vtkhdf"
FORMAT = "parmfmfe paths"
FORMAT_VERSION = 1
POLY_LINE = 4


def write_paths(path: Path, comm: Communicator, tracks: "Tracks") -> None:
    """Write one line for each particle, in the order of the case. Collective."""
    count, total, dimension = len(tracks.times), int(tracks.starts[-1]), tracks.ends.shape[1]
    used, exits = np.unique(tracks.exits, return_inverse=True)
    own = {"format": FORMAT, "format_version": FORMAT_VERSION, "dimension": dimension, "direction": tracks.direction}
    with shared_file(comm, path) as file:
        file.set_attributes("VTKHDF", {"Version": np.array([2, 0]), "Type": "UnstructuredGrid"})
        file.set_attributes(OWN_GROUP, {**own, "exits": json.dumps([tracks.names[each] for each in used])})
        for name, size in (("Cells", count), ("Points", total), ("ConnectivityIds", total)):
            file.write_small(f"VTKHDF/NumberOf{name}", np.array([size], np.int64))
        file.write_small("VTKHDF/Offsets", tracks.starts)
        file.write_small("VTKHDF/Types", np.full(count, POLY_LINE, np.uint8))
        file.write_array("VTKHDF/Connectivity", tracks.rows, tracks.rows)
        file.write_array("VTKHDF/Points", tracks.rows, np.pad(tracks.points, [(0, 0), (0, 3 - dimension)]))
        file.write_array("VTKHDF/PointData/time", tracks.rows, tracks.point_times)
        for name, values in (("particle", np.arange(1, count + 1)), ("travel_time", tracks.times), ("exit", exits)):
            file.write_small(f"VTKHDF/CellData/{name}", values)
