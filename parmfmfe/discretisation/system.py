"""Assembling a problem: inverting its node blocks, and measuring how well each cell conducts."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.operator import PressureOperator
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.matrices import determinants


@dataclass(frozen=True, eq=False)
class Conductances:
    """How well each local cell conducts, from the mean W of DF^T (K / viscosity)^-1 DF / |J| over it.

    along_axes: (cells, d), 1 / W_aa: the flow per pressure drop along each reference axis.
    alignment: (cells,), det W over the product of its diagonal. It is 1 where the cell is K-orthogonal, so that
        two-point flux is exact, and tends to 0 on skew cells and under a rotated anisotropy.
    """

    along_axes: np.ndarray
    alignment: np.ndarray


class ResistanceCollector(Protocol):
    """Receives the resistances that the node blocks are summed from, as `BlockBuilder` does."""

    def add_cells(self, cells: np.ndarray, resistance: np.ndarray) -> None: ...

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None: ...


@dataclass(frozen=True, eq=False)
class System:
    """The linear system of a problem: the Schur complement S = B A^-1 B^T, with the couplings' terms."""

    problem: Problem
    operator: PressureOperator
    conductances: Conductances

    def apply(self, vector: np.ndarray, result: np.ndarray) -> None:
        """Set `result` to the matrix times a vector, both as the problem's `numbering` lays them out. Collective."""
        numbering = self.problem.numbering
        pressure, product = numbering.pressures(vector), numbering.pressures(result)
        self.operator.apply(pressure.reshape(-1), product.reshape(-1))
        result[product.size :] = 0
        for name, coupling in self.problem.couplings.items():
            coupling.apply(pressure, numbering.own(vector, name), product, numbering.own(result, name))


def assemble_system(problem: Problem, *others: ResistanceCollector) -> System:
    """Build and invert the node blocks. `others` hear the resistances too, which spares evaluating them again.

    Collective.
    """
    mesh, element, layout = problem.mesh, problem.element, problem.layout
    blocks = BlockBuilder(layout)
    collectors: list[ResistanceCollector] = [blocks, *others]
    along_axes, alignment = np.empty((len(mesh.cells), mesh.dimension)), np.empty(len(mesh.cells))
    with mesh.comm.together():
        order = np.argsort(layout.positions)  # In this order, cells fill the blocks' cache lines together.
        for chunk in chunks(len(order), element.node_count):
            cells = order[chunk]
            resistance = problem.rock.resistance(cells, element.lobatto.points)
            for collector in collectors:
                collector.add_cells(cells, resistance)
            mean = np.moveaxis(np.moveaxis(resistance, (2, 3), (0, 1)) @ element.lobatto.weights, 2, 0)
            along_axes[cells] = 1 / np.einsum("cii->ci", mean)
            alignment[cells] = determinants(mean * along_axes[cells, :, None])
        for faces in problem.boundaries.resistances():
            for collector in collectors:
                collector.add_faces(faces.cells, faces.face, faces.values)
    return System(problem, PressureOperator(layout, blocks.invert(), mesh.halo), Conductances(along_axes, alignment))
