"""The pressure operator where the mass matrix is diagonal, as on boxes with a diagonal permeability.

Suppose that each cell's resistance is diagonal, that its entry for an axis varies along that axis at most, and that
neighbours have their axes alike. Gauss-Lobatto quadrature is exact for the product of two pressure functions, so the
Schur complement then falls apart into one-dimensional operators, one on each line of Gauss points. They need d (k+1)
numbers a cell in place of the node blocks: 9 rather than 237 at order 2 in 3D.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.element.element import CellVectors, Element, make_element
from parmfmfe.element.geometry import face_corners
from parmfmfe.element.polynomials import kronecker
from parmfmfe.element.quadrature import gauss, lattice, lobatto
from parmfmfe.kernels.cache import Kernel, inlined, kernel
from parmfmfe.mesh.topology import Topology
from parmfmfe.parallel.halo import Halo

# Entries that differ by less than this share, or are this small beside the diagonal, differ by round-off alone.
ROUND_OFF = 1e-11
_NOTHING = np.empty(0)
_ELEMENT_SOURCES = [f"parmfmfe.element.{name}" for name in ("element", "polynomials", "quadrature")]


@kernel("b1(Array(f8, 4, 'A', readonly=True), i8[:, ::1], f8[:, :, ::1])")
def _take_diagonals(resistance: np.ndarray, steps: np.ndarray, lines: np.ndarray) -> bool:
    """steps: (nodes, d), each node's position along each axis. lines: (cells, d, k+1), zeros on entry."""
    for cell in range(resistance.shape[0]):
        for node in range(resistance.shape[1]):
            for a in range(resistance.shape[2]):
                value, known = resistance[cell, node, a, a], lines[cell, a, steps[node, a]]
                if known == 0:
                    lines[cell, a, steps[node, a]] = value
                elif abs(value - known) > ROUND_OFF * known:
                    return False
                for b in range(a):
                    coupling = resistance[cell, node, a, b]
                    if coupling and abs(coupling) > ROUND_OFF * np.sqrt(value) * np.sqrt(resistance[cell, node, b, b]):
                        return False
    return True


def line_resistances(element: Element, resistance: np.ndarray) -> np.ndarray | None:
    """Return a resistance, (cells, nodes, d, d), along the lines of each axis, (cells, d, k+1), if it is separable."""
    steps = np.ascontiguousarray(lattice(np.arange(element.order + 1), element.dimension))
    if resistance.strides[1] == 0:  # It is constant in each cell.
        resistance, steps = resistance[:, :1], steps[:1]
    lines = np.zeros((len(resistance), element.dimension, steps.max() + 1))
    if not _take_diagonals(resistance, steps, lines):
        return None
    return np.broadcast_to(lines, (*lines.shape[:2], element.order + 1))


def node_resistances(element: Element, lines: np.ndarray) -> np.ndarray:
    """Undo `line_resistances`."""
    steps, axes = lattice(np.arange(element.order + 1), element.dimension), np.arange(element.dimension)
    return np.where(np.eye(element.dimension, dtype=bool), lines[:, axes, steps, None], 0.0)


@kernel("b1(i4[:, ::1], i4[:, ::1], i8[:, ::1], f8[:, :, ::1], f8[:, :, ::1])")
def _join_lines(
    vertices: np.ndarray, neighbours: np.ndarray, corners: np.ndarray, weighted: np.ndarray, inverses: np.ndarray
) -> bool:
    """Add the resistances on the two sides of each shared face, and invert. Fail if two neighbours' axes differ."""
    faces, last = corners.shape[0], weighted.shape[2] - 1
    for cell in range(inverses.shape[0]):
        for axis in range(faces // 2):
            for i in range(last + 1):
                total, face = weighted[cell, axis, i], 2 * axis + (i > 0)
                if (i == 0 or i == last) and neighbours[cell, face] >= 0:
                    other = np.uint32(neighbours[cell, face]) // np.uint32(faces)
                    for corner in range(corners.shape[1]):
                        if vertices[cell, corners[face, corner]] != vertices[other, corners[face ^ 1, corner]]:
                            return False
                    total += weighted[other, axis, last - i]
                inverses[cell, axis, i] = 1 / total
    return True


def invert_lines(topology: Topology, owned: int, weighted: np.ndarray) -> np.ndarray | None:
    """Return the diagonal of A^-1 on each line, (owned, d, k+1), or None if some neighbours' axes differ.

    weighted: (local cells, d, k+1), each cell's own share of the diagonal of A.
    """
    inverses, corners = np.empty((owned, *weighted.shape[1:])), face_corners(weighted.shape[1])
    return inverses if _join_lines(topology.vertices, topology.neighbours, corners, weighted, inverses) else None


class Lines(NamedTuple):
    """What the kernel reads in every application.

    neighbours: as in `Topology`. inverses: as `invert_lines` returns them. fluxes: work space, (k+1) k^(d-1).
    """

    neighbours: Annotated[np.ndarray, "i4[:, ::1]"]
    inverses: Annotated[np.ndarray, "f8[:, :, ::1]"]
    fluxes: Annotated[np.ndarray, "f8[::1]"]


@inlined
def _place(line: int, step: int, stride: int, length: int) -> int:
    """Return the position of a point of a line, in a lattice with `length` points along each axis."""
    return line % stride + stride * (step + length * (line // stride))


@inlined
def _beyond(side: int, faces: int, pressure: np.ndarray, ghosts: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the pressures of the cell that has a side of `Topology.neighbours`, and whether there is one."""
    other = max(side, 0) // faces
    return pressure[other] if other < len(pressure) else ghosts[max(other - len(pressure), 0)], side >= 0


@cache
def line_kernel(d: int, k: int) -> Kernel:
    """Return the kernel for one dimension and order. The element's tables are compiled in as constants."""
    element, count, node_lines = make_element(k, d), k ** (d - 1), (k + 1) ** (d - 1)
    derivative, weights = np.ascontiguousarray(element.derivative), gauss(k, d - 1).weights
    # From the lines of Gauss points to the lines of nodes.
    to_nodes = np.ascontiguousarray(kronecker([(element.mass / lobatto(k + 1, 1).weights).T] * (d - 1)))
    values = "Array(f8, 2, 'C', readonly=True)"

    @inlined
    def gradient(row: np.ndarray, line: int, node: int, stride: int) -> float:
        total = 0.0
        for j in range(k):
            total += derivative[j, node] * row[_place(line, j, stride, k)]
        return total

    @inlined
    def along_axis(lines: Lines, pressure: np.ndarray, ghosts: np.ndarray, cell: int, axis: int, stride: int) -> None:
        """Set `fluxes` to A^-1 B^T p on the lines along one axis of a cell."""
        own, inverses, fluxes = pressure[cell], lines.inverses[cell, axis], lines.fluxes
        near, is_near = _beyond(lines.neighbours[cell, 2 * axis], 2 * d, pressure, ghosts)
        far, is_far = _beyond(lines.neighbours[cell, 2 * axis + 1], 2 * d, pressure, ghosts)
        for line in range(count):
            first = gradient(own, line, 0, stride) + (gradient(near, line, k, stride) if is_near else 0.0)
            last = gradient(own, line, k, stride) + (gradient(far, line, 0, stride) if is_far else 0.0)
            for node in range(1, k):
                fluxes[node * count + line] = inverses[node] * gradient(own, line, node, stride)
            fluxes[line], fluxes[k * count + line] = inverses[0] * first, inverses[k] * last

    @inlined
    def add_divergence(fluxes: np.ndarray, result: np.ndarray, stride: int) -> None:
        for line in range(count):
            for j in range(k):
                total = 0.0
                for node in range(k + 1):
                    total += derivative[j, node] * fluxes[node * count + line]
                result[_place(line, j, stride, k)] += weights[line] * total

    @inlined
    def add_velocity(fluxes: np.ndarray, component: np.ndarray, stride: int) -> None:
        for node_line in range(node_lines):
            for node in range(k + 1):
                total = 0.0
                for line in range(count):
                    total += to_nodes[node_line, line] * fluxes[node * count + line]
                component[_place(node_line, node, stride, k + 1)] += total

    @kernel(f"void(Lines, {values}, {values}, f8[:, ::1], f8[:, :, ::1])", f"_{d}d_order{k}", _ELEMENT_SOURCES)
    def apply_lines(
        lines: Lines, pressure: np.ndarray, ghosts: np.ndarray, result: np.ndarray, velocity: np.ndarray
    ) -> None:
        """With u = A^-1 B^T p, either `result` receives B u, or, if `velocity` is not empty, u is added to that."""
        for cell in range(len(result)):
            for i in range(count * k):
                result[cell, i] = 0.0
            # The axes are written out, so that each one's strides are constants.
            along_axis(lines, pressure, ghosts, cell, 0, 1)
            add_divergence(lines.fluxes, result[cell], 1)
            along_axis(lines, pressure, ghosts, cell, 1, k)
            add_divergence(lines.fluxes, result[cell], k)
            if d == 3:
                along_axis(lines, pressure, ghosts, cell, 2, k * k)
                add_divergence(lines.fluxes, result[cell], k * k)
        for cell in range(len(velocity)):
            along_axis(lines, pressure, ghosts, cell, 0, 1)
            add_velocity(lines.fluxes, velocity[cell, 0], 1)
            along_axis(lines, pressure, ghosts, cell, 1, k)
            add_velocity(lines.fluxes, velocity[cell, 1], k + 1)
            if d == 3:
                along_axis(lines, pressure, ghosts, cell, 2, k * k)
                add_velocity(lines.fluxes, velocity[cell, 2], (k + 1) * (k + 1))

    return apply_lines


@kernel("void(Lines, i8[:, ::1], f8[:, ::1], i8[::1], Array(f8, 3, 'A', readonly=True), f8[:, :, ::1])")
def _add_loads(
    lines: Lines, steps: np.ndarray, scales: np.ndarray, cells: np.ndarray, loads: np.ndarray, velocity: np.ndarray
) -> None:
    """Add A^-1 times the loads of some local cells to the owned cells' velocity.

    steps: (d, nodes), each node's position along each axis. scales: (d, nodes), 1 over its weight across that axis.
    """
    last = lines.inverses.shape[2] - 1
    for row in range(len(cells)):
        cell, stride = cells[row], 1
        for axis in range(len(steps)):
            near, far = lines.neighbours[cell, 2 * axis], lines.neighbours[cell, 2 * axis + 1]
            before, after = near // (2 * len(steps)), far // (2 * len(steps))
            for node in range(steps.shape[1]):
                step, load = steps[axis, node], scales[axis, node] * loads[row, axis, node]
                if cell < len(velocity):
                    velocity[cell, axis, node] += lines.inverses[cell, axis, step] * load
                other = before if step == 0 else after if step == last else -1
                if 0 <= other < len(velocity):  # A shared DOF takes the loads of both sides.
                    velocity[other, axis, node + (last - 2 * step) * stride] += (
                        lines.inverses[other, axis, last - step] * load
                    )
            stride *= last + 1


class SeparableOperator:
    """S on this rank's cells, with the methods of `PressureOperator`.

    diagonals: as `invert_lines` returns them. node_blocks: makes the same A^-1 in the general form.
    """

    def __init__(
        self,
        element: Element,
        topology: Topology,
        halo: Halo,
        diagonals: np.ndarray,
        node_blocks: Callable[[], np.ndarray],
    ) -> None:
        k, across = element.order, element.dimension - 1
        self.element, self.topology, self.halo, self._node_blocks = element, topology, halo, node_blocks
        self._lines = Lines(topology.neighbours, diagonals, np.empty((k + 1) * k**across))
        self._kernel = line_kernel(element.dimension, k)

    @cached_property
    def inverses(self) -> np.ndarray:
        """The inverted node blocks, for those who assemble S. They are built on first use."""
        return self._node_blocks()

    @property
    def stored_bytes(self) -> int:
        return self._lines.inverses.nbytes + self._lines.neighbours.nbytes

    def _run(self, pressure: np.ndarray, result: np.ndarray, velocity: np.ndarray) -> None:
        pressure = pressure.reshape(-1, self.element.pressure_count)
        result, velocity = result.reshape(-1, pressure.shape[1]), velocity.reshape(-1, *self.element.outward.shape)
        self._kernel(self._lines, pressure, self.halo.begin(pressure)(), result, velocity)

    def apply(self, pressure: np.ndarray, result: np.ndarray) -> None:
        """Set result = S pressure, both flat over the owned cells. Collective."""
        self._run(pressure, result, _NOTHING)

    def loaded_at(
        self, cells: np.ndarray, faces: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """Return a form of `apply` with a load on some unshared faces, as `PressureOperator.loaded_at` does."""
        element, inverses, groups = self.element, self._lines.inverses, []
        divergence = element.divergence_matrix().reshape(-1, *element.outward.shape) * element.outward
        for face, nodes in enumerate(element.face_nodes):
            if len(rows := np.flatnonzero((faces == face) & (cells < len(inverses)))):
                inverse = inverses[cells[rows], face // 2, -(face % 2), None] / element.face_weights
                groups.append((rows, cells[rows], inverse, divergence[:, face // 2, nodes]))

        def apply(pressure: np.ndarray, load: np.ndarray, result: np.ndarray) -> np.ndarray:
            self.apply(pressure, result)
            normal = np.zeros(load.shape)
            pressure, result = (each.reshape(-1, element.pressure_count) for each in (pressure, result))
            for rows, members, inverse, on_face in groups:
                normal[rows] = inverse * (pressure[members] @ on_face + load[rows])
                result[members] += (inverse * load[rows]) @ on_face.T
            return normal

        return apply

    def velocity(
        self, pressure: np.ndarray, load: CellVectors | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """Return A^-1 (B^T pressure + load), (owned, d, nodes), added `onto` a velocity if given. Collective."""
        velocity = np.zeros((len(self._lines.inverses), *self.element.outward.shape)) if onto is None else onto
        self._run(pressure, _NOTHING, velocity)
        if load is not None:
            self._add_load(load, velocity)
        return velocity

    def _add_load(self, load: CellVectors, velocity: np.ndarray) -> None:
        element = self.element
        steps = np.ascontiguousarray(lattice(np.arange(element.order + 1), element.dimension).T)
        scales = lobatto(element.order + 1, 1).weights[steps] / element.lobatto.weights
        cells, values = np.ascontiguousarray(load.cells, np.int64), np.asarray(load.values, float)
        _add_loads(self._lines, steps, scales, cells, values, velocity)


SEPARABLE_KERNELS = (_take_diagonals, _join_lines, _add_loads)
