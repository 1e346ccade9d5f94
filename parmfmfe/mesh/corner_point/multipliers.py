"""A deck's multipliers of transmissibility: on the faces of cells, on faults, and between regions."""

from fnmatch import fnmatchcase

import numpy as np

from parmfmfe.formats.eclipse.arrays import read_box, region_array, slices
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.keywords import FACE_MULTIPLIERS
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.text import suggest

_FACES = {
    letter + sign: 2 * axis + (sign != "-")
    for axis, letters in enumerate(("XI", "YJ", "ZK"))
    for letter in letters
    for sign in ("", "+", "-")
}


def face_multipliers(deck: Deck, used: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Return the multiplier of each face, (6, nz, ny, nx), from MULTX to MULTZ- and MULTFLT. used: (nz, ny, nx)."""
    multipliers = np.ones((6, *deck.shape))
    for face, name in enumerate(FACE_MULTIPLIERS):
        if (values := deck.arrays.get(name)) is not None:
            is_valid = (values >= 0) & (values < 1e100)
            remarks.require(name, values, is_valid | ~used, "A multiplier is finite and not negative.")
            multipliers[face] = np.where(is_valid, values, 1.0)
    factors = _fault_multipliers(deck)
    for record in deck.records("FAULTS"):
        if (factor := factors.get(record.word(0), 1.0)) != 1:
            box = [record.whole(index) for index in range(1, 7)]
            cells = slices(read_box(Record(list(map(str, box)), record.place), 0, (), deck.shape))
            multipliers[_FACES[record.word(7, choices=tuple(_FACES))]][cells] *= factor
    return multipliers


def _fault_multipliers(deck: Deck) -> dict[str, float]:
    """Return each fault's. The last value in a section holds, and that of EDIT multiplies that of GRID."""
    names = list(dict.fromkeys(record.word(0) for record in deck.records("FAULTS")))
    in_grid, in_edit = dict.fromkeys(names, 1.0), dict.fromkeys(names, 1.0)
    for statement in deck.statements:
        for record in statement.records if statement.keyword == "MULTFLT" else ():
            pattern = record.word(0, "*")
            # A simulator reads no more than eight characters of a name.
            found = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
            found = found or [name for name in names if name[:8] == pattern[:8]]
            if not found:
                hint = suggest(pattern, names) if names else " Define it with FAULTS."
                raise record.error(f'there is no fault "{record.text(0)}".{hint}')
            (in_edit if statement.section == "EDIT" else in_grid).update(dict.fromkeys(found, record.amount(1, 1)))
    return {name: in_grid[name] * in_edit[name] for name in names}


def region_multipliers(deck: Deck, pairs: np.ndarray, axis: np.ndarray, are_neighbours: np.ndarray) -> np.ndarray:
    """Return what MULTREGT gives each pair of cells, (n, 2). Of the records for two regions, the last holds.

    axis: (n,), that of the faces between them, or -1 for a connection that has none.
    """
    chosen: dict[tuple[str, bool], list[Record]] = {}
    name = "M"
    for record in deck.records("MULTREGT"):
        name = region_array(record, 5, name)
        if name not in deck.arrays:
            raise record.error(f"the deck has no {name}. Give it, or pick another array with item 6")
        is_inner = 0 <= record.whole(0, -1) == record.whole(1, -1)
        chosen.setdefault((name, is_inner), []).append(record)

    product = np.ones(len(pairs))
    for (name, is_inner), records in chosen.items():
        regions = np.nan_to_num(deck.arrays[name].ravel()[pairs])
        rows = np.arange(len(pairs)) if is_inner else np.flatnonzero(regions[:, 0] != regions[:, 1])
        first, second = regions[rows].T
        factors: dict[int, np.ndarray] = {}
        for record in records:
            a, b = record.whole(0, -1), record.whole(1, -1)
            if is_inner:  # A region that is named twice has the factor within it, and towards all others.
                holds = (first == a) | (second == a)
            else:
                holds = ((first == a) | (a < 0)) & ((second == b) | (b < 0))
                holds |= ((second == a) | (a < 0)) & ((first == b) | (b < 0))
            letters = record.word(3, "XYZ", ("X", "Y", "Z", "XY", "XZ", "YZ", "XYZ"))
            scope = record.word(4, "ALL", ("ALL", "NNC", "NONNC", "NOAQUNNC"))
            acts = np.array([*(letter in letters for letter in "XYZ"), True])[axis[rows[holds]]]
            if scope in ("NNC", "NONNC"):
                acts &= are_neighbours[rows[holds]] == (scope == "NONNC")
            factor = factors.setdefault(a if is_inner else 0, np.ones(len(rows)))
            factor[holds] = np.where(acts, record.amount(2), 1.0)
        for factor in factors.values():
            product[rows] *= factor
    return product
