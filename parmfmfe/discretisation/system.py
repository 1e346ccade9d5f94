"""Assembling a problem: inverting its node blocks, and measuring how well each cell conducts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Protocol

import numpy as np

from parmfmfe.discretisation.builder import Operator, OperatorBuilder
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.separable import ROUND_OFF
from parmfmfe.element.element import CellVectors
from parmfmfe.element.matrices import determinants


@dataclass(frozen=True, eq=False)
class Conductances:
    """How well each local cell conducts, from the mean W of DF^T (K / viscosity)^-1 DF / |J| over it.

    along_axes: (cells, d), 1 / W_aa: the flow per pressure drop along each reference axis.
    alignment: (cells,), det W over the product of its diagonal. It is 1 where the cell is K-orthogonal, so that
        two-point flux is exact, and tends to 0 on skew cells and under a rotated anisotropy.
    is_uniform: (cells,), true only where that integrand is diagonal and equals W throughout the cell.
    """

    along_axes: np.ndarray
    alignment: np.ndarray
    is_uniform: np.ndarray


class ResistanceCollector(Protocol):
    """Receives the resistances that the node blocks are summed from, as `BlockBuilder` does."""

    def add_cells(self, cells: np.ndarray, resistance: np.ndarray) -> None: ...

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None: ...


@dataclass(frozen=True, eq=False)
class System:
    """The linear system of a problem: the Schur complement S = B A^-1 B^T, with the couplings' terms."""

    problem: Problem
    operator: Operator
    conductances: Conductances

    def apply(self, vector: np.ndarray, result: np.ndarray) -> None:
        """Set `result` to the matrix times a vector, both as the problem's `numbering` lays them out. Collective."""
        numbering = self.problem.numbering
        pressure, product = numbering.pressures(vector), numbering.pressures(result)
        result[product.size :] = 0
        if (traces := self.problem.traces) is None:
            self.operator.apply(pressure.reshape(-1), product.reshape(-1))
        else:
            loads = traces.face_loads(traces.local_traces(numbering.own(vector, "traces")))
            normal = self._with_face_loads(pressure.reshape(-1), loads, product.reshape(-1))
            numbering.own(result, "traces")[:] = (normal[: traces.owned] @ -traces.outflow_matrix.T).ravel()
        for name, coupling in self.problem.couplings.items():
            coupling.apply(pressure, numbering.own(vector, name), product, numbering.own(result, name))

    @cached_property
    def _with_face_loads(self) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        traces = self.problem.traces
        assert traces is not None
        return self.operator.loaded_at(traces.cells, traces.faces)

    def velocity(
        self, vector: np.ndarray, load: CellVectors | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the velocity of a vector's pressures and traces and of a `load`, added `onto` another. Collective."""
        numbering, traces = self.problem.numbering, self.problem.traces
        if traces is not None:
            load = traces.load(numbering.own(vector, "traces"), load)
        return self.operator.velocity(numbering.pressures(vector), load, onto)


def _conductances(resistance: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields of `Conductances` for some cells."""
    count, nodes, d, _ = resistance.shape
    is_constant = resistance.strides[1] == 0
    mean = resistance[:, 0] if is_constant else (weights @ resistance.reshape(count, nodes, d * d)).reshape(count, d, d)
    along_axes = 1 / np.einsum("cii->ci", mean)
    scaled = mean * along_axes[:, :, None]
    coupling = sum(scaled[:, a, b] * scaled[:, b, a] for a in range(d) for b in range(a))
    return along_axes, determinants(scaled), np.logical_and(is_constant, coupling <= ROUND_OFF**2)


def node_resistances(problem: Problem, cells: np.ndarray | slice) -> np.ndarray:
    """Return the integrand of the velocity mass matrix at the nodes of some local cells, (cells, nodes, d, d)."""
    resistance = problem.rock.resistance(cells, problem.element.lobatto.points)
    if problem.relative is None:
        return resistance
    roots = np.sqrt(problem.relative[cells]).swapaxes(1, 2)
    return resistance / (roots[..., None] * roots[..., None, :])


def assemble_system(problem: Problem, *others: ResistanceCollector) -> System:
    """Build and invert the node blocks. `others` hear the resistances too, which spares evaluating them again.

    Collective.
    """
    mesh, element = problem.mesh, problem.element
    builder = OperatorBuilder(problem.grid)
    collectors: list[ResistanceCollector] = [builder, *others]
    along_axes, alignment = np.empty((len(mesh.cells), mesh.dimension)), np.empty(len(mesh.cells))
    is_uniform = np.empty(len(mesh.cells), bool)
    with mesh.comm.together():
        for cells in builder.chunks_of_cells():
            resistance = node_resistances(problem, cells)
            for collector in collectors:
                collector.add_cells(cells, resistance)
            along_axes[cells], alignment[cells], is_uniform[cells] = _conductances(resistance, element.lobatto.weights)
        for faces in chain(problem.boundaries.resistances(), problem.barriers.resistances(problem.rock, element)):
            for collector in collectors:
                collector.add_faces(faces.cells, faces.face, faces.values)
        for faces in problem.traces.resistances() if problem.traces else ():
            builder.add_faces(faces.cells, faces.face, faces.values)
            for collector in others:  # The traces' own entries open these faces again.
                collector.add_faces(faces.cells, faces.face, np.full(faces.values.shape, np.inf))
    return System(problem, builder.finish(), Conductances(along_axes, alignment, is_uniform))
