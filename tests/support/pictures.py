"""Solving into a folder, and looking at what `parmfmfe plot` makes of it."""

import matplotlib.image

from parmfmfe.case.load import load_case
from parmfmfe.importers.merge import import_model
from parmfmfe.output.outcome import write_outcome
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.plots.folder import draw_folder
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case


def solve_into(folder, source, comm=None):
    """Solve and write as the command does, and return the summary."""
    comm, progress = comm or Communicator(), Progress()
    case = import_model(comm, load_case(source), progress)
    problem = build_problem(build_grid(comm, case, progress), case, progress)
    outcome = run_case(problem, progress, folder)
    write_outcome(folder, outcome, progress)
    return outcome.summary


def drawn(folder):
    """Draw a folder, and return the pictures' names, once each has proved to be more than black on white."""
    paths = draw_folder(folder)
    for path in paths:
        red, _, blue = matplotlib.image.imread(path)[..., :3].T
        assert (abs(red - blue) > 0.1).any(), path
    return {path.stem for path in paths}
