"""Locks that end with the process that holds them, so that a killed job blocks nobody."""

import os
import platform
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from parmfmfe.errors import ParmfmfeError

CLAIM = ".parmfmfe-busy"
# Seconds. Without locks, a job touches its claim this often, and one untouched for so long is dead.
_HEARTBEAT = 5.0
_DEAD_AFTER = 60.0


def lock(file: IO[bytes]) -> None:
    """Take a lock that ends with the process. Raise BlockingIOError if it is held, and OSError if there are none."""
    if sys.platform == "win32":
        raise OSError
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _seems_alive(holder: str, path: Path) -> bool:
    """Judge a claim without a lock: by its age, and on this machine by its process too."""
    process, _, host = holder.removeprefix("process ").partition(" on ")
    if not process.isdecimal() or time.time() - path.stat().st_mtime > _DEAD_AFTER:
        return False
    if host == platform.node() and os.name == "posix":
        try:
            os.kill(int(process), 0)
        except OSError as error:
            return not isinstance(error, ProcessLookupError)
    return True


def _keep_touching(path: Path, cleanup: ExitStack) -> None:
    ended = threading.Event()
    cleanup.callback(ended.set)

    def touch() -> None:
        while not ended.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=touch, daemon=True).start()


def _is_at(file: IO[bytes], path: Path) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


def _take(file: IO[bytes], path: Path, cleanup: ExitStack) -> None:
    file.seek(0)
    holder = file.read(300).decode(errors="replace")
    try:
        lock(file)
        is_busy = False
    except BlockingIOError:
        is_busy = True
    except OSError:
        is_busy = _seems_alive(holder, path)
        _keep_touching(path, cleanup)
    if is_busy:
        raise ParmfmfeError(
            f"{path.parent}: the folder is in use by another job{holder and f' ({holder})'}. "
            "Wait for that to end, or give this one another folder with --output."
        )


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Keep other jobs out of an existing folder during the block, or refuse it if one is there."""
    path = folder / CLAIM
    with ExitStack() as cleanup:
        while True:
            file = cleanup.enter_context(path.open("a+b", buffering=0))
            _take(file, path, cleanup)
            if _is_at(file, path):  # Or else its last holder removed it between our opening and locking.
                break
        try:
            file.truncate(0)
            file.write(f"process {os.getpid()} on {platform.node()}".encode())
            yield
        finally:
            with suppress(OSError):
                file.truncate(0)  # Windows cannot remove an open file.
                path.unlink()
