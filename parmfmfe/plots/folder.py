"""Drawing all that a result folder holds."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.folder import SUMMARY, publishing
from parmfmfe.parallel.authorship import is_signed, picture_signature
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import writing
from parmfmfe.plots.convergence import draw_convergence
from parmfmfe.plots.history import draw_history
from parmfmfe.plots.maps import SOLUTION, Maps
from parmfmfe.plots.records import read_run
from parmfmfe.plots.style import SETTINGS

CONVERGENCE, HISTORY = "convergence.json", "history.csv"


def draw_folder(folder: Path, status: Callable[[str], None] = lambda text: None) -> list[Path]:
    """Write all pictures into the folder, or none, and return their paths. Those of earlier runs are removed."""
    _require_results(folder)
    alone, written = Communicator(), []
    with (
        matplotlib.style.context(["default", SETTINGS]),
        warnings.catch_warnings(),
        publishing(alone, folder) as pending,
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # The font lacks some scripts.
        status("reading the results")
        for name, figure in _pictures(folder):
            status(f"drawing {name}.png")
            path = pending.path(f"{name}.png")
            with writing(alone, path):
                figure.savefig(path, metadata={"Software": picture_signature(path.name)})
            written.append(folder / path.name)
    for path in set(folder.glob("*.png")) - set(written):
        with suppress(OSError, UnicodeError):
            if is_signed(path):
                path.unlink()
    return written


def _require_results(folder: Path) -> None:
    try:
        if (folder / SUMMARY).exists() or (folder / CONVERGENCE).exists():
            return
        inner = sorted(path.parent for name in (SUMMARY, CONVERGENCE) for path in folder.glob(f"*/{name}"))
        cause = f"the folder has no {SUMMARY} and no {CONVERGENCE}" if folder.is_dir() else "there is no such folder"
    except OSError as error:
        raise ParmfmfeError(f"{folder}: cannot read the folder: {error.strerror}.") from None
    guesses = [*inner, *(path for path in (folder.parent, "results" / Path(folder.stem)) if (path / SUMMARY).is_file())]
    hint = f"Did you mean {guesses[0]}?" if guesses else "Solve a case first, and name the folder of its results."
    raise ParmfmfeError(f"{folder}: {cause}. {hint}")


def _pictures(folder: Path) -> Iterator[tuple[str, Figure]]:
    if (folder / SUMMARY).exists():
        run = read_run(folder / SUMMARY)
        if SOLUTION in run.files:
            yield from Maps(folder, run).pictures()
        if HISTORY in run.files:
            yield "history", draw_history(folder / HISTORY, run)
        if not {SOLUTION, HISTORY} & {*run.files} and not (folder / CONVERGENCE).exists():
            raise ParmfmfeError(
                f"{folder}: the run wrote no fields, so there is nothing to draw. "
                "Solve the case again with --set output.fields=true."
            )
    if (folder / CONVERGENCE).exists():
        yield "convergence", draw_convergence(folder / CONVERGENCE)
