"""One HDF5 file written by all ranks, with rows in an order that does not depend on who holds them."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of
from parmfmfe.parallel.files import writing

# A rank holds a few times this much while it writes.
PIECE_BYTES = 2**22

# Takes the local indices of some items, never none, and returns their rows: (items, rows of each, ...).
Rows = Callable[[np.ndarray], np.ndarray]


class _ForgivingFile(io.FileIO):
    """A file that keeps its first write error for later. HDF5 cannot close a file after one, and crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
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


def _relay_to_first(comm: Communicator, piece: np.ndarray, start: int) -> Iterator[tuple[int, np.ndarray]]:
    """Send the piece to rank 0, which gets each rank's start and piece as it iterates. Collective."""
    extents = comm.mpi.gather((start, len(piece)))
    if comm.rank > 0 and len(piece):
        comm.mpi.Ssend(piece.reshape(-1).view(np.uint8), 0)  # Synchronous, or pieces could pile up on rank 0.

    def receive(rank: int, count: int) -> np.ndarray:
        rows = np.empty((count, *piece.shape[1:]), piece.dtype)
        comm.mpi.Recv(rows.reshape(-1).view(np.uint8), rank)
        return rows

    return (
        (first, receive(rank, count) if rank else piece) for rank, (first, count) in enumerate(extents or ()) if count
    )


class SharedFile:
    """An HDF5 file that is being written. Every method is collective.

    With MPI-IO every rank has the file open and writes its own pieces. Otherwise rank 0 writes them all.
    """

    def __init__(self, comm: Communicator, path: Path) -> None:
        import h5py

        self.comm, self.path = comm, path
        self.parallel = comm.size > 1 and not comm.any(not h5py.get_config().mpi or not path.parent.is_dir())
        self._hdf5: Any = None
        self._raw: _ForgivingFile | None = None
        with writing(comm, path):
            if self.parallel:
                self._hdf5 = h5py.File(path, "w", driver="mpio", comm=comm.mpi)
            elif comm.rank == 0:
                self._raw = _ForgivingFile(path, "w+")
                self._hdf5 = h5py.File(self._raw, "w")

    def change(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the h5py file on each rank that has it open. All must make the same datasets."""
        with writing(self.comm, self.path):
            if self._hdf5 is not None:
                try:
                    action(self._hdf5)
                except RuntimeError as error:  # h5py's class for a failure that HDF5 does not put down to a file.
                    raise OSError(str(error)) from None
                finally:
                    if self._raw is not None and self._raw.error:
                        raise self._raw.error

    def set_attributes(self, group: str, attributes: Mapping[str, Any]) -> None:
        """Give a group, made if need be, rank 0's numbers, arrays and texts."""
        # Text gets a fixed length, because MPI-IO cannot write any other, and VTK 9.3 cannot read it.
        stored = {
            name: np.bytes_(item.encode()) if isinstance(item, str) else item for name, item in attributes.items()
        }
        stored = self.comm.broadcast(stored)
        self.change(lambda hdf5: hdf5.require_group(group).attrs.update(stored))

    def create(self, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        self.change(lambda hdf5: hdf5.create_dataset(name, shape, dtype, track_times=False))

    def write_small(self, name: str, values: np.ndarray) -> None:
        """Write a dataset that every rank holds whole."""
        self.create(name, values.shape, values.dtype)
        self._write_pieces(name, values if self.comm.rank == 0 else values[:0], 0)

    def write_array(self, name: str, numbers: np.ndarray, values: np.ndarray) -> None:
        """Write a dataset whose row numbers[i] is values[i]."""
        self.write_rows(name, numbers, lambda items: values[items, None])

    def write_rows(self, name: str, numbers: np.ndarray, rows: Rows, first_row: int = 0) -> None:
        """Write the rows of each item, in the order of their `numbers`, which run from 0 without gaps over all ranks.

        The rows start at `first_row`. The dataset is made to fit them, unless it is there already.
        """
        comm = self.comm
        with comm.together():
            sample = rows(np.zeros(1, np.int64)) if len(numbers) else None
        forms = comm.allgather(None if sample is None else (sample.shape[1:], sample.dtype))
        (each, *shape), dtype = next(form for form in forms if form)
        starts = comm.even_starts(comm.sum(len(numbers)))
        if not comm.broadcast(comm.rank == 0 and name in self._hdf5):
            self.create(name, (first_row + int(starts[-1]) * each, *shape), dtype)

        # Each rank answers for an even share of the file, and gathers one piece of it in each round.
        step = max(1, PIECE_BYTES // max(1, each * int(np.prod(shape)) * dtype.itemsize))
        gatherer = holder_of(starts, numbers)
        rounds, places = np.divmod(numbers - starts[gatherer], step)
        order = np.lexsort((numbers, rounds))
        round_count = -(-int(np.diff(starts).max()) // step)
        for turn, items in enumerate(np.split(order, np.searchsorted(rounds[order], np.arange(1, round_count)))):
            piece = np.empty((len(items), each, *shape), dtype)
            with comm.together():
                for chunk in chunks(len(items), each):
                    piece[chunk] = rows(items[chunk])
            if comm.size > 1:
                route = Route(comm, gatherer[items])
                piece = route.send(piece)[np.argsort(route.send(places[items]))]
            start = first_row + (int(starts[comm.rank]) + turn * step) * each
            self._write_pieces(name, piece.reshape(len(piece) * each, *shape), start)

    def _write_pieces(self, name: str, piece: np.ndarray, start: int) -> None:
        """Write each rank's consecutive rows, which begin at its `start`."""
        relayed = self.comm.size > 1 and not self.parallel
        pieces = _relay_to_first(self.comm, piece, start) if relayed else iter([(start, piece)])

        def write(hdf5: Any) -> None:
            try:
                for first, rows in pieces:
                    if len(rows):
                        hdf5[name][first : first + len(rows)] = rows
            finally:
                for _ in pieces:  # After an error, other ranks still wait to be rid of theirs.
                    pass

        self.change(write)

    def close(self) -> None:
        if self.parallel:
            self.change(lambda hdf5: hdf5.flush())  # Each rank's data must be on disk before rank 0 renames the file.
        self.change(lambda hdf5: hdf5.close())
        with writing(self.comm, self.path):
            if self._raw is not None:
                self._raw.close()

    def abandon(self) -> None:
        """Let go of the file after an error. Not collective, so a file under MPI-IO stays open."""
        if self._raw is not None:
            with suppress(OSError, RuntimeError), self._raw:
                self._hdf5.close()


@contextmanager
def shared_file(comm: Communicator, path: Path) -> Iterator[SharedFile]:
    """Create the HDF5 file `path`. A failed write raises one ParmfmfeError on every rank. Collective."""
    file = SharedFile(comm, Path(path))
    try:
        yield file
        file.close()
    except BaseException:
        file.abandon()
        raise
