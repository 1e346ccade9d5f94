"""The named boundaries and regions of an Eclipse grid."""

import numpy as np

from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.mesh.corner_point.columns import Columns


def name_boundaries(columns: Columns, number: np.ndarray) -> dict[str, np.ndarray]:
    """Return name -> (faces, 2). number: (layers, ny, nx), each cell's number in the mesh, or -1."""

    def faces(cells: np.ndarray, face: int) -> np.ndarray:
        cells = cells[cells >= 0]
        return np.stack([cells, np.full_like(cells, face)], axis=1)

    i, j = (np.flatnonzero(columns.solid.any(axis=others)) for others in ((0, 1), (0, 2)))
    boundaries = {
        "xmin": faces(number[:, :, i[0]], 0),
        "xmax": faces(number[:, :, i[-1]], 1),
        "ymin": faces(number[:, j[0]], 2),
        "ymax": faces(number[:, j[-1]], 3),
    }
    first = (columns.after[:1], columns.open_before, 4)
    last = (columns.before[-1:], columns.open_after, 5)
    lower, upper = (last, first)[:: columns.direction]
    for side, surface, (layer, is_open, face) in (("zmin", "bottom", lower), ("zmax", "top", upper)):
        # An empty column has layer -1, and no cell there either.
        outermost = np.take_along_axis(number, layer, axis=0)
        boundaries[side] = faces(outermost[np.take_along_axis(is_open, layer, axis=0)], face)
        boundaries[surface] = faces(outermost, face)
    order = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax", "top", "bottom")
    return {name: boundaries[name] for name in order}


def name_regions(
    arrays: dict[str, np.ndarray], used: np.ndarray, origin: np.ndarray, remarks: Remarks
) -> dict[str, np.ndarray]:
    """Return name -> (members,): "1" for SATNUM 1, and "FIPNUM1" for FIPNUM 1. used: (nz, ny, nx). origin: (cells,)."""
    regions: dict[str, np.ndarray] = {}
    for keyword, prefix in (("SATNUM", ""), ("FIPNUM", "FIPNUM")):
        if keyword in arrays:
            values = arrays[keyword]
            whole = (values >= 0) & (values < 2**31) & (values == np.floor(values))
            remarks.require(keyword, values, whole | ~used, "Region numbers are whole and not negative.")
            labels = values.ravel()[origin].astype(np.int64)
            order = np.argsort(labels, kind="stable")
            names, starts = np.unique(labels[order], return_index=True)
            regions |= dict(zip((f"{prefix}{name}" for name in names), np.split(order, starts[1:]), strict=True))
    return regions
