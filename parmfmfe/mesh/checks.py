"""Find the faults of a mesh that would spoil the flow, and say where they are."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import face_corners
from parmfmfe.element.validity import classify_cells
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.meshes.shapes import label_rows, vertex_sets
from parmfmfe.mesh.contacts import ENOUGH_OVERLAPS, cells_behind_surfaces, find_contacts, find_enclosed
from parmfmfe.mesh.patches import Contact, Patches
from parmfmfe.mesh.touching import as_patches, find_touching, hang_together

TOUCHING = 1e-4
"""Faces closer than this share of their cells' thickness touch."""
NARROW = 1e-2
"""A gap under this share of the cells' thickness is more likely a mistake than a feature."""

_CELLS_NAMED = 5
_FIRST_FACES = 20_000
_OVERLAP_FIX = "Mesh the parts together (in Gmsh, with BooleanFragments)"
_CHOICE = 'put faults = "open" in [mesh] to let fluid cross, or faults = "sealed" if it is a wall'


@dataclass(frozen=True, eq=False)
class NumberedMesh:
    """Quadrilaterals or hexahedra, with the file's numbers for use in messages.

    points: (vertices, dimension). cells: (cells, 2^dimension), x fastest. numbers: (cells,).
    file_point_count: the points after so many were added in splitting cells.
    """

    points: np.ndarray
    cells: np.ndarray
    numbers: np.ndarray
    file_point_count: int

    def name(self, cell: int) -> str:
        return f"cell {self.numbers[cell]} at {describe_position(self.points[self.cells[cell]].mean(axis=0))}"

    def face_vertices(self, faces: np.ndarray) -> np.ndarray:
        """Return (faces, 2^(dimension - 1)) vertices of faces given as 2 * dimension * cell + face."""
        dimension = self.points.shape[1]
        cells, sides = np.divmod(faces, 2 * dimension)
        return self.cells[cells[:, None], face_corners(dimension)[sides]]


def describe_position(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.9g}" for value in point) + ")"


def check_repeats(points: np.ndarray, corners: np.ndarray, numbers: np.ndarray) -> None:
    """Refuse cells that have the same vertices. corners: (cells, width), padded with negative numbers."""
    labels, first = label_rows(vertex_sets(corners))
    repeats = np.flatnonzero(first[labels] != np.arange(len(labels)))
    if repeats.size:
        cell = repeats[0]
        position = describe_position(points[corners[cell][corners[cell] >= 0]].mean(axis=0))
        raise ParmfmfeError(
            f"cell {numbers[cell]} at {position} is repeated: it has the same vertices as cell "
            f"{numbers[first[labels[cell]]]}{_in_all(len(repeats), 'repeated cells')}. Remove the duplicates"
        )


def check_mesh(mesh: NumberedMesh, faults: str | None, notes: list[str], warnings: list[str]) -> Patches | None:
    """Raise ParmfmfeError unless the mesh is valid. Return the faces that touch without matching, if they may.

    faults: as in [mesh].
    """
    right_handed = _check_cells(mesh)
    outer_faces = _check_shared_faces(mesh, right_handed)
    patches = _check_outer_faces(mesh, outer_faces, faults, notes, warnings)
    surfaces = cells_behind_surfaces(mesh.cells, outer_faces)
    if pair := find_enclosed(mesh.points, mesh.cells, surfaces):
        raise ParmfmfeError(
            f"{mesh.name(pair[0])} and {mesh.name(pair[1])} overlap: one part lies within another. {_OVERLAP_FIX}"
        )
    # Parts may also touch along strips so narrow that they hold the centre of no face.
    is_unsearched = len(surfaces) > 1 and patches is None and faults not in ("open", "sealed")
    if is_unsearched and len(pairs := find_touching(mesh.points, mesh.cells, outer_faces, TOUCHING)):
        warnings.append(
            f"The faces of {' and '.join(map(mesh.name, pairs.cells[0]))} touch in part, and no fluid crosses "
            f"them{_in_all(len(pairs), 'such places')}. To choose, {_CHOICE}."
        )
    return patches


def _in_all(count: int, things: str) -> str:
    return f" ({count} {things} in all)" if count > 1 else ""


def _check_cells(mesh: NumberedMesh) -> np.ndarray:
    """Refuse cells whose Jacobian changes sign or vanishes. Return whether each has a positive one."""
    tangled, right_handed = np.empty((2, len(mesh.cells)), bool)
    for chunk in chunks(len(mesh.cells), mesh.cells.shape[1]):
        tangled[chunk], right_handed[chunk] = classify_cells(mesh.points[mesh.cells[chunk]])
    if tangled.any():
        cells = np.flatnonzero(tangled)
        cells = cells[np.unique(mesh.numbers[cells], return_index=True)[1]]
        raise ParmfmfeError(
            f"{', '.join(mesh.name(cell) for cell in cells[:_CELLS_NAMED])} {'is' if len(cells) == 1 else 'are'} "
            f"tangled or flat{_in_all(len(cells), 'such cells')}: the Jacobian is zero or changes sign. "
            "Move the vertices so that every cell is convex, or mesh that place again"
        )
    return right_handed


def _check_shared_faces(mesh: NumberedMesh, right_handed: np.ndarray) -> np.ndarray:
    """Refuse faces with more than two cells, or two on one side. Returns the faces that have only one."""
    dimension = mesh.points.shape[1]
    vertices = mesh.cells[:, face_corners(dimension)].reshape(-1, 2 ** (dimension - 1))
    labels, first = label_rows(np.sort(vertices, axis=1))
    counts = np.bincount(labels)

    def cells_at(label: int) -> list[str]:
        return [mesh.name(face // (2 * dimension)) for face in np.flatnonzero(labels == label)[:_CELLS_NAMED]]

    crowded = np.flatnonzero(counts > 2)
    if crowded.size:
        raise ParmfmfeError(
            f"a face is shared by {'three' if counts[crowded[0]] == 3 else counts[crowded[0]]} cells: "
            f"{', '.join(cells_at(crowded[0]))}{_in_all(len(crowded), 'such faces')}. "
            "A face may have two cells at most: remove the cells that overlap"
        )

    # Seen from outside their cells, the two copies of a face run in opposite directions.
    lowest = vertices.argmin(axis=1)
    direction = (lowest ^ lowest >> 1) & 1
    if dimension == 3:
        rows = np.arange(len(vertices))
        direction ^= vertices[rows, lowest ^ 1] < vertices[rows, lowest ^ 2]
    axes, sides = np.divmod(np.arange(2 * dimension), 2)
    direction ^= (right_handed[:, None] ^ (axes + sides) & 1).ravel()
    folded = np.flatnonzero((counts == 2) & (np.bincount(labels, direction) != 1))
    if folded.size:
        raise ParmfmfeError(
            f"the mesh is tangled: {' and '.join(cells_at(folded[0]))} are folded onto the same side of the face that "
            f"they share, and overlap{_in_all(len(folded), 'such faces')}. Move the vertices, or mesh that place again"
        )
    return np.sort(first[counts == 1])


@dataclass(frozen=True, eq=False)
class _Contact:
    """The most telling of the outer faces that lie against another cell or inside it.

    cells, extent: words for the two cells, and for the number of such faces. gap: as from `find_contacts`.
    unmerged: a position at which the two faces have vertices of their own, if the faces coincide.
    """

    cells: str
    extent: str
    gap: float
    centre: np.ndarray
    unmerged: np.ndarray | None


def _check_outer_faces(
    mesh: NumberedMesh, outer_faces: np.ndarray, faults: str | None, notes: list[str], warnings: list[str]
) -> Patches | None:
    """Return the faces that touch, as far as `faults` allows them, and refuse any other contact."""
    patches = None
    contact = None if faults in ("open", "sealed") else _find_contact(mesh, outer_faces)
    if faults in ("open", "sealed") or (faults is None and contact and contact.unmerged is None):
        pairs = find_touching(mesh.points, mesh.cells, outer_faces, NARROW if faults else TOUCHING, bool(faults))
        if faults is None and len(pairs):
            pairs = pairs.take(hang_together(mesh.points, mesh.cells, pairs, mesh.file_point_count))
        faces = np.unique(2 * mesh.points.shape[1] * pairs.cells + pairs.faces)
        contact = _find_contact(mesh, np.setdiff1d(outer_faces, faces))
        patches = as_patches(pairs)
        if patches is not None and faults == "sealed":
            patches = patches.with_faults(Contact.SEALED)
            notes.append(f"The {len(faces):,} faces that touch others without sharing their vertices were sealed.")
        elif patches is not None:
            notes.append(f"Fluid crosses the {len(faces):,} faces that touch others without matching them.")
    if contact is None:
        return patches
    if contact.gap > TOUCHING:
        warnings.append(
            f"A narrow gap between {contact.cells} acts as a wall{contact.extent}. "
            "If it is not meant, merge the vertices there."
        )
        return patches
    if contact.gap < -NARROW or faults in ("open", "sealed"):
        raise ParmfmfeError(f"{contact.cells} overlap{contact.extent}. {_OVERLAP_FIX}")
    if contact.unmerged is not None:
        raise ParmfmfeError(
            f"{contact.cells} touch, but have coincident vertices at {describe_position(contact.unmerged)} that are "
            f"unmerged, which would act as a hidden wall{contact.extent}. Merge duplicate nodes (in Gmsh, with "
            f"Coherence Mesh; in Cubit, with merge all), or {_CHOICE}"
        )
    raise ParmfmfeError(
        f"{contact.cells} meet in faces that do not match: there is a hanging node near "
        f"{describe_position(contact.centre)}, which would act as a hidden wall{contact.extent}. "
        f"Mesh the parts together, so that neighbours share whole faces, or {_CHOICE}"
    )


def _find_contact(mesh: NumberedMesh, outer_faces: np.ndarray) -> _Contact | None:
    # When no vertices are merged, every face is an outer one, and the first few show it at a fraction of the cost.
    faces, others, gaps = find_contacts(mesh.points, mesh.cells, outer_faces[:_FIRST_FACES], NARROW)
    if len(outer_faces) > _FIRST_FACES and len(np.unique(faces[gaps <= TOUCHING])) < ENOUGH_OVERLAPS:
        faces, others, gaps = find_contacts(mesh.points, mesh.cells, outer_faces, NARROW)
    if not faces.size:
        return None
    chosen = int(np.abs(gaps).argmin() if gaps.min() >= -NARROW or np.abs(gaps).min() <= TOUCHING else gaps.argmin())
    faces_per_cell = 2 * mesh.points.shape[1]
    cells = f"{mesh.name(faces[chosen] // faces_per_cell)} and {mesh.name(others[chosen] // faces_per_cell)}"
    count = len(np.unique(faces))
    extent = _in_all(count, "such faces" if count < ENOUGH_OVERLAPS else "or more such faces")
    pair = mesh.face_vertices(np.array([faces[chosen], others[chosen]]))
    ours, theirs = mesh.points[pair]
    distances = np.linalg.norm(ours[:, None] - theirs[None], axis=2)
    twins = pair[1, distances.argmin(axis=1)]
    coincide = distances.min(axis=1).max() <= NARROW * np.linalg.norm(ours[0] - ours[-1])
    in_file = pair[0] < mesh.file_point_count
    unmerged = None
    if coincide and (in_file == (twins < mesh.file_point_count)).all():
        unmerged = ours[(in_file & (twins != pair[0])).argmax()]
    gap = float(gaps.min() if gaps.min() > TOUCHING else min(gaps[chosen], TOUCHING))
    return _Contact(cells, extent, gap, ours.mean(axis=0), unmerged)
