"""The velocity and the postprocessed pressure of a solved flow, at any point of an owned cell."""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.darcy.rock import CellMap
from parmfmfe.darcy.system import DarcySystem
from parmfmfe.element.matrices import adjugates, empty_stack, multiply, solve_lower, transform, transpose
from parmfmfe.element.polynomials import legendre_basis
from parmfmfe.element.quadrature import Rule, gauss
from parmfmfe.results.fit import GradientFit
from parmfmfe.solvers.flow import Flow

Cells = np.ndarray | slice
# In a cell that conducts this much better one way than another, K^-1 would magnify the curl bubbles of the strong
# flow into a false gradient. There the postprocessing uses the Lobatto nodes, at which the bubbles vanish.
LOPSIDED = 300.0


class Solution:
    """Evaluates a flow. Nothing here is collective.

    `cells` are owned cells, and `reference` is (points, d), the same in each, or (cells, points, d).
    """

    def __init__(self, system: DarcySystem, flow: Flow) -> None:
        self.system = system
        self.flow = flow
        self._tables: dict[tuple[str, bytes], np.ndarray] = {}

    def _table(self, name: str, reference: np.ndarray, make: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        key = (name, reference.tobytes())
        if key not in self._tables:
            self._tables[key] = make(reference)
        return self._tables[key]

    def reference_velocity(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return the velocity before the Piola map, (cells, points, d)."""
        element, slots = self.system.element, self.flow.velocity[cells]
        if reference is element.lobatto.points:
            return slots.swapaxes(1, 2)
        if reference.ndim == 3:
            return _basis_in_each(element.order + 1, reference) @ element.velocity_modes(slots).swapaxes(1, 2)
        result = empty_stack((len(slots), len(reference)), element.dimension)
        for axis, basis in enumerate(self._table("velocity", reference, element.velocity_basis)):
            np.matmul(slots.reshape(-1, len(basis)), basis, out=result[..., axis])
        return result

    def velocity(self, cells: Cells, reference: np.ndarray, mapped: CellMap | None = None) -> np.ndarray:
        """Return the Darcy velocity, (cells, points, d). `mapped` saves finding the cell map again."""
        mapped = mapped or self.system.rock.cell_map(cells, reference)
        velocity = transform(mapped.jacobian, self.reference_velocity(cells, reference))
        velocity /= mapped.volume[..., None]
        return velocity

    def pressure(self, cells: Cells, reference: np.ndarray) -> np.ndarray:
        """Return the postprocessed pressure, (cells, points)."""
        order, modes = self.system.element.order, self.pressure_modes[cells]
        if reference.ndim == 3:
            unknown = np.einsum("cpm,cm->cp", _basis_in_each(order, reference), modes)
        else:
            unknown = modes @ self._table("pressure", reference, lambda points: legendre_basis(order, points).T)
        return unknown + self.system.hydrostatic(cells, reference)

    def cells_by_rule(self) -> list[tuple[np.ndarray, Rule]]:
        """Return the owned cells in groups, each with the rule at whose points K^-1 u is sound."""
        element, owned, subgrid = self.system.element, self.system.mesh.owned, self.system.subgrid
        conductance = subgrid.conductance[:owned].T
        least = reduce(np.minimum, conductance) * subgrid.alignment[:owned]
        is_lopsided = reduce(np.maximum, conductance) > LOPSIDED * least
        groups = ((~is_lopsided, gauss(element.order + 1, element.dimension)), (is_lopsided, element.lobatto))
        return [(np.flatnonzero(chosen), rule) for chosen, rule in groups if chosen.any()]

    @cached_property
    def pressure_modes(self) -> np.ndarray:
        """The system's unknown, postprocessed, in Legendre polynomials of degree k: (owned, (k+1)^d)."""
        modes = np.empty((self.system.mesh.owned, self.system.element.node_count))
        for cells, rule in self.cells_by_rule():
            modes[cells] = self._postprocess(cells, rule)
        return modes

    def _postprocess(self, cells: np.ndarray, rule: Rule) -> np.ndarray:
        """Solve (grad p*, grad q) = -(viscosity K^-1 u, grad q) in some cells, with the mean of p* that of p."""
        system, element = self.system, self.system.element
        fit = GradientFit(element.order, rule)
        values = legendre_basis(element.order, rule.points)[:, 1:]
        slopes = [legendre_basis(element.order, rule.points, axis)[:, 1:] for axis in range(element.dimension)]
        pressures = element.pressure_basis(rule.points)
        modes = np.empty((len(cells), element.node_count))
        for chunk in chunks(len(cells), element.node_count):
            mapped = system.rock.cell_map(cells[chunk], rule.points)
            factor = system.rock.mobility_factor(cells[chunk], rule.points)
            # Minus the gradient along the reference axes is DF^T (L L^T)^-1 u.
            velocity = solve_lower(factor, self.velocity(cells[chunk], rule.points, mapped)[..., None])
            descent = multiply(transpose(solve_lower(factor, mapped.jacobian)), velocity)[..., 0]
            if rule is element.lobatto:
                metric = (system.subgrid.conductance[cells[chunk], None] * rule.weights[:, None])[..., None] * np.eye(
                    element.dimension
                )
            else:
                adjugate = adjugates(mapped.jacobian)
                metric = multiply(adjugate, transpose(adjugate))
                metric *= (rule.weights / mapped.volume)[..., None, None]
            weighted = transform(metric, descent)
            higher = fit.solve(metric, -sum(weighted[..., axis] @ slope for axis, slope in enumerate(slopes)))
            volumes = mapped.volume * rule.weights
            gap = self.flow.pressure[cells[chunk]] @ pressures.T - higher @ values.T
            modes[chunk, 0] = np.einsum("cp,cp->c", gap, volumes) / volumes.sum(axis=1)
            modes[chunk, 1:] = higher
        return modes


def _basis_in_each(degree: int, reference: np.ndarray) -> np.ndarray:
    basis = legendre_basis(degree, reference.reshape(-1, reference.shape[2]))
    return basis.reshape(*reference.shape[:2], basis.shape[1])
