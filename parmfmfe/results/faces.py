"""The flux through each face of the whole mesh, in the form that finite-volume transport codes take."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.overlap_integrals import overlap_points
from parmfmfe.element.geometry import cell_volumes, determinants_at_centres, jacobians, positions
from parmfmfe.element.matrices import adjugates
from parmfmfe.mesh.patches import in_cells
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.model.outer_faces import face_vertices
from parmfmfe.parallel.exchange import gather_rows
from parmfmfe.results.solution import Solution


@dataclass(frozen=True, eq=False)
class FaceFluxes:
    """Each face once, in an order that does not depend on the number of ranks.

    Cells are numbered as in `solution.vtkhdf`: in the mesh's own order, unless it was split or refined.
    Where faces do not match, each overlap of two counts as a face.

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
    is_alone = ~is_shared & (problem.topology.kinds[: mesh.owned] != FaceKind.OVERLAPPING)
    cells, faces = np.nonzero(is_alone | (others > numbers[: mesh.owned, None]))

    # The area vector is bilinear over a face, so its value at the centre is its mean.
    centres = np.full((len(cells), 1, mesh.dimension), 0.5)
    centres[np.arange(len(cells)), 0, faces // 2] = faces % 2
    areas = adjugates(jacobians(corners[cells], centres))[np.arange(len(cells)), 0, faces // 2]
    outward = (2 * (faces % 2) - 1) * np.sign(determinants_at_centres(corners))[cells] * thickness

    def in_order(keys: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(gather_rows(mesh.comm, keys), kind="stable")
        return [gather_rows(mesh.comm, rows)[order] for rows in arrays]

    whole = (
        numbers[cells] * sides + faces,
        np.stack([numbers[cells], others[cells, faces]], axis=1),
        problem.element.outflows(solution.flow.velocity)[cells, faces],
        face_vertices(mesh, cells, faces).mean(axis=1),
        areas * outward[:, None],
    )
    by_face = in_order(
        *(map(np.concatenate, zip(whole, _overlaps(solution), strict=True)) if problem.traces else whole)
    )
    by_cell = in_order(numbers[: mesh.owned], cell_volumes(corners) * thickness, mesh.cells.origin[: mesh.owned])
    return FaceFluxes(*by_face, *by_cell)


def _overlaps(solution: Solution) -> tuple[np.ndarray, ...]:
    """Return the first face's key, the cells, flux, centre and normal of the overlaps whose first cell is owned."""
    problem, mesh = solution.problem, solution.problem.mesh
    is_ours = problem.topology.overlaps.cells[:, 0] < mesh.owned
    overlaps = problem.topology.overlaps.take(is_ours)
    cells, faces = overlaps.cells[:, 0], overlaps.faces[:, 0]
    shares, middles = np.zeros(len(cells)), np.zeros((len(cells), mesh.dimension - 1))
    for points in overlap_points(overlaps, 1):
        np.add.at(shares, points.pairs, points.weights[0].sum(axis=1))
        np.add.at(middles, points.pairs, np.einsum("np,npa->na", points.weights[0], points.reference[0]))
    # The area vector is linear over a face, so its value at the overlap's middle is its mean there.
    corners, centres = mesh.cells.corners[cells], in_cells(faces, middles / shares[:, None])[:, None]
    areas = adjugates(jacobians(corners, centres))[np.arange(len(cells)), 0, faces // 2]
    outward = (2 * (faces % 2) - 1) * np.sign(determinants_at_centres(corners)) * problem.rock.thickness * shares
    numbers, fluxes = mesh.cells.number[overlaps.cells], solution.flow.coupled["traces"][is_ours, 0].sum(axis=1)
    keys = numbers[:, 0] * 2 * mesh.dimension + faces
    return keys, numbers, fluxes, positions(corners, centres)[:, 0], areas * outward[:, None]
