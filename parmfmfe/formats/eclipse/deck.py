"""Follow a deck through its sections and included files, and gather what it says."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parmfmfe.formats.eclipse import keywords
from parmfmfe.formats.eclipse.arrays import Edit
from parmfmfe.formats.eclipse.records import Record, Statement
from parmfmfe.formats.eclipse.remarks import Remarks, counted
from parmfmfe.formats.eclipse.scanner import Scanner
from parmfmfe.formats.eclipse.state import GRID_FILE_ARRAYS, GridState
from parmfmfe.formats.eclipse.units import UNIT_SYSTEMS, UnitSystem, size_of
from parmfmfe.limits import MAX_INCLUDE_DEPTH
from parmfmfe.text import excerpt, resolve_path

MAX_INCLUDED_FILES = 10_000
_MOST_NAMES_SHOWN = 30
_LONGEST_PLACEHOLDER = 1000
_LONGEST_TABLE = 100_000


@dataclass(frozen=True, eq=False)
class Deck:
    """What a deck says, in its own units.

    shape: (nz, ny, nx).
    arrays: name -> (nz, ny, nx), NaN where undefined.
    geometry: COORD, ZCORN, DXV, DYV, DZV or DEPTHZ -> (values,).
    length_unit, map_unit: the keyword that states it and metres per unit, if stated.
    map_axes: (3, 2): a point on the y axis, the origin and a point on the x axis, if they are to be applied.
    deferred: the edits of PORV, TRANX, TRANY and TRANZ.
    statements: the other keywords that count, in file order. flags: those without data, such as OIL.
    passed_over: the keywords that a warning names.
    computed: the pairs of cells, (n, 2), and their transmissibilities, (n,), where a simulator has written them all.
    """

    shape: tuple[int, int, int]
    arrays: dict[str, np.ndarray]
    geometry: dict[str, np.ndarray]
    length_unit: tuple[str, float] | None
    map_unit: tuple[str, float] | None
    map_axes: np.ndarray | None
    units: UnitSystem
    deferred: dict[str, list[Edit]] = field(default_factory=dict)
    statements: list[Statement] = field(default_factory=list)
    flags: frozenset[str] = frozenset()
    passed_over: frozenset[str] = frozenset()
    computed: tuple[np.ndarray, np.ndarray] | None = None

    def records(self, *names: str) -> list[Record]:
        """Return the records of some keywords, in file order."""
        return [record for each in self.statements if each.keyword in names for record in each.records]

    def last(self, *names: str) -> Record | None:
        """Return the record that counts, of a keyword that has one."""
        return next(reversed(self.records(*names)), None)


def read_deck(remarks: Remarks, as_model: bool = False) -> Deck:
    """Read the deck at `remarks.path`, and warn of what it holds that is not honoured.

    as_model: keep its fluid, initial state and schedule too, and not its grid alone.
    """
    reader = _Interpreter(remarks, as_model)
    reader.read_file(remarks.path)
    grid, cells = reader.grid, reader.grid.cells
    if cells is None:
        raise remarks.error("no SPECGRID or DIMENS gives the size of the grid. Is it empty, or only part of a deck?")
    cells.start_section("")
    reader.warn()
    for name, inherited in cells.inherited.items():
        if count := np.count_nonzero(inherited & (cells.values.get("ACTNUM", 1) != 0)):
            remarks.notes.append(f"{name} is not given in {counted(count, 'cell')}, which take the top layer's.")
    units = UNIT_SYSTEMS[reader.system.split()[-1] if reader.system else "METRIC"]
    return Deck(
        shape=cells.shape,
        arrays=cells.values,
        geometry=grid.geometry,
        length_unit=grid.units.get("GRIDUNIT", (reader.system, size_of(units.length)) if reader.system else None),
        map_unit=grid.units.get("MAPUNITS"),
        map_axes=None if grid.on_map else grid.map_axes,
        units=units,
        deferred=cells.deferred,
        statements=reader.statements,
        flags=frozenset(reader.flags),
        passed_over=frozenset(reader.passed_over),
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

    def __init__(self, remarks: Remarks, as_model: bool) -> None:
        self.remarks, self.as_model = remarks, as_model
        self.section = ""
        self.system = ""
        self.grid = GridState()
        self.statements: list[Statement] = []
        self.flags: set[str] = set()
        self.aliases: dict[str, str] = {}
        self.open_files: list[Path] = []
        self.included_files = 0
        self.skipping_to = ""
        self.ended = False
        self.passed_over: dict[str, str] = {}

    def read_file(self, path: Path) -> None:
        scanner = Scanner(path)
        scanner.blank_skipped_parts()
        self.open_files.append(path.resolve())
        for name in scanner.keywords():
            alone = scanner.stands_alone() or (
                name in keywords.TAKE_REMARKS and scanner.skip_remark(name in keywords.TAKE_NUMBERS)
            )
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
        if self.grid.cells is not None:
            self.grid.cells.start_section(name)

    def _keyword(self, scanner: Scanner, name: str, alone: bool) -> None:
        if (alone and self._switch(name)) or self._keep(scanner, name):
            return
        if name == "PATHS":
            self.aliases |= {str(record.items[0]): str(record.items[-1]) for record in scanner.records()}
        elif name in keywords.NAME_LISTS:
            scanner.record()
        elif name in keywords.EDITS:
            self._edit(scanner)
        elif self.as_model and (name, self.section) == ("PRESSURE", "SOLUTION"):
            self.grid.sized(scanner.error).read(scanner)
        elif self.section not in keywords.ARRAY_SECTIONS:
            self._pass_over(name, is_keyword=alone and not scanner.slash_on_line())
        elif name in keywords.REFUSED:
            raise scanner.error(keywords.REFUSED[name])
        elif not self._grid_keyword(scanner, name):
            self._foreign(scanner, name)
        if alone and name in keywords.BLOCKS and self.section != "SUMMARY":
            self.skipping_to = keywords.BLOCKS[name]

    def _switch(self, name: str) -> bool:
        """Act on a keyword that has no data, and say whether this is one."""
        if name in keywords.SECTIONS:
            self._start_section(name)
        elif name in UNIT_SYSTEMS or name in keywords.FLAGS:
            # Later on, FIELD is the name of the topmost group of wells, and OIL that of a well's phase.
            if self.section in ("", "RUNSPEC", "GRID"):
                self.system = name if name in UNIT_SYSTEMS else self.system
                self.flags.add(name)
        elif name in ("SKIP", "SKIP100"):
            self.skipping_to = "ENDSKIP"
        elif name == "ENDBOX":
            if self.grid.cells is not None:
                self.grid.cells.box = self.grid.cells.whole_grid
        elif name == "END":
            self.ended = True
        else:
            return False
        return True

    def _keep(self, scanner: Scanner, name: str) -> bool:
        """Keep a keyword's records for those who build on the grid, and say whether it is one to keep."""
        one: frozenset[str] = frozenset()
        many: frozenset[str] = frozenset()
        if self.section in keywords.ARRAY_SECTIONS:
            one, many = keywords.GRID_RECORD, keywords.GRID_RECORDS
        if self.as_model and self.section == "SCHEDULE":
            one, many = keywords.SCHEDULE_RECORD, keywords.SCHEDULE_RECORDS
        elif self.as_model and self.section != "SUMMARY":
            one, many = one | keywords.MODEL_RECORD, many | keywords.MODEL_RECORDS
        if name not in one and name not in many:
            return False
        records = [scanner.record(_LONGEST_TABLE)] if name in one else list(scanner.records())
        self.statements.append(Statement(name, self.section, records))
        return True

    def _grid_keyword(self, scanner: Scanner, name: str) -> bool:
        """Act on a keyword that gives the grid's size, units or arrays, and say whether this is one."""
        grid = self.grid
        if name in ("SPECGRID", "DIMENS", "MAPAXES", "GRIDUNIT", "MAPUNITS"):
            grid.set_record(name, scanner.record())
        elif name == "FILEUNIT":
            system = "".join(item or "" for item in scanner.record().items).upper()
            if system not in UNIT_SYSTEMS:
                raise scanner.error(f"the unit system {excerpt(system, 40)} is unknown. Use METRIC, FIELD or LAB")
            self.system = self.system or f"FILEUNIT {system}"
        elif name == "BOX":
            grid.sized(scanner.error).set_box(scanner)
        elif name in ("GDFILE", "IMPORT"):
            self._load(scanner)
        elif name in keywords.GEOMETRY_ARRAYS:
            grid.set_geometry(name, scanner.numbers(*grid.geometry_size(name, scanner.error)))
        elif name in keywords.TAKE_NUMBERS and grid.sized(scanner.error).accepts(name):
            grid.sized(scanner.error).read(scanner)
            self._note_array(name)
        else:
            return False
        return True

    def _note_array(self, name: str) -> None:
        if name == "MINPVV" and not self.as_model:
            self.passed_over[name] = keywords.UNHONOURED[name]

    def _foreign(self, scanner: Scanner, name: str) -> None:
        """Pass over a keyword that says nothing of ours, keeping its values if it is an array of the user's own."""
        known = name in keywords.UNHONOURED or name in keywords.HARMLESS or name in keywords.CELL_ARRAYS
        may_be_data = not known and self.section != "RUNSPEC" and self.section != "PROPS"
        if may_be_data and self.grid.cells is not None and self.grid.cells.read_if_cell_array(scanner):
            if self.section in keywords.GRID_SECTIONS:
                self.passed_over[name] = "unknown arrays are kept as cell data, and do not change the rock"
        else:
            self._pass_over(name)

    def _pass_over(self, name: str, is_keyword: bool = False) -> None:
        """Note the name for a warning, unless it cannot matter. is_keyword: it is surely no item of a record."""
        if name in keywords.UNHONOURED:
            self.passed_over[name] = keywords.UNHONOURED[name]
        elif name == "ACTNUM":
            self.passed_over[name] = "as in the simulators, it counts only in the GRID and EDIT sections"
        elif name in keywords.CELL_ARRAYS and self.section != "SUMMARY":
            is_late = self.section not in keywords.ARRAY_SECTIONS
            self.passed_over[name] = (
                "arrays of the grid must come before the SOLUTION section"
                if is_late
                else "an edit that takes its values from PORV, a transmissibility or an unknown array is left out"
            )
        elif name in keywords.HARMLESS:
            return
        elif self.section in keywords.GRID_SECTIONS:
            self.passed_over[name[:20]] = "unknown keywords are passed over, whatever they do to the flow"
        elif self.as_model and self.section == "SCHEDULE" and is_keyword:
            self.passed_over[name[:20]] = "each well keeps its own connections, rate and pressure limit"

    def _edit(self, scanner: Scanner) -> None:
        if self.section in keywords.ARRAY_SECTIONS:
            cells = self.grid.sized(scanner.error)
            options = [each.records[0] for each in self.statements if each.keyword == "GRIDOPTS"]
            cells.region_array = "MULTNUM" if options and options[-1].whole(1, 0) > 0 else "FLUXNUM"
            names = cells.edit(scanner.keyword, list(scanner.records()))
            if "MINPVV" in cells.values:
                self._note_array("MINPVV")
        else:
            names = [str(item).upper() for record in scanner.records() for item in record.items[:2]]
        for name in names:
            self._pass_over(name)

    def _find(self, scanner: Scanner) -> tuple[str, Path, bool]:
        """Read a file's name. Returns it, the file's path, and whether there is such a file."""
        name = re.sub(r"\$([\w-]+)", lambda match: self.aliases.get(match[1], match[0]), scanner.file_name())
        # Simulators look beside the top file. Nested files that look beside themselves are common too.
        names = [name, f"{name}.EGRID", f"{name}.FEGRID"] if scanner.keyword == "GDFILE" else [name]
        folders = (self.remarks.path.parent, scanner.path.parent)
        candidates = [resolve_path(each, folder) for each in names for folder in folders]
        path = next((candidate for candidate in candidates if os.path.isfile(candidate)), None)
        return name, path or candidates[0], path is not None

    def _load(self, scanner: Scanner) -> None:
        _, path, exists = self._find(scanner)
        if not exists:
            raise scanner.error(f"there is no file {path}. Paths start from the top file's folder")
        if scanner.keyword == "IMPORT":
            for name in self.grid.load(path):
                self._pass_over(name)
            return
        if "LGR" in self.grid.load(path, GRID_FILE_ARRAYS):
            self._pass_over("CARFIN")
        if not {"COORD", "ZCORN"} <= self.grid.geometry.keys():
            raise scanner.error(f"{path} lacks COORD or ZCORN. It is truncated, or is not an EGRID file")

    def _include(self, scanner: Scanner) -> None:
        name, path, exists = self._find(scanner)
        if not exists:
            is_needed = self.section != "SUMMARY" if self.as_model else self.section in ("", "RUNSPEC", "GRID", "EDIT")
            if is_needed:
                raise scanner.error(f"there is no file {path}. Paths start from the top file's folder")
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
