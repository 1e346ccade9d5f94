"""The order of the components of vectors and tensors in cell data, which is VTK's."""

import numpy as np

SYMMETRIC_NAMES = ("xx", "yy", "zz", "xy", "yz", "xz")
# The component of a symmetric tensor that holds each entry of the full one, row by row.
SYMMETRIC_ENTRIES = [0, 3, 5, 3, 1, 4, 5, 4, 2]


def in_vtk_order(values: np.ndarray, names: list[str]) -> np.ndarray:
    """Reorder (cells, 6) symmetric tensors whose components have these names. Return other data as it is."""
    entries = ["".join(sorted(name.lower()[-2:])) for name in names]
    if sorted(entries) != sorted(SYMMETRIC_NAMES) or values.shape[1:] != (6,):
        return values
    return values[:, [entries.index(name) for name in SYMMETRIC_NAMES]]


def with_axes(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return (cells, 3, 6 or 9) vectors or tensors with `axes` as their x, y and z. Return other data as it is."""
    if values.shape[1:] == (3,):
        return values[:, axes]
    entries = np.array([3 * row + column for row in axes for column in axes])
    if values.shape[1:] == (6,):
        return values[:, SYMMETRIC_ENTRIES][:, entries[[0, 4, 8, 1, 5, 2]]]
    return values[:, entries] if values.shape[1:] == (9,) else values
