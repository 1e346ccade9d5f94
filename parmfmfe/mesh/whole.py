"""A mesh of quadrilaterals or hexahedra as a reader returns it: whole, on one process."""

from dataclasses import dataclass, field

import numpy as np

from parmfmfe.mesh.connections import Connections
from parmfmfe.mesh.patches import Patches


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """A mesh with its names and data. Cells may have any rotation and either handedness.

    Corners run x fastest: corner c is at the far end of reference axis a when bit a of c is set.
    Face 2a + s is the side s (0 near, 1 far) of axis a.

    points: (vertices, dimension), float64, in metres where the unit is known.
    cells: (cells, 2^dimension), int64 vertex numbers.
    origin: (cells,), int64: the cell of the file that each cell came from, which is its row in a field.
    origin_count: the rows of a field. Split cells share a row, and inactive Eclipse cells have one.
    boundaries: name -> (faces, 2), a cell and its face. Groups may overlap. An inner face is listed once.
    regions: name -> (members,), cell numbers. Groups may overlap.
    cell_data: name -> (origin_count,) or (origin_count, components), as the file has them.
    walls: (faces, 2), faces that have no neighbour but lie inside the domain, such as sealed faults.
    permeability: (cells, dimension, dimension) in m^2 along x, y, z, where the file brings its own rock.
    layer_permeability: (cells, 3) in m^2 along i, along j and normal to the layer, if the permeability's axes follow
        the layers. `permeability` is then its value at the cell's centre.
    porosity: (cells,), where the file brings its own.
    connections: what the file says of the flow between pairs of cells, if anything.
    patches: the faces that touch others without matching them, if any do.
    corners: (cells, 2^dimension, dimension), if cells have their vertices away from `points`, as in a staircase.
    grid_shape: cells along i, j, k, for a logically rectangular grid.
    unit: the metres in the file's unit of length, if the file or the case stated it.
    notes: what was done to the file's mesh. warnings: what was not honoured, and may change the answer.
    """

    points: np.ndarray
    cells: np.ndarray
    origin: np.ndarray
    origin_count: int
    boundaries: dict[str, np.ndarray] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    cell_data: dict[str, np.ndarray] = field(default_factory=dict)
    walls: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    permeability: np.ndarray | None = None
    layer_permeability: np.ndarray | None = None
    porosity: np.ndarray | None = None
    connections: Connections | None = None
    patches: Patches | None = None
    corners: np.ndarray | None = None
    grid_shape: tuple[int, ...] | None = None
    unit: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])
