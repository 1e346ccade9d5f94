"""The adjoint of the steady flow equations.

With x the pressures and traces, the saturated velocity s solves A s = G x + load, and a water table makes u of it.
R(x) is each equation's net inflow. For an objective J, the adjoint y makes L = J + y . R stationary in x. The gradient
is then the partial derivative of L by the rock. A cell's share of A is inversely proportional to its permeability, so
that is mostly w . A_cell s, where w = A^-1 dL/ds is the adjoint velocity.
"""

from collections.abc import Mapping

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.system import node_resistances
from parmfmfe.element.element import CellVectors
from parmfmfe.errors import NotConvergedError
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.model.integrals import integrate
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.backends import make_krylov
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.nonlinear import NonlinearSolver
from parmfmfe.studies.gradient.outputs import Objective
from parmfmfe.studies.gradient.wells import WellAdjoint

# The adjoint's residual falls to this many times the solver's tolerance, but need not fall below the first of these.
# Where round-off stops it, the second is enough.
LOOSER = 10
FINEST, ENOUGH = 1e-12, 1e-6


class Adjoint:
    """The transposed flow equations at a solution, for which `solver` is assembled. All is collective."""

    def __init__(self, solver: FlowSolver, solution: Solution, probes: Probes) -> None:
        self.solver, self.problem, self.flow = solver, solver.problem, solution.flow
        problem, flow = self.problem, self.flow
        self.tangent = solver.linearise(flow) if isinstance(solver, NonlinearSolver) else None
        self.couplings = (self.tangent.problem if self.tangent else problem).couplings
        self.wetting = self.tangent.wetting if self.tangent else None
        self.wells = WellAdjoint(problem, problem.wells, flow, probes) if problem.wells else None
        self.saturated = flow.velocity if flow.saturated is None else flow.saturated
        if problem.case.simulation:  # Its flow shows no slope in the cells that are held.
            forcing = forcing_at(problem)
            self.saturated = solver.system.velocity(np.concatenate([flow.pressure.ravel(), flow.own]), forcing.load)
            is_owned = forcing.prescribed.cells < problem.mesh.owned
            self.saturated[forcing.prescribed.cells[is_owned]] += forcing.prescribed.values[is_owned]
        self._divergence = problem.element.divergence_matrix()

    def _by_velocity(self, adjoint: np.ndarray) -> np.ndarray:
        """Return the derivative of y . R by each owned cell's own copy of the velocity DOFs."""
        numbering, traces = self.problem.numbering, self.problem.traces
        weights = -(numbering.pressures(adjoint) @ self._divergence).reshape(self.saturated.shape)
        if traces:
            faces = traces.load(numbering.own(adjoint, "traces"))
            is_owned = faces.cells < len(weights)
            weights[faces.cells[is_owned]] -= faces.values[is_owned]
        return weights

    def _velocity(self, adjoint: np.ndarray, objective: Objective | None) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the adjoint velocity w, and the derivative of L by the heads through the saturated thickness."""
        problem, system, table, traces = self.problem, self.solver.system, self.problem.water_table, self.problem.traces
        if table is None or self.wetting is None:
            assert objective is not None
            load = problem.mesh.halo.extend(objective.velocity + objective.darcy)
            cells = np.flatnonzero(load.any(axis=(1, 2)))
            return system.velocity(-adjoint, CellVectors(cells, load[cells])), 0.0
        load, by_pairs = self._by_velocity(adjoint), None
        if traces:
            tests = traces.local_traces(problem.numbering.own(adjoint, "traces"))[traces.pair_faces]
            by_pairs = -tests * (traces.pair_faces < traces.owned)[..., None]
        if objective:
            load += objective.velocity
        by_heads = table.change_transposed(self.wetting, load, by_pairs)
        load = problem.mesh.halo.extend(load + objective.darcy if objective else load)
        return system.operator.velocity(np.zeros(by_heads.shape), CellVectors(np.arange(len(load)), load)), by_heads

    def _allow_for_means(self, by_pressure: np.ndarray) -> None:
        """The pressures of a closed part are reported less their mean, which a derivative by them must follow."""
        problem, closed = self.problem, self.solver.closed
        if closed.exist and problem.water_table is None:
            volumes, parts = integrate(problem.rock, problem.element), problem.parts
            shares = closed.is_closed * parts.total(by_pressure.sum(axis=1)) / parts.total(volumes.sum(axis=1))
            by_pressure -= shares[parts.of_cell[: len(volumes)], None] * volumes

    def _derivative(self, adjoint: np.ndarray, objective: Objective | None) -> np.ndarray:
        """Return dL/dx. Without an objective, that is minus the transposed Jacobian times the adjoint."""
        problem, numbering = self.problem, self.problem.numbering
        velocity, by_heads = self._velocity(adjoint, objective)
        result = np.zeros(numbering.size)
        cells, multipliers = numbering.pressures(result), numbering.pressures(adjoint)
        direct = np.zeros(cells.shape) if objective is None else objective.pressure.copy()
        if self.wells:
            self.wells.add_transposed(multipliers, objective, direct)
        if objective:
            self._allow_for_means(direct)
        cells += (
            direct
            + velocity.reshape(len(cells), self._divergence.shape[1]) @ self._divergence.T
            - self.solver.closed.pins * multipliers
        )
        cells += by_heads
        if problem.traces:
            numbering.own(result, "traces")[:] = -problem.traces.outflows(velocity).ravel()
        for name, coupling in self.couplings.items():
            if name != "wells":  # The others are symmetric.
                flows = coupling.flows(multipliers, numbering.own(adjoint, name), None)
                if name == "traces" and self.wetting:
                    flows *= self.wetting.pairs[:, None, None]
                coupling.add_residual(flows, cells, numbering.own(result, name))
        if objective and problem.exchanges:
            changes = self.couplings["exchanges"].flows(np.ones(cells.shape), np.empty(0), None)
            np.add.at(cells, problem.exchanges.cell, objective.inflows["exchanges"][:, None] * changes)
        return result

    def solve(self, objective: Objective) -> np.ndarray:
        """Return the adjoint y, or raise NotConvergedError."""
        solver, problem, tangent = self.solver, self.problem, self.tangent
        right = self._derivative(np.zeros(problem.numbering.size), objective)
        if not (norm := problem.comm.norm(right)):
            return right

        def transposed(vector: np.ndarray, result: np.ndarray) -> None:
            if self.wetting:
                np.negative(self._derivative(vector, None), out=result)
            elif tangent and isinstance(solver, NonlinearSolver):
                solver.apply_jacobian(tangent, vector, result)
            else:
                solver.apply(vector, result)

        if tangent and isinstance(solver, NonlinearSolver):
            preconditioner = solver.newton_preconditioner(tangent)
        else:
            preconditioner = solver.preconditioner()
        krylov = make_krylov(problem.comm, problem.numbering.starts, transposed, preconditioner, self.wetting is None)
        try:
            reduction = min(max(LOOSER * solver.tolerance, FINEST), 0.1)
            adjoint, _ = krylov.solve(right / norm, reduction, solver.max_iterations, lambda step, left: True)
        finally:
            krylov.close()
        image = np.empty(len(right))
        transposed(adjoint, image)
        if not (left := problem.comm.norm(image - right / norm)) <= max(ENOUGH, LOOSER * reduction):
            raise NotConvergedError(
                f"{problem.case.label}: the adjoint solve for a gradient stopped at a residual of {left:.1e}. "
                "Raise `max_iterations` under [solver], or lessen the contrast of the rock.",
                self.flow.solver,
            )
        return adjoint * norm

    def gradient(self, adjoint: np.ndarray, objective: Objective) -> np.ndarray:
        """Return the derivative of L by the logarithm of each owned cell's permeability."""
        problem, element, rock = self.problem, self.problem.element, self.problem.rock
        velocity, _ = self._velocity(adjoint, objective)
        gradient = objective.rock.copy()
        weighted = velocity * element.lobatto.weights
        with problem.comm.together():
            for chunk in chunks(len(gradient), element.node_count):
                resistance = node_resistances(problem, chunk)
                for a, b in np.ndindex(resistance.shape[2:]):
                    gradient[chunk] += np.einsum(
                        "cn,cn,cn->c", weighted[chunk, a], resistance[..., a, b], self.saturated[chunk, b]
                    )

        def add_faces(faces: FaceValues, resistances: np.ndarray) -> None:
            cells, is_owned = faces.cells[faces.cells < len(gradient), None], faces.cells < len(gradient)
            at = (cells, faces.face // 2, element.face_nodes[faces.face])
            gradient[cells[:, 0]] += (resistances[is_owned] * velocity[at] * self.saturated[at]) @ element.face_weights

        # A multiplier's resistance goes as 1 / K, and a barrier's stays. Doubling K tells them apart.
        doubled = problem.barriers.resistances(rock.scaled(np.full(len(rock.largest), 2.0)), element)
        for faces, halved in zip(problem.barriers.resistances(rock, element), doubled, strict=True):
            add_faces(faces, 2 * (faces.values - halved.values))
        if traces := problem.traces:
            for faces in traces.resistances():
                add_faces(faces, faces.values)
            unknowns = np.concatenate([self.flow.pressure.ravel(), self.flow.own])
            pairs = traces.rock_derivatives(*(problem.numbering.own(each, "traces") for each in (unknowns, adjoint)))
            pairs *= self.wetting.pairs[:, None] if self.wetting else 1
            gradient -= np.bincount(traces.overlaps.cells.ravel(), pairs.ravel(), len(gradient))[: len(gradient)]
        if problem.water_table and self.wetting:
            along_axes, weights = (
                self.solver.system.conductances.along_axes,
                self._by_velocity(adjoint) + objective.velocity,
            )
            gradient += problem.water_table.rock_derivative(self.wetting, self.flow.pressure, along_axes, weights)
        if self.wells:
            self.wells.add_gradient(problem.numbering.pressures(adjoint), objective, gradient)
        return gradient


def cell_gradient(solver: FlowSolver, solution: Solution, probes: Probes, weights: Mapping[str, float]) -> np.ndarray:
    """Return the derivative of a weighted sum of outputs by ln K of each owned cell. Collective.

    solver: assembled for the solution's problem. weights: on paths that `check_outputs` accepts.
    """
    objective, adjoint = Objective(solution, probes, weights), Adjoint(solver, solution, probes)
    return adjoint.gradient(adjoint.solve(objective), objective)
