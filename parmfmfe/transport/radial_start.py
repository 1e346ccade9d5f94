"""The first stretch of a particle that is released right beside a well, and moves away from it.

The flow model spreads a well's rate over its cells, so there the flow comes from the cells' middle rather than from
the bore, and would carry a whole ring of particles to one side. For their first cell and a half they follow the flow of
the true line instead: plane and radial, with a uniform drift that is read from the model around it.
"""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import jacobians
from parmfmfe.mesh.locate import locate
from parmfmfe.model.wells.lines import Lines
from parmfmfe.model.wells.paths import planes_across
from parmfmfe.model.wells.radius import isotropic_maps
from parmfmfe.results.near_wells import WellCells, gather_well_cells, pieces_near, well_lines
from parmfmfe.results.solution import Solution

# In widths of a cell: how near the well a particle must start, and how far it is taken.
NEAR, FAR = 0.25, 1.5
# A well that keeps within this share of a cell of its cells' middle needs none of this.
CENTRED = 0.01
# The stretch ends early at rock whose permeability differs by this factor, and outside the mesh.
OTHER_ROCK = 4.0
STEPS, DRIFT_SAMPLES = 48, 12


@dataclass(frozen=True, eq=False)
class Stretches:
    """The same on every rank. particles: (n,). points: (n, STEPS + 1, d), from the release on. times: (n, STEPS + 1).

    counts: (n,), how many of the points are passed.
    """

    particles: np.ndarray
    points: np.ndarray
    times: np.ndarray
    counts: np.ndarray


def _cell_metrics(lines: Lines, cells: WellCells) -> tuple[np.ndarray, np.ndarray]:
    """Return for each piece the form that gives a squared length in cells, and how far it strays from their middle."""
    pieces, d = lines.pieces, cells.corners.shape[2]
    edges = jacobians(cells.corners, np.full((1, d), 0.5))[:, 0]
    shapes, middles = np.zeros((len(pieces.well), d, d)), np.zeros(pieces.middle.shape)
    np.add.at(shapes, cells.connection, cells.share[:, None, None] * edges @ edges.swapaxes(1, 2))
    np.add.at(
        middles, cells.connection, cells.share[:, None] * (cells.corners.mean(axis=1) - pieces.middle[cells.connection])
    )
    tips = np.array([-0.5, 0.5])[:, None, None] * pieces.direction * pieces.length[:, None]
    strays = np.linalg.norm(np.einsum("nij,enj->eni", lines.to_plane, middles - tips), axis=2).max(axis=0)
    if d == 3:
        in_reference = np.abs(np.linalg.solve(edges, pieces.direction[cells.connection, :, None])[..., 0])
        drift = np.bincount(cells.connection, cells.share * np.sort(in_reference, axis=1)[:, 1]) * pieces.length
        strays = np.maximum(strays, drift * 2 * lines.equivalent)
        # Split tetrahedra point every way, so take the mean shape of each well's cells, at the size of the piece's own.
        sizes = np.trace(shapes, axis1=1, axis2=2)[:, None, None]
        means = np.zeros((pieces.well.max() + 1, d, d))
        np.add.at(means, pieces.well, shapes / sizes * pieces.length[:, None, None])
        shapes = sizes * (means / np.trace(means, axis1=1, axis2=2)[:, None, None].clip(1e-300))[pieces.well]
    return np.linalg.inv(shapes), strays / (2 * lines.equivalent)


def _read(solution: Solution, points: np.ndarray) -> np.ndarray:
    """Return the permeability, 0 outside the mesh, and the velocity at (..., d) points: (..., 1 + d). Collective."""
    problem, d = solution.problem, points.shape[-1]
    located, values = locate(problem.mesh, points.reshape(-1, d)), np.zeros((points.size // d, 1 + d))
    values[located.rows, 0] = problem.rock.largest[located.cells]
    for chunk in chunks(len(located.rows), problem.element.node_count):
        values[located.rows[chunk], 1:] = solution.velocity(located.cells[chunk], located.reference[chunk, None])[:, 0]
    return problem.comm.sum(values).reshape(*points.shape[:-1], 1 + d)


def _planes(lines: Lines, piece: np.ndarray, metrics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the planes in which particles move: the maps to them, (n, 2, d), and back, (n, d, 2).

    A plane is the one across the well by the cells' own measure, so that in flat cells it follows the layers.
    Its coordinates make the rock isotropic, and keep areas.
    """
    direction = lines.pieces.direction[piece]
    if direction.shape[1] == 2:
        return lines.to_plane[piece], np.linalg.inv(lines.to_plane[piece])
    normal = np.einsum("nij,nj->ni", metrics, direction)
    axes = planes_across(normal / np.linalg.norm(normal, axis=1, keepdims=True))
    inverse = np.linalg.pinv(lines.to_plane[piece])
    tensor = (
        inverse @ inverse.swapaxes(1, 2)
        + lines.stretch[piece, None, None] ** 2 * direction[:, :, None] * direction[:, None]
    )
    maps = isotropic_maps(axes @ tensor @ axes.swapaxes(1, 2))
    back = axes.swapaxes(1, 2) @ np.linalg.inv(maps)
    return np.linalg.inv(np.concatenate([back, direction[..., None]], axis=2))[:, :2], back


def radial_stretches(
    solution: Solution, starts: np.ndarray, porosity: np.ndarray, sign: int, max_time: float
) -> Stretches | None:
    """Follow the particles that need it, forward (sign 1) or backward (-1). starts: (particles, d). Collective."""
    problem = solution.problem
    if (lines := well_lines(problem)) is None:
        return None
    pieces, rates = lines.pieces, sign * solution.flow.coupled["wells"]
    metrics, strays = _cell_metrics(lines, gather_well_cells(problem))
    piece, rows = pieces_near(lines, starts, 2.0)
    to_plane, back = _planes(lines, piece, metrics[piece])
    places = np.einsum("nij,nj->ni", to_plane, starts[rows] - pieces.middle[piece])
    offsets = np.einsum("nij,nj->ni", back, places)
    beyond = np.linalg.norm(starts[rows] - offsets - lines.nearest_points(piece, starts[rows] - offsets), axis=1)
    distances = np.sqrt(np.einsum("ni,nij,nj->n", offsets, metrics[piece], offsets))
    is_near = (distances < NEAR) & (distances > 1e-9) & (beyond <= 1e-6 * pieces.length[piece])
    chosen = np.flatnonzero(is_near & (rates[piece] > 0) & (strays[piece] > CENTRED) & (porosity[rows] > 0))
    chosen = chosen[np.lexsort((piece[chosen], distances[chosen]))]
    chosen = chosen[np.unique(rows[chosen], return_index=True)[1]]
    if not len(chosen):
        return None
    piece, rows, to_plane, back, places, distances = (
        each[chosen] for each in (piece, rows, to_plane, back, places, distances)
    )
    centres, metrics = starts[rows] - offsets[chosen], back.swapaxes(1, 2) @ metrics[piece] @ back

    def in_space(places: np.ndarray) -> np.ndarray:
        return centres[:, None] + places @ back.swapaxes(1, 2)

    def in_cells(places: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("npi,nij,npj->np", places, metrics, places))

    # Around the well its own flow cancels between opposite points, and leaves the drift.
    angles = 2 * np.pi * (np.arange(DRIFT_SAMPLES) + 0.5) / DRIFT_SAMPLES
    ring = np.tile(np.stack([np.cos(angles), np.sin(angles)], axis=1), (len(rows), 1, 1))
    around = _read(solution, in_space(FAR * ring / in_cells(ring)[..., None]))
    is_paired = (around[..., 0] > 0) & np.roll(around[..., 0] > 0, DRIFT_SAMPLES // 2, axis=1)
    drift = (around[..., 1:] * is_paired[..., None]).sum(axis=1) / is_paired.sum(axis=1, keepdims=True).clip(1)
    drift = sign * np.einsum("nij,nj->ni", to_plane, drift)
    rise = (
        np.abs(np.linalg.det(np.concatenate([back, pieces.direction[piece, :, None]], axis=2)))
        if starts.shape[1] == 3
        else 1
    )
    strength = (rates / (lines.angle * pieces.length))[piece] / rise

    def slope(state: np.ndarray) -> np.ndarray:
        """Return the change of the place and the time, for a step as long as the distance from the well."""
        squares = (state[:, :2] ** 2).sum(axis=1, keepdims=True)
        velocity = strength[:, None] * state[:, :2] / squares + drift
        pace = np.sqrt(squares) / (strength[:, None] / np.sqrt(squares) + np.linalg.norm(drift, axis=1, keepdims=True))
        return pace * np.column_stack([velocity, porosity[rows]])

    states, step = [np.column_stack([places, np.zeros(len(rows))])], (np.log(FAR / distances)[:, None] + 2) / STEPS
    for _ in range(STEPS):  # The classical Runge-Kutta method.
        slopes = [slope(states[-1])]
        for share in (0.5, 0.5, 1.0):
            slopes.append(slope(states[-1] + share * step * slopes[-1]))
        states.append(states[-1] + step * np.tensordot([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes, 1))
    path = np.stack(states, axis=1)
    points = in_space(path[..., :2])
    rock = _read(solution, points)[..., 0]
    goes_on = (in_cells(path[..., :2]) <= FAR) & (path[..., 2] < max_time)
    goes_on &= (rock * OTHER_ROCK > rock[:, :1]) & (rock < OTHER_ROCK * rock[:, :1])
    return Stretches(rows, points, path[..., 2], np.logical_and.accumulate(goes_on, axis=1).sum(axis=1).clip(1))
