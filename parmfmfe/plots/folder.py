"""Drawing all that a result folder holds."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.folder import COMPARISON, SUMMARY, publishing
from parmfmfe.parallel.authorship import is_signed, picture_signature
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import writing
from parmfmfe.plots.accuracy import draw_rounds
from parmfmfe.plots.comparison import draw_comparison
from parmfmfe.plots.convergence import draw_convergence
from parmfmfe.plots.diagnostics import draw_diagnostics
from parmfmfe.plots.fields import SOLUTION
from parmfmfe.plots.history import draw_history
from parmfmfe.plots.maps import Maps
from parmfmfe.plots.records import read_run, reading, require_results
from parmfmfe.plots.selection import Selection
from parmfmfe.plots.style import SETTINGS

CONVERGENCE, HISTORY = "convergence.json", "history.csv"


def draw_folder(
    folder: Path, status: Callable[[str], None] = lambda text: None, selection: Selection | None = None
) -> list[Path]:
    """Write all pictures into the folder, or none, and return their paths. Those of earlier runs are removed."""
    require_results(folder, SUMMARY, CONVERGENCE, COMPARISON)
    written = _save(folder, _pictures(folder, selection or Selection()), status)
    for path in set(folder.glob("*.png")) - set(written):
        with suppress(OSError, UnicodeError):
            if is_signed(path):
                path.unlink()
    return written


def draw_comparison_into(folder: Path, status: Callable[[str], None]) -> list[Path]:
    """Write the maps of the folder's comparison, and leave its other pictures alone."""
    return _save(folder, draw_comparison(folder, Selection()), status)


def _save(folder: Path, pictures: Iterator[tuple[str, Figure]], status: Callable[[str], None]) -> list[Path]:
    alone, written = Communicator(), []
    with (
        matplotlib.style.context(["default", SETTINGS]),
        warnings.catch_warnings(),
        publishing(alone, folder) as pending,
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The font lacks some scripts.
        status("reading the results")
        for name, figure in pictures:
            status(f"drawing {name}.png")
            path = pending.path(f"{name}.png")
            with writing(alone, path):
                figure.savefig(path, metadata={"Software": picture_signature(path.name)})
            written.append(folder / path.name)
    return written


def _pictures(folder: Path, selection: Selection) -> Iterator[tuple[str, Figure]]:
    if (folder / SUMMARY).exists():
        run = read_run(folder / SUMMARY)
        if SOLUTION in run.files:
            yield from Maps(folder, run, selection).pictures()
        if HISTORY in run.files:
            yield "history", draw_history(folder / HISTORY, run)
        with reading(folder / SUMMARY):
            charts = list(draw_diagnostics(run))
            charts += [("accuracy", draw_rounds(run.name, run.accuracy))] if run.accuracy.get("history") else []
        yield from charts
        has_others = charts or any((folder / name).exists() for name in (CONVERGENCE, COMPARISON))
        if not {SOLUTION, HISTORY} & {*run.files} and not has_others:
            raise ParmfmfeError(
                f"{folder}: the run wrote no fields, so there is nothing to draw. "
                "Solve the case again with --set output.fields=true."
            )
    if (folder / CONVERGENCE).exists():
        yield "convergence", draw_convergence(folder / CONVERGENCE)
    if (folder / COMPARISON).exists():
        yield from draw_comparison(folder, selection)
