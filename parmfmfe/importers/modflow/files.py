"""The files of a simulation: which there are, and their options. Whatever is not known to be harmless is refused.

FloPy reads the arrays and lists. It passes over options that it does not know, and keeps no line numbers, so the
blocks of keywords are read here.
"""

import locale
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from parmfmfe.errors import ParmfmfeError

_BLOCK = re.compile(
    r"^[ \t]*begin[ \t]+(\w+)([^\n]*)\n(.*?)^[ \t]*end[ \t]+\1", re.IGNORECASE | re.MULTILINE | re.DOTALL
)
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")

# Options that only steer what MODFLOW prints or saves.
_OUTPUT = (
    "list print_input print_flows save_flows save_specific_discharge save_saturation nogrb grb6 crs ncf6 netcdf_mesh2d "
    "netcdf_structured export_array_ascii export_array_netcdf auto_flow_reduce_csv boundnames obs6"
)
_STRESS = "auxiliary aux auxmultname ts6 dev_no_newton"
# The options that are honoured, by the type of file. Every other type and option is refused.
_HONOURED = {
    "tdis": "time_units start_date_time",
    "gwf": "newton",
    "dis": "length_units xorigin yorigin angrot",
    "disv": "length_units xorigin yorigin angrot",
    "npf": (
        "alternative_cell_averaging thickstrt variablecv perched rewet xt3d highest_cell_saturation k22overk k33overk"
    ),
    "sto": "storagecoefficient ss_confined_only dev_original_specific_storage",
    "ic": "",
    "hfb": "",
    "oc": "head budget budgetcsv",
    "obs": "digits",
    "chd": _STRESS,
    "wel": f"{_STRESS} auto_flow_reduce flow_reduction_length auto_flow_reduce_auxname",
    "riv": _STRESS,
    "ghb": _STRESS,
    "drn": f"{_STRESS} auxdepthname dev_cubic_scaling",
    "rch": f"{_STRESS} readasarrays tas6 fixed_cell",
    "evt": f"{_STRESS} readasarrays tas6 fixed_cell surf_rate_specified",
}
STRESS_KINDS = ("chd", "wel", "riv", "ghb", "drn", "rch", "evt")
PACKAGE_KINDS = tuple(kind for kind in _HONOURED if kind not in ("tdis", "gwf"))


@dataclass(frozen=True)
class Line:
    """The words of a line, and where it is."""

    words: tuple[str, ...]
    place: str

    def word(self, index: int) -> str:
        if index >= len(self.words):
            raise ParmfmfeError(f'{self.place}: a value is missing after "{self.words[-1]}". Add it.')
        return self.words[index]

    def keyword(self, index: int) -> str:
        """Return a word in lower case, or "" past the end of the line."""
        return self.words[index].lower() if index < len(self.words) else ""

    def number(self, index: int) -> float:
        try:
            return to_number(self.word(index))
        except ValueError:
            raise ParmfmfeError(f'{self.place}: "{self.words[index]}" is not a number. Correct it.') from None


def to_number(word: str) -> float:
    """Read a number as Fortran does, with D for an exponent too."""
    return float(word.lower().replace("d", "e"))


@dataclass(frozen=True)
class InputFile:
    """kind: its type in lower case, such as "wel". name: a package's, as the budget calls it. folder: mfsim.nam's."""

    path: Path
    kind: str
    name: str
    folder: Path

    @property
    def label(self) -> str:
        return self.path.name

    @cached_property
    def _text(self) -> str:
        try:
            return self.path.read_text("utf-8-sig", "replace")
        except OSError as error:
            raise ParmfmfeError(f"{self.path}: the file cannot be read ({error.strerror}).") from None

    def blocks(self, name: str) -> list[tuple[Line, str, int]]:
        """Return the heading, the text and the number of the first line of each block of a name."""
        found, number, position = [], 1, 0
        for match in _BLOCK.finditer(self._text):
            number, position = number + self._text.count("\n", position, match.start()), match.start()
            if match[1].lower() == name:
                found.append((Line((name, *_words(match[2])), f"{self.label}, line {number}"), match[3], number + 1))
        return found

    def lines_of(self, text: str, first: int, opening: bool = True) -> list[Line]:
        """Split a block's text. With `opening`, the lines of a file take the place of the OPEN/CLOSE that names it."""
        lines = []
        for number, each in enumerate(text.splitlines(), first):
            line = Line(_words(each), f"{self.label}, line {number}")
            if opening and line.keyword(0) == "open/close":
                opened = self.named(line, 1, self.kind)
                lines += opened.lines_of(opened._text, 1)
            elif line.words:
                lines.append(line)
        return lines

    def lines(self, block: str) -> list[Line]:
        return [line for _, text, first in self.blocks(block) for line in self.lines_of(text, first)]

    def periods(self) -> dict[int, tuple[str, int]]:
        """Return the text and the first line's number of each PERIOD block, by its period from 0."""
        return {int(heading.number(1)) - 1: (text, first) for heading, text, first in self.blocks("period")}

    @cached_property
    def options(self) -> dict[str, Line]:
        return {line.keyword(0): line for line in self.lines("options")}

    def named(self, line: Line, index: int, kind: str, name: str = "") -> "InputFile":
        """Return the file that a word of one of this file's lines names."""
        path = self.folder / line.word(index).replace("\\", "/")
        if not path.is_file():
            raise ParmfmfeError(f"{line.place}: there is no file {path}. Restore it, or correct its name and case.")
        return InputFile(path, kind, name, self.folder)

    def check(self) -> "InputFile":
        """Refuse text that FloPy cannot decode, a block that does not end, and an option that is not honoured."""
        if (position := self._text.find("\ufffd")) >= 0 and locale.getpreferredencoding().lower() == "utf-8":
            number = self._text.count("\n", 0, position) + 1
            raise ParmfmfeError(
                f"{self.label}, line {number}: FloPy reads only UTF-8 text. Remove the accent or symbol from this "
                "line, or save the file as UTF-8."
            )
        if len(re.findall(r"^[ \t]*begin[ \t]", self._text, re.IGNORECASE | re.MULTILINE)) > len(
            _BLOCK.findall(self._text)
        ):
            raise ParmfmfeError(f"{self.label}: a block has no END, so the file may be cut short. Restore it.")
        known = {*_OUTPUT.split(), *_HONOURED[self.kind].split()}
        for option, line in self.options.items():
            if option not in known:
                raise ParmfmfeError(
                    f"{line.place}: the option {option.upper()} of {self.kind.upper()} is not supported, and may "
                    "change the flow. Remove it to solve the model without it."
                )
        return self


def _words(text: str) -> tuple[str, ...]:
    words = []
    for single, double, plain in _WORD.findall(text):
        if plain.startswith(("#", "!", "//")):
            break
        words.append(single or double or plain)
    return tuple(words)


@dataclass(frozen=True)
class Files:
    """The flow model of a simulation. model_name: as mfsim.nam has it. notes: on the models that are left out."""

    timing: InputFile
    model: InputFile
    model_name: str
    packages: tuple[InputFile, ...]
    notes: tuple[str, ...]

    def find(self, *kinds: str) -> InputFile | None:
        return next((each for each in self.packages if each.kind in kinds), None)

    def require(self, *kinds: str) -> InputFile:
        if (found := self.find(*kinds)) is None:
            raise ParmfmfeError(f"{self.model.label}: the model has no {kinds[0].upper()} package. Add one.")
        return found


def find_files(path: Path) -> Files:
    """Return the files that a simulation's name file leads to, with their options checked."""
    simulation = InputFile(path, "nam", "", path.parent)
    models, timing = simulation.lines("models"), simulation.lines("timing")
    if path.name.lower() != "mfsim.nam" or not models or not timing:
        raise ParmfmfeError(
            f"{path}: this is not the name file of a MODFLOW 6 simulation, which is called mfsim.nam and has TIMING "
            "and MODELS blocks. Give that file. A model for an older MODFLOW must first be converted, with mf5to6."
        )
    flows = [line for line in models if line.keyword(0) == "gwf6"]
    if len(flows) != 1:
        raise ParmfmfeError(
            f"{(flows or models)[-1].place}: the simulation has {len(flows)} flow models (GWF6), and exactly one is "
            "supported, with no GWF-GWF exchange. Give a simulation of one."
        )
    for line in simulation.lines("exchanges"):
        if line.keyword(0) not in ("gwf6-gwt6", "gwf6-gwe6", "gwf6-prt6", "gwt6-gwt6", "gwe6-gwe6"):
            raise ParmfmfeError(f"{line.place}: the exchange {line.words[0].upper()} is not supported. Remove it.")
    notes = tuple(
        f"The {line.words[0].upper().rstrip('6')} model {line.word(2)} does not change the flow, and is left out."
        for line in models
        if line not in flows
    )
    model = simulation.named(flows[0], 1, "gwf").check()
    return Files(simulation.named(timing[0], 1, "tdis").check(), model, flows[0].word(2), _packages(model), notes)


def _packages(model: InputFile) -> tuple[InputFile, ...]:
    lines = model.lines("packages")
    kinds = [line.keyword(0).removesuffix("6") for line in lines]
    if lacking := {kind.upper(): line for kind, line in zip(kinds, lines, strict=True) if kind not in PACKAGE_KINDS}:
        raise ParmfmfeError(
            f"{next(iter(lacking.values())).place}: the model uses {' and '.join(lacking)}, which parmfmfe does not "
            f"support, and which would change the flow. It reads {', '.join(PACKAGE_KINDS).upper()}. "
            "Remove or replace the others."
        )
    packages, counts = [], Counter[str]()
    for kind, line in zip(kinds, lines, strict=True):
        counts[kind] += 1
        packages.append(model.named(line, 1, kind, line.keyword(2) or f"{kind}-{counts[kind]}").check())
    return tuple(packages)
