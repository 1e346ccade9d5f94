"""Building the pressure operator from resistances, in the separable form if they allow it, or else from node blocks."""

from collections.abc import Iterator

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.operator import PressureOperator
from parmfmfe.discretisation.separable import (
    ROUND_OFF,
    SeparableOperator,
    invert_lines,
    line_resistances,
    node_resistances,
)
from parmfmfe.element.quadrature import lobatto

Operator = PressureOperator | SeparableOperator
_FIRST_CELLS = 16


class OperatorBuilder:
    """Takes resistances as `BlockBuilder` does, and turns to that at the first one that is not separable.

    Each rank decides for itself, since both operators exchange the same pressures.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, element = grid, grid.element
        self._weights = lobatto(element.order + 1, 1).weights
        # The diagonal of A on the lines of each axis. It is zero in the cells that have yet to come.
        self._lines = np.zeros((len(grid.mesh.cells), element.dimension, element.order + 1))
        self._faces: list[tuple[np.ndarray, int, np.ndarray]] = []
        self._blocks: BlockBuilder | None = None

    def chunks_of_cells(self) -> Iterator[np.ndarray]:
        """Yield all local cells, in the order and the amounts that suit what has been added so far."""
        count, nodes = len(self.grid.mesh.cells), self.grid.element.node_count
        done = 0
        while done < count and self._blocks is None:
            # Separable resistances are mostly constant in a cell, so that larger chunks stay in the cache.
            step = next(chunks(count - done, max(1, nodes // 8))).stop if done else min(_FIRST_CELLS, count)
            yield np.arange(done, done + step)
            done += step
        if done < count:  # In the order of their batches, cells fill the blocks' cache lines together.
            rest = done + np.argsort(self.grid.layout.positions[done:])
            yield from (rest[chunk] for chunk in chunks(len(rest), nodes))

    def add_cells(self, cells: np.ndarray, resistance: np.ndarray) -> None:
        if self._blocks is None and (lines := line_resistances(self.grid.element, resistance)) is not None:
            self._lines[cells] += lines * self._weights
        else:
            self._node_blocks().add_cells(cells, resistance)

    def add_faces(self, cells: np.ndarray, face: int, resistance: np.ndarray) -> None:
        if self._blocks is None and np.isclose(resistance, resistance[:, :1], rtol=ROUND_OFF, atol=0).all():
            self._faces.append((cells, face, resistance))
        else:
            self._node_blocks().add_faces(cells, face, resistance)

    def _node_blocks(self) -> BlockBuilder:
        """Return the general builder, first giving it all that has been added so far."""
        if self._blocks is None:
            element, self._blocks = self.grid.element, BlockBuilder(self.grid.layout)
            added = np.flatnonzero(self._lines[:, 0, 0])
            for chunk in chunks(len(added), element.node_count):
                cells = added[chunk]
                self._blocks.add_cells(cells, node_resistances(element, self._lines[cells] / self._weights))
            for faces in self._faces:
                self._blocks.add_faces(*faces)
        return self._blocks

    def finish(self) -> Operator:
        """Invert A, and return the operator."""
        grid, mesh = self.grid, self.grid.mesh
        if self._blocks is None:
            lines = self._lines.copy()
            for cells, face, resistance in self._faces:
                lines[cells, face // 2, -(face % 2)] += resistance[:, 0]
            if (diagonals := invert_lines(grid.topology, mesh.owned, lines)) is not None:
                return SeparableOperator(
                    grid.element, grid.topology, mesh.halo, diagonals, lambda: self._node_blocks().invert()
                )
        return PressureOperator(grid.layout, self._node_blocks().invert(), mesh.halo)
