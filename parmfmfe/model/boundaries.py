"""Boundary conditions: what they add to the node blocks, and the loads that they bring."""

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
from parmfmfe.model.fields import Piece
from parmfmfe.model.outer_faces import OuterFaces, face_vertices
from parmfmfe.model.rock import Rock


@dataclass(frozen=True, eq=False)
class Condition:
    """One condition, on some positions among the outer faces. With neither pressure nor flux they are closed."""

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


def _find_conditions(
    rock: Rock, outer: OuterFaces, boundaries: tuple[Boundary, ...], elsewhere: Piece | None
) -> list[Condition]:
    """Bind each boundary's data. The last condition is for the faces that none selects. Collective."""
    taken = np.full(len(outer.cells), -1)
    conditions = []
    for number, boundary in enumerate(boundaries):
        data = (boundary.pressure, boundary.flux, boundary.conductance)
        if all(field is None for field in data):
            continue
        members = outer.named[boundary.name]
        with rock.mesh.comm.together():
            if len(clashes := members[taken[members] >= 0][:1]):
                centre = face_vertices(rock.mesh, outer.cells[clashes], outer.faces[clashes]).mean(axis=(0, 1))
                raise ParmfmfeError(
                    f"{boundary.place}: the face at {describe_point(centre)} already has a condition, from boundary "
                    f'"{boundaries[taken[clashes[0]]].name}". Narrow one of the two with a `where`.'
                )
        taken[members] = number
        conditions.append(Condition(members, *(None if field is None else rock.fields.bind(field) for field in data)))
    return [*conditions, Condition(np.flatnonzero(taken < 0), pressure=elsewhere)]


class Boundaries:
    """The conditions on all outer faces. Making it is collective; its methods are not.

    elsewhere: the pressure on faces without a condition, which are closed if it is None.
    """

    def __init__(self, rock: Rock, element: Element, rule: Rule, outer: OuterFaces, elsewhere: Piece | None) -> None:
        self.rock = rock
        self.element = element
        self.rule = rule
        self.outer = outer
        self.conditions = _find_conditions(rock, outer, rock.case.boundaries, elsewhere)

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
        values = self.rock.fields.sample(piece, cells, points, time, inside=False)[..., 0]
        return np.broadcast_to(values, (len(cells), len(points)))

    def _areas(self, cells: np.ndarray, face: int, points: np.ndarray) -> np.ndarray:
        return self.rock.thickness * area_elements(jacobians(self.rock.mesh.cells.corners[cells], points), face)

    def resistances(self) -> Iterator[FaceValues]:
        """Yield the resistance at the nodes of every outer face: 0 for a pressure, infinite for a flux."""
        for condition in self.conditions:
            for cells, face in self._groups(condition):
                points = self.element.lobatto.points[self.element.face_nodes[face]]
                if condition.conductance is None:
                    value = np.inf if condition.pressure is None else 0.0
                    yield FaceValues(cells, face, np.broadcast_to(value, (len(cells), len(points))))
                    continue
                conductance = self.rock.fields.sample(condition.conductance, cells, points)[..., 0]
                if (conductance < 0).any():
                    cell = self.rock.mesh.describe_cell(cells[conductance.min(axis=1).argmin()])
                    raise ParmfmfeError(f"{condition.conductance.place}: it is negative at {cell}. Use 0 or more.")
                with np.errstate(divide="ignore"):
                    yield FaceValues(cells, face, 1 / np.abs(conductance * self._areas(cells, face, points)))

    def potentials(self, time: float) -> list[FaceValues]:
        """Return the prescribed p - weight . x at the points of the boundary rule."""
        found = []
        for condition in self.conditions:
            for cells, face in self._groups(condition) if condition.pressure else ():
                assert condition.pressure is not None
                points = points_on_face(face, self.rule.points)
                values = self._sample(condition.pressure, cells, points, time)
                if self.rock.weight.any():
                    values = values - positions(self.rock.mesh.cells.corners[cells], points) @ self.rock.weight
                found.append(FaceValues(cells, face, values))
        return found

    def _outflows(self, time: float) -> list[FaceValues]:
        """Return the prescribed flow per area of the reference face, at the points of the boundary rule."""
        found = []
        for condition in self.conditions:
            for cells, face in self._groups(condition) if condition.flux else ():
                assert condition.flux is not None
                points = points_on_face(face, self.rule.points)
                values = self._sample(condition.flux, cells, points, time) * self._areas(cells, face, points)
                found.append(FaceValues(cells, face, values))
        return found

    def _project(self, data: list[FaceValues], cells: np.ndarray) -> np.ndarray:
        """Project outward face data on degree k-1, and put it in the slots of the sorted `cells`."""
        projection = self.element.face_projection(self.rule)
        slots = np.zeros((len(cells), *self.element.outward.shape))
        for each in data:
            rows = np.searchsorted(cells, each.cells)[:, None]
            slots[rows, each.face // 2, self.element.face_nodes[each.face]] = each.values @ projection.T
        return slots * self.element.outward

    def loads(self, potentials: list[FaceValues], time: float) -> tuple[CellVectors, CellVectors]:
        """Return the load -<g, v.n> - A u_N of the velocity equation, and the prescribed velocity u_N."""
        element = self.element
        outflows = self._outflows(time)
        cells = _cells_of(potentials + outflows)
        weights = element.lobatto.weights
        load = self._project(potentials, cells) * (-weights * element.order * (element.order + 1))  # Face weights.

        flux_cells = _cells_of(outflows)
        prescribed = self._project(outflows, flux_cells)
        for chunk in chunks(len(flux_cells), element.node_count):
            resistance = self.rock.resistance(flux_cells[chunk], element.lobatto.points)
            drag = transform(resistance, prescribed[chunk].swapaxes(1, 2)).swapaxes(1, 2)
            load[np.searchsorted(cells, flux_cells[chunk])] -= weights * drag
        return CellVectors(cells, load), CellVectors(flux_cells, prescribed)


def _cells_of(data: list[FaceValues]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int64), *(each.cells for each in data)]))
