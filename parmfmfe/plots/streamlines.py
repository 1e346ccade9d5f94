"""Streamlines of a 2D flow. They are traced from cell to cell, so none crosses a hole or a wall, however thin."""

import numpy as np
from scipy.spatial import KDTree

from parmfmfe.element.geometry import face_corners, jacobians, positions, reference_coordinates
from parmfmfe.element.matrices import adjugates, determinants, transform
from parmfmfe.element.polynomials import lagrange_basis
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.search import points_in_boxes
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.views import View

# In pixels: between trial seeds, between a new line's seed and the lines before it, and the longest step.
SEED_SPACING, LINE_SPACING, STEP = 24, 30, 4.0
# Each step goes on by this share of a full one, so that it never stalls at a face.
OVERSHOOT = 0.01
MOST_STEPS, MOST_TURN = 10_000, 4 * np.pi
# A line ends if it has not got a step further in this many.
PATIENCE = 200
# A face is a wall if its flux is below this share of the largest in its cell.
CLOSED = 1e-9
# No line goes where the speed is below this share of the high speeds in view.
SLOW = 5e-4
# The cell across a face that matches none is looked for this share of a cell beyond it.
BEYOND = 1e-4


def face_ends(corners: np.ndarray) -> np.ndarray:
    """Return the two ends of each face, (4 cells, 2, 2). Face f of cell c has the number 4c + f."""
    return corners[:, face_corners(2)].reshape(-1, 2, 2)


def facing(corners: np.ndarray) -> np.ndarray:
    """Return, for each face, the matching face of the neighbouring cell, or -1 on the boundary."""
    middles = face_ends(corners).mean(axis=1)
    middles -= middles.min(axis=0)
    # Neighbours' corners may differ by round-off. The odd scale keeps tidy coordinates away from the bins' edges.
    bins = np.rint(middles / middles.max(axis=0) * 6e8 * np.e).astype(np.int64)
    keys = bins[:, 0] << 32 | bins[:, 1]
    order = np.argsort(keys)
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    others = np.full(len(keys), -1)
    others[order[pairs]], others[order[pairs + 1]] = order[pairs + 1], order[pairs]
    return others


def cells_beyond(
    corners: np.ndarray, others: np.ndarray, faces: np.ndarray, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell, or -1, and the place in it, just beyond points `along` some faces that match no other."""
    reference = np.column_stack([along, along])
    reference[np.arange(len(faces)), faces % 4 // 2] = faces % 2 + (2 * (faces % 2) - 1) * BEYOND
    points = positions(corners[faces // 4], reference[:, None])[:, 0]
    near = np.unique(np.flatnonzero(others < 0) // 4)
    cells, places = np.full(len(faces), -1), np.zeros_like(points)
    for boxes, rows in points_in_boxes(points, corners[near].min(axis=1), corners[near].max(axis=1)):
        found = reference_coordinates(corners[near[boxes]], points[rows])
        is_inside = (np.abs(found - 0.5) <= 0.5).all(axis=1)
        cells[rows[is_inside]], places[rows[is_inside]] = near[boxes[is_inside]], found[is_inside]
    return cells, places


def outline(corners: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the ends, (n, 2, 2), of the faces beyond which there is no cell, as there is at a hanging node."""
    faces = np.flatnonzero(others < 0)
    return face_ends(corners)[faces[cells_beyond(corners, others, faces, np.full(len(faces), 0.47))[0] < 0]]


class Tracer:
    """Integrates streamlines in reference coordinates, where the normal velocity on a no-flow face is exactly 0."""

    def __init__(self, fields: Fields, others: np.ndarray) -> None:
        self.corners, self.nodes, self.others = fields.corners, fields.nodes, others
        reference = lattice(self.nodes, 2)
        jacobian = jacobians(self.corners, reference)
        flux = transform(adjugates(jacobian), fields.at_nodes("velocity", np.arange(fields.count)))
        self.flux = np.ascontiguousarray(flux * np.sign(determinants(jacobian))[..., None])
        normal = [np.abs(flux[:, reference[:, face // 2] == face % 2, face // 2]).max(axis=1) for face in range(4)]
        self.is_open = (normal > CLOSED * np.max(normal, axis=0)).T

    def streamlines(self, view: View, velocity: np.ndarray) -> list[np.ndarray]:
        """Return evenly spread lines, each (points, 2) in the direction of the flow. `velocity` is the view's image."""
        rows, columns = view.spread_pixels(SEED_SPACING)
        speeds = np.linalg.norm(velocity, axis=-1)
        is_slow = speeds <= SLOW * np.quantile(np.append(speeds[rows, columns], 0), 0.99)
        moves = ~is_slow[rows, columns]
        pixels = rows[moves], columns[moves]
        cells, reference = view.raster.cells[pixels], view.raster.reference[pixels]
        count = len(cells)
        if not count:
            return []
        signs = np.repeat([-1.0, 1.0], count)
        halves = self._trace(view, is_slow, np.tile(cells, 2), np.tile(reference, (2, 1)), signs)
        seeds = np.array([half[0] for half in halves[:count]]) / view.pixel
        lines, clearance, seed = [], np.full(count, np.inf), count // 2
        while clearance[seed] > LINE_SPACING:
            lines.append(np.vstack([halves[seed][:0:-1], halves[count + seed]]))
            clearance = np.minimum(clearance, KDTree(lines[-1] / view.pixel).query(seeds)[0])
            seed = int(clearance.argmax())
        return [line for line in lines if len(line) > 2]

    def _trace(
        self, view: View, is_slow: np.ndarray, cells: np.ndarray, reference: np.ndarray, signs: np.ndarray
    ) -> list[np.ndarray]:
        """Follow all lines at once, until each leaves the mesh or the view, turns back at a well, circles or stalls."""
        edges = jacobians(self.corners, np.full((1, 2), 0.5))[:, 0] / view.pixel[:, None]
        strides = np.minimum(STEP / np.hypot(edges[:, 0], edges[:, 1]), 1)
        active, points = np.arange(len(cells)), positions(self.corners[cells], reference[:, None])[:, 0]
        moves, milestones, trail = np.zeros_like(points), points.copy(), [(active, points)]
        turned = np.zeros(len(cells))
        for step in range(1, MOST_STEPS):
            reference, velocity = self._advance(cells, reference, signs[active], strides[cells])
            arrived = positions(self.corners[cells], reference[:, None])[:, 0]
            trail.append((active, arrived))
            cells, reference = self._cross(cells, reference, velocity)
            moved = (arrived - points) / view.pixel
            turn = np.angle((moved @ [1, 1j]) * (moves @ [1, -1j])) * moves.any(axis=1)
            turned[active] += turn
            goes_on = (
                (cells >= 0) & moved.any(axis=1) & (np.abs(turn) < 0.9 * np.pi) & (np.abs(turned[active]) < MOST_TURN)
            )
            pixels = ((arrived - view.lower) / view.pixel)[:, ::-1]
            nearest = np.clip(pixels, 0, np.subtract(is_slow.shape, 1)).astype(int)
            goes_on &= (np.abs(pixels - nearest) < 2).all(axis=1) & ~is_slow[nearest[:, 0], nearest[:, 1]]
            if step % PATIENCE == 0:
                goes_on &= np.hypot(*((arrived - milestones[active]) / view.pixel).T) > STEP
                milestones[active] = arrived
            active, cells, reference, points, moves = (a[goes_on] for a in (active, cells, reference, arrived, moved))
            if not len(active):
                break
        owners, all_points = (np.concatenate(column) for column in zip(*trail, strict=True))
        return np.split(all_points[np.argsort(owners, kind="stable")], np.cumsum(np.bincount(owners))[:-1])

    def _advance(
        self, cells: np.ndarray, reference: np.ndarray, signs: np.ndarray, strides: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take a step of the midpoint rule, within the cell. Return its end and its direction."""
        flux, is_open, place = self.flux[cells] * signs[:, None, None], self.is_open[cells], reference
        for share in (0.5, 1.0):
            velocity = (lagrange_basis(self.nodes, place)[:, None] @ flux)[:, 0]
            gap = np.where(velocity > 0, 1 - reference, reference)
            gap[~np.where(velocity > 0, is_open[:, 1::2], is_open[:, ::2])] = np.inf
            with np.errstate(all="ignore"):
                time = (np.minimum(gap + OVERSHOOT * strides, strides) / np.abs(velocity)).min(axis=1)
                place = np.clip(reference + np.nan_to_num(share * time[:, None] * velocity), 0, 1)
        return place, velocity

    def _cross(self, cells: np.ndarray, reference: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move points that have reached a face into the neighbouring cell, which is -1 outside the mesh."""
        at_face = np.stack([(reference == 0) & (velocity < 0), (reference == 1) & (velocity > 0)], axis=-1)
        leaves = at_face.reshape(-1, 4) & self.is_open[cells]
        rows = np.flatnonzero(leaves.any(axis=1))
        face = leaves[rows].argmax(axis=1)
        beyond, other = np.divmod(self.others[4 * cells[rows] + face], 4)
        ours, theirs = (
            np.diff(self.corners[c[:, None], face_corners(2)[f]], axis=1)[:, 0]
            for c, f in ((cells[rows], face), (beyond, other))
        )
        along = reference[rows, 1 - face // 2]
        unmatched = (4 * cells[rows] + face)[beyond < 0]
        cells, reference = cells.copy(), reference.copy()
        cells[rows] = beyond
        reference[rows, other // 2] = other % 2
        reference[rows, 1 - other // 2] = np.where((ours * theirs).sum(axis=1) > 0, along, 1 - along)
        if len(unmatched):
            found = cells_beyond(self.corners, self.others, unmatched, along[beyond < 0])
            cells[rows[beyond < 0]], reference[rows[beyond < 0]] = found
        return cells, reference
