"""Tensors as files store them: a symmetric one as six numbers, and a 3D one on a flat mesh."""

from collections.abc import Sequence

import numpy as np

from parmfmfe.formats.meshes.tensors import SYMMETRIC_ENTRIES
from parmfmfe.mesh.distributed import Mesh


def stored_components(components: Sequence[int]) -> tuple[int, ...]:
    """Return how many numbers a file may hold for each cell, for a field that must end up with any of `components`."""
    return tuple(sorted({*components, 3, 6, 9})) if len(components) > 1 else tuple(components)


def in_mesh_dimension(mesh: Mesh, rows: np.ndarray, place: str, is_cell_data: bool, warnings: list[str]) -> np.ndarray:
    """Turn (rows, components) into 1, d or d * d components. Collective.

    is_cell_data: the rows come from the mesh's file, whose format fixes their meaning.
    """

    def any_nonzero(columns: list[int]) -> bool:
        return mesh.comm.any((np.abs(rows[:, columns]) > 0).any())

    if rows.shape[1] == 6:
        if not is_cell_data and any_nonzero([3, 4, 5]):
            warnings.append(f"{place}: the six numbers of each cell are taken in VTK's order: xx, yy, zz, xy, yz, xz.")
        rows = rows[:, SYMMETRIC_ENTRIES]
    if mesh.dimension == 2 and rows.shape[1] == 9:
        if any_nonzero([2, 5, 6, 7]):
            warnings.append(f"{place}: the mesh is 2D, so the tensor's entries across its plane are left out.")
        return rows[:, [0, 1, 3, 4]]
    if mesh.dimension == 2 and rows.shape[1] == 3:
        warnings.append(
            f"{place}: the three numbers of each cell are taken as the diagonal of a 3D tensor. The mesh is 2D, so the "
            "one across its plane is left out."
        )
        return rows[:, :2]
    return rows
