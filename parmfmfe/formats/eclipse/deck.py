"""Follow a deck through its sections and included files, and gather what describes the grid."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.arrays import CellArrays
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.scanner import Scanner
from parmfmfe.limits import MAX_CELLS, MAX_INCLUDE_DEPTH
from parmfmfe.parallel.memory import describe_bytes, memory_headroom
from parmfmfe.text import excerpt, resolve_path

MAX_INCLUDED_FILES = 10_000
# About what reading takes for each cell. A grid that cannot fit is refused unread.
_BYTES_PER_CELL = 600
_MOST_NAMES_SHOWN = 30
_LONGEST_PLACEHOLDER = 1000


@dataclass(frozen=True, eq=False)
class Deck:
    """What a deck says of its grid, in its own units.

    shape: (nz, ny, nx).
    arrays: name -> (nz, ny, nx), NaN where undefined.
    geometry: COORD, ZCORN, DXV, DYV, DZV or DEPTHZ -> (values,).
    length_unit, map_unit: the keyword that states it and metres per unit, if stated.
    map_axes: (3, 2): a point on the y axis, the origin and a point on the x axis, if they are to be applied.
    """

    shape: tuple[int, int, int]
    arrays: dict[str, np.ndarray]
    geometry: dict[str, np.ndarray]
    length_unit: tuple[str, float] | None
    map_unit: tuple[str, float] | None
    map_axes: np.ndarray | None


def read_deck(remarks: Remarks) -> Deck:
    """Read the deck at `remarks.path`, and warn of what it holds that is not honoured."""
    state = _Interpreter(remarks)
    state.read_file(remarks.path)
    if state.cells is None:
        raise remarks.error("no SPECGRID or DIMENS gives the size of the grid. Is it empty, or only part of a deck?")
    state.warn()
    return Deck(
        shape=state.cells.shape,
        arrays=state.cells.values,
        geometry=state.geometry,
        length_unit=state.units.get("GRIDUNIT", state.units.get("system")),
        map_unit=state.units.get("MAPUNITS"),
        map_axes=None if state.on_map else state.map_axes,
    )


def _is_blank(path: Path) -> bool:
    """Say whether a file holds only white space, in any encoding. One that cannot be read is left to the scanner."""
    if not os.access(path, os.R_OK) or path.stat().st_size > _LONGEST_PLACEHOLDER:
        return False
    return not path.read_bytes().strip(b" \t\r\n\0\x1a\xef\xbb\xbf\xfe\xff")


def _has_data(scanner: Scanner) -> bool:
    """Tell a keyword that has data on its own line from a line of free text, or a record that starts with a name."""
    if scanner.keyword in keywords.TAKE_WORDS or scanner.data_on_line():
        return True
    return scanner.keyword in keywords.TAKE_REMARKS and scanner.slash_on_line()


class _Interpreter:
    """The state that keywords change, which carries on from one file into the next."""

    def __init__(self, remarks: Remarks) -> None:
        self.remarks = remarks
        self.section = ""
        self.cells: CellArrays | None = None
        self.geometry: dict[str, np.ndarray] = {}
        self.units: dict[str, tuple[str, float]] = {}
        self.map_axes: np.ndarray | None = None
        self.on_map = False
        self.aliases: dict[str, str] = {}
        self.open_files: list[Path] = []
        self.included_files = 0
        self.skipping_to = ""
        self.ended = False
        self.passed_over: dict[str, str] = {}
        self.handlers = {
            "SPECGRID": self._dimensions,
            "DIMENS": self._dimensions,
            "GRIDUNIT": self._length_unit,
            "MAPUNITS": self._length_unit,
            "FILEUNIT": self._file_unit,
            "MAPAXES": self._map_axes,
            "BOX": lambda scanner: self._sized(scanner).set_box(scanner),
            **dict.fromkeys(keywords.GEOMETRY_ARRAYS, self._geometry),
            **dict.fromkeys(keywords.CELL_ARRAYS | keywords.REGION_ARRAYS, self._cell_array),
        }

    def read_file(self, path: Path) -> None:
        scanner = Scanner(path)
        self.open_files.append(path.resolve())
        for name in scanner.keywords():
            alone = scanner.stands_alone() or (name in keywords.TAKE_REMARKS and scanner.skip_remark())
            if self.skipping_to:
                self._skip(name if alone else "")
            elif name == "TITLE":
                scanner.skip_title()
            elif name == "INCLUDE":
                self._include(scanner)
            elif alone and name == "ENDINC":
                break
            elif alone or _has_data(scanner):
                self._keyword(scanner, name, alone)
            if self.ended:
                break
        self.open_files.pop()

    def warn(self) -> None:
        groups: dict[str, list[str]] = {}
        for name, consequence in self.passed_over.items():
            groups.setdefault(consequence, []).append(name)
        for consequence, names in groups.items():
            shown = ", ".join(names[:_MOST_NAMES_SHOWN]) + (" and more" if len(names) > _MOST_NAMES_SHOWN else "")
            self.remarks.warnings.append(f"{shown} {'is' if len(names) == 1 else 'are'} not honoured: {consequence}.")
        if self.skipping_to:
            self.remarks.warnings.append(f"{self.skipping_to} is missing, so the rest of the deck was skipped.")

    def _skip(self, name: str) -> None:
        # A local grid also ends with its section.
        if self.skipping_to == "ENDFIN" and name in keywords.SECTIONS:
            self.skipping_to = ""
            self._start_section(name)
        elif name == self.skipping_to:
            self.skipping_to = ""

    def _start_section(self, name: str) -> None:
        self.section = name
        self._end_box()

    def _end_box(self) -> None:
        if self.cells is not None:
            self.cells.box = self.cells.whole_grid

    def _keyword(self, scanner: Scanner, name: str, alone: bool) -> None:
        if alone and self._switch(name):
            return
        if name == "PATHS":
            self.aliases |= {str(items[0]): str(items[-1]) for items in scanner.records()}
        elif name in keywords.ONE_RECORD:
            scanner.record()
        elif name in keywords.EDITS:
            self._edit(scanner)
        elif self.section not in keywords.ARRAY_SECTIONS:
            self._pass_over(name)
        elif name in keywords.REFUSED:
            raise scanner.error(keywords.REFUSED[name])
        elif name in self.handlers:
            self.handlers[name](scanner)
        else:
            self._foreign(scanner, name)

    def _switch(self, name: str) -> bool:
        """Act on a keyword that has no data, and say whether this is one."""
        if name in keywords.SECTIONS:
            self._start_section(name)
        elif name in keywords.UNIT_SYSTEMS:
            # Later on, FIELD is the name of the topmost group of wells.
            if self.section in ("", "RUNSPEC", "GRID"):
                self.units["system"] = (name, keywords.UNIT_SYSTEMS[name])
        elif name in ("SKIP", "SKIP100"):
            self.skipping_to = "ENDSKIP"
        elif name == "ENDBOX":
            self._end_box()
        elif name == "END":
            self.ended = True
        else:
            return False
        return True

    def _foreign(self, scanner: Scanner, name: str) -> None:
        """Pass over a keyword that says nothing of ours, keeping its values if it is an array of the user's own."""
        known = name in keywords.UNHONOURED or name in keywords.HARMLESS
        may_be_data = not known and self.section != "RUNSPEC" and self.section != "PROPS"
        if may_be_data and self.cells is not None and self.cells.read_if_cell_array(scanner):
            if self.section in keywords.GRID_SECTIONS:
                self.passed_over[name] = "unknown arrays are kept as cell data, and do not change the rock"
            return
        self._pass_over(name)
        if name in keywords.MANY_RECORDS:
            for _ in scanner.records():
                pass
        elif name in keywords.LOCAL_GRIDS:
            self.skipping_to = "ENDFIN"

    def _pass_over(self, name: str) -> None:
        if name in keywords.UNHONOURED:
            self.passed_over[name] = keywords.UNHONOURED[name]
        elif name in keywords.CELL_ARRAYS and self.section not in keywords.ARRAY_SECTIONS:
            self.passed_over[name] = "arrays of the grid must come before the SOLUTION section"
        elif self.section in keywords.GRID_SECTIONS and name not in keywords.HARMLESS:
            self.passed_over[name[:20]] = "unknown keywords are passed over, whatever they do to the flow"

    def _sized(self, scanner: Scanner) -> CellArrays:
        if self.cells is None:
            raise scanner.error("SPECGRID or DIMENS must come first. If this file is part of a deck, give the deck")
        return self.cells

    def _cell_array(self, scanner: Scanner) -> None:
        self._sized(scanner).read(scanner)

    def _edit(self, scanner: Scanner) -> None:
        if self.section in keywords.ARRAY_SECTIONS:
            names = self._sized(scanner).edit(scanner)
        else:
            names = [str(item).upper() for items in scanner.records() for item in items[:2]]
        for name in names:
            self._pass_over(name)

    def _dimensions(self, scanner: Scanner) -> None:
        items = scanner.record()
        sizes = [scanner.number(items, index) for index in range(3)]
        shown = " x ".join(f"{size:g}" for size in sizes)
        if any(size < 1 or size % 1 for size in sizes):
            raise scanner.error(f"the numbers of cells must be positive and whole, not {shown}")
        if len(items) > 4 and str(items[4]).upper().startswith("T"):
            raise scanner.error(keywords.REFUSED["RADIAL"])
        nx, ny, nz = (int(size) for size in sizes)
        if self.cells is None:
            room = max(min(memory_headroom().values(), default=MAX_CELLS), 0)
            if nx * ny * nz * _BYTES_PER_CELL > room:
                raise scanner.error(
                    f"{shown} cells are past the limit of {room // _BYTES_PER_CELL:,} that can be read in the "
                    f"{describe_bytes(room)} of free memory. Check the sizes, or ask for more memory"
                )
            self.cells = CellArrays(nx, ny, nz)
        elif self.cells.shape != (nz, ny, nx):
            earlier = " x ".join(map(str, self.cells.shape[::-1]))
            raise scanner.error(f"it gives {shown} cells, but the grid already has {earlier}. Make the two agree")

    def _geometry(self, scanner: Scanner) -> None:
        nz, ny, nx = self._sized(scanner).shape
        pillars = (nx + 1) * (ny + 1)
        sizes = {"COORD": 6 * pillars, "ZCORN": 8 * nx * ny * nz, "DXV": nx, "DYV": ny, "DZV": nz, "DEPTHZ": pillars}
        values = scanner.numbers(sizes[scanner.keyword], f"a grid of {nx} x {ny} x {nz} cells")
        values[np.isinf(values)] = np.nan
        self.geometry[scanner.keyword] = values

    def _length_unit(self, scanner: Scanner) -> None:
        first, second, *_ = [(item or "").upper() for item in [*scanner.record(), None, None]]
        name = first or "METRES"
        if name not in keywords.LENGTH_UNITS:
            raise scanner.error(f"the unit {excerpt(name, 40)} is unknown. Use METRES, FEET or CM")
        self.units[scanner.keyword] = (f"{scanner.keyword} {name}", keywords.LENGTH_UNITS[name])
        if scanner.keyword == "GRIDUNIT":
            self.on_map = second == "MAP"

    def _file_unit(self, scanner: Scanner) -> None:
        name = "".join(item or "" for item in scanner.record()).upper()
        if name not in keywords.UNIT_SYSTEMS:
            raise scanner.error(f"the unit system {excerpt(name, 40)} is unknown. Use METRIC, FIELD or LAB")
        self.units.setdefault("system", (f"FILEUNIT {name}", keywords.UNIT_SYSTEMS[name]))

    def _map_axes(self, scanner: Scanner) -> None:
        items = scanner.record()
        self.map_axes = np.array([scanner.number(items, index) for index in range(6)]).reshape(3, 2)

    def _include(self, scanner: Scanner) -> None:
        name = re.sub(r"\$([\w-]+)", lambda match: self.aliases.get(match[1], match[0]), scanner.file_name())
        # Simulators look beside the top file. Nested files that look beside themselves are common too.
        candidates = [resolve_path(name, folder) for folder in (self.remarks.path.parent, scanner.path.parent)]
        path = next((candidate for candidate in candidates if os.path.isfile(candidate)), None)
        if path is None:
            if self.section in keywords.GRID_SECTIONS or self.section == "RUNSPEC":
                raise scanner.error(f"there is no file {candidates[0]}. Paths start from the top file's folder")
            self.remarks.warnings.append(f"The {self.section} section includes {name}, which is missing.")
            return
        if path.resolve() in self.open_files:
            raise scanner.error(f"{path} includes itself, directly or through other files")
        self.included_files += 1
        if len(self.open_files) > MAX_INCLUDE_DEPTH or self.included_files > MAX_INCLUDED_FILES:
            raise scanner.error(f"the limits are {MAX_INCLUDED_FILES} included files, nested {MAX_INCLUDE_DEPTH} deep")
        # Decks often include a placeholder that holds nothing.
        if not _is_blank(path):
            self.read_file(path)
