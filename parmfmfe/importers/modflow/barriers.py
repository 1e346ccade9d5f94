"""Horizontal flow barriers: HFB."""

import numpy as np

from parmfmfe.case.simulation import Barriers, no_barriers
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import Files
from parmfmfe.importers.modflow.grid import LayeredGrid
from parmfmfe.importers.modflow.loading import Loaded, through_flopy
from parmfmfe.importers.modflow.tables import read_lists
from parmfmfe.importers.modflow.timing import by_period
from parmfmfe.mesh.connections import Connections, plain_connections


def _are_neighbours(grid: LayeredGrid, pairs: np.ndarray) -> np.ndarray:
    """Mark the pairs of cells, (n, 2), that lie one on the other, or in one layer with a vertex in common."""
    plan, (layers, columns) = grid.plan, np.divmod(pairs, grid.layer_size)
    vertices: dict[int, set[int]] = {int(column): set() for column in columns.ravel()}
    for piece in np.flatnonzero(np.isin(plan.cell, columns)):
        vertices[plan.cell[piece]].update(plan.quadrilaterals[piece].tolist())
    common = np.array([len(vertices[first] & vertices[second]) for first, second in columns.tolist()])
    is_beside = (layers[:, 0] == layers[:, 1]) & (columns[:, 0] != columns[:, 1])
    return (is_beside & ((common > 1) | plan.has_hanging_nodes)) | (grid.below()[pairs[:, 0]] == pairs[:, 1])


def read_barriers(
    files: Files, loaded: Loaded, grid: LayeredGrid, periods: int, seconds: float
) -> tuple[Barriers, ...]:
    """Return the barriers of each period. A HYDCHR that is not positive multiplies the conductance by its size."""
    none = no_barriers()
    if (file := files.find("hfb")) is None:
        return (none,) * periods
    found: dict[int, Barriers] = {}
    with through_flopy(file.label):
        for period, rows in read_lists(file, loaded.package(file)).items():
            found[period], place = none, f"{file.label}, period {period + 1}"
            if rows is None:
                continue
            pairs = np.sort([grid.cells_named(rows[name].tolist(), place) for name in ("cellid1", "cellid2")], axis=0).T
            if not (is_sound := _are_neighbours(grid, pairs)).all():
                cells = " and ".join(map(grid.describe, pairs[is_sound.argmin()]))
                raise ParmfmfeError(
                    f"{place}: {cells} are not neighbours, so no barrier lies between them. Correct it."
                )
            origins, row = np.unique(pairs, axis=0, return_inverse=True)
            values, multiplier = rows["hydchr"].astype(float), np.ones(len(origins))
            np.multiply.at(multiplier, row.ravel(), np.where(values > 0, 1.0, np.abs(values)))
            resistances = np.divide(seconds, values, out=np.zeros(len(values)), where=values > 0)
            found[period] = Barriers(origins, np.bincount(row.ravel(), resistances), multiplier)
    return tuple(by_period(found, periods, none))


def as_connections(barriers: Barriers, grid: LayeredGrid, diagonal: np.ndarray) -> Connections:
    """Return the mesh's table of some barriers. diagonal: (cells, 3), of the conductivity."""
    table, ends = plain_connections(barriers.origins), grid.centres[barriers.origins]
    is_vertical = (barriers.origins[:, 1] - barriers.origins[:, 0]) % grid.layer_size == 0
    reach = np.where(is_vertical[:, None], [0, 0, 1], [1, 1, 0]) * (ends[:, 1] - ends[:, 0])
    own = (reach[:, None] ** 2 / diagonal[barriers.origins]).sum(axis=2).mean(axis=1) / np.linalg.norm(reach, axis=1)
    with np.errstate(divide="ignore"):
        whole = (own + barriers.resistance) / barriers.multiplier
    table.multiplier[:], table.barrier[:] = own / whole, (whole - own).clip(min=0)
    return table
