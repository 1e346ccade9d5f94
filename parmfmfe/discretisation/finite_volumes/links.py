"""The cells of a MODFLOW model, and the pairs of them between which water flows."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import MeshValues
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.geometry import face_corners
from parmfmfe.model.saturation import marked_cells

BOTTOM_FACE, TOP_FACE = 4, 5
# The quadrilaterals of one polygon are tied together, by this share of the distance between them.
TIE = 1e-6


def cell_values(problem: Problem, name: str) -> np.ndarray:
    """Return an array of the model's cell data, (local cells, components). Collective."""
    fields = problem.rock.fields
    piece = fields.bind(MeshValues(name, 1.0, problem.case.label), (1, 2))
    return fields.sample(piece, slice(None), np.full((1, 3), 0.5))[:, 0]


@dataclass(frozen=True, eq=False)
class Layers:
    """Each array is (local cells,).

    top, bottom: of the model's cell, between which its saturation goes from 1 to 0. thickness, area: of the mesh's
        cell, which may be a part of that one.
    share: of the thickness that conducts in a confined cell. It is 1 but for THICKSTRT.
    """

    top: np.ndarray
    bottom: np.ndarray
    thickness: np.ndarray
    area: np.ndarray
    share: np.ndarray
    is_convertible: np.ndarray


def find_layers(problem: Problem) -> Layers:
    """Collective."""
    corners, names = problem.mesh.cells.corners, ("top", "bottom", "thickstrt_share")
    top, bottom, share = (cell_values(problem, name)[:, 0] for name in names)
    first, second = corners[:, 3] - corners[:, 0], corners[:, 2] - corners[:, 1]
    area = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    return Layers(top, bottom, corners[:, 4, 2] - corners[:, 0, 2], area, share, marked_cells(problem.rock))


@dataclass(frozen=True, eq=False)
class Links:
    """The pairs of cells of which this rank owns one. Those side by side come first, and then those one on the other.

    cells, faces: (2, links), local; in a vertical link the upper cell comes first.
    width: (links,), of the common face, or its area in a vertical link.
    reach: (2, links), from each cell's node to that face. conductivity: (2, links), of each cell across it.
    sideways: the number of links side by side. overlap: (links,), the row in the topology's overlaps, or -1.
    """

    cells: np.ndarray
    faces: np.ndarray
    width: np.ndarray
    reach: np.ndarray
    conductivity: np.ndarray
    sideways: int
    overlap: np.ndarray


def _pairs(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the `cells`, `faces` and `overlap` of the links, and the share of its first face that each one takes."""
    mesh, topology, owned = problem.mesh, problem.topology, slice(problem.mesh.owned)
    cells, faces = np.nonzero(topology.is_shared(owned) & (topology.cells_across(owned) > np.c_[: mesh.owned]))
    sides = np.stack([6 * cells + faces, topology.neighbours[cells, faces]])
    overlap, covered = np.full(len(cells), -1), np.ones((2, len(cells)))
    if len(overlaps := topology.overlaps):
        low, high = (extreme(overlaps.charts[..., 0], axis=2).T for extreme in (np.min, np.max))
        sides = np.hstack([sides, (6 * overlaps.cells + overlaps.faces).T])
        covered = np.hstack([covered, (high.min(axis=0) - low.max(axis=0)) / (high - low)])
        overlap = np.r_[overlap, : len(overlaps)]
    is_upside_down = sides[0] % 6 == TOP_FACE
    sides[:, is_upside_down] = sides[::-1, is_upside_down]
    order = np.argsort(sides[0] % 6 == BOTTOM_FACE, kind="stable")
    return *np.divmod(sides[:, order], 6), overlap[order], covered[0, order]


def find_links(problem: Problem, layers: Layers) -> Links:
    """Collective. Unless the mesh is refined, a cell's node is where the model has it."""
    mesh, centres = problem.mesh, cell_values(problem, "centre")
    cells, faces, overlap, covered = _pairs(problem)
    corners, sideways = mesh.cells.corners, int((faces[0] < BOTTOM_FACE).sum())
    if is_refined := mesh.cells.extent is not None:
        centres = corners[:, :4, :2].mean(axis=1)
    beside, stacked = cells[:, :sideways], cells[:, sideways:]
    start, end = (corners[beside[0], face_corners(3)[faces[0, :sideways], corner], :2] for corner in (0, 1))
    length = np.hypot(*(end - start).T)
    normal = (end - start)[:, ::-1] * [1, -1] / length[:, None]
    reach = np.abs(((centres[beside] - start) * normal).sum(axis=2))
    if not is_refined:
        is_inner = np.equal(*mesh.cells.origin[beside])
        reach[:, is_inner] = TIE * length[is_inner]
    with mesh.comm.together():
        resistivity = np.linalg.inv(problem.rock.permeability_at(slice(None), np.full((1, 3), 0.5))[:, 0])
    across = sum(resistivity[beside, i, j] * normal[:, i] * normal[:, j] for i in range(2) for j in range(2))
    # The mesh's conductivity stands for a whole cell, of which THICKSTRT lets only a share conduct.
    conductivity = [1 / (across * layers.share[beside]), layers.share[stacked] / resistivity[stacked, 2, 2]]
    return Links(
        cells=cells,
        faces=faces,
        width=np.r_[length * covered[:sideways], layers.area[stacked].min(axis=0)],
        reach=np.hstack([reach, layers.thickness[stacked] / 2]),
        conductivity=np.hstack(conductivity),
        sideways=sideways,
        overlap=overlap,
    )
