"""Building the pressure operator from resistances, in the separable form if they allow it, or else from node blocks."""

from collections.abc import Iterator
from functools import partial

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


def _blocks_of_lines(grid: Grid, lines: np.ndarray) -> BlockBuilder:
    """Sum node blocks from each cell's share of the diagonal of A, (local cells, d, k+1)."""
    blocks, weights = BlockBuilder(grid.layout), lobatto(lines.shape[2], 1).weights
    added = np.flatnonzero(lines.any(axis=(1, 2)))
    for chunk in chunks(len(added), grid.element.node_count):
        blocks.add_cells(added[chunk], node_resistances(grid.element, lines[added[chunk]] / weights))
    return blocks


def _invert_as_blocks(grid: Grid, diagonals: np.ndarray, ghost_lines: np.ndarray) -> np.ndarray:
    """Return a separable operator's A^-1 as node blocks."""
    with np.errstate(divide="ignore"):
        lines = np.concatenate([1 / diagonals, ghost_lines])
    # A shared DOF's entry holds both cells' shares already, so only the first of the two keeps it.
    others = grid.topology.cells_across(slice(None))
    cells, faces = np.nonzero((others >= 0) & (others < np.minimum(np.arange(len(others)), len(diagonals))[:, None]))
    lines[cells, faces // 2, -(faces % 2)] = 0
    return _blocks_of_lines(grid, lines).invert()


class OperatorBuilder:
    """Takes resistances as `BlockBuilder` does, and turns to that at the first one that is not separable.

    Each rank decides for itself, since both operators exchange the same pressures.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, element = grid, grid.element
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
            self._lines[cells] += lines * lobatto(lines.shape[2], 1).weights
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
            self._blocks = _blocks_of_lines(self.grid, self._lines)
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
                node_blocks = partial(_invert_as_blocks, grid, diagonals, lines[mesh.owned :].copy())
                return SeparableOperator(grid.element, grid.topology, mesh.halo, diagonals, node_blocks)
        return PressureOperator(grid.layout, self._node_blocks().invert(), mesh.halo)
