"""`parmfmfe plot` and `parmfmfe export`: a result folder as PNG files, or as layers for a GIS."""

import os
import re
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from parmfmfe.case.document import document_from_mapping
from parmfmfe.case.section import Entry
from parmfmfe.cli.terminal import Terminal
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.units import LENGTH, TIME

if TYPE_CHECKING:
    from parmfmfe.plots.selection import Selection


def _option(name: str, text: str) -> Entry:
    """Return an option's value, to be read as a case's would, with or without a unit."""
    return Entry(text, (), document_from_mapping({}, name, ()), {})


def _selection(arguments: Namespace) -> "Selection":
    if find_spec("matplotlib") is None:
        raise ParmfmfeError(
            "Pictures and maps need matplotlib, which the `plot` extra brings. "
            "Run `pip install '.[plot]'` in parmfmfe's checkout, or `pip install matplotlib`."
        )
    from parmfmfe.plots.selection import Selection

    return Selection(
        layer=arguments.layer,
        window=arguments.window and tuple(_option("--window", text).number(LENGTH) for text in arguments.window),
        time=None if arguments.time is None else _option("--time", arguments.time).number(TIME),
    )


def run_plot(arguments: Namespace, terminal: Terminal) -> int:
    os.environ["MPLBACKEND"] = "agg"  # A notebook passes on a backend of its own, which may not be installed here.
    selection = _selection(arguments)
    from parmfmfe.plots.folder import draw_folder

    try:
        written = draw_folder(Path(arguments.folder).expanduser(), terminal.status, selection)
    finally:
        terminal.clear()
    terminal.report("\n".join(f"Wrote {path}" for path in written))
    return 0


def run_export(arguments: Namespace, terminal: Terminal) -> int:
    selection = _selection(arguments)
    from parmfmfe.plots.export import Layout, export_folder

    code = re.fullmatch(r"(?:epsg:+)?([0-9]{4,6})", (arguments.crs or "").strip(), re.IGNORECASE)
    if arguments.crs and not code:
        raise ParmfmfeError(f"--crs {arguments.crs}: give the EPSG code of the model's coordinates, as in EPSG:27700.")
    pixel = None if arguments.pixel is None else _option("--pixel", arguments.pixel).positive(LENGTH)
    layout = Layout(pixel, arguments.format, f"EPSG:{code[1]}" if code else None)
    written, contents = export_folder(Path(arguments.folder).expanduser(), selection, layout)
    terminal.report("\n".join([*(f"Wrote {path}" for path in written), contents]))
    return 0
