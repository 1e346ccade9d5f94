"""Multipliers over 1. No barrier can stand for one, so it lowers the resistance of the half cells on either side."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh, mesh_topology
from parmfmfe.model.fields import Fields
from parmfmfe.model.inner_faces import find_inner_faces
from parmfmfe.parallel.exchange import Route


@dataclass(frozen=True, eq=False)
class Easing:
    """factors: (local cells, 2d), on the resistance of the half of the unrefined cell that lies towards each face.

    extent: as in `Cells`.
    """

    factors: np.ndarray
    extent: np.ndarray | None

    def at_faces(self, cells: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """Return the factor of each face that lies on one of its unrefined cell, and 1 for the others."""
        return np.where(on_unrefined_faces(self.extent, cells, faces), self.factors[cells, faces], 1.0)

    def apply(self, cells: np.ndarray | slice, reference: np.ndarray, resistance: np.ndarray) -> np.ndarray:
        """Scale `Rock.resistance` at (points, d) along each axis, keeping it symmetric positive definite."""
        factors = self.factors[cells]
        if (factors == 1).all():
            return resistance
        # The Lobatto rule is symmetric, so with a node in the middle counted to both, each half weighs a half.
        far = (np.sign(reference - 0.5) + 1) / 2
        if self.extent is not None:
            middles = self.extent[cells].mean(axis=1, keepdims=True)
            far = np.where(middles == 0.5, far, middles > 0.5)
        roots = np.sqrt(factors[:, None, ::2] * (1 - far) + factors[:, None, 1::2] * far)
        return resistance * roots[..., :, None] * roots[..., None, :]


def on_unrefined_faces(extent: np.ndarray | None, cells: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.ones(len(cells), bool) if extent is None else extent[cells, faces % 2, faces // 2] == faces % 2


def find_easing(fields: Fields, case: Case) -> Easing | None:
    """Return None if no multiplier is over 1. Collective."""
    mesh = fields.mesh
    over = [each for each in case.interfaces if each.multiplier > 1]
    if not over and (mesh.connections is None or not mesh.comm.any((mesh.connections.multiplier > 1).any())):
        return None
    inner = find_inner_faces(fields, mesh_topology(mesh), case, allow_empty=True)
    factors, is_inside = np.ones(inner.topology.kinds.shape), False
    for joints, side in ((inner.shared, 0), (inner.overlaps, 0), (inner.overlaps, 1)):
        eased = joints.take(joints.multiplier > 1)
        np.minimum.at(factors, (eased.cells[:, side], eased.faces[:, side]), 1 / eased.multiplier)
        is_inside |= not on_unrefined_faces(mesh.cells.extent, eased.cells[:, side], eased.faces[:, side]).all()
    if over and mesh.comm.any(is_inside):
        raise ParmfmfeError(f"{over[0].place}: a multiplier over 1 must lie on faces of the unrefined mesh. Move it.")
    return Easing(mesh.halo.extend(_least_among_siblings(mesh, factors[: mesh.owned])), mesh.cells.extent)


def _least_among_siblings(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Give each owned cell the least values of all that come from the same unrefined cell. Collective."""
    if mesh.cells.root is None:
        return values
    roots = mesh.cells.root[: mesh.owned]
    route = Route(mesh.comm, roots % mesh.comm.size)
    distinct, family = np.unique(route.send(roots), return_inverse=True)
    least = np.ones((len(distinct), values.shape[1]))
    np.minimum.at(least, family, route.send(values))
    return route.reply(least[family])
