"""A deck's connections between cells, with the transmissibilities that OPM Flow gives them."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.formats.eclipse.arrays import apply_edits
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.keywords import FACE_MULTIPLIERS, GRID_RECORDS, TRANSMISSIBILITIES
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks, cell_name, counted
from parmfmfe.mesh.connections import DISTANT, TOUCHING, Connections, find_pairs
from parmfmfe.mesh.corner_point.contacts import Contacts, face_areas
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, PillarGrid
from parmfmfe.mesh.corner_point.multipliers import face_multipliers, region_multipliers
from parmfmfe.mesh.corner_point.pores import Pinch

# In the deck's unit. A simulator drops a non-neighbour connection that is weaker.
_WEAKEST = 1e-6
# A transmissibility from a file, in single precision, that is this near to the geometry's has no multiplier.
_FILE_ROUNDING = 1e-4
_MOST_GRAZING = 1e6


@dataclass(frozen=True, eq=False)
class GridRock:
    """grid: in its own unit, of `metres`. used: (nz, ny, nx), the cells of the mesh.

    permeability: (cells of the grid, 3) in m^2 along i, j and k, with NTG in it and with its zeros raised.
    is_closed: (cells of the grid, 3), where a zero is to stop the flow altogether, as it does in a simulator.
    """

    grid: PillarGrid
    metres: float
    used: np.ndarray
    permeability: np.ndarray
    is_closed: np.ndarray

    @np.errstate(divide="ignore", invalid="ignore")
    def half_resistances(self, cells: np.ndarray, faces: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """Return |d|^2 / (K |A . d|) in 1/m^3, (n,), with d from the centre of each cell to that of its face."""
        result = np.empty(len(cells))
        for chunk in chunks(len(cells), 4):
            corners = self.grid.corners(cells[chunk])
            corners -= corners[:, :1].copy()
            reach = np.take_along_axis(corners, FACE_CORNERS[faces[chunk], :, None], axis=1).mean(axis=1)
            reach -= corners.mean(axis=1)
            conducts = self.permeability[cells[chunk], faces[chunk] // 2] * abs((areas[chunk] * reach).sum(axis=1))
            result[chunk] = np.where(conducts > 0, (reach**2).sum(axis=1) / (conducts * self.metres), np.inf)
        return result


def changes_connections(deck: Deck) -> bool:
    """Tell whether a deck says anything of the flow between cells, beyond its geometry and its rock."""
    return bool(
        deck.arrays.keys() & FACE_MULTIPLIERS
        or deck.deferred.keys() & TRANSMISSIBILITIES
        or deck.records(*(GRID_RECORDS - {"FAULTS", "MULTREGP"}))
        or deck.computed
        or "NONNC" in deck.flags
    )


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def connect_cells(
    deck: Deck, rock: GridRock, contacts: Contacts, is_open: np.ndarray, pinch: Pinch | None, remarks: Remarks
) -> Connections:
    """Return a row for each contact, and for each non-neighbour connection that the deck adds.

    is_open: (contacts,), false for those that carry no flow unless an NNC says so.
    pinch: the deck's rules for thin layers, if it is connected as a simulator would.
    """
    near, far, axis = contacts.near, contacts.far, contacts.axis.astype(np.int64)
    halves = [rock.half_resistances(cells, 2 * axis + side, contacts.area) for cells, side in ((near, 1), (far, 0))]
    plain, pairs = 1 / (halves[0] + halves[1]), np.sort(np.stack([near, far], axis=1), axis=1)
    if deck.computed is None:
        is_open = is_open & ~rock.is_closed[near, axis] & ~rock.is_closed[far, axis]
        pairs, values = _from_keywords(deck, rock, contacts, pairs, plain * is_open, pinch, remarks)
    else:
        pairs, values = _from_file(deck.computed, deck.units.transmissibility_size, rock.used, pairs, plain)
    for cell in pairs[~np.isfinite(values), 0][:1]:
        raise remarks.error(f"a transmissibility of {cell_name(cell, deck.shape)} overflows. Check its multipliers")

    # Cells that only graze each other owe any real transmissibility to an NNC, and not to a multiplier.
    plain[contacts.is_grazing & (values[: len(plain)] > _MOST_GRAZING * plain)] = 0
    added = (0, len(pairs) - len(plain))
    plain, areas = np.pad(plain, added), np.pad(np.linalg.norm(contacts.area, axis=1), added) * rock.metres**2
    multiplier = np.where(plain > 0, values / plain, 0.0)
    barrier = np.where(multiplier > 0, areas * (1 / values - 1 / plain).clip(min=0), np.inf)
    kind = np.where((plain == 0) & (values > 0), DISTANT, TOUCHING).astype(np.int8)
    return Connections(pairs, kind, multiplier, barrier, values)


def _from_file(
    computed: tuple[np.ndarray, np.ndarray], unit: float, used: np.ndarray, pairs: np.ndarray, plain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the contacts, with their `plain` transmissibilities, those that a simulator wrote, and add its NNCs."""
    given, amounts = computed
    is_used = used.ravel()[given].all(axis=1) & (amounts > 0) & (given[:, 0] != given[:, 1])
    pairs, values = _added(pairs, np.zeros(len(pairs)), given[is_used], amounts[is_used] * unit)
    touching = values[: len(plain)]
    np.copyto(touching, plain, where=abs(touching / plain - 1) < _FILE_ROUNDING)
    return pairs, values


def _added(
    pairs: np.ndarray, values: np.ndarray, extra: np.ndarray, amounts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add amounts to the values of some pairs, with new rows at the end for the pairs that have none."""
    pairs = np.concatenate([pairs, np.unique(extra[find_pairs(pairs, extra) < 0], axis=0)])
    return pairs, np.pad(values, (0, len(pairs) - len(values))) + np.bincount(
        find_pairs(pairs, extra), amounts, len(pairs)
    )


def _are_neighbours(pairs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the pairs that are one step apart in i, j or k."""
    return abs(np.diff(np.unravel_index(pairs, shape))).sum(axis=0)[:, 0] == 1


def _from_keywords(
    deck: Deck,
    rock: GridRock,
    contacts: Contacts,
    pairs: np.ndarray,
    values: np.ndarray,
    pinch: Pinch | None,
    remarks: Remarks,
) -> tuple[np.ndarray, np.ndarray]:
    """Apply the multipliers and edits to the contacts' transmissibilities, in a simulator's order, and add the NNCs."""
    near, far, axis, unit = (
        contacts.near,
        contacts.far,
        contacts.axis.astype(np.int64),
        deck.units.transmissibility_size,
    )
    on_faces = face_multipliers(deck, rock.used, remarks).reshape(6, -1)
    neighbours = _are_neighbours(pairs, deck.shape)
    factors = on_faces[2 * axis + 1, near] * on_faces[2 * axis, far]
    across = np.flatnonzero((axis == 2) & ~neighbours & (values > 0))
    if pinch and (pinch.in_series or pinch.least_multiplier):
        least, series = _through_layers(rock, on_faces, near[across], far[across], deck)
        factors[across] = series / values[across] if pinch.in_series else least
    # A pair that NNC lists has the regions' multiplier as a whole, further down.
    extra, amounts = _listed(deck, "NNC", rock.used, remarks)
    is_listed = (find_pairs(extra, pairs) >= 0) & ("NONNC" not in deck.flags)
    values = values * factors * np.where(is_listed, 1.0, region_multipliers(deck, pairs, axis, neighbours))

    for direction, name in enumerate(TRANSMISSIBILITIES):
        if name in deck.deferred:
            rows, array = np.flatnonzero(neighbours & (axis == direction) & ~contacts.is_grazing), np.zeros(deck.shape)
            array.flat[near[rows]] = values[rows] / unit
            before = array.copy()
            apply_edits(array, deck.deferred[name])
            is_unused = np.ones(deck.shape, bool)
            is_unused.flat[near[rows]] = False
            rule = "A transmissibility is finite and not negative."
            remarks.require(name, array, ((array >= 0) & (array < 1e100)) | is_unused, rule)
            rows = rows[(array != before).flat[near[rows]]]
            values[rows] = array.flat[near[rows]] * unit

    if "NONNC" in deck.flags:
        return pairs, values * neighbours
    pairs, values = _added(pairs, values, extra, amounts * unit)
    rows = np.unique(find_pairs(pairs, extra))
    values[rows] *= region_multipliers(deck, pairs[rows], np.full(len(rows), -1), np.zeros(len(rows), bool))
    neighbours = _are_neighbours(pairs, deck.shape)
    for name in ("EDITNNC", "EDITNNCR"):
        edited, amounts = _listed(deck, name, rock.used, remarks)
        rows = find_pairs(pairs, edited)
        is_found = rows >= 0
        is_found[is_found] = ~neighbours[rows[is_found]]
        if not is_found.all():
            missed = counted(np.count_nonzero(~is_found), "record")
            remarks.notes.append(f"{name} has {missed} for cells with no non-neighbour connection, which do nothing.")
        if name == "EDITNNC":
            np.multiply.at(values, rows[is_found], amounts[is_found])
        else:
            values[rows[is_found]] = amounts[is_found] * unit
    return pairs, values * (neighbours | (values >= _WEAKEST * unit) | (pinch is None))


def _through_layers(
    rock: GridRock, on_faces: np.ndarray, upper: np.ndarray, lower: np.ndarray, deck: Deck
) -> tuple[np.ndarray, np.ndarray]:
    """Walk down between pairs of cells in one column. Returns the least multiplier, and all the steps in series."""
    layer, unit = rock.used[0].size, deck.units.transmissibility_size
    counts = (lower - upper) // layer
    pair = np.repeat(np.arange(len(upper)), counts)
    here = upper[pair] + layer * (np.arange(len(pair)) - np.repeat(np.cumsum(counts) - counts, counts))
    areas, resistance = face_areas(rock.grid, here, 5), np.zeros(len(here))
    for cells, face in ((here, 5), (here + layer, 4)):
        depths = rock.grid.depths.reshape(-1, 8)[cells]
        half = rock.half_resistances(cells, np.full(len(cells), face), areas)
        resistance += np.where((depths[:, :4] == depths[:, 4:]).all(axis=1), 0.0, half)
    steps = np.zeros(deck.shape)
    steps.flat[here] = np.minimum(1 / (resistance * unit), 1e100)
    factors, least = on_faces[5, here] * on_faces[4, here + layer], np.full(len(upper), np.inf)
    np.minimum.at(least, pair, factors)
    edited = unit * factors * apply_edits(steps, deck.deferred.get("TRANZ", [])).flat[here]
    return least, 1 / np.bincount(pair, np.where(edited > 0, 1 / edited, np.inf), len(upper))


def _listed(deck: Deck, name: str, used: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of active cells, (n, 2), that NNC, EDITNNC or EDITNNCR lists, and the number for each, (n,)."""

    def cell(record: Record, first: int) -> int:
        return record.cell(tuple(record.whole(first + index) for index in range(3)), deck.shape)

    records = deck.records(name)
    pairs = np.sort(np.array([(cell(each, 0), cell(each, 3)) for each in records], np.int64).reshape(-1, 2), axis=1)
    amounts = np.array([record.amount(6, 1 if name == "EDITNNC" else 0) for record in records], float)
    is_used = used.ravel()[pairs].all(axis=1) & (pairs[:, 0] != pairs[:, 1])
    if not is_used.all():
        ignored = counted(np.count_nonzero(~is_used), "record")
        remarks.notes.append(f"{name} has {ignored} with an inactive cell, which do nothing.")
    return pairs[is_used], amounts[is_used]
