"""Where the transmissibilities of a simulator's model act: on shared faces, or as links between cells."""

from dataclasses import replace

import numpy as np

from parmfmfe.mesh.connections import DISTANT, look_up, plain_connections
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import find_topology


def _shared_faces(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return both sides of each face that local cells share, as 2d * cell + face, (n, 2), and their origins."""
    neighbours = find_topology(mesh.cells.vertices).neighbours.ravel()
    sides = np.flatnonzero(neighbours > np.arange(len(neighbours)))
    sides = np.stack([sides, neighbours[sides]], axis=1)
    return sides, mesh.cells.origin[sides // (2 * mesh.dimension)]


def fit_half_resistances(mesh: Mesh, halves: np.ndarray, viscosity: float) -> np.ndarray:
    """Scale the half cells, (local cells, 2d), so that shared faces have the model's transmissibility. Collective."""
    sides, origins = _shared_faces(mesh)
    given = look_up(mesh.comm, mesh.connections, *origins.T).transmissibility
    sides, fitted = sides[given > 0], halves.ravel().copy()
    fitted[sides] *= viscosity / given[given > 0, None] / fitted[sides].sum(axis=1, keepdims=True)
    return fitted.reshape(halves.shape)


def find_links(mesh: Mesh, is_two_point: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's share of the links: the origins at their ends, (n, 2), and their transmissibility.

    They are the non-neighbour connections, and under two-point flux all pairs that share no face. Collective.
    """
    table = mesh.connections
    if table is None:
        return np.empty((0, 2), np.int64), np.empty(0)
    is_link = table.kind == DISTANT
    if is_two_point:
        pairs = np.sort(_shared_faces(mesh)[1], axis=1)
        marked = replace(plain_connections(pairs), multiplier=np.zeros(len(pairs)))
        is_link |= look_up(mesh.comm, marked, *table.origins.T).multiplier != 0
    is_link &= table.transmissibility > 0
    return table.origins[is_link], table.transmissibility[is_link]
