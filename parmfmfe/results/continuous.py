"""Making the postprocessed pressure continuous, at the Lobatto nodes. Values are the unknown of `DarcySystem`."""

from copy import copy
from functools import reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.darcy.boundaries import FaceValues
from parmfmfe.darcy.parts import join_kernel
from parmfmfe.element.polynomials import lagrange_basis, legendre_basis
from parmfmfe.element.quadrature import gauss, lobatto
from parmfmfe.results.solution import Solution


class ContinuousPressure:
    """The means of the postprocessed pressure over the cells at each node. Making it is collective.

    broken: (local cells, nodes), the postprocessed pressure itself.
    """

    def __init__(self, solution: Solution) -> None:
        self.system = system = solution.system
        element = system.element
        to_nodes = legendre_basis(element.order, element.lobatto.points).T
        self.broken = system.mesh.halo.extend(solution.pressure_modes @ to_nodes)
        # Every node of an owned cell has a block of its own. The others fall together, at 0, and are never read.
        self._nodes = system.grid.layout.node_block + 1
        self._part_touching_cells()
        with system.comm.together():
            self._prescribed = self._boundary_values(solution.flow.time)
        self._means = self._average()

    def _facing(self, cells: np.ndarray, face: int) -> np.ndarray:
        """Return the neighbour's copies of the nodes of a face, (cells, face nodes), as positions in `broken.flat`."""
        element = self.system.element
        other, side = np.divmod(self.system.grid.topology.neighbours[cells, face], len(element.face_nodes))
        theirs = element.node_count * other[:, None].astype(np.int64) + element.face_nodes[side]
        wanted, found = self._nodes[cells[:, None], element.face_nodes[face]], self._nodes.take(theirs)
        if (differs := wanted != found).any():
            turned = np.flatnonzero(differs.any(axis=1))
            match = (wanted[turned, :, None] == found[turned, None]).argmax(axis=2)
            theirs[turned] = np.take_along_axis(theirs[turned], match, 1)
        return theirs

    def _part_touching_cells(self) -> None:
        """Give nodes of their own to cells that touch, but with no open face between them, as at a sealed fault."""
        element, outer, nodes = self.system.element, self.system.outer, self._nodes
        neighbours = self.system.grid.topology.neighbours
        is_outer = np.zeros(nodes.max(initial=0) + 1, bool)
        is_outer[nodes[outer.cells[:, None], element.face_nodes[outer.faces]]] = True
        is_outer[0] = False
        is_copy = is_outer[nodes]
        copies, near = np.flatnonzero(is_copy), np.flatnonzero(is_copy.any(axis=1))
        pairs = []
        for face, face_nodes in enumerate(element.face_nodes):
            cells = near[neighbours[near, face] > near * neighbours.shape[1] + face]
            ours = element.node_count * cells[:, None] + face_nodes
            chosen = is_copy.take(ours)
            pairs.append(np.stack([ours[chosen], self._facing(cells, face)[chosen]], axis=1))
        root = np.arange(len(copies))
        join_kernel(np.searchsorted(copies, np.concatenate(pairs)), root)
        nodes.put(copies, len(is_outer) + root)

    def _boundary_values(self, time: float) -> list[FaceValues]:
        """Return the prescribed pressures at the nodes of their faces.

        They are extrapolated from Gauss points, since a formula that the solver accepts may fail at a corner.
        """
        system, element = self.system, self.system.element
        boundaries = copy(system.boundaries)
        boundaries.rule = gauss(element.order + 2, element.dimension - 1)
        boundaries.conditions = [each for each in boundaries.conditions if each.conductance is None]
        to_nodes = lagrange_basis(boundaries.rule.line, lobatto(element.order + 1, element.dimension - 1).points).T
        levels = system.levels[system.parts.of_cell]
        return [
            FaceValues(each.cells, each.face, (each.values - levels[each.cells, None]) @ to_nodes)
            for each in boundaries.potentials(time)
        ]

    def _average(self) -> np.ndarray:
        """Return the mean at each node. A cell's weight is its least conductance, so a barrier has next to none."""
        element, nodes = self.system.element, self._nodes
        weights = reduce(np.minimum, self.system.subgrid.conductance.T)[:, None]
        sums, totals = np.zeros((2, nodes.max(initial=0) + 1))

        def add(numbers: np.ndarray, values: np.ndarray, weight: np.ndarray) -> None:
            np.add.at(sums, numbers.ravel(), (weight * values).ravel())
            np.add.at(totals, numbers.ravel(), weight.repeat(numbers.shape[1]))

        for chunk in chunks(len(nodes), element.node_count):
            add(nodes[chunk], self.broken[chunk], weights[chunk])
        on_faces = [nodes[each.cells[:, None], element.face_nodes[each.face]] for each in self._prescribed]
        for numbers in on_faces:
            sums[numbers] = totals[numbers] = 0
        for numbers, each in zip(on_faces, self._prescribed, strict=True):
            add(numbers, each.values, weights[each.cells])
        return np.divide(sums, totals, out=sums, where=totals > 0)

    def at_nodes(self, cells: np.ndarray | slice) -> np.ndarray:
        """Return the continuous pressure in owned cells, (cells, nodes)."""
        return self._means.take(self._nodes[cells])

    def face_steps(self, cells: np.ndarray, face: int) -> np.ndarray:
        """Return what takes `broken` to its mean over one face alone, (cells, face nodes). `cells` are sorted."""
        system = self.system
        conductance, sides = system.subgrid.conductance, system.grid.topology.neighbours[cells, face]
        ours = self.broken[cells[:, None], system.element.face_nodes[face]]
        steps = np.zeros(ours.shape)
        inner = np.flatnonzero(sides >= 0)
        theirs = conductance.take(sides[inner] // 2)
        share = theirs / (theirs + conductance[cells[inner], face // 2])
        steps[inner] = share[:, None] * (self.broken.take(self._facing(cells[inner], face)) - ours[inner])
        for each in self._prescribed:
            if each.face == face:
                first, last = np.searchsorted(each.cells, [cells[0], cells[-1] + 1])
                _, rows, given = np.intersect1d(cells, each.cells[first:last], assume_unique=True, return_indices=True)
                steps[rows] = each.values[first + given] - ours[rows]
        return steps
