"""Uniform refinement of a distributed mesh, before it is partitioned."""

from dataclasses import replace

import numpy as np

from parmfmfe.element.geometry import corner_points, positions
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.slices import Cells, MeshSlice, child_extents, spread_evenly
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import number_globally


def refine(comm: Communicator, mesh: MeshSlice) -> MeshSlice:
    """Cut each cell into 2^d. The children of cell n are numbered from 2^d n, x fastest. Collective."""
    cells, dimension = mesh.cells, mesh.catalogue.dimension
    count = 2**dimension
    far = corner_points(dimension).astype(int)
    steps = lattice(np.arange(3), dimension)
    # A new vertex lies midway between 1, 2, 4 or 8 old ones, and is known to all cells by their numbers.
    between = ((steps[:, None] == 1) | (steps[:, None] == 2 * far)).all(axis=2)
    vertices = np.empty((len(cells), len(steps)), np.int64)
    vertices[:, between.sum(axis=1) == 1] = cells.vertices
    bound = mesh.catalogue.vertex_bound
    for width in (2, 4)[: dimension - 1]:
        new = between.sum(axis=1) == width
        keys = np.sort(cells.vertices[:, np.nonzero(between[new])[1]].reshape(-1, width), axis=1)
        numbers, distinct = number_globally(comm, keys, mesh.catalogue.vertex_bound)
        vertices[:, new] = bound + numbers.reshape(len(cells), new.sum())
        bound += distinct
    vertices[:, len(steps) // 2] = bound + cells.number
    bound += comm.sum(len(cells))

    child_corners = (far[:, None] + far) @ 3 ** np.arange(dimension)
    on_parent_face = np.repeat(far, 2, axis=1) == np.tile([0, 1], dimension)
    halves = np.stack([far, far + 1], axis=1) / 2
    children = Cells(
        number=(count * cells.number[:, None] + np.arange(count)).ravel(),
        vertices=vertices[:, child_corners].reshape(-1, count),
        corners=np.ascontiguousarray(positions(cells.corners, steps / 2)[:, child_corners]).reshape(
            -1, count, dimension
        ),
        origin=np.repeat(cells.origin, count),
        tag=np.repeat(cells.tag, count),
        face_tags=(cells.face_tags[:, None] * on_parent_face).reshape(-1, 2 * dimension),
        root=np.repeat(cells.number if cells.root is None else cells.root, count),
        extent=child_extents(
            None if cells.extent is None else cells.extent.repeat(count, axis=0), np.tile(halves, (len(cells), 1, 1))
        ),
    )
    children = children.map(lambda rows: spread_evenly(comm, rows))
    patches = mesh.patches
    if patches is not None:
        rows, child = np.divmod(np.arange(count * len(patches)), count)
        patches = patches.take(rows).of_children(count * patches.cell[rows] + child, halves[child])
    connections = None if mesh.connections is None else mesh.connections.by_geometry()
    catalogue = replace(mesh.catalogue, vertex_bound=bound)
    return replace(mesh, cells=children, patches=patches, connections=connections, catalogue=catalogue)
