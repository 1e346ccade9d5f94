"""Dirichlet, Neumann and Robin conditions: what they add to the node blocks, and to the right-hand side."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Boundary
from parmfmfe.chunks import chunks
from parmfmfe.element.element import CellVectors, Element
from parmfmfe.element.geometry import area_elements, jacobians, points_on_face, positions
from parmfmfe.element.matrices import transform
from parmfmfe.element.quadrature import Rule
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.model.fields import Fields, Piece
from parmfmfe.model.outer_faces import OuterFaces, face_vertices
from parmfmfe.model.rock import Rock


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition, on some positions among the outer faces.

    A pressure alone is Dirichlet's, a flux Neumann's, and a pressure with a conductance Robin's:
    u.n = conductance (p - pressure). With none of them the faces are closed.
    """

    members: np.ndarray
    pressure: Piece | None = None
    flux: Piece | None = None
    conductance: Piece | None = None


@dataclass(frozen=True, eq=False)
class FaceValues:
    """Values on the same face of several local cells: (cells, points)."""

    cells: np.ndarray
    face: int
    values: np.ndarray


def bind_conditions(
    fields: Fields, outer: OuterFaces, boundaries: tuple[Boundary, ...], elsewhere: Piece | None
) -> list[Condition]:
    """Bind each boundary's data to its faces, and refuse a face that has two conditions. Collective.

    elsewhere: the pressure on the faces that no boundary selects, which are closed if it is None.
    """
    taken = np.full(len(outer.cells), -1)
    conditions = []
    for number, boundary in enumerate(boundaries):
        data = (boundary.pressure, boundary.flux, boundary.conductance)
        if all(field is None for field in data):
            continue
        members = outer.named[boundary.name]
        with fields.mesh.comm.together():
            if len(clashes := members[taken[members] >= 0][:1]):
                centre = face_vertices(fields.mesh, outer.cells[clashes], outer.faces[clashes]).mean(axis=(0, 1))
                raise ParmfmfeError(
                    f"{boundary.place}: the face at {describe_point(centre)} already has a condition, from boundary "
                    f'"{boundaries[taken[clashes[0]]].name}". Narrow one of the two with a `where`.'
                )
        taken[members] = number
        conditions.append(Condition(members, *(None if field is None else fields.bind(field) for field in data)))
    free = np.flatnonzero(taken < 0)
    is_sealed = np.isin(free, outer.sealed)
    return [*conditions, Condition(free[is_sealed]), Condition(free[~is_sealed], pressure=elsewhere)]


@dataclass(frozen=True, eq=False)
class Boundaries:
    """The conditions on all outer faces. No method is collective.

    rule: integrates their data over a face. thickness, weight: as in `Rock`.
    """

    fields: Fields
    element: Element
    rule: Rule
    outer: OuterFaces
    conditions: list[Condition]
    thickness: float
    weight: np.ndarray

    @property
    def depends_on_time(self) -> bool:
        pieces = [piece for each in self.conditions for piece in (each.pressure, each.flux) if piece is not None]
        return any("t" in piece.expressions[0].variables for piece in pieces)

    def _groups(self, condition: Condition) -> Iterator[tuple[np.ndarray, int]]:
        """Yield a condition's faces in chunks: some cells, and the face that is the same in each."""
        cells, faces = self.outer.cells[condition.members], self.outer.faces[condition.members]
        for face in range(2 * self.element.dimension):
            chosen = cells[faces == face]
            for chunk in chunks(len(chosen), len(self.rule.weights)):
                yield chosen[chunk], face

    def _sample(self, piece: Piece, cells: np.ndarray, points: np.ndarray, time: float) -> np.ndarray:
        values = self.fields.sample(piece, cells, points, time, inside=False)[..., 0]
        return np.broadcast_to(values, (len(cells), len(points)))

    def _areas(self, cells: np.ndarray, face: int, points: np.ndarray) -> np.ndarray:
        return self.thickness * area_elements(jacobians(self.fields.mesh.cells.corners[cells], points), face)

    def resistances(self) -> Iterator[FaceValues]:
        """Yield what each outer face adds to its nodes' resistance: 0 if Dirichlet, infinity if Neumann or closed."""
        for condition in self.conditions:
            for cells, face in self._groups(condition):
                points = self.element.lobatto.points[self.element.face_nodes[face]]
                if condition.conductance is None:
                    value = np.inf if condition.pressure is None else 0.0
                    yield FaceValues(cells, face, np.broadcast_to(value, (len(cells), len(points))))
                    continue
                conductance = self.fields.sample(condition.conductance, cells, points)[..., 0]
                if (conductance < 0).any():
                    cell = self.fields.mesh.describe_cell(cells[conductance.min(axis=1).argmin()])
                    raise ParmfmfeError(f"{condition.conductance.place}: it is negative at {cell}. Use 0 or more.")
                with np.errstate(divide="ignore"):
                    yield FaceValues(cells, face, 1 / np.abs(conductance * self._areas(cells, face, points)))

    def potentials(self, time: float) -> list[FaceValues]:
        """Return p - weight . x of the Dirichlet and Robin conditions, at the points of `rule`."""
        found = []
        for condition in self.conditions:
            for cells, face in self._groups(condition) if condition.pressure else ():
                assert condition.pressure is not None
                points = points_on_face(face, self.rule.points)
                values = self._sample(condition.pressure, cells, points, time)
                if self.weight.any():
                    values = values - positions(self.fields.mesh.cells.corners[cells], points) @ self.weight
                found.append(FaceValues(cells, face, values))
        return found

    def prescribed_velocity(self, time: float) -> CellVectors:
        """Return u_N, the velocity that has the Neumann data in its boundary DOFs and zero in all others."""
        found = []
        for condition in self.conditions:
            for cells, face in self._groups(condition) if condition.flux else ():
                assert condition.flux is not None
                points = points_on_face(face, self.rule.points)
                values = self._sample(condition.flux, cells, points, time) * self._areas(cells, face, points)
                found.append(FaceValues(cells, face, values))
        cells = _cells_of(found)
        return CellVectors(cells, self._project(found, cells))

    def _project(self, data: list[FaceValues], cells: np.ndarray) -> np.ndarray:
        """Project outward face data on degree k-1, and put it in the normal velocity DOFs of the sorted `cells`."""
        projection = self.element.face_projection(self.rule)
        values = np.zeros((len(cells), *self.element.outward.shape))
        for each in data:
            rows = np.searchsorted(cells, each.cells)[:, None]
            values[rows, each.face // 2, self.element.face_nodes[each.face]] = each.values @ projection.T
        return values * self.element.outward

    def load(self, rock: Rock, potentials: list[FaceValues], prescribed: CellVectors) -> CellVectors:
        """Return -<g, v.n> - A u_N, the right-hand side of the velocity equation, for `potentials` g."""
        element = self.element
        cells = np.union1d(_cells_of(potentials), prescribed.cells)
        weights = element.lobatto.weights
        load = self._project(potentials, cells) * (-weights * element.order * (element.order + 1))  # Face weights.
        for chunk in chunks(len(prescribed.cells), element.node_count):
            resistance = rock.resistance(prescribed.cells[chunk], element.lobatto.points)
            product = transform(resistance, prescribed.values[chunk].swapaxes(1, 2)).swapaxes(1, 2)
            load[np.searchsorted(cells, prescribed.cells[chunk])] -= weights * product
        return CellVectors(cells, load)


def _cells_of(data: list[FaceValues]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int64), *(each.cells for each in data)]))
