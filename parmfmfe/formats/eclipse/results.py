"""A simulator's own output as a deck: the grid of an EGRID file, with the rock of the INIT file beside it."""

import os
from pathlib import Path

import numpy as np

from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.binary import read_arrays
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.state import GRID_FILE_ARRAYS, GridState, sized_numbers
from parmfmfe.formats.eclipse.units import UNIT_SYSTEMS, size_of
from parmfmfe.text import resolve_path

SUFFIXES = (".egrid", ".fegrid")
# By their number in the third entry of INTEHEAD.
_SYSTEMS = {1: "METRIC", 2: "FIELD", 3: "LAB", 4: "PVT-M"}
_ROCK = (keywords.CELL_ARRAYS - keywords.BLOCK_ARRAYS - {"ACTNUM", "MINPVV"}) | keywords.REGION_ARRAYS


def read_egrid(remarks: Remarks) -> Deck:
    """Read the EGRID file at `remarks.path`, and its INIT file if there is one."""
    grid, path = GridState(), remarks.path
    others = grid.load(path, GRID_FILE_ARRAYS)
    if grid.cells is None or not {"COORD", "ZCORN"} <= grid.geometry.keys() or "ENDGRID" not in others:
        raise remarks.error("the file ends before ENDGRID. It is truncated, or is not an EGRID file: export it again")
    if "LGR" in others:
        remarks.warnings.append("The file's local grids are left out.")
    shape, arrays = grid.cells.shape, grid.cells.values
    active = (arrays.get("ACTNUM", np.ones(shape)) != 0).ravel()
    init = resolve_path(path.stem + (".FINIT" if path.suffix.lower() == ".fegrid" else ".INIT"), path.parent)
    system, found = None, {}
    if os.path.isfile(init):
        for name, values in read_arrays(init):
            if name == "LGR":
                break
            found[name] = values
        if missing := [name for name in ("INTEHEAD", "PORV", "PERMX") if name not in found]:
            raise Remarks(init).error(f"{missing[0]} is missing. The file is truncated, or is not an INIT file")
        system = _SYSTEMS.get(Record(list(map(str, found["INTEHEAD"][:3])), f"{init}: INTEHEAD").whole(2))
        arrays |= {name: _spread(init, name, found[name], active).reshape(shape) for name in found if name in _ROCK}
    else:
        remarks.notes.append(f"There is no {init.name} beside the grid, so it brings no rock.")
    units = UNIT_SYSTEMS[system or "METRIC"]
    pores, computed = arrays.pop("PORV", None), None
    if all(name in arrays for name in keywords.TRANSMISSIBILITIES):
        computed = _transmissibilities(init, arrays, active.reshape(shape), others, found.get("TRANNNC"))
    elif system and ("NNC1" in others or "TRANX" in arrays):
        raise Remarks(init).error("some of TRANX, TRANY and TRANZ are missing. The file is truncated: copy it again")
    elif system:
        remarks.warnings.append(f"{init.name} has no TRANX to TRANZ, so no multipliers act but MULTX to MULTZ-.")
    return Deck(
        shape=shape,
        arrays=arrays,
        geometry=grid.geometry,
        length_unit=grid.units.get("GRIDUNIT", (system, size_of(units.length)) if system else None),
        map_unit=grid.units.get("MAPUNITS"),
        map_axes=None if grid.on_map else grid.map_axes,
        units=units,
        deferred={} if pores is None else {"PORV": [((slice(None),), lambda _: pores)]},
        computed=computed,
    )


def _spread(path: Path, name: str, values: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return an array for every cell, (cells,), from one that may hold the active cells alone."""
    record = Record([], f"{path}: {name}")
    if len(values) == len(active):
        return sized_numbers(record, values, len(active), "the grid")
    spread = np.full(len(active), 1.0 if name in keywords.DEFAULT_ONE else 0.0)
    spread[active] = sized_numbers(record, values, np.count_nonzero(active), "one for each active cell of the grid")
    return spread


def _transmissibilities(
    path: Path, arrays: dict[str, np.ndarray], active: np.ndarray, grid: dict[str, np.ndarray], extra: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Deck.computed`. TRANZ leads to the next active cell below, however many lie between."""
    index, pairs, values = np.arange(active.size).reshape(active.shape), [], []
    for axis, name in zip((2, 1, 0), keywords.TRANSMISSIBILITIES, strict=True):
        cells = np.moveaxis(index, axis, -1)[np.moveaxis(active, axis, -1)]
        place = np.unravel_index(cells, active.shape)
        in_line = np.all([np.diff(place[other]) == 0 for other in range(3) if other != axis], axis=0)
        joined = in_line & ((np.diff(place[axis]) == 1) | (axis == 0))
        pairs.append(np.stack([cells[:-1], cells[1:]], axis=1)[joined])
        values.append(arrays[name].ravel()[pairs[-1][:, 0]])
    record = Record([], f"{path}: TRANNNC")
    if count := len(grid.get("NNC1", ())):
        if extra is None:
            raise record.error("it is missing, though the grid has NNCs. Is the file truncated?")
        ends = [sized_numbers(record, grid.get(name, np.empty(0)), count, "NNC1") for name in ("NNC1", "NNC2")]
        if not all(((end >= 1) & (end <= active.size)).all() for end in ends):
            raise record.error("the grid's NNC1 or NNC2 names a cell outside it. Export the files again")
        pairs.append(np.sort(np.stack(ends, axis=1).astype(np.int64) - 1, axis=1))
        values.append(sized_numbers(record, extra, count, "the grid's NNC1"))
    elif extra is not None and len(extra):
        raise record.error("the grid has no NNC1 to go with it. Is the EGRID file truncated?")
    if not all((np.isfinite(each) & (each >= 0)).all() for each in values):
        raise Remarks(path).error("a transmissibility is negative or not finite. Export the file again")
    return np.concatenate(pairs), np.concatenate(values)
