"""The flux through each face of the whole mesh, in the form that finite-volume transport codes take."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.element.geometry import cell_volumes, determinants_at_centres, jacobians
from parmfmfe.element.matrices import adjugates
from parmfmfe.model.outer_faces import face_vertices
from parmfmfe.parallel.exchange import gather_rows
from parmfmfe.results.solution import Solution


@dataclass(frozen=True, eq=False)
class FaceFluxes:
    """Each face once, in an order that does not depend on the number of ranks.

    Cells are numbered as in `solution.vtkhdf`: in the mesh's own order, unless it was split or refined.

    cells: (faces, 2), the cells on the two sides. The second is -1 at an outer face.
    flux: (faces,), the volume per time that flows from the first cell to the second.
    centres: (faces, dimension).
    normals: (faces, dimension), out of the first cell, as long as the face's area.
    cell_volumes: (cells,).
    cell_rows: (cells,), each cell's row in a field, such as the porosity.
    """

    cells: np.ndarray
    flux: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    cell_volumes: np.ndarray
    cell_rows: np.ndarray


def face_fluxes(solution: Solution) -> FaceFluxes:
    """Collective. Every rank receives all faces."""
    problem, mesh = solution.problem, solution.problem.mesh
    sides, thickness = 2 * mesh.dimension, problem.rock.thickness
    numbers, corners = mesh.cells.number, mesh.cells.corners[: mesh.owned]
    is_shared = problem.topology.is_shared(slice(mesh.owned))
    others = np.where(is_shared, numbers[problem.topology.cells_across(slice(mesh.owned))], -1)
    cells, faces = np.nonzero(~is_shared | (others > numbers[: mesh.owned, None]))

    # The area vector is bilinear over a face, so its value at the centre is its mean.
    centres = np.full((len(cells), 1, mesh.dimension), 0.5)
    centres[np.arange(len(cells)), 0, faces // 2] = faces % 2
    areas = adjugates(jacobians(corners[cells], centres))[np.arange(len(cells)), 0, faces // 2]
    outward = (2 * (faces % 2) - 1) * np.sign(determinants_at_centres(corners))[cells] * thickness

    def in_order(keys: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(gather_rows(mesh.comm, keys))
        return [gather_rows(mesh.comm, rows)[order] for rows in arrays]

    by_face = in_order(
        numbers[cells] * sides + faces,
        np.stack([numbers[cells], others[cells, faces]], axis=1),
        problem.element.outflows(solution.flow.velocity)[cells, faces],
        face_vertices(mesh, cells, faces).mean(axis=1),
        areas * outward[:, None],
    )
    by_cell = in_order(numbers[: mesh.owned], cell_volumes(corners) * thickness, mesh.cells.origin[: mesh.owned])
    return FaceFluxes(*by_face, *by_cell)
