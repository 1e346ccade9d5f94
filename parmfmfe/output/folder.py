"""The folder of a run's results."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.authorship import require_replaceable
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import Stage, staging, writing
from parmfmfe.parallel.locks import sole_use

SUMMARY = "summary.json"
# The figures of `parmfmfe compare`, and its cell data.
COMPARISON, DIFFERENCE = "compare.json", "difference.vtkhdf"


def check_writable(comm: Communicator, folder: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()) -> None:
    """Make the folder, and refuse it unless files of these `names` can be written there. Collective.

    inputs: the files that the run reads, which must stay even if an earlier run wrote them.
    """
    with staging(comm, folder) as stage, writing(comm, folder):
        if comm.rank == 0:
            trial = stage.path("trial")
            trial.write_bytes(bytes(4096))
            trial.unlink()
            paths, read = [folder / name for name in names], {path.resolve() for path in inputs}
            require_replaceable(paths)
            for path in (path for path in paths if path.resolve() in read):
                raise ParmfmfeError(f"{path}: the run reads this file, and would replace it. Write to another place.")


@contextmanager
def claiming(
    comm: Communicator, folder: Path, names: Iterable[str] = (), inputs: Iterable[Path] = ()
) -> Iterator[None]:
    """Check the folder as `check_writable` does, and keep other jobs out of it during the block. Collective."""
    check_writable(comm, folder, names, inputs)
    with ExitStack() as claim:
        with writing(comm, folder):
            if comm.rank == 0:
                claim.enter_context(sole_use(folder))
        yield


def publishing(comm: Communicator, folder: Path) -> AbstractContextManager[Stage]:
    """Collect files that appear in `folder` only if the block succeeds. Collective.

    The summary comes last, so whoever sees a new summary finds the other new files too.
    """
    return staging(comm, folder, last=SUMMARY)
