"""The outer faces of this rank's cells, and the names that select them."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Boundary
from parmfmfe.element.element import Element
from parmfmfe.element.geometry import face_corners
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.box import SIDES
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.periodic import IN_PLANE
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.fields import Fields
from parmfmfe.model.inner_faces import InnerFaces
from parmfmfe.model.regions import find_name
from parmfmfe.text import suggest


@dataclass(frozen=True, eq=False)
class OuterFaces:
    """The faces of local cells, ghosts included, on which a boundary condition may hold: outer faces and walls.

    cells, faces: (n,), a local cell and which of its faces.
    named: name -> positions in those two arrays, for every name of the mesh and of the case.
    sealed: the positions of the walls that the case or a multiplier has made.
    """

    cells: np.ndarray
    faces: np.ndarray
    named: dict[str, np.ndarray]
    sealed: np.ndarray

    def outflows(self, element: Element, velocity: np.ndarray) -> np.ndarray:
        """Return the flow out through the faces of owned cells, which come first. velocity: (owned, d, nodes)."""
        count = np.searchsorted(self.cells, len(velocity))
        cells, faces = self.cells[:count], self.faces[:count]
        if 4 * count > len(velocity):  # In a thin model one product for all faces is faster than picking these.
            unit_dofs = np.eye(element.outward.size).reshape(-1, *element.outward.shape)
            return (velocity.reshape(-1, len(unit_dofs)) @ element.outflows(unit_dofs))[cells, faces]
        normal = velocity[cells[:, None], faces[:, None] // 2, element.face_nodes[faces]]
        return (2 * (faces % 2) - 1) * (normal @ element.face_weights)


def face_vertices(mesh: Mesh, cells: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return the corners of faces, (n, 2^(d-1), d)."""
    return mesh.cells.corners[cells[:, None], face_corners(mesh.dimension)[faces]]


def in_bounding_plane(mesh: Mesh, cells: np.ndarray, faces: np.ndarray, side: int) -> np.ndarray:
    """Mark the faces in one side of the bounding box. Collective."""
    heights = face_vertices(mesh, cells, faces)[:, :, side // 2] * (1 if side % 2 else -1)
    top = mesh.comm.max(float(heights.max(initial=-np.inf)))
    extents = np.ptp(mesh.cells.corners[cells, :, side // 2], axis=1)
    return top - heights.min(axis=1) <= IN_PLANE * extents


def _test_centres(fields: Fields, boundary: Boundary, cells: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Mark the faces at whose centres the boundary's `where` holds. Collective."""
    assert boundary.where is not None
    test = fields.bind(boundary.where)
    centres = np.full((len(cells), 1, fields.mesh.dimension), 0.5)
    centres[np.arange(len(cells)), 0, faces // 2] = faces % 2
    with fields.mesh.comm.together():
        return (
            fields.sample(test, cells, centres, inside=False, selects=True)[:, 0, 0] != 0
            if len(cells)
            else np.zeros(0, bool)
        )


def find_outer_faces(
    fields: Fields,
    topology: Topology,
    boundaries: tuple[Boundary, ...],
    allow_empty: bool = False,
    inner: InnerFaces | None = None,
) -> OuterFaces:
    """List the outer faces and resolve every name. A `where` narrows a name that the mesh has too. Collective.

    inner: if the case may have made walls of inner faces, the record that `topology` comes from.
    """
    mesh = fields.mesh
    groups = mesh.catalogue.boundaries
    is_outer = (topology.kinds == FaceKind.OUTER) | (topology.kinds == FaceKind.WALL)
    cells, faces = np.nonzero(is_outer)
    tags, is_outside = mesh.cells.face_tags[cells, faces], topology.kinds[cells, faces] == FaceKind.OUTER
    named = {name: np.flatnonzero(np.isin(tags, members)) for name, members in groups.items()}
    sides = SIDES[: 2 * mesh.dimension]
    for boundary in boundaries:
        name = find_name(boundary.name, groups) or find_name(boundary.name, sides)
        if boundary.line is not None:
            selected = np.zeros(len(cells), bool)
        elif name in groups:
            selected = np.isin(tags, groups[name])
        elif name is not None:
            selected = in_bounding_plane(mesh, cells, faces, sides.index(name)) & is_outside
        elif boundary.where is not None:
            selected = is_outside.copy()
        else:
            raise ParmfmfeError(
                f'{boundary.place}: {mesh.catalogue.label} has no boundary "{boundary.name}".'
                f"{suggest(boundary.name, dict.fromkeys([*groups, *sides]))} "
                "To pick faces by their position, add a `where`."
            )
        if boundary.where is not None:
            selected &= _test_centres(fields, boundary, cells, faces)
        if inner is not None and boundary.name in inner.named:
            selected |= inner.named[boundary.name][cells, faces]
        if not allow_empty and not mesh.comm.any(selected.any()):
            if boundary.line is not None or (name in groups and boundary.where is None):
                raise ParmfmfeError(
                    f"{boundary.place}: the boundary holds no face. Faces between cells need a condition, and a `line` "
                    "must pass between their centres, in metres. `parmfmfe check` shows the mesh's extent and names."
                )
            raise ParmfmfeError(
                f"{boundary.place}: the boundary holds no outer face. A `where` is "
                "tested at the centres of outer faces, in metres, and a side such as xmin needs faces that lie in "
                "it. For faces between cells, give a `line`. `parmfmfe check` shows the mesh's extent and names."
            )
        named[boundary.name] = np.flatnonzero(selected)
    return OuterFaces(
        cells, faces, named, np.flatnonzero([] if inner is None or inner.closed is None else inner.closed[cells, faces])
    )
