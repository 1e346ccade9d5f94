"""Fields on discontinuous Lagrange cells, as a VTKHDF file that ParaView opens.

The points of each cell are stored x fastest, and only the connectivity knows VTK's order and handedness.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parmfmfe.element.geometry import jacobians, positions
from parmfmfe.element.matrices import determinants
from parmfmfe.output.lagrange import CELL_TYPES, lagrange_points, vtk_order
from parmfmfe.parallel.shared_hdf5 import SharedFile, shared_file

if TYPE_CHECKING:  # The plots read these files, and need no numba.
    from parmfmfe.mesh.distributed import Mesh

FORMAT = "parmfmfe solution"
FORMAT_VERSION = 1
OWN_GROUP = "parmfmfe"

# Takes owned cells and reference points, (points, d). Returns (cells, points) or (cells, points, d). Not collective.
PointField = Callable[[Any, np.ndarray], np.ndarray]


def write_vtkhdf(
    path: Path,
    mesh: "Mesh",
    degree: int,
    point_data: Mapping[str, PointField],
    cell_data: Mapping[str, np.ndarray],
    attributes: Mapping[str, Any],
) -> None:
    """Write the mesh and its fields straight to `path`, with the cells in the order of their numbers. Collective.

    cell_data: name -> (owned,) or (owned, components). attributes: numbers, arrays and texts for our own group.
    """
    with shared_file(mesh.comm, path) as file:
        write_grid(file, mesh, degree, attributes)
        for name, field in point_data.items():
            write_point_field(file, dataset_name("PointData", name), mesh, degree, field)
        for name, values in cell_data.items():
            file.write_array(dataset_name("CellData", name), mesh.cells.number[: mesh.owned], values)


def dataset_name(group: str, name: str) -> str:
    return f"VTKHDF/{group}/{name.replace('/', '_').replace('.', '_')}"  # The format allows neither character.


def write_grid(file: SharedFile, mesh: "Mesh", degree: int, attributes: Mapping[str, Any]) -> None:
    """Write all but the fields. Collective."""
    dimension, count = mesh.dimension, mesh.global_count
    numbers, corners = mesh.cells.number[: mesh.owned], mesh.cells.corners
    nodes = (degree + 1) ** dimension
    file.set_attributes("VTKHDF", {"Version": np.array([2, 0]), "Type": "UnstructuredGrid"})
    own = {"format": FORMAT, "format_version": FORMAT_VERSION, "degree": degree, "dimension": dimension}
    file.set_attributes(OWN_GROUP, {**attributes, **own})
    for name, total in (("Cells", count), ("Points", count * nodes), ("ConnectivityIds", count * nodes)):
        file.write_small(f"VTKHDF/NumberOf{name}", np.array([total], np.int64))

    # VTK gives a left-handed cell a negative volume and turns its faces inside out, so such a cell is mirrored.
    orders = np.stack([vtk_order(degree, dimension, mirrored) for mirrored in (False, True)])

    def connectivity(cells: np.ndarray) -> np.ndarray:
        left_handed = determinants(jacobians(corners[cells], np.full((1, dimension), 0.5)))[:, 0] < 0
        return nodes * numbers[cells, None] + orders[left_handed.astype(int)]

    file.write_rows("VTKHDF/Connectivity", numbers, connectivity)
    file.write_rows("VTKHDF/Offsets", numbers, lambda cells: nodes * (numbers[cells, None] + 1), first_row=1)
    file.write_small("VTKHDF/Offsets", np.zeros(1, np.int64))
    file.write_array("VTKHDF/Types", numbers, np.full(mesh.owned, CELL_TYPES[dimension], np.uint8))
    write_point_field(file, "VTKHDF/Points", mesh, degree, lambda cells, points: positions(corners[cells], points))


def write_point_field(
    file: SharedFile, dataset: str, mesh: "Mesh", degree: int, field: PointField, first_row: int = 0
) -> None:
    """Write a field at the nodes of all cells, from `first_row` on. Vectors get three components. Collective."""
    reference = lagrange_points(degree, mesh.dimension)

    def rows(cells: np.ndarray) -> np.ndarray:
        values = field(cells, reference)
        return np.pad(values, [(0, 0), (0, 0), (0, 1)]) if values.shape[2:] == (2,) else values

    file.write_rows(dataset, mesh.cells.number[: mesh.owned], rows, first_row)
