"""The bytes of a file that is being written: by rank 0 alone, or by every rank through MPI-IO."""

import errno
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from parmfmfe.parallel.communicator import Communicator


def open_on_all_ranks(comm: Communicator, path: Path) -> Any:
    """Return an existing file opened through MPI-IO, or None if some rank cannot reach it. Collective."""
    from mpi4py import MPI

    handle = None
    if not comm.any(not path.exists()):
        with suppress(MPI.Exception):
            handle = MPI.File.Open(comm.mpi, str(path), MPI.MODE_RDWR)
    return None if comm.any(handle is None) else handle


@contextmanager
def _as_os_error() -> Iterator[None]:
    from mpi4py import MPI

    try:
        yield
    except MPI.Exception as error:
        # MPICH gives the system's cause only in words, at the end of a stack of its own calls.
        cause = str(error).splitlines()[-1]
        full = error.Get_error_class() in (MPI.ERR_NO_SPACE, MPI.ERR_QUOTA) or os.strerror(errno.EFBIG) in cause
        raise (OSError(errno.ENOSPC, "") if full else OSError(cause)) from None


def write_at(handle: Any, position: int, data: Any) -> None:
    """Write bytes through MPI-IO, or raise OSError."""
    from mpi4py import MPI

    status = MPI.Status()
    with _as_os_error():
        handle.Write_at(position, [data, MPI.BYTE], status)
    if status.Get_count(MPI.BYTE) != len(data):  # This is all that Open MPI says of a full disk.
        raise OSError(errno.ENOSPC, "")


def close_on_all_ranks(handle: Any) -> None:
    """Put every rank's writes on the disk and close the file, or raise OSError. Collective."""
    with _as_os_error():
        try:
            handle.Sync()
        finally:
            handle.Close()


class ForgivingFile(io.FileIO):
    """A file object for HDF5 that defers write errors, since HDF5 crashes when it closes a file after one.

    The first error is kept for the caller to raise.
    handle: the same file under MPI-IO, which must see all writes to keep a network file system consistent.
    """

    error: OSError | None = None
    handle: Any = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            if self.handle is not None and not self.error:
                write_at(self.handle, self.seek(size, io.SEEK_CUR) - size, rest)
                return size
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0
