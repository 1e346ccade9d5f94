"""Flow across faces that do not match, through trace pressures.

Each overlapping face has a trace of degree k-1, which its cell sees as a Dirichlet condition. A part of the cell's
resistance is moved out of the face's nodes, and put back between the traces of each overlap. With C the flow out of a
face, tested with the trace functions, and M the integrals of `overlap_integrals`:

    A u = B^T p - C^T t,    C u = M t.

So the node blocks stay, the system stays symmetric positive definite, and every cell keeps its balance.
"""

from collections.abc import Iterator

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.numbering import Entries, Numbering
from parmfmfe.discretisation.overlap_integrals import overlap_matrices
from parmfmfe.element.element import CellVectors
from parmfmfe.element.geometry import points_on_face
from parmfmfe.element.matrices import cholesky, solve_lower
from parmfmfe.element.polynomials import kronecker
from parmfmfe.element.quadrature import gauss, lattice
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.periodic import periodic_shifts
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.model.barriers import Barriers
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.model.levels import Levels
from parmfmfe.model.rock import Rock
from parmfmfe.parallel.halo import Halo

# The share that is moved of the most that a face's nodes could give up. More costs iterations, and gains nothing.
MOVED_SHARE = 0.5
# As the share tends to 1, order 1 on diagonal node blocks tends to two-point flux over each overlap.
TWO_POINT_SHARE = 1 - 1e-6


def couple_traces(grid: Grid, rock: Rock, barriers: Barriers) -> "TraceCoupling | None":
    return TraceCoupling(grid, rock, barriers) if grid.mesh.comm.any(len(grid.topology.overlaps)) else None


class TraceCoupling:
    """A `Coupling` whose unknowns are the traces' values at the n = k^(d-1) Gauss points of each owned face.

    The protocol's methods cover M. `System` asks the others for C, which also acts on the velocity.
    Its flows, (pairs, 2, n), go from either face of a pair into their overlap, and are tested with the trace functions.

    cells, faces: (faces,), the overlapping faces of all local cells, ascending. The first `owned` are this rank's.
    pair_faces: (pairs, 2), the faces of each of `overlaps`, as positions in those.
    shifts: (pairs, d), as from `periodic_shifts`.
    moved: (faces,), the resistance that is moved out of each.
    outflow_matrix: (n, face nodes), C of one face, for the outward normal velocity.
    """

    notes: tuple[str, ...] = ()

    def __init__(self, grid: Grid, rock: Rock, barriers: Barriers) -> None:
        mesh, element = grid.mesh, grid.element
        self.grid, self.barriers, self.overlaps = grid, barriers, grid.topology.overlaps
        self.shifts, self._weight = periodic_shifts(mesh.cells.corners, self.overlaps), rock.weight
        self.cells, self.faces = np.nonzero(grid.topology.kinds == FaceKind.OVERLAPPING)
        self.owned = int(np.searchsorted(self.cells, mesh.owned))
        self.outflow_matrix = kronecker([element.mass] * (element.dimension - 1))
        self.each = len(self.outflow_matrix)
        self.unknown_count = self.owned * self.each
        keys = self.overlaps.cells * 6 + self.overlaps.faces
        self.pair_faces = np.searchsorted(self.cells * 6 + self.faces, keys)
        self.halo = self._face_halo(mesh.halo)
        with mesh.comm.together():
            self.moved, self._to_subcells = self._move_resistance(rock)
            added, between = barriers.on_overlaps(rock)
        sides = self.moved[self.pair_faces] + added
        self._matrices = overlap_matrices(element, mesh.cells.corners, self.overlaps, sides, between)
        self._resistances = sides, between
        self._pair_traces = (self.pair_faces[..., None] * self.each + np.arange(self.each)).reshape(-1, 2 * self.each)

    @property
    def subface_conductances(self) -> np.ndarray:
        """Those between the Gauss points' shares of the two faces of each pair, (pairs, n, n)."""
        return self._matrices.two_point

    def _face_halo(self, cells: Halo) -> Halo:
        sender, sent = matching_pairs(self.cells, cells.sent_cells)
        ghost_starts = np.searchsorted(self.cells, self.grid.mesh.owned + cells.ghost_starts) - self.owned
        return Halo(cells.comm, sent, np.searchsorted(sender, cells.sent_starts), ghost_starts)

    def _groups(self, count: int | None = None) -> Iterator[tuple[np.ndarray, int]]:
        """Yield the first `count` faces in chunks: their positions, and the face of its cell that each of them is."""
        element = self.grid.element
        for face in range(2 * element.dimension):
            rows = np.flatnonzero(self.faces[:count] == face)
            for chunk in chunks(len(rows), element.node_count):
                yield rows[chunk], face

    def _move_resistance(self, rock: Rock) -> tuple[np.ndarray, np.ndarray]:
        """Return `moved`, and the two-point conductance that is left between each trace value and its subcell."""
        element = self.grid.element
        k, d = element.order, element.dimension
        is_overlapping = self.grid.topology.kinds[self.cells] == FaceKind.OVERLAPPING
        axis_count = is_overlapping.reshape(-1, d, 2).any(axis=2).sum(axis=1)
        share = np.full(len(self.cells), TWO_POINT_SHARE) if rock.is_two_point else MOVED_SHARE / axis_count
        moved, left = np.empty(len(self.cells)), np.empty((len(self.cells), self.each))
        for rows, face in self._groups():
            axis = face // 2
            resistance = rock.resistance(self.cells[rows], element.lobatto.points[element.face_nodes[face]])
            # A node's matrix W stays positive definite if less than 1 / (W^-1)_aa is taken from W_aa.
            root = solve_lower(cholesky(resistance), np.eye(d)[:, axis, None])
            compliance = k * (k + 1) * (root**2).sum(axis=(2, 3))
            moved[rows] = share[rows] / compliance.max(axis=1)
            # Near the diagonal of C A^-1 C^T. By W_aa alone, a skew cell's traces would be tied far too weakly.
            left[rows] = (1 / (1 / compliance - moved[rows, None])) @ (self.outflow_matrix**2 / element.face_weights).T
        return moved, left

    def resistances(self) -> Iterator[FaceValues]:
        """Yield what each face adds to the resistance of its nodes, which is negative."""
        nodes = self.outflow_matrix.shape[1]
        for rows, face in self._groups():
            yield FaceValues(self.cells[rows], face, np.broadcast_to(-self.moved[rows, None], (len(rows), nodes)))

    def local_traces(self, own: np.ndarray) -> np.ndarray:
        """Return the traces of all local faces, (faces, n). Collective."""
        return self.halo.extend(own.reshape(self.owned, self.each))

    def face_loads(self, traces: np.ndarray) -> np.ndarray:
        """Return -C^T t for the local traces, in the outward normal DOFs: (faces, face nodes)."""
        return traces @ -self.outflow_matrix

    def load(self, own: np.ndarray, other: CellVectors | None = None) -> CellVectors:
        """Return -C^T t as a right-hand side of the velocity equation, with any `other` added. Collective."""
        element = self.grid.element
        cells = np.unique(self.cells) if other is None else np.union1d(self.cells, other.cells)
        values, rows = np.zeros((len(cells), *element.outward.shape)), np.searchsorted(cells, self.cells)
        loads = self.face_loads(self.local_traces(own))
        values[rows[:, None], self.faces[:, None] // 2, element.face_nodes[self.faces]] = loads
        values *= element.outward
        if other is not None:
            values[np.searchsorted(cells, other.cells)] += other.values
        return CellVectors(cells, values)

    def outflows(self, velocity: np.ndarray) -> np.ndarray:
        """Return C u, (owned faces, n), of a velocity in the owned cells."""
        cells, faces = self.cells[: self.owned, None], self.faces[: self.owned, None]
        normal = velocity[cells, faces // 2, self.grid.element.face_nodes[faces[:, 0]]] * (2 * (faces % 2) - 1)
        return normal @ self.outflow_matrix.T

    def nearest_values(self, pressure: np.ndarray) -> np.ndarray:
        """Return the owned cells' pressures on their own faces, as a first guess of the unknowns."""
        element, values = self.grid.element, np.empty((self.owned, self.each))
        points = gauss(element.order, element.dimension - 1).points
        for rows, face in self._groups(self.owned):
            cells = pressure[self.cells[rows]]
            # Going by differences leaves a uniform pressure exactly as it is.
            values[rows] = (
                cells[:, :1] + (cells - cells[:, :1]) @ element.pressure_basis(points_on_face(face, points)).T
            )
        return values.ravel()

    def _into_overlaps(self, traces: np.ndarray, jumps: np.ndarray | None = None) -> np.ndarray:
        values = traces.reshape(-1)[self._pair_traces]
        if jumps is not None:
            values[:, self.each :] += jumps[:, None]
        # Only differences count. Taking them first makes the two sides' flows cancel to their own round-off.
        return np.einsum("pij,pj->pi", self._matrices.exact, values - values[:, :1])

    def _by_trace(self, flows: np.ndarray) -> np.ndarray:
        return np.bincount(self._pair_traces.ravel(), flows.ravel(), self.unknown_count)[: self.unknown_count]

    def links(self, labels: np.ndarray) -> np.ndarray:
        return labels[self.overlaps.cells]

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0, np.int64), np.empty(0)

    def with_rock(self, rock: Rock) -> "TraceCoupling":
        return TraceCoupling(self.grid, rock, self.barriers)

    def controls(self, time: float, levels: Levels) -> np.ndarray:
        """Return by how much the first trace of each pair exceeds the second when nothing flows.

        It is the pressure that is periodic, so with gravity the potential jumps.
        """
        return self.shifts @ self._weight

    def apply(self, pressure: np.ndarray, own: np.ndarray, result: np.ndarray, own_result: np.ndarray) -> None:
        own_result += self._by_trace(self._into_overlaps(self.local_traces(own)))

    def sparse_entries(self, numbering: Numbering, own_numbers: np.ndarray) -> Entries:
        """Join each trace value to its subcell, whose face the subgrid leaves closed, and to the values opposite."""
        k, d = self.grid.element.order, self.grid.element.dimension
        steps = lattice(np.arange(k), d)
        rims = np.array([np.flatnonzero(steps[:, face // 2] == face % 2 * (k - 1)) for face in range(2 * d)])
        subcells = numbering.first_pressures[self.cells[: self.owned], None] + rims[self.faces[: self.owned]]
        inwards = Entries.between(subcells.ravel(), own_numbers, self._to_subcells[: self.owned].ravel())
        numbers, conductances = self.local_traces(own_numbers), self._matrices.two_point
        pair, i, j = np.nonzero(conductances * (self.pair_faces[:, :1, None] < self.owned))
        first, second = self.pair_faces[pair].T
        return Entries.join([inwards, Entries.between(numbers[first, i], numbers[second, j], conductances[pair, i, j])])

    def overlap_entries(self, own_numbers: np.ndarray) -> Entries:
        """Return this rank's rows of M. Collective."""
        numbers = self.local_traces(own_numbers).ravel()[self._pair_traces]
        pair, row = np.nonzero(self._pair_traces < self.unknown_count)
        values = self._matrices.exact[pair, row]
        return Entries(numbers[pair, row].repeat(2 * self.each), numbers[pair].ravel(), values.ravel())

    def flows(self, pressure: np.ndarray, own: np.ndarray, controls: np.ndarray | None) -> np.ndarray:
        return self._into_overlaps(self.local_traces(own), controls).reshape(-1, 2, self.each)

    def rock_derivatives(self, own: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Return the derivative of tests . M own by ln K of the cell on either side of each pair. Collective."""
        values, weights = (self.local_traces(each).reshape(-1)[self._pair_traces] for each in (own, tests))
        values[:, self.each :] += (self.shifts @ self._weight)[:, None]
        derivatives, corners = np.empty((len(values), 2)), self.grid.mesh.cells.corners
        for side in (0, 1):
            matrices = overlap_matrices(self.grid.element, corners, self.overlaps, *self._resistances, by_rock=side)
            flows = np.einsum("pij,pj->pi", matrices.exact, values - values[:, :1])
            derivatives[:, side] = (flows * (weights - weights[:, :1])).sum(axis=1)
        return derivatives

    def add_residual(self, flows: np.ndarray, residual: np.ndarray, own_residual: np.ndarray) -> None:
        own_residual -= self._by_trace(flows)

    def inflows(self, flows: np.ndarray) -> Inflows:
        none = np.empty(0, np.int64)
        return Inflows([], none, none, np.empty((0, self.grid.element.pressure_count)))
