"""Driving flow through all coarse blocks at once, as the disconnected parts of one mesh.

The result is the work u_i . A u_j of the flows. It equals the flow times the pressure drop, but its error is the
square of the solver's, so a block with a barrier keeps its digits beside one that conducts well.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from parmfmfe.case.model import Boundary, Case, Formula
from parmfmfe.discretisation.flow import Flow, residual_of
from parmfmfe.discretisation.forcing import Forcing, forcing_at
from parmfmfe.discretisation.grid import Grid, make_grid
from parmfmfe.discretisation.problem import Problem, bind_problem
from parmfmfe.element.element import CellVectors
from parmfmfe.element.geometry import points_on_face, positions
from parmfmfe.formulas.expression import number
from parmfmfe.mesh.distributed import Mesh, distribute, in_slices, rows_of
from parmfmfe.mesh.patches import Patches
from parmfmfe.mesh.periodic import periodic_patches
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.upscaling.blocks import LOOSE, Blocks, extremes, grid_blocks, totals

# In the mesh of the blocks, a face on side s has the role 1 + s, and a loose one has this.
_LOOSE_ROLE = 7
# A face's tag there is its role, plus this many times the tag that it had, which interfaces may need.
_ROLES = 8
_ALL_SIDES = "all sides of the blocks"
# Periodic flows are solved to the case's tolerance up to this contrast, and more tightly beyond.
_MILD_CONTRAST = 1e3

# Hears of each flow: its solver, the cells that were kept, the block of each of the solver's cells, and their count.
Watcher = Callable[[FlowSolver, Flow, np.ndarray, np.ndarray, int], None]


@dataclass(frozen=True, eq=False)
class _Response:
    """A flow, as far as the work needs it.

    pressure, divergence: (owned, pressures), p, and B u with what connections take.
    load: in owned cells. velocity: u in the cells of `load`.
    """

    pressure: np.ndarray
    divergence: np.ndarray
    load: CellVectors
    velocity: np.ndarray


def _sides(axis: int) -> str:
    return f"the blocks' sides along axis {axis}"


def _with_roles(mesh: Mesh, blocks: Blocks) -> Mesh:
    """Return the mesh with groups for the sides of the blocks, beside its own. Collective."""
    roles = np.where(blocks.roles == LOOSE, _LOOSE_ROLE, np.maximum(1 + blocks.roles, 0))
    tags = mesh.halo.extend((roles + _ROLES * mesh.cells.face_tags[: mesh.owned].clip(min=0)).astype(np.int32))
    old = range(mesh.comm.max(int(mesh.cells.face_tags.max(initial=0))) + 1)

    def tags_of(olds: Iterable[int], roles: Iterable[int]) -> tuple[int, ...]:
        return tuple(role + _ROLES * tag for tag, role in product(olds, roles))

    groups = {name: tags_of(members, range(_ROLES)) for name, members in mesh.catalogue.boundaries.items()}
    groups |= {_sides(axis): tags_of(old, (2 * axis + 1, 2 * axis + 2)) for axis in range(mesh.dimension)}
    groups[_ALL_SIDES] = tags_of(old, range(1, _ROLES))
    return replace(
        mesh, cells=replace(mesh.cells, face_tags=tags), catalogue=replace(mesh.catalogue, boundaries=groups)
    )


def _cut_apart(mesh: Mesh, blocks: Blocks) -> Mesh:
    """Give each block its own copy of the vertices and surfaces, and drop the connections between blocks."""
    bound, patches, table = mesh.catalogue.vertex_bound, mesh.patches, mesh.connections
    cells = mesh.cells.take(slice(mesh.owned))
    if patches is not None:
        block = blocks.of_cell[rows_of(cells.number, patches.cell)]
        patches = replace(patches, surface=patches.surface * blocks.count + block)
    if table is not None and mesh.catalogue.grid_shape:
        ends = grid_blocks(mesh.catalogue.grid_shape, blocks.counts, table.origins)
        table = table.take(ends[:, 0] == ends[:, 1])
    cells = replace(cells, vertices=cells.vertices + bound * blocks.of_cell[:, None])
    catalogue = replace(mesh.catalogue, vertex_bound=bound * blocks.count)
    return replace(mesh, catalogue=catalogue, cells=cells, patches=patches, connections=table)


def _wrapped(mesh: Mesh, blocks: Blocks, normals: np.ndarray) -> Mesh:
    """Join the opposite sides of each block that is cut apart. normals: as in `Shapes`. Collective."""
    origin = mesh.comm.min(mesh.cells.corners.min(axis=(0, 1), initial=np.inf))
    # A step from one side to the side opposite keeps the heights over the other sides.
    cells = replace(mesh.cells, corners=(mesh.cells.corners - origin) @ normals[blocks.of_cell].swapaxes(1, 2))
    tables = [
        periodic_patches(
            mesh.comm, cells, np.where(blocks.roles // 2 == axis, blocks.roles % 2, -1), axis, blocks.of_cell
        )
        for axis in range(mesh.dimension)
    ]
    return replace(mesh, patches=Patches.join([mesh.patches, *tables], mesh.comm))


class BlockFlows:
    """The `kept` cells, (owned,), cut apart into their blocks. There must be some. All is collective.

    normals: as in `Shapes`, if the blocks are to be periodic.
    """

    def __init__(
        self,
        grid: Grid,
        case: Case,
        blocks: Blocks,
        kept: np.ndarray,
        progress: Progress,
        normals: np.ndarray | None = None,
        watcher: Watcher | None = None,
    ) -> None:
        progress.phase("setup")
        mesh = _with_roles(grid.mesh, blocks)
        self.comm, self.count, self.progress = mesh.comm, blocks.count, progress
        self._kept, self._watcher = kept, watcher
        if self.count == 1 and normals is None and not self.comm.any(not kept.all()):
            self.grid = replace(grid, mesh=mesh)
        else:
            mesh = _cut_apart(mesh, blocks)
            mesh = mesh if normals is None else _wrapped(mesh, blocks, normals)
            apart = distribute(self.comm, in_slices(mesh, mesh.cells.take(np.flatnonzero(kept))))
            self.grid = make_grid(apart, grid.element.order)
        self.case, self.rock = case, Rock(self.grid.mesh, case)
        self._block = self.grid.mesh.cells.vertices[: self.grid.mesh.owned, 0] // grid.mesh.catalogue.vertex_bound

    def _problem(self, group: str) -> Problem | None:
        """Return the problem with a pressure on a group of faces, or None if no cell that conducts has one."""
        mesh, place = self.grid.mesh, self.case.label
        if not self.comm.any(np.isin(mesh.cells.face_tags, mesh.catalogue.boundaries[group]).any()):
            return None
        self.progress.phase("setup")
        boundary = Boundary(group, None, Formula(number(0), place), None, None, place)
        return bind_problem(replace(self.case, boundaries=(boundary,)), self.grid, self.rock, allow_empty=True)

    def _solve(self, solver: FlowSolver, forcing: Forcing) -> Flow:
        flow = solver.solve(forcing)
        if self._watcher:
            self._watcher(solver, flow, self._kept, self._block, self.count)
        return flow

    def conductances(self, axis: int) -> np.ndarray:
        """Return the flow through each block for a unit drop between its two sides along an axis: (blocks,)."""
        if (problem := self._problem(_sides(axis))) is None:
            return np.zeros(self.count)
        tags = problem.mesh.cells.face_tags
        faces = [
            replace(each, values=each.values + tags[each.cells, each.face, None] % 2)
            for each in problem.boundaries.potentials(0.0)
        ]
        with FlowSolver(problem, self.case.solver, self.progress) as solver:
            response = _respond(solver, faces, self._solve)
        return self._work(response, response)

    def moments(self) -> np.ndarray:
        """Return the integral of u_i over each block for the pressure -x_j all around it: (blocks, d, d)."""
        d, corners = self.grid.mesh.dimension, self.grid.mesh.cells.corners
        moments = np.zeros((self.count, d, d))
        if (problem := self._problem(_ALL_SIDES)) is None:
            return moments
        faces, points = problem.boundaries.potentials(0.0), problem.boundaries.rule.points
        origin = self.comm.min(corners.min(axis=(0, 1), initial=np.inf))
        places = [positions(corners[each.cells] - origin, points_on_face(each.face, points)) for each in faces]
        responses = []
        with FlowSolver(problem, self.case.solver, self.progress) as solver:
            for i in range(d):
                driven = [replace(each, values=-at[..., i]) for each, at in zip(faces, places, strict=True)]
                responses.append(_respond(solver, driven, self._solve))
                for j in range(i + 1):
                    moments[:, i, j] = moments[:, j, i] = self._work(responses[i], responses[j])
        return moments

    def periodic_moments(self) -> np.ndarray:
        """Return the integral of u_i over each block for a periodic pressure less x_j: (blocks, d, d)."""
        problem, d = bind_problem(self.case, self.grid, self.rock, allow_empty=True), self.grid.mesh.dimension
        moments, owned = np.zeros((self.count, d, d)), self.grid.mesh.owned
        if (traces := problem.traces) is None:
            return moments
        first, forcing = traces.overlaps.cells[:, 0], forcing_at(problem)
        # All blocks are to count alike in the solver's tolerance, which must also allow for their contrast.
        largest = self.rock.largest[:owned]
        low, high = extremes(self.comm, self._block, largest, self.count)
        sizes = np.sqrt(problem.mesh.halo.extend(high[self._block]))[first]
        tolerance = self.case.solver.tolerance * np.clip(_MILD_CONTRAST * (low / high)[high > 0].min(), 1e-8, 1)
        is_ours = first < owned
        with FlowSolver(problem, replace(self.case.solver, tolerance=tolerance), self.progress) as solver:
            for j in range(d):
                flow = self._solve(
                    solver, replace(forcing, controls=forcing.controls | {"traces": traces.shifts[:, j] / sizes})
                )
                # What leaves by the far side comes back by the near one, which is the first of its pair.
                through = -(flow.coupled["traces"][:, 0].sum(axis=1) * sizes)[is_ours, None] * traces.shifts[is_ours]
                moments[:, j] = totals(self.comm, self._block[first[is_ours]], through, self.count)
        return (moments + moments.swapaxes(1, 2)) / 2

    def _work(self, one: _Response, other: _Response) -> np.ndarray:
        """Return u_one . A u_other in each block, from A u = B^T p + load."""
        work = np.einsum("cp,cp->c", one.pressure, other.divergence)
        work[one.load.cells] += np.einsum("can,can->c", one.load.values, other.velocity)
        return totals(self.comm, self._block, work, self.count)


def _respond(solver: FlowSolver, faces: list[FaceValues], solve: Callable[[FlowSolver, Forcing], Flow]) -> _Response:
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
    flow = solve(solver, replace(forcing, load=load))
    cells = load.cells[load.cells < owned]
    divergence = -problem.numbering.pressures(residual_of(problem, flow))
    return _Response(
        pressure=flow.pressure * size[:owned],
        divergence=divergence * size[:owned],
        load=CellVectors(cells, load.values[: len(cells)] * size[cells, None]),
        velocity=flow.velocity[cells] * size[cells, None],
    )
