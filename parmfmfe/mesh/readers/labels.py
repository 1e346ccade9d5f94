"""Make groups from the arrays of numbers with which many formats label their elements."""

import re

import numpy as np

from parmfmfe.mesh.readers.contents import Elements, Groups, rows_by_value
from parmfmfe.mesh.shapes import DIMENSIONS, label_rows

# In order of preference, in lower case and without punctuation. Each may end in "s", "id" or "ids".
_LABEL_NAMES = (
    "gmshphysical", "physical", "meditref", "cellentity", "material", "mat", "region", "subdomain", "attribute",
    "celltag", "meshtag", "nametoread", "su2tag", "marker", "zone", "elementblock", "block", "objectid", "ref", "tag",
)  # fmt: skip


def labelled_groups(data: dict[str, np.ndarray]) -> Groups:
    """Return a group, named by its number, for each value of the array that labels the elements, if there is one."""
    plain = {re.sub(r"[^a-z0-9]", "", name.lower()): values for name, values in data.items()}
    for stem in _LABEL_NAMES:
        for ending in ("", "s", "id", "ids"):
            if stem + ending in plain and (groups := groups_by_number(plain[stem + ending])):
                return groups
    return []


def groups_by_number(values: np.ndarray) -> Groups:
    """Return a group for each value, or none unless all are whole numbers. NaN marks an element without a label."""
    if values.ndim != 1:
        return []
    rows = np.flatnonzero(np.isfinite(values))
    if (values[rows] != np.floor(values[rows])).any():
        return []
    return [(str(value), rows[members]) for value, members in rows_by_value(values[rows])]


def physical_members(elements: Elements, tags: np.ndarray) -> list[tuple[tuple[int, int], np.ndarray]]:
    """Return the dimension and tag of each of Gmsh's physical groups, with its rows. The tag 0 means no group."""
    groups = rows_by_value(4 * tags + DIMENSIONS[elements.shapes])
    return [((key % 4, key // 4), rows) for key, rows in groups if key >= 4]


def merge_repeats(elements: Elements, labels: np.ndarray) -> tuple[Elements, np.ndarray]:
    """Merge the copies that an element has for its several labels. Copies with one label stay, as a fault.

    labels: (elements,), not negative. Returns the elements, and the new row of each old one.
    """
    target = np.arange(len(elements))
    if len(elements) and labels.min() < labels.max():
        kinds, first = label_rows(np.sort(np.maximum(elements.corners, -1), axis=1))
        _, once_a_label = label_rows(np.column_stack([kinds, labels]))
        target[once_a_label] = first[kinds[once_a_label]]
    kept = target == np.arange(len(elements))
    return elements.select(kept), (np.cumsum(kept) - 1)[target]
