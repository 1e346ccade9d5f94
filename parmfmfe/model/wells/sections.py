"""The cells around each piece of a well, seen in the plane across it and taken as one larger cell."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.element.geometry import jacobians, positions
from parmfmfe.element.quadrature import Rule
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.paths import Contacts, Pieces
from parmfmfe.model.wells.radius import (
    block_radius,
    grid_correction,
    isotropic_maps,
    mean_distance,
    mirrored_covariance,
)


@dataclass(frozen=True, eq=False)
class Sections:
    """The cell of each contact, seen along the well. A cell's "sides" are its two edges that lie most across it.

    axes: (contacts, d), the reference axes of the sides, and then of the third edge.
    factor: (contacts, d, d), as in `Rock.mobility_factor`. mobility: (contacts, 2, 2), in the plane.
    edges: (contacts, d, d), in space, at the cell's centre, in columns, the sides first.
    rays: (contacts, 2, 2), the sides at the well, in the plane, in columns, pointing into the cell.
    on_face, walled: (contacts, 2), whether the well lies on a face at the foot of each side, and on an outer one.
    """

    axes: np.ndarray
    factor: np.ndarray
    mobility: np.ndarray
    edges: np.ndarray
    rays: np.ndarray
    on_face: np.ndarray
    walled: np.ndarray

    def angles(self) -> np.ndarray:
        """Return the angle that each cell takes up around the well, once its rock is made isotropic."""
        rays = isotropic_maps(self.mobility) @ self.rays
        corner = np.arctan2(np.abs(np.linalg.det(rays)), rays.prod(axis=2).sum(axis=1))
        return np.choose(self.on_face.sum(axis=1), [2 * np.pi, np.pi, corner])


def look_along(rock: Rock, pieces: Pieces, contacts: Contacts) -> Sections:
    dimension, corners = rock.mesh.dimension, rock.mesh.cells.corners[contacts.cell]
    centre = np.full((1, dimension), 0.5)
    planes = pieces.planes()[contacts.piece]
    factor = rock.mobility_factor(contacts.cell, centre)[:, 0]
    edges = jacobians(corners, centre)[:, 0]
    inwards = np.where(contacts.reference > 0.5, -1, 1)[:, None]
    rays = planes @ jacobians(corners, contacts.reference[:, None])[:, 0] * inwards

    # The sides are the pair of edges that show the largest area, for their lengths in isotropic rock.
    choices = np.array([[0, 1, 2], [0, 2, 1], [1, 2, 0]] if dimension == 3 else [[0, 1]])
    shown = planes @ edges / np.linalg.norm(np.linalg.solve(factor, edges), axis=1, keepdims=True)
    axes = choices[np.abs(np.linalg.det(shown[:, :, choices[:, :2]].swapaxes(1, 2))).argmax(axis=1)]
    return Sections(
        axes=axes,
        factor=factor,
        mobility=planes @ factor @ (planes @ factor).swapaxes(1, 2),
        edges=np.take_along_axis(edges, axes[:, None], 2),
        rays=np.take_along_axis(rays, axes[:, None, :2], 2),
        on_face=np.take_along_axis(contacts.shared | contacts.walled, axes[:, :2], 1),
        walled=np.take_along_axis(contacts.walled, axes[:, :2], 1),
    )


class Surroundings:
    """The cells of each piece, over all ranks. Making it is collective, and so is every method.

    angle: (pieces,), the angle over which the bore meets rock: 2 pi, or less on the boundary.
    maps: (pieces, 2, 2), which make the cells' mean mobility isotropic. walls: as `_walls` finds them.
    """

    def __init__(self, mesh: Mesh, pieces: Pieces, contacts: Contacts, sections: Sections) -> None:
        self.mesh, self.pieces, self.contacts, self.sections = mesh, pieces, contacts, sections
        self._counts = self.total(np.ones(len(contacts.piece)))
        angle = self.total(sections.angles())
        self.angle = np.where(self.total(sections.walled.any(axis=1)), np.minimum(angle, 2 * np.pi), 2 * np.pi)
        self.maps = isotropic_maps(self.mean(sections.mobility))
        self.walls = self._walls()

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up (contacts, ...) values over each piece."""
        totals = np.zeros((len(self.pieces.well), *values.shape[1:]))
        np.add.at(totals, self.contacts.piece, values)
        return self.mesh.comm.sum(totals)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average (contacts, ...) values over each piece."""
        return (self.total(values).T / self._counts).T

    def equivalent_radii(self, order: int, rule: Rule, volumes: np.ndarray) -> np.ndarray:
        """volumes: (contacts, points), the share of its cell that each point of the rule stands for."""
        piece, sections = self.contacts.piece, self.sections
        corners = self.mesh.cells.corners[self.contacts.cell] - self.pieces.middle[piece, None]
        to_plane = (self.maps @ self.pieces.planes())[piece]
        points = positions(corners, rule.points) @ to_plane.swapaxes(1, 2)
        mean = self.mean(np.einsum("cp,cpi->ci", volumes, points))
        moments = self.mean(np.einsum("cp,cpi,cpj->cij", volumes, points, points))
        exact = mean_distance(mirrored_covariance(mean, moments, self.walls))

        edges = to_plane @ sections.edges
        sides = edges[:, :, :2]
        # A slanted well spreads its source over more than a cell's section, which the grid then resolves better.
        narrowness = block_radius(sides) / block_radius(edges)
        return exact * np.exp(self.mean(narrowness * grid_correction(order, sides, sections.on_face)))

    def _walls(self) -> np.ndarray:
        """Return vectors along the first and last outer face on which each piece lies, (pieces, 2, 2), or zeros."""
        rows, side = np.nonzero(self.sections.walled)
        piece, number = self.contacts.piece[rows], self.mesh.cells.number[self.contacts.cell[rows]]
        along = np.einsum("cij,cj->ci", self.maps[piece], self.sections.rays[rows, :, 1 - side])
        everywhere = self.mesh.comm.allgather((piece, 2 * number + side, along))
        piece, face, along = (np.concatenate(column) for column in zip(*everywhere, strict=True))
        order = np.lexsort((face, piece))
        walled, first, counts = np.unique(piece[order], return_index=True, return_counts=True)
        walls = np.zeros((len(self.pieces.well), 2, 2))
        walls[walled] = along[order][np.stack([first, first + counts - 1], axis=1)]
        return walls
