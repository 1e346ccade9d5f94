"""What a case and its mesh say of the faces between cells: walls, barriers, multipliers and boundary conditions."""

from dataclasses import dataclass, fields, replace

import numpy as np

from parmfmfe.case.model import Boundary, Case, Interface
from parmfmfe.chunks import chunks
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.connections import look_up
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.patches import Contact, in_cells
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.fields import Fields, Piece
from parmfmfe.model.lines import require_met, separates
from parmfmfe.model.regions import find_name
from parmfmfe.text import suggest


@dataclass(frozen=True, eq=False)
class Joints:
    """Places where two local cells meet: shared faces, or overlaps.

    cells, faces: (n, 2), on either side. A ghost's shared face may have -1 on its second side.
    barrier: (n,), a resistance per area, without the viscosity. multiplier: (n,), any that the barrier does not cover.
    """

    cells: np.ndarray
    faces: np.ndarray
    barrier: np.ndarray
    multiplier: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Joints":
        return Joints(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True, eq=False)
class InnerFaces:
    """topology: with walls where flow is stopped, or where a boundary condition holds on both sides.

    shared: the shared faces that have a barrier or a multiplier, once for each local cell.
    overlaps: a row for each of `topology.overlaps`.
    named: for each boundary with inner faces, their mask, (local cells, 2d). closed: that of the walls, if any.
    """

    topology: Topology
    shared: Joints
    overlaps: Joints
    named: dict[str, np.ndarray]
    closed: np.ndarray | None


def _plain(cells: np.ndarray, faces: np.ndarray) -> Joints:
    return Joints(cells, faces, np.zeros(len(cells)), np.ones(len(cells)))


def _shared_joints(topology: Topology, cells: np.ndarray, faces: np.ndarray) -> Joints:
    others, sides = np.divmod(topology.neighbours[cells, faces], topology.kinds.shape[1])
    return _plain(np.stack([cells, others], axis=1), np.stack([faces, sides], axis=1))


class _Finder:
    """The joints of owned cells: each shared face from this rank's sides, then the overlaps. All is collective."""

    def __init__(self, fields: Fields, topology: Topology, viscosity: float) -> None:
        self.viscosity = viscosity
        self.fields, self.topology, self.mesh = fields, topology, fields.mesh
        shared, overlaps = (
            _shared_joints(topology, *np.nonzero(topology.is_shared(slice(self.mesh.owned)))),
            topology.overlaps,
        )
        self.first_overlap = len(shared.cells)
        self.joints = _plain(np.vstack([shared.cells, overlaps.cells]), np.vstack([shared.faces, overlaps.faces]))
        # Overlaps whose flow is the two-point scheme's own business, as the mesh gives their transmissibility.
        self.is_explicit = np.zeros(len(self.joints.cells), bool)

    def on_local_faces(self, values: np.ndarray, default: float) -> np.ndarray:
        """Spread a value for each joint to the shared faces of all local cells, (local cells, 2d)."""
        shared = slice(self.first_overlap)
        dense = np.full((self.mesh.owned, 2 * self.mesh.dimension), default, values.dtype)
        dense[self.joints.cells[shared, 0], self.joints.faces[shared, 0]] = values[shared]
        return self.mesh.halo.extend(dense)

    def faces_of(self, chosen: np.ndarray) -> np.ndarray:
        """Mark the faces on both sides of some joints, (local cells, 2d)."""
        marks = np.zeros(self.topology.kinds.shape, bool)
        marks[self.joints.cells[chosen], self.joints.faces[chosen]] = True
        return self.mesh.halo.extend(marks[: self.mesh.owned])

    def sample(self, piece: Piece, rows: np.ndarray, selects: bool) -> np.ndarray:
        """Return a field at the centre of some joints, as either side sees it: (rows, 2)."""
        joints, dimension = self.joints.take(rows), self.mesh.dimension
        centres, is_overlap = np.full((len(rows), 2, dimension - 1), 0.5), rows >= self.first_overlap
        centres[is_overlap] = self.topology.overlaps.take(rows[is_overlap] - self.first_overlap).centres()
        cells, faces, centres = joints.cells.ravel(), joints.faces.ravel(), centres.reshape(-1, dimension - 1)
        values = np.empty(len(cells))
        with self.mesh.comm.together():
            for chunk in chunks(len(cells), 1):
                points = in_cells(faces[chunk], centres[chunk])[:, None]
                found = self.fields.sample(piece, cells[chunk], points, inside=not selects, selects=selects)
                values[chunk] = found[:, 0, 0]
        return values.reshape(-1, 2)

    def select(self, table: Boundary | Interface, group: str | None) -> np.ndarray:
        """Mark the joints that are in the group, if there is one, and meet the table's `where` and `line`."""
        mesh, joints = self.mesh, self.joints
        chosen = np.ones(len(joints.cells), bool)
        if group is not None:
            chosen = np.isin(mesh.cells.face_tags[joints.cells, joints.faces], mesh.catalogue.boundaries[group]).any(1)
        if table.line is not None:
            centres = mesh.cells.selecting.mean(axis=1)
            chosen[self.first_overlap :] &= self.topology.overlaps.contact != Contact.PERIODIC
            chosen[chosen] = separates(table.line, *centres[joints.cells[chosen].T])
        if table.where is not None:
            if mesh.cells.start is not None:  # Adaptive refinement makes no new faces to choose from.
                middles = mesh.cells.start.mean(axis=1)[joints.cells]
                chosen &= (middles[:, 0] != middles[:, 1]).any(axis=1)
            chosen[chosen] = self.sample(self.fields.bind(table.where), np.flatnonzero(chosen), True).any(axis=1)
        if mesh.comm.any((chosen & self.is_explicit).any()):
            raise ParmfmfeError(
                f"{table.place}: it lies on a fault, where two-point flux takes the model's own transmissibilities. "
                "Put a multiplier in the model instead, or use the default scheme."
            )
        return chosen

    def add_connections(self, is_two_point: bool) -> None:
        mesh, joints = self.mesh, self.joints
        origins = mesh.cells.origin[joints.cells]
        # The table speaks of where two cells touch, and not of where they meet again around a periodic domain.
        origins[self.first_overlap :][self.topology.overlaps.contact == Contact.PERIODIC] = 0
        found = look_up(mesh.comm, mesh.connections, *origins.T)
        is_given = is_two_point & ~np.isnan(found.transmissibility)
        self.is_explicit[self.first_overlap :] = is_given[self.first_overlap :]
        joints.barrier[:] = np.where(found.multiplier == 0, np.inf, np.where(is_given, 0.0, found.barrier))
        joints.multiplier[:] = np.where(is_given, 1.0, np.maximum(found.multiplier, 1))

    def add_interface(self, interface: Interface, allow_empty: bool) -> None:
        mesh, joints, groups = self.mesh, self.joints, self.mesh.catalogue.boundaries
        group = find_name(interface.name, groups)
        if group is None and interface.where is None and interface.line is None:
            raise ParmfmfeError(
                f'{interface.place}: {mesh.catalogue.label} has no group of faces "{interface.name}".'
                f"{suggest(interface.name, groups)} To pick faces by their position, add a `where` or a `line`."
            )
        rows = np.flatnonzero(self.select(interface, group))
        if not allow_empty and not mesh.comm.any(len(rows)):
            if interface.line is not None and interface.where is None and group is None:
                require_met(mesh, interface.line, False)
            raise ParmfmfeError(
                f"{interface.place}: the interface holds no face between two cells. A `where` is tested at the centres "
                'of such faces, in metres, as in "abs(x - 50) < 0.01". Faces that do not share their vertices need '
                'faults = "open" in [mesh].'
            )
        if interface.conductance is None:
            joints.multiplier[rows] *= interface.multiplier
            return
        conductances = self.sample(self.fields.bind(interface.conductance), rows, False)
        with mesh.comm.together(), np.errstate(divide="ignore"):
            if (conductances < 0).any():
                cell = mesh.describe_cell(joints.cells[rows].flat[conductances.argmin()])
                raise ParmfmfeError(f"{interface.conductance.place}: it is negative at {cell}. Use 0 or more.")
            joints.barrier[rows] += (1 / np.abs(conductances)).mean(axis=1) / self.viscosity


def find_inner_faces(fields: Fields, topology: Topology, case: Case, allow_empty: bool = False) -> InnerFaces:
    """Apply the mesh's table of connections, the case's interfaces, and its conditions on inner faces. Collective.

    allow_empty: accept an interface with no face, as when its cells were left out.
    """
    mesh, overlaps = fields.mesh, topology.overlaps
    groups = {each.name: find_name(each.name, mesh.catalogue.boundaries) for each in case.boundaries}
    inner = [each for each in case.boundaries if _lies_inside(fields, topology, each, groups[each.name])]
    if mesh.connections is None and not case.interfaces and not inner:
        everything = _plain(overlaps.cells, overlaps.faces)
        return InnerFaces(topology, everything.take(slice(0)), everything, {}, None)

    finder = _Finder(fields, topology, case.fluid.viscosity or 1.0)
    joints = finder.joints
    if mesh.connections is not None:
        finder.add_connections(case.scheme == "two-point")
    for interface in case.interfaces:
        finder.add_interface(interface, allow_empty)
    is_cut = np.isinf(joints.barrier) | (joints.multiplier == 0) | finder.is_explicit
    named, closed = {}, finder.faces_of(is_cut)
    for boundary in inner:
        named[boundary.name] = marks = finder.faces_of(finder.select(boundary, groups[boundary.name]))
        is_cut |= marks[joints.cells, joints.faces].any(axis=1)

    cut = _with_walls(mesh, topology, finder.on_local_faces(is_cut, False), is_cut[finder.first_overlap :])
    barrier, multiplier = finder.on_local_faces(joints.barrier, 0), finder.on_local_faces(joints.multiplier, 1)
    faces = np.nonzero(((barrier > 0) | (multiplier != 1)) & cut.is_shared(slice(None)))
    shared = replace(_shared_joints(cut, *faces), barrier=barrier[faces], multiplier=multiplier[faces])
    kept = finder.first_overlap + np.flatnonzero(~is_cut[finder.first_overlap :])
    return InnerFaces(cut, shared, joints.take(kept), named, closed)


def _lies_inside(fields: Fields, topology: Topology, boundary: Boundary, group: str | None) -> bool:
    """Tell whether a boundary has a condition, and a `line` or a group with faces between cells. Collective."""
    mesh, overlaps = fields.mesh, topology.overlaps
    if boundary.pressure is None and boundary.flux is None:
        return False
    if group is None or boundary.line is not None:
        return boundary.line is not None
    in_group = np.isin(mesh.cells.face_tags, mesh.catalogue.boundaries[group])
    if mesh.comm.any(in_group[overlaps.cells, overlaps.faces][overlaps.contact == Contact.PERIODIC].any()):
        raise ParmfmfeError(f"{boundary.place}: that side is periodic, and so has no condition. Remove one of the two.")
    return mesh.comm.any(np.isin(topology.kinds[in_group], (FaceKind.SHARED, FaceKind.OVERLAPPING)).any())


def _with_walls(mesh: Mesh, topology: Topology, shared: np.ndarray, pairs: np.ndarray) -> Topology:
    """Part the cells at some shared faces, (local cells, 2d), and some overlaps, (pairs,). Collective."""
    overlaps = topology.overlaps.take(~pairs)
    kinds = np.where(shared | (topology.kinds == FaceKind.OVERLAPPING), np.int8(FaceKind.WALL), topology.kinds)
    kinds[overlaps.cells, overlaps.faces] = FaceKind.OVERLAPPING
    neighbours = np.where(shared, np.int32(-1), topology.neighbours)
    return replace(topology, kinds=mesh.halo.extend(kinds[: mesh.owned]), neighbours=neighbours, overlaps=overlaps)
