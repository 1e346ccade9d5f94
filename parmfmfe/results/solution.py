"""The velocity and the postprocessed pressure of a solved flow, at any point of an owned cell."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.system import Conductances
from parmfmfe.element.matrices import empty_stack, transform
from parmfmfe.element.polynomials import lagrange_basis, legendre_basis
from parmfmfe.element.quadrature import Rule, gauss
from parmfmfe.element.tapered import TAPER, tapered_modes
from parmfmfe.mesh.measures import distortions, squared_sides
from parmfmfe.model.rock import CellMap
from parmfmfe.results.fit import GradientFit
from parmfmfe.results.pointwise import fit_terms, full_chunks

Cells = np.ndarray | slice
# In a cell that conducts this much better one way than another, K^-1 magnifies the error of the velocity between the
# nodes into a false gradient. There the postprocessing uses the nodes, at which Darcy's law holds.
STRONG_ANISOTROPY = 300.0


class Solution:
    """Evaluates a flow. Only `postprocess` is collective.

    `cells` are owned cells, and `reference` is (points, d), the same in each, or (cells, points, d).
    """

    def __init__(self, problem: Problem, conductances: Conductances, flow: Flow) -> None:
        self.problem = problem
        self.conductances = conductances
        self.flow = flow
        self._darcy = flow.velocity if flow.saturated is None else flow.saturated
        self._modes = np.empty((problem.mesh.owned, problem.element.node_count))
        self._has_modes = np.zeros(problem.mesh.owned, bool)
        self._tables: dict[tuple[str, bytes], np.ndarray] = {}

    def _table(self, name: str, reference: np.ndarray, make: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        key = (name, reference.tobytes())
        if key not in self._tables:
            self._tables[key] = make(reference)
        return self._tables[key]

    def reference_velocity(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return the Raviart-Thomas interpolant before the Piola map, (cells, points, d)."""
        return self._interpolate(self.flow.velocity[cells], reference, self.problem.mesh.cells.corners[cells])

    def _interpolate(self, dofs: np.ndarray, reference: np.ndarray, corners: np.ndarray | None) -> np.ndarray:
        """Evaluate the reported velocity of some DOFs. Without `corners`, no cell is tapered."""
        element = self.problem.element
        if self.problem.case.quadrature == "published":  # The paper's tables are of the velocity with its bubbles.
            values, basis_at = element.velocity_modes(dofs), partial(legendre_basis, element.order + 1)
        else:
            values, basis_at = element.raviart_thomas(dofs), partial(lagrange_basis, element.lobatto.line)
            # An edge of a tapered face differs from the mean edge by at least this share of it.
            least = (1 - TAPER) / (3 - TAPER)
            if element.dimension == 3 and corners is not None and (distortions(corners) > least).any():
                rows, modes = tapered_modes(element, corners, dofs)
                values[rows] += modes
        if reference.ndim == 3:
            return _in_each(basis_at, reference) @ values.swapaxes(1, 2)
        result = empty_stack((len(dofs), len(reference)), element.dimension)
        basis = self._table("velocity", reference, basis_at).T
        for axis in range(element.dimension):
            np.matmul(values[:, axis], basis, out=result[..., axis])
        return result

    def velocity(self, cells: Cells, reference: np.ndarray, mapped: CellMap | None = None) -> np.ndarray:
        """Return the Darcy velocity, (cells, points, d). `mapped` saves finding the cell map again."""
        mapped = mapped or self.problem.rock.cell_map(cells, reference)
        velocity = transform(mapped.jacobian, self.reference_velocity(cells, reference))
        velocity /= mapped.volume[..., None]
        return velocity

    def pressure(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return the postprocessed pressure, (cells, points)."""
        order = self.problem.element.order
        if reference.ndim == 3:  # A few probes, in each step of a transient run, need no other cells.
            unknown = np.einsum(
                "cpm,cm->cp", _in_each(partial(legendre_basis, order), reference), self.pressure_modes(cells)
            )
        else:
            basis = self._table("pressure", reference, lambda points: legendre_basis(order, points).T)
            unknown = self.pressure_modes()[cells] @ basis
        return unknown + self.problem.hydrostatic(cells, reference)

    def cells_by_rule(self) -> list[tuple[np.ndarray, Rule]]:
        """Return the owned cells in groups, each with the rule at whose points K^-1 u is sound."""
        element, owned = self.problem.element, self.problem.mesh.owned
        conductance = self.conductances.along_axes[:owned].T
        least = reduce(np.minimum, conductance) * self.conductances.alignment[:owned]
        is_anisotropic = reduce(np.maximum, conductance) > STRONG_ANISOTROPY * least
        groups = ((~is_anisotropic, gauss(element.order + 1, element.dimension)), (is_anisotropic, element.lobatto))
        return [(np.flatnonzero(chosen), rule) for chosen, rule in groups if chosen.any()]

    def velocity_on(self, cells: Cells, rule: Rule) -> np.ndarray:
        """Return Darcy's law's reference velocity at the points of a rule of `cells_by_rule`, (cells, points, d)."""
        if rule is self.problem.element.lobatto:
            return self._darcy[cells].swapaxes(1, 2)
        return self._interpolate(self._darcy[cells], rule.points, self.problem.mesh.cells.corners[cells])

    def pressure_modes(self, cells: Cells = slice(None)) -> np.ndarray:
        """Return the solver's unknown, postprocessed, in Legendre polynomials of degree k: (cells, (k+1)^d)."""
        if not self._has_modes[cells].all():
            is_wanted = np.zeros_like(self._has_modes)
            is_wanted[cells] = ~self._has_modes[cells]
            for members, rule in self.cells_by_rule():
                if is_wanted[members].any():
                    self._postprocess(members[is_wanted[members]], rule, self._modes)
            self._has_modes |= is_wanted
        return self._modes[cells]

    def postprocess(self) -> None:
        """Postprocess every cell now, where a fault in the rock can reach all ranks. Collective."""
        with self.problem.comm.together():
            self.pressure_modes()

    def _postprocess(self, members: np.ndarray, rule: Rule, modes: np.ndarray) -> None:
        """Solve (grad p*, grad q) = -(viscosity K^-1 u, grad q) in some cells, with the mean of p* that of p.

        In a strongly anisotropic cell each axis counts by its conductance, so that the weak flow cannot spoil the
        strong one's fit.
        """
        problem, element = self.problem, self.problem.element
        fit, axes = GradientFit(element.order, rule), range(element.dimension)
        values = legendre_basis(element.order, rule.points)[:, 1:]
        slopes = [legendre_basis(element.order, rule.points, a)[:, 1:] * rule.weights[:, None] for a in axes]
        pressures, corners = element.pressure_basis(rule.points), problem.mesh.cells.corners
        members = self._postprocess_bricks(members, rule, fit, slopes)
        for cells in full_chunks(members, element.node_count):
            terms = fit_terms(problem.rock, cells, rule.points, self.velocity_on(cells, rule))
            if rule is element.lobatto:
                conductance = self.conductances.along_axes[cells]
                right = sum(terms.drag[..., a] @ slope * conductance[:, a, None] for a, slope in enumerate(slopes))
                higher = fit.solve_diagonal(conductance, -terms.scale * right)
            else:
                right = -terms.scale * sum(terms.weighted_drag[..., a] @ slope for a, slope in enumerate(slopes))
                if all(np.isfinite(squared_sides(corners[each])).all() for each in (cells[:1], cells)):
                    higher = fit.solve_diagonal(np.einsum("caa->ca", terms.metric[:, 0]), right)
                else:
                    higher = fit.solve(terms.metric, right, rule.weights)
            gap = self.flow.pressure[cells] @ pressures.T - higher @ values.T
            modes[cells, 0] = (gap * terms.volume) @ rule.weights / (terms.volume @ rule.weights)
            modes[cells, 1:] = higher

    def _postprocess_bricks(
        self, members: np.ndarray, rule: Rule, fit: GradientFit, slopes: list[np.ndarray]
    ) -> np.ndarray:
        """Postprocess those cells that are bricks with a uniform diagonal resistance, and return the others.

        Their right-hand side is one matrix times the scaled DOFs, and needs neither the rock nor the cell map.
        """
        element, is_done = self.problem.element, self.conductances.is_uniform[members]
        if not is_done.any():
            return members
        units = np.eye(element.outward.size).reshape(-1, *element.outward.shape)
        velocities = units.swapaxes(1, 2) if rule is element.lobatto else self._interpolate(units, rule.points, None)
        to_right = -sum(velocities[..., axis] @ slope for axis, slope in enumerate(slopes))
        for chunk in chunks(len(members), element.node_count // 2):
            cells = members[chunk]
            dofs, metric = self._darcy.take(cells, axis=0), self.conductances.along_axes.take(cells, axis=0)
            if rule is not element.lobatto:
                conductance, metric = metric, 1 / squared_sides(self.problem.mesh.cells.corners.take(cells, axis=0))
                is_done[chunk] &= np.isfinite(metric[:, 0])
                dofs *= (metric / conductance)[..., None]
            modes = np.empty((len(cells), element.node_count))
            modes[:, 0] = self.flow.pressure.take(cells, axis=0) @ element.gauss.weights
            modes[:, 1:] = fit.solve_diagonal(metric, dofs.reshape(len(cells), -1) @ to_right)
            self._modes[cells] = modes
        return members[~is_done]


def _in_each(basis_at: Callable[[np.ndarray], np.ndarray], reference: np.ndarray) -> np.ndarray:
    basis = basis_at(reference.reshape(-1, reference.shape[2]))
    return basis.reshape(*reference.shape[:2], basis.shape[1])
