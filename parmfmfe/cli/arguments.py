"""The command line's grammar and help."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from parmfmfe.case.imported import MODEL_SUFFIXES
from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import MAX_ORDER, MAX_REFINE
from parmfmfe.text import suggest
from parmfmfe.version import VERSION

DEFAULT_CASE = "example2"
COMMANDS = {
    "compare": "two-point flux beside orders 2 and 3: what the simulator's grid gets wrong",
    "convergence": "errors and rates over orders and refinements, for a case with [exact]",
    "check": "names, sizes, cell quality and memory needed; solves nothing",
    "convert": "write a mesh in our HDF5 format, which ranks read in slices",
    "upscale": "the effective permeability of a case's rock",
    "plot": "draw a result folder as PNG files",
    "export": "write a result folder's heads, drawdown, paths and capture zones for a GIS",
    "example": "list the examples, or copy one here to edit",
    "doctor": "which MPI, PETSc and HDF5 were found, and what is wrong with them",
}
_EPILOGUE = """\
commands (each has its own --help):
{commands}

examples:
  parmfmfe                                     solve the paper's Example 2
  parmfmfe example dam                         copy an example here, to edit
  parmfmfe dam.toml --order 3 --refine 1       solve it more accurately
  parmfmfe plot results/dam                    draw the result
  mpirun -n 64 python -m parmfmfe field.toml   solve on 64 ranks
  parmfmfe field.toml -ksp_monitor             single-dash options go to PETSc

exit status: 0 success, 2 bad input or set-up, 3 the solver did not converge, 1 a defect of ours
"""


class _Parser(argparse.ArgumentParser):
    @property
    def long_options(self) -> list[str]:
        return [name for name in self._option_string_actions if name.startswith("--")]

    def error(self, message: str) -> NoReturn:
        unknown = re.match(r"unrecognized arguments: (--[\w-]+)", message)
        hint = suggest(unknown[1], self.long_options) if unknown else ""
        raise ParmfmfeError(f"{message}.{hint} See `{self.prog} --help`.")


def _counts(text: str, limit: int) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 12 and 1 <= int(word) <= limit for word in words):
        raise argparse.ArgumentTypeError(f'"{text}" will not do: count from 1 to {limit}')
    return [int(word) for word in words]


def _add_case_options(parser: argparse.ArgumentParser, writes: bool) -> None:
    parser.add_argument("--order", metavar="K", help="override the case's order")
    parser.add_argument("--scheme", help="multipoint (the default), or two-point, as in the simulators")
    parser.add_argument("--refine", metavar="N", help="override how often the mesh is refined")
    parser.add_argument(
        "--set", metavar="KEY=VALUE", action="append", default=[], help="override any key, as in solver.tolerance=1e-12"
    )
    if writes:
        parser.add_argument("--output", metavar="DIR", help="where results go (default: results/<case name>)")
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")


def _add_map_options(parser: argparse.ArgumentParser, is_export: bool) -> None:
    add = parser.add_argument
    add("folder", metavar="RESULT_FOLDER", help="the files are written there too")
    add("--layer", metavar="N", type=lambda text: _counts(text, 2**31)[0], help="one layer in plan, from 1 at the top")
    add("--window", nargs=4, metavar=("XMIN", "YMIN", "XMAX", "YMAX"), help="a part of the map, in m or with units")
    add("--time", metavar="T", help='the stored step nearest to this time, such as "30 day" (default: the last)')
    if is_export:
        add("--pixel", metavar="WIDTH", help="of the rasters (default: half a typical cell)")
        add("--format", choices=("asc", "tif"), default="asc", help="Esri ASCII (the default) or GeoTIFF")
        add("--crs", metavar="EPSG:CODE", help="the model's coordinate system, to record in GeoTIFF and GeoJSON")


def _parser(command: str) -> _Parser:
    if command == "solve":
        commands = "\n".join(f"  {name:<13}{text}" for name, text in COMMANDS.items())
        parser = _Parser(
            "parmfmfe",
            "parmfmfe [CASE] [OPTIONS]\n       parmfmfe COMMAND ...",
            "Solve Darcy flow with the higher-order multipoint flux mixed finite element method.",
            _EPILOGUE.format(commands=commands),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        parser.add_argument("--version", action="version", version=f"parmfmfe {VERSION}")
    else:
        parser = _Parser(f"parmfmfe {command}", description=COMMANDS[command], allow_abbrev=False)
    add = parser.add_argument
    if command in ("solve", "compare", "convergence", "upscale"):
        add("case", metavar="CASE", nargs="?", default=DEFAULT_CASE, help="a TOML file, a model, or an example")
        _add_case_options(parser, writes=True)
    if command in ("solve", "check", "upscale"):
        add(
            "--accuracy", metavar="SHARE", help="refine until the reported numbers are this accurate, as in 1%% or 0.01"
        )
    if command == "solve":
        add("--resume", action="store_true", help="go on from the checkpoint in the output folder")
    elif command == "compare":
        add("--orders", type=lambda text: _counts(text, MAX_ORDER), default=[2, 3], help="(default: 2,3)")
    elif command == "convergence":
        add("--orders", type=lambda text: _counts(text, MAX_ORDER), help="such as 2,3,4 (default: the case's order)")
        add("--levels", type=lambda text: _counts(text, MAX_REFINE)[-1], default=3, help="refine 0 to LEVELS - 1 times")
    elif command == "upscale":
        add("--conditions", choices=("fixed", "linear", "periodic"), default="fixed", help="(default: fixed)")
        add("--blocks", metavar="NX,NY,NZ", type=lambda text: _counts(text, 2**31), help="a tensor for each block")
    elif command in ("check", "convert"):
        add("case", metavar="CASE_OR_MESH", help="a mesh file, a TOML file, or an example's name")
        if command == "convert":
            add("target", metavar="OUT.h5", help="the file to write")
        _add_case_options(parser, writes=False)
    elif command in ("plot", "export"):
        _add_map_options(parser, is_export=command == "export")
    elif command == "example":
        add("name", metavar="NAME", nargs="?", help="the example to copy")
    elif command == "doctor":
        add("--json", action="store_true", help="print JSON, and nothing else, on standard output")
        add("--compile", action="store_true", help="compile the kernels for orders 1 to 4 ahead of their use")
    return parser


def _split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate our options from PETSc's, which have one dash and take the next word unless that is an option."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        if re.match(r"-[A-Za-z]\w", word):
            theirs += word.split("=", 1)
            takes_value = "=" not in word
        elif takes_value and not word.startswith("--") and not word.lower().endswith((".toml", *MODEL_SUFFIXES)):
            theirs.append(word)
            takes_value = False
        else:
            ours.append(word)
            takes_value = False
    return ours, theirs


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """Return the arguments, with `command` and `petsc`, the list of single-dash options."""
    ours, theirs = _split_petsc_options(words)
    command = ours.pop(0) if ours and ours[0] in COMMANDS else "solve"
    if "-n" in ours or "-np" in theirs:
        raise ParmfmfeError("-n belongs to the launcher. Use `mpirun -n 4 python -m parmfmfe` or `run/solve -n 4`.")
    parser = _parser(command)
    if slips := [word for word in theirs if f"-{word}" in parser.long_options]:
        raise ParmfmfeError(f"{slips[0]} has one dash, so it would go to PETSc. Write -{slips[0]}.")
    arguments = parser.parse_args(ours)
    arguments.command, arguments.petsc = command, theirs
    return arguments
