"""The order-1 method on the subgrid: a likeness of S that, unlike the two-point one, sees skew and rotated tensors."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.assembled import SparseRows, assemble
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.layout import plan_layout
from parmfmfe.discretisation.system import DarcySystem
from parmfmfe.element.element import make_element
from parmfmfe.element.geometry import corner_points, face_corners
from parmfmfe.element.quadrature import lattice
from parmfmfe.mesh.topology import find_topology, number_nodes


def full_subgrid_rows(system: DarcySystem) -> SparseRows:
    """Return the matrix, which has up to 3^d entries a row on a logically rectangular mesh. Not collective."""
    element, mesh = system.element, system.mesh
    k, d, each = element.order, element.dimension, element.pressure_count
    steps = lattice(np.arange(k), d)
    # The Lobatto node at each corner of each subcell, (k^d, 2^d), and the subcell's sides, (k^d, d).
    corners = (steps[:, None] + corner_points(d).astype(int)) @ (k + 1) ** np.arange(d)
    sides = np.diff(element.lobatto.line)[steps]
    stretch = (sides[:, :, None] * sides[:, None] / sides.prod(axis=1)[:, None, None])[:, None]

    vertices = number_nodes(system.grid.topology, k)[0][:, corners].reshape(-1, 2**d)
    layout = plan_layout(make_element(1, d), find_topology(vertices), np.arange(mesh.owned * each))
    blocks = BlockBuilder(layout)
    for chunk in chunks(len(mesh.cells), corners.size):
        resistance = system.rock.resistance(chunk, element.lobatto.points)[:, corners] * stretch
        blocks.add_cells(slice(chunk.start * each, chunk.stop * each), resistance.reshape(-1, 2**d, d, d))
    for faces in system.boundaries.resistances():
        axis, far = divmod(faces.face, 2)
        rim = np.flatnonzero(steps[:, axis] == far * (k - 1))
        nodes = np.searchsorted(element.face_nodes[faces.face], corners[rim][:, face_corners(d)[faces.face]])
        values = faces.values[:, nodes] * (sides[rim, axis] / sides[rim].prod(axis=1))[:, None]
        blocks.add_faces((faces.cells[:, None] * each + rim).ravel(), faces.face, values.reshape(-1, nodes.shape[1]))
    return assemble(layout, blocks.invert())
