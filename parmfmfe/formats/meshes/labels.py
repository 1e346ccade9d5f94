"""Make groups from the arrays of numbers with which many formats label their elements."""

import re

import numpy as np

from parmfmfe.formats.meshes.contents import Elements, Groups, rows_by_value
from parmfmfe.formats.meshes.shapes import DIMENSIONS, label_rows

# In order of preference, in lower case and without punctuation. Each may end in "s", "id" or "ids".
_LABEL_NAMES = (
    "gmshphysical", "physical", "meditref", "cellentity", "material", "mat", "region", "subdomain", "attribute",
    "celltag", "meshtag", "nametoread", "su2tag", "marker", "zone", "elementblock", "block", "objectid", "ref", "tag",
    "facies", "lithology", "rocktype", "label",
)  # fmt: skip
_FACE_LABEL_NAMES = ("boundary", "boundarytag", "boundarymarker", "boundaries", "facettag", "facetag", "bc")
_MOST_LABELS = 100_000
"""An array with more distinct values numbers the elements one by one."""


def labelled_groups(data: dict[str, np.ndarray], elements: Elements) -> Groups:
    """Return a group, named by its number, for each value of the arrays that label the cells and the faces."""
    plain = {re.sub(r"[^a-z0-9]", "", name.lower()): values for name, values in data.items()}
    dimensions = DIMENSIONS[elements.shapes]
    is_cell = dimensions == dimensions.max(initial=0)
    # Faces are stored to be labelled, so with them a file's only array is the labels, whatever its name.
    only = list(plain) if len(plain) == 1 and not is_cell.all() else []
    groups: Groups = []
    for chosen, stems in ((is_cell, _LABEL_NAMES), (~is_cell, _FACE_LABEL_NAMES + _LABEL_NAMES)):
        names = [stem + ending for stem in stems for ending in ("", "s", "id", "ids") if stem + ending in plain]
        arrays = (plain[name] for name in names + only if plain[name].ndim == 1)
        groups += next(filter(None, (groups_by_number(np.where(chosen, values, np.nan)) for values in arrays)), [])
    return groups


def groups_by_number(values: np.ndarray) -> Groups:
    """Return a group for each value, or none unless the values are labels. NaN marks an element without one."""
    if values.ndim != 1:
        return []
    rows = np.flatnonzero(np.isfinite(values))
    if (values[rows] != np.floor(values[rows])).any() or len(np.unique(values[rows])) > _MOST_LABELS:
        return []
    return [(str(value), rows[members]) for value, members in rows_by_value(values[rows])]


def physical_members(elements: Elements, tags: np.ndarray) -> list[tuple[tuple[int, int], np.ndarray]]:
    """Return the dimension and tag of each of Gmsh's physical groups, with its rows. The tag 0 means no group."""
    groups = rows_by_value(4 * tags + DIMENSIONS[elements.shapes])
    return [((key % 4, key // 4), rows) for key, rows in groups if key >= 4]


def merge_repeats(elements: Elements, labels: np.ndarray) -> tuple[Elements, np.ndarray]:
    """Merge the copies of an element that a file writes once for each of its labels.

    Copies with the same label are true duplicates, and are left for the mesh checks to refuse.
    labels: (elements,), not negative. Returns the elements, and the new row of each old one.
    """
    target = np.arange(len(elements))
    if len(elements) and labels.min() < labels.max():
        kinds, first = label_rows(np.sort(np.maximum(elements.corners, -1), axis=1))
        _, once_a_label = label_rows(np.column_stack([kinds, labels]))
        target[once_a_label] = first[kinds[once_a_label]]
    kept = target == np.arange(len(elements))
    return elements.select(kept), (np.cumsum(kept) - 1)[target]
