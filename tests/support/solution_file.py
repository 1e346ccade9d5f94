"""Reading back a solution.vtkhdf, on one process."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.output.vtkhdf import FORMAT, FORMAT_VERSION, OWN_GROUP
from parmfmfe.parallel.stored import open_stored, read_attributes


@dataclass(frozen=True, eq=False)
class StoredSolution:
    """The cells in the order of their numbers. Each has (degree + 1)^d equally spaced nodes, x fastest.

    points: (cells, nodes, d).
    point_data: name -> (cells, nodes) or (cells, nodes, d).
    cell_data: name -> (cells,) or (cells, components).
    """

    degree: int
    points: np.ndarray
    point_data: dict[str, np.ndarray]
    cell_data: dict[str, np.ndarray]
    attributes: dict[str, Any]


def read_vtkhdf(path: Path) -> StoredSolution:
    with open_stored(Path(path), FORMAT, FORMAT_VERSION, "Solve the case again.", OWN_GROUP) as file:
        attributes, grid = read_attributes(file[OWN_GROUP]), file["VTKHDF"]
        degree, dimension = int(attributes["degree"]), int(attributes["dimension"])

        def by_cell(dataset: Any) -> np.ndarray:
            values = dataset[()].reshape(len(grid["Types"]), (degree + 1) ** dimension, *dataset.shape[1:])
            return values[:, :, :dimension] if values.ndim == 3 else values

        point_data = {name: by_cell(dataset) for name, dataset in grid.get("PointData", {}).items()}
        cell_data = {name: dataset[()] for name, dataset in grid.get("CellData", {}).items()}
        return StoredSolution(degree, by_cell(grid["Points"]), point_data, cell_data, attributes)
