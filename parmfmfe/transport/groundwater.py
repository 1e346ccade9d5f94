"""What transport needs of a groundwater model: the wet part of each cell, and water that enters from above."""

from dataclasses import replace

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.subfaces import Subfaces
from parmfmfe.element.geometry import positions
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.model.columns import top_faces
from parmfmfe.model.exchanges import is_plan_view

# A dry cell keeps this share of its pores, through which recharge falls at once.
_DRY = 1e-6
# A particle above the water table starts this share of the saturated thickness below it.
_SUBMERGED = 1e-4
# The kinds of exchange that cross the top of the ground, when they are in its highest cell.
_FROM_ABOVE = ("recharge", "evapotranspiration", "river", "drain")


class WetParts:
    """The saturated part of each owned cell. Particles move in reference coordinates that span just that part."""

    def __init__(self, problem: Problem, flow: Flow) -> None:
        self.problem, self._pressure, table = problem, flow.pressure, problem.water_table
        self._saturation = None if table is None else table.saturation(flow.pressure)

    def shares(self, reference: np.ndarray) -> np.ndarray | float:
        """Return the saturation at (points, d) of each cell, (owned, points)."""
        if self._saturation is None:
            return 1.0
        return self._bounded(self._saturation @ self.problem.element.pressure_basis(reference).T, self._saturation)

    @staticmethod
    def _bounded(values: np.ndarray, at_gauss_points: np.ndarray) -> np.ndarray:
        return np.clip(values, np.maximum(at_gauss_points.min(axis=1, keepdims=True) / 2, _DRY), 1)

    def positions(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return where in space a point of each of some cells' wet parts is. In a dry cell it is at the head."""
        points = np.empty(reference.shape)
        for chunk in chunks(len(cells), 1):
            moved = self.stretched(cells[chunk], reference[chunk], 1)
            points[chunk] = positions(self.problem.mesh.cells.corners[cells[chunk]], moved[:, None])[:, 0]
        if self._saturation is not None:
            dry = np.flatnonzero(~self._saturation[cells].any(axis=1))
            heads = np.einsum(
                "cp,cp->c", self._pressure[cells[dry]], self.problem.element.pressure_basis(reference[dry])
            )
            points[dry, -1] = np.minimum(points[dry, -1], heads + self.problem.levels.of_cells(cells[dry]))
        return points

    def stretched(self, cells: np.ndarray, reference: np.ndarray, power: int) -> np.ndarray:
        """Take a point in each of some cells to the coordinates of the wet part (power -1), or back (power 1)."""
        if self._saturation is None or not len(cells):
            return reference
        tops, rows, values = (
            top_faces(self.problem.mesh.cells.corners[cells]),
            np.arange(len(cells)),
            self._saturation[cells],
        )
        moved = reference.copy()
        moved[rows, tops // 2] = 0.5
        shares = (values * self.problem.element.pressure_basis(moved)).sum(axis=1, keepdims=True)
        shares = self._bounded(shares, values)[:, 0]
        heights = np.abs(reference[rows, tops // 2] - (1 - tops % 2)) * shares**power
        heights = np.where(heights > 1 + 1e-9, 1 - _SUBMERGED, np.minimum(heights, 1))
        moved[rows, tops // 2] = np.abs(heights - (1 - tops % 2))
        return moved


def through_tops(problem: Problem, flow: Flow) -> tuple[Flow, np.ndarray]:
    """Return the flow with recharge and the like coming through the tops of their cells, rather than from within.

    Also return, (owned,), the face that was opened for that in each cell, or -1.
    """
    mesh, element, exchanges = problem.mesh, problem.element, problem.exchanges
    opened = np.full(mesh.owned, -1)
    if exchanges is None or is_plan_view(problem.case, mesh.dimension):
        return flow, opened
    tops = top_faces(mesh.cells.corners[exchanges.cell])
    is_closed = np.isin(problem.topology.kinds[exchanges.cell, tops], (FaceKind.OUTER, FaceKind.WALL))
    is_closed &= element.outflows(flow.velocity[exchanges.cell])[np.arange(len(tops)), tops] == 0
    is_moved = is_closed & np.array([each.kind in _FROM_ABOVE for each in exchanges.exchanges])[exchanges.item]
    opened[exchanges.cell[is_moved]] = tops[is_moved]
    subfaces, velocity, rates = Subfaces(element), flow.velocity.copy(), flow.coupled["exchanges"]
    steps = lattice(np.arange(element.order), mesh.dimension)
    for face in np.unique(tops[is_moved]):
        # A subface carries what the subcells below it on its line receive.
        axis, rows = face // 2, np.flatnonzero(is_moved & (tops == face))
        behind, ahead = (steps[each[axis]] for each in (subfaces.behind, subfaces.ahead))
        is_in_line = np.delete(steps[:, None] == ahead, axis, axis=2).all(axis=2)
        is_behind = steps[:, None, axis] <= behind[:, axis]
        is_behind[:, subfaces.on_face[2 * axis]] = False
        carried = -1.0 * (is_in_line & is_behind) if face % 2 else 1.0 * (is_in_line & ~is_behind)
        np.add.at(velocity[:, axis], exchanges.cell[rows], rates[rows] @ carried @ subfaces.to_dofs[axis])
    return replace(flow, velocity=velocity, coupled=flow.coupled | {"exchanges": rates * ~is_moved[:, None]}), opened


def chief_sinks(problem: Problem, flow: Flow, sign: int) -> np.ndarray:
    """Return the exchange that takes most from each owned cell (sign 1), or gives most (-1).

    It is -1 where none does, or where the source and the storage outdo it.
    """
    chief = np.full(problem.mesh.owned, -1)
    if exchanges := problem.exchanges:
        taken = -sign * flow.coupled["exchanges"].sum(axis=1)
        others = np.maximum(sign * (flow.stored - flow.source).sum(axis=1), 0)
        rows = np.argsort(taken)
        rows = rows[taken[rows] > others[exchanges.cell[rows]]]
        chief[exchanges.cell[rows]] = exchanges.item[rows]
    return chief
