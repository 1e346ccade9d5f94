"""A group of ranks: an MPI communicator, or one process with no MPI at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from parmfmfe.errors import ParmfmfeError

T = TypeVar("T")


class Communicator:
    """The collective operations that the solver uses. Every method is collective.

    mpi: the mpi4py communicator, or None for one process.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.rank
        self.size: int = 1 if mpi is None else mpi.size

    def _reduce(self, values: Any, operation: str) -> Any:
        total = np.array(values, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.mpi.Allreduce(MPI.IN_PLACE, total.reshape(-1), op=getattr(MPI, operation))
        return total if total.ndim else total.item()

    def sum(self, values: Any) -> Any:
        """Add a number or an array over the ranks. Its type must be the same on each."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """Return the maximum over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, "MAX")

    def min(self, values: Any) -> Any:
        """Return the minimum over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, "MIN")

    def any(self, flag: Any) -> bool:
        """Tell whether the flag is true on any rank."""
        return bool(self.max(int(bool(flag))))

    def norm(self, values: np.ndarray) -> float:
        """Return the Euclidean norm of a distributed array, even where its squares would overflow or vanish."""
        with np.errstate(all="ignore"):
            squares = self.sum(float(np.vdot(values, values)))
            if 1e-280 < squares < 1e280:
                return float(np.sqrt(squares))
            largest = self.max(float(np.abs(values).max(initial=0.0))) or 1.0
            return largest * float(np.sqrt(self.sum(float(((values / largest) ** 2).sum()))))

    def allgather(self, item: T) -> list[T]:
        """Return every rank's item, which must be small."""
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def broadcast(self, item: T) -> T:
        """Return rank 0's item, which must be small."""
        return item if self.size == 1 else self.mpi.bcast(item)

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def starts(self, count: int) -> np.ndarray:
        """Return the ownership ranges, (size + 1,): the exclusive prefix sum of the ranks' `count`, then the total."""
        counts = np.zeros(self.size + 1, np.int64)
        counts[self.rank + 1] = count
        return np.cumsum(self.sum(counts))

    def even_starts(self, total: int) -> np.ndarray:
        """Return ownership ranges, (size + 1,), that divide `total` items evenly. Needs no communication."""
        return np.array([total * rank // self.size for rank in range(self.size + 1)], np.int64)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the first ParmfmfeError that any rank meets in the block.

        The block itself must hold no collective call, since a failing rank would skip it.
        """
        failure = None
        try:
            yield
        except ParmfmfeError as error:
            failure = error
        first = self.min(self.size if failure is None else self.rank)
        if first < self.size:
            raise failure if self.size == 1 else self.mpi.bcast(failure, root=first)  # type: ignore[misc]
