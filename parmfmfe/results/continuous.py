"""Making the postprocessed pressure continuous, at the Lobatto nodes. Values are the solver's unknown."""

from functools import reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.polynomials import lagrange_basis, legendre_basis
from parmfmfe.element.quadrature import gauss, lobatto
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.union_find import join_kernel
from parmfmfe.mesh.topology import number_nodes
from parmfmfe.results.solution import Solution


@kernel("void(i4[:, ::1], i4[:, ::1], i8[:, ::1], i8[::1], i8[:, :, ::1])")
def facing_kernel(
    nodes: np.ndarray, neighbours: np.ndarray, face_nodes: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> None:
    """Find the neighbour's copy of each node of each face, or else the cell's own, as a position in `nodes.flat`."""
    faces, count = face_nodes.shape
    for row in range(cells.size):
        cell = cells[row]
        for face in range(faces):
            beyond = neighbours[cell, face]
            other, side = (cell, face) if beyond < 0 else (beyond // faces, beyond % faces)
            for i in range(count):
                wanted, j = nodes[cell, face_nodes[face, i]], i
                while nodes[other, face_nodes[side, j]] != wanted:  # The two faces may be turned against each other.
                    j = (j + 1) % count
                    if j == i:
                        break
                places[row, face, i] = other * nodes.shape[1] + face_nodes[side, j]


class ContinuousPressure:
    """The means of the postprocessed pressure over the cells at each node. Making it is collective.

    broken: (local cells, nodes), the postprocessed pressure itself.
    """

    def __init__(self, solution: Solution) -> None:
        self.problem = problem = solution.problem
        element = problem.element
        self.conductances = solution.conductances.along_axes
        to_nodes = legendre_basis(element.order, element.lobatto.points).T
        self.broken = problem.mesh.halo.extend(solution.pressure_modes() @ to_nodes)
        self._nodes = number_nodes(problem.topology, element.order)[0]
        self._part_touching_cells()
        with problem.comm.together():
            self._given_sides, self._given = self._boundary_values(solution.flow.time)
        self._means = self._average()

    def _facing(self, cells: np.ndarray) -> np.ndarray:
        """Return what `facing_kernel` finds, (cells, 2d, face nodes)."""
        face_nodes = self.problem.element.face_nodes
        places = np.empty((len(cells), *face_nodes.shape), np.int64)
        facing_kernel(self._nodes, self.problem.topology.neighbours, face_nodes, cells, places)
        return places

    def _part_touching_cells(self) -> None:
        """Give nodes of their own to cells that touch, but with no open face between them, as at a sealed fault."""
        element, outer, nodes = self.problem.element, self.problem.outer, self._nodes
        is_outer = np.zeros(nodes.max(initial=0) + 1, bool)
        is_outer[nodes[outer.cells[:, None], element.face_nodes[outer.faces]]] = True
        is_copy = is_outer[nodes].ravel()
        copies = np.flatnonzero(is_copy)
        near, root = np.unique(copies // element.node_count), np.arange(len(copies))
        pairs = [np.empty((0, 2), np.int64)]
        for chunk in chunks(len(near), element.node_count):
            ours, theirs = element.node_count * near[chunk, None, None] + element.face_nodes, self._facing(near[chunk])
            chosen = (theirs > ours) & is_copy[ours]
            pairs.append(np.stack([np.searchsorted(copies, each[chosen]) for each in (ours, theirs)], axis=1))
        join_kernel(np.concatenate(pairs), root)
        nodes.put(copies, len(is_outer) + root)

    def _boundary_values(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the faces with a prescribed pressure, as 2d * cell + face, and its values at their nodes.

        They are extrapolated from Gauss points, since a formula that the solver accepts may fail at a corner.
        """
        problem, element = self.problem, self.problem.element
        rule = gauss(element.order + 2, element.dimension - 1)
        to_nodes = lagrange_basis(rule.line, lobatto(element.order + 1, element.dimension - 1).points).T
        levels = problem.levels.of_cells(slice(None))
        faces, count = problem.boundaries.dirichlet_potentials(time, rule), len(element.face_nodes)
        sides = np.concatenate([np.empty(0, np.int64), *(count * each.cells + each.face for each in faces)])
        values = np.concatenate([np.empty((0, len(to_nodes))), *(each.values for each in faces)])
        order = np.argsort(sides)
        return sides[order], (values - levels[sides // count, None])[order] @ to_nodes

    def _average(self) -> np.ndarray:
        """Return the mean at each node. A cell's weight is its least conductance, so a barrier has next to none."""
        element, nodes = self.problem.element, self._nodes
        weights = reduce(np.minimum, self.conductances.T)[:, None]
        sums, totals = np.zeros((2, nodes.max(initial=0) + 1))

        def add(numbers: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
            np.add.at(sums, numbers.ravel(), (weight * values).ravel())
            np.add.at(totals, numbers.ravel(), weight.repeat(numbers.shape[1]))

        for chunk in chunks(len(nodes), element.node_count):
            add(nodes[chunk], self.broken[chunk], weights[chunk])
        cells, faces = np.divmod(self._given_sides, len(element.face_nodes))
        numbers = nodes[cells[:, None], element.face_nodes[faces]]
        sums[numbers] = totals[numbers] = 0
        add(numbers, self._given, weights[cells])
        return np.divide(sums, totals, out=sums, where=totals > 0)

    def at_nodes(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the continuous pressure in owned cells, (cells, nodes)."""
        return self._means.take(self._nodes[cells])

    def face_steps(self, cells: np.ndarray) -> np.ndarray:
        """Return what takes `broken` to its mean over each face alone, (cells, 2d, face nodes)."""
        conductance, face_nodes = self.conductances, self.problem.element.face_nodes
        beyond = self.problem.topology.neighbours[cells]
        theirs = conductance.take(beyond // 2)
        ours = self.broken[cells].take(face_nodes, axis=1)
        steps = self.broken.take(self._facing(cells)) - ours
        steps *= (theirs / (theirs + conductance[cells].repeat(2, axis=1)))[..., None]
        if len(self._given):
            rows, faces = np.nonzero(~self.problem.topology.is_shared(cells))
            sides = len(face_nodes) * cells[rows] + faces
            places = np.searchsorted(self._given_sides, sides).clip(max=len(self._given) - 1)
            rows, faces, places = (each[self._given_sides[places] == sides] for each in (rows, faces, places))
            steps[rows, faces] = self._given[places] - ours[rows, faces]
        return steps
