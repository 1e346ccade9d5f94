"""Running MODFLOW simulations in the test's own process."""

import pytest

from parmfmfe.case.load import load_case
from parmfmfe.importers.merge import import_model
from parmfmfe.output.outcome import write_outcome
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case
from tests.support.modflow_models import MODELS, read_heads, write_model

TWO_POINT = "scheme=two-point"


def written(name, folder, comm=None, **changes):
    """Write one of MODELS, with some packages' arguments changed, and return its name file."""
    pytest.importorskip("flopy")
    comm, packages = comm or Communicator(), MODELS[name]
    if comm.rank == 0:
        changed = {key: None if each is None else (packages.get(key) or {}) | each for key, each in changes.items()}
        write_model(packages | changed, folder / "model")
    comm.barrier()
    return folder / "model" / "mfsim.nam"


def run(path, folder, *overrides, comm=None, resume=False, progress=None, **tables):
    """Solve a simulation into a folder. Return the outcome, and the heads that it wrote, (times, cells)."""
    pytest.importorskip("flopy")
    comm, progress = comm or Communicator(), progress or Progress()
    case = load_case({"model": path, "output": {"fields": False}} | tables, overrides)
    case = import_model(comm, case, progress)
    outcome = run_case(build_problem(build_grid(comm, case, progress), case, progress), progress, folder, resume)
    write_outcome(folder, outcome, progress)
    comm.barrier()
    return outcome, read_heads(folder / "heads.hds")


def rates(outcome, name):
    """Return a line of the budget, in and out, in the model's own units."""
    summary = outcome.summary
    line = summary["budget"].get(name, {"in": 0.0, "out": 0.0})
    return [line[key] / summary["units"]["rate"]["scale"] for key in ("in", "out")]
