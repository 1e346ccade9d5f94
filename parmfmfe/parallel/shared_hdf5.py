"""One HDF5 file written by all ranks, with rows in an order that does not depend on who holds them.

Only rank 0 calls HDF5, even under MPI-IO: parallel HDF5 hangs or crashes after a write that fails on one rank.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, holder_of
from parmfmfe.parallel.files import writing
from parmfmfe.parallel.raw_file import ForgivingFile, close_on_all_ranks, open_on_all_ranks, write_at

# A rank holds a few times this much while it writes.
PIECE_BYTES = 2**22

# Takes the local indices of some items, never none, and returns their rows: (items, rows of each, ...).
Rows = Callable[[np.ndarray], np.ndarray]


def has_mpi_io() -> bool:
    """Tell whether h5py is a parallel build, the sign of a site that has set up MPI-IO for its file systems."""
    import h5py

    return bool(h5py.get_config().mpi)


def _bytes(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(-1).view(np.uint8)


def _relay_to_first(comm: Communicator, piece: np.ndarray, start: int) -> Iterator[tuple[int, np.ndarray]]:
    """Send each rank's rows to rank 0, which receives them one rank at a time as it iterates. Collective."""
    extents = comm.mpi.gather((start, len(piece)))
    if comm.rank > 0 and len(piece):
        comm.mpi.Ssend(_bytes(piece), 0)  # Synchronous, or pieces could pile up on rank 0.

    def receive(rank: int, count: int) -> np.ndarray:
        rows = np.empty((count, *piece.shape[1:]), piece.dtype)
        comm.mpi.Recv(_bytes(rows), rank)
        return rows

    return (
        (first, receive(rank, count) if rank else piece) for rank, (first, count) in enumerate(extents or ()) if count
    )


class SharedFile:
    """An HDF5 file that is being written. Every method is collective.

    With MPI-IO every rank writes its pieces straight to their place. Otherwise rank 0 writes them, one at a time.
    """

    def __init__(self, comm: Communicator, path: Path) -> None:
        self.comm, self.path = comm, path
        self._hdf5: Any = None
        self._raw: Any = None
        self._handle: Any = None
        with self._writing():
            if comm.rank == 0:
                import h5py

                self._raw = ForgivingFile(path, "w+")
                self._hdf5 = h5py.File(self._raw, "w")
        if comm.size > 1 and comm.broadcast(comm.rank == 0 and has_mpi_io()):
            self._handle = open_on_all_ranks(comm, path)
            if comm.rank == 0:
                self._raw.handle = self._handle

    @property
    def parallel(self) -> bool:
        return self._handle is not None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Raise any rank's failure in the block on all, which lets them close the file together."""
        try:
            with writing(self.comm, self.path):
                try:
                    yield
                finally:
                    if self._raw is not None and self._raw.error:
                        raise self._raw.error
        except ParmfmfeError:
            self.abandon()
            with suppress(OSError):
                self._close_handle()
            raise

    def change(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the h5py file, on rank 0."""
        with self._writing():
            if self.comm.rank == 0:
                action(self._hdf5)

    def set_attributes(self, group: str, attributes: Mapping[str, Any]) -> None:
        """Give a group, made if need be, rank 0's numbers, arrays and texts."""
        # Text gets a fixed length, because VTK 9.3 reads no other.
        stored = {
            name: np.bytes_(item.encode()) if isinstance(item, str) else item for name, item in attributes.items()
        }
        self.change(lambda hdf5: hdf5.require_group(group).attrs.update(stored))

    def create(self, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        """Make a dataset that has its place in the file at once, unless the name is taken."""

        def make(hdf5: Any) -> None:
            from h5py import h5d, h5p

            properties = h5p.create(h5p.DATASET_CREATE)
            properties.set_alloc_time(h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5d.FILL_TIME_NEVER)
            if name not in hdf5:
                hdf5.create_dataset(name, shape, dtype, dcpl=properties, track_times=False)

        self.change(make)

    def write_small(self, name: str, values: np.ndarray) -> None:
        """Write rank 0's values as a dataset, or as the first rows of one that is there already."""
        self.create(name, values.shape, values.dtype)
        self.change(lambda hdf5: hdf5[name].write_direct(values, dest_sel=np.s_[: len(values)]))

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
        extent = (first_row + int(starts[-1]) * each, *shape)
        self.create(name, extent, dtype)
        address = comm.broadcast(self._address(name, extent, dtype) if comm.rank == 0 else None)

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
            piece = piece.reshape(len(piece) * each, *shape)
            if address is None:
                self._write_through_first(name, piece, start)
                continue
            with self._writing():
                if piece.size:
                    write_at(self._handle, address + start * piece[0].nbytes, _bytes(piece))

    def _address(self, name: str, extent: tuple[int, ...], dtype: np.dtype) -> int | None:
        """Return the byte offset of a contiguous dataset, for MPI-IO. A chunked one has none. Rank 0 only."""
        dataset = self._hdf5[name]
        fits = dataset.dtype == dtype and dataset.shape[1:] == extent[1:] and len(dataset) >= extent[0]
        return dataset.id.get_offset() if self.parallel and fits else None

    def _write_through_first(self, name: str, piece: np.ndarray, start: int) -> None:
        """Write each rank's contiguous rows, which begin at its `start`, by sending them to rank 0."""
        pieces = _relay_to_first(self.comm, piece, start) if self.comm.size > 1 else iter([(start, piece)])

        def write(hdf5: Any) -> None:
            try:
                for first, rows in pieces:
                    if len(rows):
                        hdf5[name][first : first + len(rows)] = rows
            finally:
                for _ in pieces:  # After an error, other ranks still wait to be rid of theirs.
                    pass

        self.change(write)

    def _close_handle(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            close_on_all_ranks(handle)

    def close(self) -> None:
        self.change(lambda hdf5: hdf5.close())
        with self._writing():
            self._close_handle()
            if self._raw is not None:
                self._raw.close()

    def abandon(self) -> None:
        """Let go of the file after an error. Not collective."""
        if self._raw is not None and not self._raw.closed:
            self._raw.error = OSError()  # Nothing more is to be written.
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
