"""Pore volumes, and the rules by which a simulator drops cells and connects across them: MINPV and PINCH."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.geometry import cell_volumes
from parmfmfe.formats.eclipse.arrays import apply_edits, region_array
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.remarks import Remarks, counted
from parmfmfe.formats.eclipse.units import size_of
from parmfmfe.mesh.corner_point.grid import PillarGrid, previous_layers


@dataclass(frozen=True)
class Pinch:
    """The items of PINCH, with lengths in the grid's unit.

    is_on: the deck has the keyword. Without it nothing connects across a cell that is left out.
    threshold: the greatest thickness of an inactive cell to connect across.
    thin_only: NOGAP, under which the threshold holds for the cells that MINPV drops too.
    in_series: the cells between add their own resistance, which is ALL as item 4.
    least_multiplier: the least MULTZ between them holds, which is ALL as item 5.
    """

    is_on: bool = False
    threshold: float = 0.0
    thin_only: bool = True
    widest_gap: float = np.inf
    in_series: bool = False
    least_multiplier: bool = False


def read_pinch(deck: Deck, metres: float) -> Pinch:
    """metres: in the grid's unit of length."""
    record, scale = deck.last("PINCH"), size_of(deck.units.length) / metres
    if record is None:
        return Pinch()
    return Pinch(
        is_on=True,
        threshold=record.amount(0, 0.001) * scale,
        thin_only=record.word(1, "GAP", ("GAP", "NOGAP")) == "NOGAP",
        widest_gap=record.amount(2, np.inf) * scale,
        in_series=record.word(3, "TOPBOT", ("TOPBOT", "ALL")) == "ALL",
        least_multiplier=record.word(4, "TOP", ("TOP", "ALL")) == "ALL",
    )


def has_pore_edits(deck: Deck) -> bool:
    return "PORV" in deck.deferred or "MULTPV" in deck.arrays or bool(deck.records("MULTREGP"))


@np.errstate(over="ignore", invalid="ignore")
def pore_volumes(deck: Deck, grid: PillarGrid, active: np.ndarray, metres: float, remarks: Remarks) -> np.ndarray:
    """Return (nz, ny, nx) in m^3, with every multiplier and edit, and 0 in the cells that are not `active`."""
    volumes, cells = np.zeros(deck.shape), np.flatnonzero(active)
    for chunk in chunks(len(cells), 8):
        volumes.flat[cells[chunk]] = cell_volumes(grid.corners(cells[chunk])) * metres**3
    for name in ("PORO", "NTG", "MULTPV"):
        volumes *= deck.arrays.get(name, 1.0)
    by_region = {record.whole(0): record for record in deck.records("MULTREGP")}
    for region, record in by_region.items():
        if (name := region_array(record, 2, "M")) not in deck.arrays:
            raise record.error(f"the deck has no {name}. Give it, or pick another array with item 3")
        volumes[deck.arrays[name] == region] *= record.amount(1)
    volumes = apply_edits(volumes / deck.units.volume_size, deck.deferred.get("PORV", [])) * deck.units.volume_size
    rule = "Give every active cell a porosity and pore multipliers that are finite and not negative."
    remarks.require("The pore volume", volumes, ((volumes >= 0) & (volumes < 1e100)) | ~active, rule)
    return np.where(active, volumes, 0.0)


def simulated_cells(
    deck: Deck, grid: PillarGrid, pores: np.ndarray, active: np.ndarray, pinch: Pinch, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that a simulator keeps, and those that it connects to the kept cell before them in k.

    pores, active and both results: (nz, ny, nx).
    """
    record = deck.last("MINPV", "MINPORV")
    least = np.full(deck.shape, record.amount(0, 1e-6) if record else 0.0)
    if "MINPVV" in deck.arrays:
        least = np.where(np.isnan(deck.arrays["MINPVV"]), least, deck.arrays["MINPVV"])
    edges = grid.depths[..., 4:] - grid.depths[..., :4]
    porous = active & (pores > 0) & edges.any(axis=-1)
    small = porous & (pores < least * deck.units.volume_size)
    kept = porous & ~small
    if not kept.any():
        raise remarks.error("no active cell has a pore volume, or one above MINPV. Check PORO, NTG and MINPV")
    for cells, reason in ((active & ~porous, "no pore volume"), (small, "a pore volume under MINPV")):
        if cells.any():
            remarks.notes.append(f"As in a simulator, {counted(cells.sum(), 'cell')} with {reason} were left out.")

    thin = abs(edges.mean(axis=-1)) <= pinch.threshold
    passable = (thin | (small & (not pinch.thin_only))) & pinch.is_on
    previous = previous_layers(kept)
    barriers = np.cumsum(~kept & ~passable, axis=0)
    floor = np.take_along_axis(grid.depths[..., 4:], previous[..., None], axis=0)
    gap = abs(grid.depths[..., :4] - floor).min(axis=-1)
    is_clear = barriers == np.take_along_axis(barriers, previous, axis=0)
    return kept, kept & (previous >= 0) & is_clear & ((gap < pinch.widest_gap) | (gap == 0))
