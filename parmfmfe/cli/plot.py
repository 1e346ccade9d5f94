"""`parmfmfe plot`: draw a result folder as PNG files."""

import os
from importlib.util import find_spec
from pathlib import Path

from parmfmfe.cli.terminal import Terminal
from parmfmfe.errors import ParmfmfeError


def run_plot(folder: str, terminal: Terminal) -> int:
    if find_spec("matplotlib") is None:
        raise ParmfmfeError(
            "Pictures need matplotlib, which the `plot` extra brings. "
            "Run `pip install '.[plot]'` in parmfmfe's checkout, or `pip install matplotlib`."
        )
    os.environ["MPLBACKEND"] = "agg"  # A notebook passes on a backend of its own, which may not be installed here.
    from parmfmfe.plots.folder import draw_folder

    try:
        written = draw_folder(Path(folder).expanduser(), terminal.status)
    finally:
        terminal.clear()
    terminal.report("\n".join(f"Wrote {path}" for path in written))
    return 0
