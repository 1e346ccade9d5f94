"""Files that appear whole or not at all: they are written in a hidden folder, and then renamed into place."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.authorship import record_unsigned, require_replaceable
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.locks import lock

_STAGE_PREFIX = ".parmfmfe-partial-"
_LOCK = ".lock"
# Where files cannot be locked, a stage counts as abandoned when nothing in it has changed for this many seconds.
_ABANDONED_AFTER = 86_400
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_error(path: Path, cause: str, full: bool) -> ParmfmfeError:
    """Return the error for a file that cannot be written, under the name that it was to have."""
    shown = Path(*(part for part in path.parts if not part.startswith(_STAGE_PREFIX)))
    remedy = "Free some space, or write to another disk" if full else "Choose a place that you can write to"
    return ParmfmfeError(f"{shown}: cannot write there: {cause}. {remedy}. Earlier files are unchanged.")


@contextmanager
def writing(comm: Communicator, path: Path) -> Iterator[None]:
    """Turn any rank's OSError in the block, which must hold no collective call, into one error on all. Collective."""
    with comm.together():
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            raise write_error(path, cause, error.errno in _NO_ROOM) from None


@dataclass(frozen=True)
class Stage:
    """The hidden folder in which files wait until all are complete."""

    comm: Communicator
    folder: Path

    def path(self, name: str) -> Path:
        """Return where to write the file that is to appear as `name`. It is the same on every rank."""
        return self.folder / name

    def write_text(self, name: str, text: str) -> None:
        """Write rank 0's text. Collective."""
        with writing(self.comm, self.path(name)):
            if self.comm.rank == 0:
                self.path(name).write_text(text, encoding="utf-8", errors="backslashreplace")


def _is_abandoned(stage: Path) -> bool:
    try:
        with (stage / _LOCK).open("r+b") as file:
            lock(file)
    except BlockingIOError:
        return False
    except OSError:
        return time.time() - max(path.stat().st_mtime for path in (stage, *stage.iterdir())) > _ABANDONED_AFTER
    return True


def _make_stage(stage: Path, cleanup: ExitStack) -> None:
    """Make the stage and mark it as in use, having removed any that killed runs left beside it."""
    try:
        stage.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise NotADirectoryError(errno.ENOTDIR, "") from None
    for other in stage.parent.glob(f"{_STAGE_PREFIX}*"):
        with suppress(OSError):
            if _is_abandoned(other):
                shutil.rmtree(other)
    stage.mkdir()
    cleanup.callback(shutil.rmtree, stage, ignore_errors=True)
    # The lock gets its name only once it is held, or another run could take this stage for an abandoned one.
    unnamed = stage / f"{_LOCK}-new"
    file = cleanup.enter_context(unnamed.open("wb"))
    with suppress(OSError):
        lock(file)
        unnamed.rename(stage / _LOCK)


def _flush_to_disk(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems have no such call.
            raise
    finally:
        os.close(descriptor)


def _publish(stage: Path, last: str) -> None:
    names = sorted((name for name in os.listdir(stage) if not name.startswith(_LOCK)), key=lambda name: name == last)
    require_replaceable(stage.parent / name for name in names)
    record_unsigned(stage, names)
    for name in names:
        _flush_to_disk(stage / name, os.O_RDWR)
    for name in names:
        os.replace(stage / name, stage.parent / name)
    if names:
        with suppress(OSError):  # The files are in place, and not every system can open a folder.
            _flush_to_disk(stage.parent, os.O_RDONLY)


@contextmanager
def staging(comm: Communicator, folder: Path, last: str = "") -> Iterator[Stage]:
    """Yield a stage whose files move into `folder`, with `last` at the end, if the block succeeds. Collective.

    They replace only files that parmfmfe wrote. If any other is in the way, none moves.
    """
    stage = Path(folder) / comm.broadcast(_STAGE_PREFIX + secrets.token_hex(6))
    with ExitStack() as cleanup:
        with writing(comm, stage):
            if comm.rank == 0:
                _make_stage(stage, cleanup)
        yield Stage(comm, stage)
        comm.barrier()  # A rank that has failed never arrives, so nothing is published.
        with writing(comm, stage):
            if comm.rank == 0:
                _publish(stage, last)
                cleanup.close()
