"""The folder of a run's results."""

from contextlib import AbstractContextManager
from pathlib import Path

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import Stage, staging, writing

SUMMARY = "summary.json"


def check_writable(comm: Communicator, folder: Path) -> None:
    """Make the folder, and refuse it unless a file can be written there. Collective."""
    with staging(comm, folder) as stage, writing(comm, folder):
        if comm.rank == 0:
            trial = stage.path("trial")
            trial.write_bytes(bytes(4096))
            trial.unlink()


def publishing(comm: Communicator, folder: Path) -> AbstractContextManager[Stage]:
    """Collect files that appear in `folder` only if the block succeeds. Collective.

    The summary comes last, so whoever sees a new summary finds the other new files too.
    """
    return staging(comm, folder, last=SUMMARY)
