"""Rasterising a mesh: finding the cell and the reference coordinates of each pixel.

Pictures are made pixel by pixel, so they show the polynomials inside cells of any shape, and cost little more for
millions of cells than for a few.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import distortions, jacobians, reference_coordinates
from parmfmfe.element.matrices import adjugates, determinants
from parmfmfe.element.polynomials import lagrange_basis

# In reference coordinates: how far outside its cell a pixel may lie, and how far from a parallelogram a cell.
SLACK = 1e-6
NEARLY_AFFINE = 1e-7


@dataclass(frozen=True, eq=False)
class Raster:
    """Where each pixel lies in the mesh. The first row is the lowest.

    cells: (rows, columns), -1 outside the mesh. reference: (rows, columns, d), the coordinates in the reference cell.
    """

    cells: np.ndarray
    reference: np.ndarray

    def shown_cells(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.cells.ravel() + 1)[1:])

    def paint(self, values: np.ndarray) -> np.ndarray:
        """Return the image of a value for each of the mesh's cells."""
        return np.where(self.cells >= 0, values[self.cells], np.nan)

    def interpolate(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the image, (rows, columns, components), of (shown cells, nodes, components) values."""
        inside = self.cells >= 0
        rows, reference = np.searchsorted(self.shown_cells(), self.cells[inside]), self.reference[inside]
        found = np.empty((len(rows), values.shape[-1]))
        for chunk in chunks(len(rows), 1):
            found[chunk] = (lagrange_basis(nodes, reference[chunk])[:, None] @ values[rows[chunk]])[:, 0]
        image = np.full((*inside.shape, values.shape[-1]), np.nan)
        image[inside] = found
        return image


def cell_bounds(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's bounding box, as its lower and upper corners. corners: (cells, 2^d, ...)."""
    each_corner = corners.swapaxes(0, 1)
    return reduce(np.minimum, each_corner), reduce(np.maximum, each_corner)


def _expand(first: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Concatenate the ranges [first[i], end[i]). Return the i of each number, and the numbers."""
    counts = np.maximum(end - first, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts - first)[rows]


def _affine_inverses(corners: np.ndarray) -> np.ndarray:
    jacobian = jacobians(corners, np.full((1, corners.shape[-1]), 0.5))[:, 0]
    return np.ascontiguousarray(adjugates(jacobian) / determinants(jacobian)[:, None, None])


def crossings(
    corners: np.ndarray, lattice: Sequence[np.ndarray], along: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield batches of the cells that the lattice's lines along one axis may cross.

    lattice: the ascending coordinates on each axis. Those on `along` are not used.
    Each batch has the cells, the lines' indices on each axis, (crossings, d), and where they enter and leave.
    A cell is bounded by its box and by two planes for each pair of faces, which fit thin dipping cells closely.
    """
    lower, upper = cell_bounds(corners)
    across = [axis for axis in range(len(lattice)) if axis != along]
    first = {axis: np.searchsorted(lattice[axis], lower[:, axis]) for axis in across}
    end = {axis: np.searchsorted(lattice[axis], upper[:, axis], "right") for axis in across}
    met = np.flatnonzero(np.all([end[axis] > first[axis] for axis in across], axis=0))
    for chunk in chunks(len(met), 4):
        cells = met[chunk]
        rows, indices = np.arange(len(cells)), np.zeros((len(cells), len(lattice)), int)
        for axis in across:
            parents, numbers = _expand(first[axis][cells[rows]], end[axis][cells[rows]])
            rows, indices = rows[parents], indices[parents]
            indices[:, axis] = numbers
        centres, inverses = corners[cells].mean(axis=1), _affine_inverses(corners[cells])
        least, most = cell_bounds((corners[cells] - centres[:, None]) @ inverses.swapaxes(1, 2))
        start = sum(inverses[rows, :, a] * (lattice[a][indices[:, a]] - centres[rows, a])[:, None] for a in across)
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = (np.stack([least[rows] - SLACK, most[rows] + SLACK]) - start) / inverses[rows, :, along]
        enter = np.fmax(centres[rows, along] + reduce(np.fmax, ends.min(axis=0).T), lower[cells[rows], along])
        leave = np.fmin(centres[rows, along] + reduce(np.fmin, ends.max(axis=0).T), upper[cells[rows], along])
        hit = enter <= leave
        yield cells[rows[hit]], indices[hit], enter[hit], leave[hit]


def pixel_centres(lower: float, upper: float, count: int) -> np.ndarray:
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def pixels_in_cells(
    corners: np.ndarray, lattice: Sequence[np.ndarray], axes: tuple[int, int]
) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]]:
    """Yield, in batches, every pixel's row and column with each cell that holds it, and its reference coordinates.

    The lattice's columns and rows follow `axes`. A third axis has one coordinate.
    """
    along = axes[1]
    for crossed, lines, enter, leave in crossings(corners, lattice, along):
        distinct, crossed_rows = np.unique(crossed, return_inverse=True)
        if not len(distinct):
            continue
        shapes = corners[distinct]
        centres, inverses, is_bent = shapes.mean(axis=1), _affine_inverses(shapes), distortions(shapes) > NEARLY_AFFINE
        parents, numbers = _expand(
            np.searchsorted(lattice[along], enter), np.searchsorted(lattice[along], leave, "right")
        )
        for chunk in chunks(len(parents), 1):
            rows, indices = crossed_rows[parents[chunk]], lines[parents[chunk]]
            indices[:, along] = numbers[chunk]
            points = np.column_stack([line[index] for line, index in zip(lattice, indices.T, strict=True)])
            reference = 0.5 + np.einsum("pij,pj->pi", inverses[rows], points - centres[rows])
            if (bent := is_bent[rows]).any():
                reference[bent] = reference_coordinates(shapes[rows[bent]], points[bent])
            inside = (np.abs(reference - 0.5) <= 0.5 + SLACK).all(axis=1)
            yield (indices[inside, axes[1]], indices[inside, axes[0]]), distinct[rows[inside]], reference[inside]


def rasterise(corners: np.ndarray, lattice: Sequence[np.ndarray], axes: tuple[int, int]) -> Raster:
    """Locate the points of a plane lattice, given as for `pixels_in_cells`."""
    shape = (len(lattice[axes[1]]), len(lattice[axes[0]]))
    raster = Raster(np.full(shape, -1), np.zeros((*shape, len(lattice))))
    for pixels, cells, reference in pixels_in_cells(corners, lattice, axes):
        raster.cells[pixels], raster.reference[pixels] = cells, reference
    return raster
