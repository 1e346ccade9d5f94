"""Give each cell its value from a raster, or from a table whose rows have coordinates."""

import numpy as np

from parmfmfe.element.geometry import determinants_at_centres
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.rasters.raster import Raster
from parmfmfe.formats.tables.field_data import Positions
from parmfmfe.mesh.distributed import Mesh, describe_point
from parmfmfe.mesh.locate import cell_boxes, mesh_box
from parmfmfe.parallel.exchange import Route, holder_of

# Two distances, or a point and a cell's side, are the same within this share of the cell's size.
_SLACK = 1e-3


def sample_raster(mesh: Mesh, raster: Raster, warnings: list[str]) -> np.ndarray:
    """Return the raster's value under the centre of each local cell, or NaN where it has none. Collective."""
    centres = mesh.cells.selecting.mean(axis=1)
    shape = mesh.catalogue.grid_shape
    if shape and (*shape, 1)[:3] == (*raster.counts, 1):
        if not mesh.comm.any(raster.covers(centres).any()):
            warnings.append(
                f"{raster.label} does not cover the mesh, but has a pixel for each cell. Its position is ignored, and "
                "its southern row fills the mesh's first. To sample it by position, give the mesh its coordinates."
            )
            return raster.values.ravel()[mesh.cells.origin]
        lower, upper = mesh_box(mesh, *cell_boxes(mesh.cells.corners))
        edges = raster.corner + np.outer([0, 1], raster.counts * raster.pixel)
        if (np.abs(edges - [lower[:2], upper[:2]]) > raster.pixel / 2).any():
            warnings.append(
                f"{raster.label} has a pixel for each cell, but spans {describe_point(edges[0])} to "
                f"{describe_point(edges[1])}, unlike the mesh. It is sampled by position."
            )
    return raster.nearest(centres)


def match_rows(
    mesh: Mesh, positions: Positions, length: float, label: str, notes: list[str], warnings: list[str]
) -> np.ndarray:
    """Return each local cell's row of a table, or -1 for none. Collective.

    length: the size in SI of the unit of the table's coordinates. label: the file, for messages.
    If the coordinates fit the mesh in none of the ways tried, the rows are taken in the mesh's order.
    """
    origin, points = mesh.cells.origin, positions.points * length
    has_all = len(points) == mesh.catalogue.origin_count
    centres, lower, upper = (array[:, : points.shape[1]] for array in _unrefined_cells(mesh))
    sizes = mesh.comm.sum((upper - lower)[: mesh.owned].sum(axis=0)) / mesh.global_count
    columns = f"{label}: the coordinates ({positions.names})"
    readings = [(points, "")]
    if points.shape[1] == 3:
        readings.append((points * [1, 1, -1], " with z reversed"))
    if has_all:
        least, most = mesh_box(mesh, centres, centres)
        shares = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
        readings.append((least + shares * (most - least), " once shifted and scaled to the mesh"))
    for reading, how in readings:
        rows = _nearest_rows(
            reading / sizes, centres / sizes, lower / sizes, upper / sizes, origin if has_all else None
        )
        if mesh.comm.any((rows < 0).any()) if has_all else not mesh.comm.any((rows >= 0).any()):
            continue
        if has_all and not mesh.comm.any((rows != origin).any()):
            return rows
        if not positions.is_stated:
            warnings.append(
                f"{label}: columns {positions.names} look like positions in another order than the cells', but have "
                "no names, so the rows are taken in their order. To place them by position, name those columns x, y, z."
            )
            return origin
        (warnings if how else notes).append(f"{columns}{how} placed the rows in their cells.")
        return rows
    if not has_all:
        raise ParmfmfeError(
            f"{columns} lie in no cell of the mesh, and there are {len(points)} rows for "
            f"{mesh.catalogue.origin_count} cells. Give a row for each cell, in the mesh's coordinates."
        )
    if positions.is_stated:
        warnings.append(f"{columns} do not put one row in each cell, so the rows are taken in the mesh's order.")
    return origin


def _unrefined_cells(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centre and the bounds, (local cells, d) each, of the cell of the file that each came from."""
    corners, origin = mesh.cells.corners[: mesh.owned], mesh.cells.origin[: mesh.owned]
    route = Route(mesh.comm, holder_of(mesh.comm.even_starts(mesh.catalogue.origin_count), origin))
    distinct, parents = np.unique(route.send(origin), return_inverse=True)

    def combine(operation: np.ufunc, start: float, values: np.ndarray) -> np.ndarray:
        totals = np.full((len(distinct), values.shape[1]), start)
        operation.at(totals, parents, route.send(values))
        return mesh.halo.extend(route.reply(totals[parents]))

    volumes = np.abs(determinants_at_centres(corners))[:, None]
    lower, upper = cell_boxes(corners)
    centres = combine(np.add, 0.0, volumes * corners.mean(axis=1)) / combine(np.add, 0.0, volumes)
    return centres, combine(np.minimum, np.inf, lower), combine(np.maximum, -np.inf, upper)


def _nearest_rows(
    points: np.ndarray, centres: np.ndarray, lower: np.ndarray, upper: np.ndarray, preferred: np.ndarray | None
) -> np.ndarray:
    """Return the point nearest to each centre, or -1 if it lies outside the cell's bounds or another is as near.

    preferred: for each cell, a point that wins a tie.
    """
    from scipy.spatial import KDTree

    distances, rows = KDTree(points).query(centres, k=[1, 2])
    rows, slack = rows[:, 0], _SLACK * (upper - lower)
    reach = distances[:, 0] + slack.min(axis=1)
    is_clear = distances[:, 1] > reach
    if preferred is not None:
        is_as_near = np.linalg.norm(points[preferred] - centres, axis=1) <= reach
        rows, is_clear = np.where(is_as_near, preferred, rows), is_clear | is_as_near
    is_inside = ((points[rows] >= lower - slack) & (points[rows] <= upper + slack)).all(axis=1)
    return np.where(is_clear & is_inside, rows, -1)
