"""The reference element: enhanced Raviart-Thomas velocities with discontinuous pressures, at one order."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from parmfmfe.element.polynomials import (
    apply_along,
    kronecker,
    lagrange_basis,
    lagrange_line,
    legendre_basis,
    legendre_line,
)
from parmfmfe.element.quadrature import Rule, gauss, lattice, lobatto


@dataclass(frozen=True, eq=False)
class Element:
    """The reference element of order k on [0, 1]^d.

    The pressure has degree k-1 in each coordinate, and its DOFs are its values at the k^d Gauss points. The velocity
    lies in the Raviart-Thomas space of index k-1, enriched with curl bubbles. Its DOFs, (d, nodes), are its reference
    components at the (k+1)^d Gauss-Lobatto nodes. Quadrature at those nodes makes the mass matrix block diagonal.

    mass: (k, k+1), M[a, i] = w_i g_a(x_i), with g the Lagrange basis of the Gauss points.
    derivative: (k, k+1), D[a, j] = sum_i M[a, i] l_j'(x_i), with l that of the Lobatto nodes.
    face_nodes: (2d, (k+1)^(d-1)), the nodes on each face.
    dof_face: (d, nodes), the face on which a velocity DOF is the normal component, or -1 for an interior DOF.
    outward: (d, nodes), -1 for the DOFs of near faces, whose axis points into the cell, and else 1.
    """

    order: int
    dimension: int
    gauss: Rule
    lobatto: Rule
    mass: np.ndarray
    derivative: np.ndarray
    face_nodes: np.ndarray
    dof_face: np.ndarray
    outward: np.ndarray

    @property
    def pressure_count(self) -> int:
        return len(self.gauss.weights)

    @property
    def node_count(self) -> int:
        return len(self.lobatto.weights)

    @property
    def face_weights(self) -> np.ndarray:
        """The Lobatto weights of the nodes of a face."""
        return lobatto(self.order + 1, self.dimension - 1).weights

    @property
    def truncation(self) -> np.ndarray:
        """The matrix that takes the Legendre mode of degree k out of values at the Lobatto points of a line."""
        modes = legendre_line(self.order, self.lobatto.line)
        return modes[:, :-1] @ np.linalg.inv(modes)[:-1]

    @cache  # noqa: B019  Elements are few, and live for ever.
    def divergence_matrix(self) -> np.ndarray:
        """Return B of one cell, (pressures, velocity DOFs): the divergence, tested with each pressure function."""
        axes = range(self.dimension)
        matrix = np.hstack([kronecker([self.derivative if b == a else self.mass for b in axes]) for a in axes])
        matrix.flags.writeable = False
        return matrix

    def pressure_basis(self, points: np.ndarray) -> np.ndarray:
        """Return the pressure functions at (points, d): (points, pressures)."""
        return lagrange_basis(self.gauss.line, points)

    def face_projection(self, rule: Rule) -> np.ndarray:
        """Return the matrix from values at a face rule's points to their projection on degree k-1, at the nodes."""
        moments = lagrange_basis(self.gauss.line, rule.points).T * rule.weights
        at_nodes = lagrange_basis(self.gauss.line, lobatto(self.order + 1, self.dimension - 1).points)
        return at_nodes @ (moments / gauss(self.order, self.dimension - 1).weights[:, None])

    def outflows(self, velocity: np.ndarray) -> np.ndarray:
        """Return the flow out through each face, (cells, 2d), of a velocity (cells, d, nodes)."""
        flows = [
            (2 * (face % 2) - 1) * velocity[:, face // 2, nodes] @ self.face_weights
            for face, nodes in enumerate(self.face_nodes)
        ]
        return np.stack(flows, axis=1)

    def raviart_thomas(self, velocity: np.ndarray) -> np.ndarray:
        """Return the Raviart-Thomas interpolant of a velocity (cells, d, nodes), as its values at the same nodes.

        Each component loses its Legendre modes of degree k along the other axes, and the curl bubbles go with them.
        The divergence and the moments on faces stay. What is left is the Lagrange interpolant of these values.
        """
        result = np.empty(velocity.shape)
        for axis, matrix in enumerate(_raviart_thomas_matrices(self)):
            np.matmul(velocity[:, axis], matrix, out=result[:, axis])
        return result

    def velocity_modes(self, velocity: np.ndarray) -> np.ndarray:
        """Expand (cells, d, nodes) in tensor Legendre polynomials of degree k+1: (cells, d, (k+2)^d).

        The paper's curl bubbles have a closed form in this basis. Interpolate the nodal values; the
        divergence of the interpolant then has modes of degree k, which that of a true member lacks.
        The integral of L_k vanishes at every Lobatto node, so adding a multiple of it along axis a to
        component a cancels such a mode and keeps the nodal values. A mode of degree k along two axes
        is cancelled in equal parts by both.
        """
        k, d = self.order, self.dimension
        to_modes = np.linalg.inv(legendre_line(k, self.lobatto.line))
        slope = to_modes @ legendre_line(k, self.lobatto.line, derivative=True)
        modes = velocity.reshape(len(velocity), d, *(k + 1,) * d)
        for axis in range(d):
            modes = apply_along(to_modes, modes, axis)
        top_axes = (lattice(np.arange(k + 1), d) == k).sum(axis=1).reshape((k + 1,) * d)
        excess = sum(apply_along(slope, modes[:, axis], axis) for axis in range(d)) / np.maximum(top_axes, 1)

        integral = np.zeros((k + 2, k + 1))  # Of L_k over [0, x]: (L_{k+1} - L_{k-1}) / (4k + 2).
        integral[[k + 1, k - 1], k] = np.array([1, -1]) / (4 * k + 2)
        result = np.pad(modes, [(0, 0)] * 2 + [(0, 1)] * d)
        for axis in range(d):
            others = [slice(None) if b == axis else slice(k + 1) for b in reversed(range(d))]
            result[:, axis, *others] -= apply_along(integral, excess, axis)
        return result.reshape(len(velocity), d, (k + 2) ** d)

    def velocity_basis(self, points: np.ndarray) -> np.ndarray:
        """Return component a of each DOF's basis function at (points, d): (d, velocity DOFs, points)."""
        unit_dofs = np.eye(self.outward.size).reshape(-1, *self.outward.shape)
        return self.velocity_modes(unit_dofs).swapaxes(0, 1) @ legendre_basis(self.order + 1, points).T


@cache
def _raviart_thomas_matrices(element: Element) -> list[np.ndarray]:
    axes, keep = range(element.dimension), np.eye(element.order + 1)
    return [kronecker([keep if b == a else element.truncation for b in axes]).T.copy() for a in axes]


@dataclass(frozen=True, eq=False)
class CellVectors:
    """Values at the velocity DOFs of a few cells. cells: (n,), local and distinct. values: (n, d, nodes)."""

    cells: np.ndarray
    values: np.ndarray


@cache
def make_element(order: int, dimension: int) -> Element:
    nodes = lobatto(order + 1, 1)
    mass = lagrange_line(gauss(order, 1).line, nodes.line).T * nodes.weights
    steps = lattice(np.arange(order + 1), dimension).T
    near_faces = 2 * np.arange(dimension)[:, None]
    dof_face = np.select([steps == 0, steps == order], [near_faces, near_faces + 1], -1)
    return Element(
        order=order,
        dimension=dimension,
        gauss=gauss(order, dimension),
        lobatto=lobatto(order + 1, dimension),
        mass=mass,
        derivative=mass @ lagrange_line(nodes.line, nodes.line, derivative=True),
        face_nodes=np.array([np.flatnonzero(dof_face[face // 2] == face) for face in range(2 * dimension)]),
        dof_face=dof_face,
        outward=np.where(steps == 0, -1.0, 1.0),
    )
