"""Driving flow through all coarse blocks at once, as the disconnected parts of one mesh.

The result is the work u_i . A u_j of the flows. It equals the flow times the pressure drop, but its error is the
square of the solver's, so a block with a barrier keeps its digits beside one that conducts well.
"""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.case.model import Boundary, Case, Formula
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.grid import Grid, make_grid
from parmfmfe.discretisation.problem import Problem, bind_problem
from parmfmfe.element.element import CellVectors
from parmfmfe.element.geometry import points_on_face, positions
from parmfmfe.formulas.expression import number
from parmfmfe.mesh.distributed import distribute, in_slices
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.upscaling.blocks import LOOSE, Blocks, extremes, totals

# In the mesh of the blocks, a face on side s has the tag 1 + s, and a loose one has this.
_LOOSE_TAG = 7


@dataclass(frozen=True, eq=False)
class _Response:
    """A flow, as far as the work needs it.

    pressure, divergence: (owned, pressures), p and B u. load: in owned cells. velocity: u in the cells of `load`.
    """

    pressure: np.ndarray
    divergence: np.ndarray
    load: CellVectors
    velocity: np.ndarray


class BlockFlows:
    """The `kept` cells, (owned,), cut apart into their blocks. There must be some. All is collective."""

    def __init__(self, grid: Grid, case: Case, blocks: Blocks, kept: np.ndarray, progress: Progress) -> None:
        progress.phase("setup")
        mesh, d = grid.mesh, grid.mesh.dimension
        self.comm, self.count, self.progress = mesh.comm, blocks.count, progress
        bound = mesh.catalogue.vertex_bound
        tags = np.where(blocks.roles == LOOSE, _LOOSE_TAG, np.maximum(1 + blocks.roles, 0)).astype(np.int32)
        groups: dict[str, tuple[int, ...]] = {str(axis): (2 * axis + 1, 2 * axis + 2) for axis in range(d)}
        groups["all"] = tuple(range(1, _LOOSE_TAG + 1))
        mesh = replace(mesh, catalogue=replace(mesh.catalogue, boundaries=groups, vertex_bound=bound * self.count))
        if self.count == 1 and not self.comm.any(not kept.all()):
            mesh = replace(mesh, cells=replace(mesh.cells, face_tags=mesh.halo.extend(tags)))
            self.grid = replace(grid, mesh=mesh)
        else:
            cells = mesh.cells.take(slice(mesh.owned))
            # Each block has its own copy of the vertices.
            cells = replace(cells, face_tags=tags, vertices=cells.vertices + bound * blocks.of_cell[:, None])
            apart = distribute(self.comm, in_slices(mesh, cells.take(np.flatnonzero(kept))))
            self.grid = make_grid(apart, grid.element.order)
        self.case, self.rock = case, Rock(self.grid.mesh, case)
        self._block = self.grid.mesh.cells.vertices[: self.grid.mesh.owned, 0] // bound

    def _problem(self, group: str) -> Problem | None:
        """Return the problem with a pressure on a group of faces, or None if no cell that conducts has one."""
        mesh, place = self.grid.mesh, self.case.label
        if not self.comm.any(np.isin(mesh.cells.face_tags, mesh.catalogue.boundaries[group]).any()):
            return None
        self.progress.phase("setup")
        boundary = Boundary(group, None, Formula(number(0), place), None, None, place)
        return bind_problem(replace(self.case, boundaries=(boundary,)), self.grid, self.rock)

    def conductances(self, axis: int) -> np.ndarray:
        """Return the flow through each block for a unit drop between its two sides along an axis: (blocks,)."""
        if (problem := self._problem(str(axis))) is None:
            return np.zeros(self.count)
        tags = problem.mesh.cells.face_tags
        faces = [
            replace(each, values=each.values + tags[each.cells, each.face, None] % 2)
            for each in problem.boundaries.potentials(0.0)
        ]
        with FlowSolver(problem, self.case.solver, self.progress) as solver:
            response = _respond(solver, faces)
        return self._work(response, response)

    def moments(self) -> np.ndarray:
        """Return the integral of u_i over each block for the pressure -x_j all around it: (blocks, d, d)."""
        d, corners = self.grid.mesh.dimension, self.grid.mesh.cells.corners
        moments = np.zeros((self.count, d, d))
        if (problem := self._problem("all")) is None:
            return moments
        faces, points = problem.boundaries.potentials(0.0), problem.boundaries.rule.points
        origin = self.comm.min(corners.min(axis=(0, 1), initial=np.inf))
        places = [positions(corners[each.cells] - origin, points_on_face(each.face, points)) for each in faces]
        responses = []
        with FlowSolver(problem, self.case.solver, self.progress) as solver:
            for i in range(d):
                driven = [replace(each, values=-at[..., i]) for each, at in zip(faces, places, strict=True)]
                responses.append(_respond(solver, driven))
                for j in range(i + 1):
                    moments[:, i, j] = moments[:, j, i] = self._work(responses[i], responses[j])
        return moments

    def _work(self, one: _Response, other: _Response) -> np.ndarray:
        """Return u_one . A u_other in each block, from A u = B^T p + load."""
        work = np.einsum("cp,cp->c", one.pressure, other.divergence)
        work[one.load.cells] += np.einsum("can,can->c", one.load.values, other.velocity)
        return totals(self.comm, self._block, work, self.count)


def _respond(solver: FlowSolver, faces: list[FaceValues]) -> _Response:
    """Solve for pressures on faces.

    Each part's are first centred, so that one which does not percolate has no flow at all, and scaled, so that all
    parts count alike in the solver's tolerance.
    """
    problem = solver.problem
    comm, parts, owned = problem.comm, problem.parts, problem.mesh.owned
    nothing = np.empty(0, np.int64)
    labels = np.concatenate([nothing, *(parts.of_cell[each.cells] for each in faces)])
    ends = [np.concatenate([nothing, *(end(each.values, axis=1) for each in faces)]) for end in (np.min, np.max)]
    low, high = np.nan_to_num(extremes(comm, np.tile(labels, 2), np.concatenate(ends), parts.count), posinf=0, neginf=0)
    conductances = [
        solver.system.conductances.along_axes[each.cells, each.face // 2] * (each.cells < owned) for each in faces
    ]
    sizes = (high - low) * np.sqrt(totals(comm, labels, np.concatenate([nothing, *conductances]), parts.count))
    middle, size = ((low + high) / 2)[parts.of_cell, None], np.where(sizes > 0, sizes, 1)[parts.of_cell, None]

    scaled = [replace(each, values=(each.values - middle[each.cells]) / size[each.cells]) for each in faces]
    forcing = forcing_at(problem)
    load = problem.boundaries.load(problem.rock, scaled, forcing.prescribed)
    flow = solver.solve(replace(forcing, load=load))
    cells = load.cells[load.cells < owned]
    divergence = flow.velocity.reshape(owned, problem.element.outward.size) @ problem.element.divergence_matrix().T
    return _Response(
        pressure=flow.pressure * size[:owned],
        divergence=divergence * size[:owned],
        load=CellVectors(cells, load.values[: len(cells)] * size[cells, None]),
        velocity=flow.velocity[cells] * size[cells, None],
    )
