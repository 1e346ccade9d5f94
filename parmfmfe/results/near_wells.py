"""The radial flow beside a well, which the mesh cannot hold.

The flow model spreads a well's rate over its cells. In the plane across the well, the potential of the line source
less that of the spread one is known in closed form. Adding it to a reading puts the rate back on the line.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.geometry import face_corners, positions
from parmfmfe.element.quadrature import gauss
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.locate import Located
from parmfmfe.mesh.search import points_in_boxes
from parmfmfe.model.wells.lines import Lines, end_errors
from parmfmfe.parallel.exchange import gather_rows

# The correction supposes uniform, endless rock, so it fades out between these multiples of the equivalent radius,
# which is nearly half a cell.
FULL, NONE = 5.0, 10.0


@dataclass(frozen=True, eq=False)
class WellCells:
    """The cells of every connection, known to all ranks, and sorted by connection.

    connection, share, permeability, part: (entries,). The shares of a connection's rate add up to 1.
    corners: (entries, 2^d, d).
    """

    connection: np.ndarray
    share: np.ndarray
    permeability: np.ndarray
    part: np.ndarray
    corners: np.ndarray

    def of(self, connections: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the position in `connections`, and the entry, of each of their cells."""
        return matching_pairs(self.connection, connections)


def well_lines(problem: Problem) -> Lines | None:
    """Return the wells as lines, unless there are none, or the results are to be a simulator's own."""
    return problem.wells.connections.lines if problem.wells and problem.case.scheme != "two-point" else None


def screen_errors(problem: Problem) -> dict[str, float]:
    """Return, for each well in 3D, the share by which its drawdown is likely too large. Collective."""
    if problem.wells is None or (lines := well_lines(problem)) is None or problem.mesh.dimension == 2:
        return {}
    screened = np.unique(lines.pieces.well)
    shares = end_errors(problem.rock, lines, screened).tolist()
    return {problem.wells.wells[well].name: share for well, share in zip(screened, shares, strict=True)}


def gather_well_cells(problem: Problem) -> WellCells:
    """Collective."""
    assert problem.wells is not None
    links, cells = problem.wells.connections, problem.wells.connections.cell
    columns = (links.connection, links.weights.sum(axis=1), problem.rock.largest[cells], problem.parts.of_cell[cells])
    gathered = [gather_rows(problem.comm, each) for each in (*columns, problem.mesh.cells.corners[cells])]
    return WellCells(*(each[np.argsort(gathered[0], kind="stable")] for each in gathered))


def pieces_near(lines: Lines, points: np.ndarray, radii: float) -> np.ndarray:
    """Return a piece and a point, (2, pairs), wherever the point may be within so many of its equivalent radii."""
    pieces, across = lines.pieces, np.linalg.norm(np.linalg.pinv(lines.to_plane), axis=2)
    reach = radii * lines.equivalent[:, None] * (across + np.abs(pieces.direction) * lines.stretch[:, None] / 2)
    reach += np.abs(pieces.direction) * pieces.length[:, None] / 2
    batches = points_in_boxes(points, pieces.middle - reach, pieces.middle + reach)
    return np.hstack([np.empty((2, 0), np.int64), *(np.stack(each) for each in batches)])


def mean_logarithm(polygons: np.ndarray) -> np.ndarray:
    """Return the mean of ln|x - y| over y in some polygons, and its gradient, at x = 0: (n, 3).

    polygons: (n, slices, corners, 2), each in order around itself. The slices of a row count by their areas.
    """
    edges = np.roll(polygons, -1, axis=2) - polygons
    lengths = np.linalg.norm(edges, axis=3)
    tangents = edges / np.where(lengths > 0, lengths, 1)[..., None]
    normals = np.stack([tangents[..., 1], -tangents[..., 0]], axis=3)
    height, start = (polygons * normals).sum(axis=3), (polygons * tangents).sum(axis=3)

    def primitive(s: np.ndarray) -> np.ndarray:
        return s * np.log(np.maximum(np.hypot(s, height), 1e-300)) - s + np.abs(height) * np.arctan2(s, np.abs(height))

    along = primitive(start + lengths) - primitive(start)  # The integral of the logarithm over each edge.
    terms = np.concatenate([(height * (along - lengths / 2) / 2)[..., None], -normals * along[..., None]], axis=3)
    return terms.sum(axis=(1, 2)) / (height * lengths / 2).sum(axis=(1, 2))[:, None]


def _slices(corners: np.ndarray) -> np.ndarray:
    """Cut cells, whose corners in the plane are (n, 2^d, 2), into quadrilaterals that face it: (n, slices, 4, 2)."""
    if corners.shape[1] == 4:
        return corners[:, None, [0, 1, 3, 2]]
    faces = corners[:, face_corners(3)[:, [0, 1, 3, 2]]].reshape(-1, 3, 2, 4, 2)
    middles = faces.mean(axis=2)
    areas = np.abs(np.linalg.det(middles[:, :, 2:] - middles[:, :, :2]))
    near, far = faces[np.arange(len(faces)), areas.argmax(axis=1)].swapaxes(0, 1)
    return near[:, None] + (far - near)[:, None] * gauss(3, 1).line[:, None, None]


def _missing_potential(lines: Lines, cells: WellCells, piece: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the spread source's mean ln(distance) less the line's, and its gradient, at (n, 2) places in the plane."""
    rows, entries = cells.of(piece)
    corners = (cells.corners[entries] - lines.pieces.middle[piece[rows], None]) @ lines.to_plane[piece[rows]].swapaxes(
        1, 2
    )
    slices, walls = _slices(corners), lines.walls[piece[rows]]
    # The cells' images in the walls on which the well lies. Without a wall, an image is the cell itself.
    squares = (walls**2).sum(axis=2)[..., None, None]
    mirrors = np.where(
        squares > 0, 2 * walls[..., None] * walls[:, :, None] / np.maximum(squares, 1e-300) - np.eye(2), np.eye(2)
    )
    first, second = mirrors.swapaxes(0, 1)[:, :, None]
    images = [slices, slices @ first, slices @ second, slices @ first @ second] if walls.any() else [slices]
    spread = sum(mean_logarithm(each - offsets[rows, None, None]) for each in images) / len(images)
    result = np.zeros((len(piece), 3))
    np.add.at(result, rows, cells.share[entries, None] * spread)
    distance = np.maximum(np.linalg.norm(offsets, axis=1), lines.bore[piece])[:, None]
    return result - np.hstack([np.log(distance), offsets / distance**2])


class RadialFlow:
    """What the wells add to the pressure and the velocity at some located points. Making it is collective.

    rows, piece: (pairs,), one of this rank's points and a connection near it. per_rate: (pairs, 1 + d), what it adds.
    nearest: that well's connection nearest to the point. contrast: the point's permeability over that connection's.
    """

    def __init__(self, problem: Problem, located: Located) -> None:
        mesh = problem.mesh
        self.rows = self.piece = self.nearest = np.empty(0, np.int64)
        self.contrast = np.empty(0)
        self.per_rate, self._count = np.empty((0, 1 + mesh.dimension)), len(located.rows)
        if (lines := well_lines(problem)) is None:
            return
        cells = gather_well_cells(problem)
        points = positions(mesh.cells.corners[located.cells], located.reference[:, None])[:, 0]
        piece, rows = pieces_near(lines, points, NONE)
        first = np.searchsorted(cells.connection, piece)
        is_joined = cells.part[first] == problem.parts.of_cell[located.cells[rows]]
        piece, rows = piece[is_joined], rows[is_joined]

        offsets = np.einsum("nij,nj->ni", lines.to_plane[piece], points[rows] - lines.pieces.middle[piece])
        weights, nearest = _weights(lines, piece, rows, points[rows], offsets)
        kept = weights > 1e-4
        self.rows, self.piece = rows[kept], piece[kept]
        offsets, weights, self.nearest = offsets[kept], weights[kept], nearest[kept]
        permeability = np.bincount(cells.connection, cells.permeability) / np.bincount(cells.connection)
        self.contrast = contrast = problem.rock.largest[located.cells[self.rows]] / permeability[self.nearest]
        self.per_rate = np.empty((len(weights), 1 + mesh.dimension))
        assert problem.wells is not None
        own = problem.wells.connections.cell * len(lines.angle) + problem.wells.well_of
        for chunk in chunks(len(weights), 64):
            piece = self.piece[chunk]
            missing = _missing_potential(lines, cells, piece, offsets[chunk])
            if problem.element.order == 1:  # There a well's own cell has the pressure at the equivalent radius.
                distance = np.maximum(np.linalg.norm(offsets[chunk], axis=1), lines.bore[piece])
                is_own = np.isin(located.cells[self.rows[chunk]] * len(lines.angle) + lines.pieces.well[piece], own)
                missing[is_own, 0] = np.log(lines.equivalent[piece] / distance)[is_own]
            # Into other rock, a potential passes by the factor of a plane interface.
            missing *= (weights[chunk] * 2 / (1 + contrast[chunk]) / (lines.angle * lines.pieces.length)[piece])[
                :, None
            ]
            self.per_rate[chunk, 0] = missing[:, 0] / lines.mobility[piece]
            flow = np.einsum("nij,nj->ni", np.linalg.pinv(lines.to_plane)[piece], missing[:, 1:])
            self.per_rate[chunk, 1:] = -flow * contrast[chunk, None]

    def of(self, flow: Flow) -> np.ndarray:
        """Return the additions at this rank's points, (found, 1 + d)."""
        values = np.zeros((self._count, self.per_rate.shape[1]))
        if len(self.rows):
            np.add.at(values, self.rows, self.per_rate * flow.coupled["wells"][self.piece, None])
        return values


def _weights(
    lines: Lines, piece: np.ndarray, rows: np.ndarray, points: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how much each pair's piece counts at its point, and the nearest piece of that well.

    The mesh feels a well's cells averaged over about half an equivalent radius along it, so the pieces are too.
    """
    pieces = lines.pieces
    along = ((points - pieces.middle[piece]) * pieces.direction[piece]).sum(axis=1)
    scale, half = (lines.equivalent * lines.stretch)[piece] / 2, pieces.length[piece] / 2
    gap = np.maximum(np.abs(along) - half, 0) / scale
    weights = np.exp(-gap) * -np.expm1(-2 * half / scale)
    _, group = np.unique(rows * (pieces.well.max() + 1) + pieces.well[piece], return_inverse=True)
    order = np.lexsort((gap, group))
    nearest = order[np.unique(group[order], return_index=True)[1]][group]
    weights *= np.exp(-gap[nearest]) / np.maximum(np.bincount(group, weights)[group], 1e-300)
    fading = np.clip((NONE - np.linalg.norm(offsets, axis=1) / lines.equivalent[piece]) / (NONE - FULL), 0, 1)
    return weights * fading**2 * (3 - 2 * fading), piece[nearest]
