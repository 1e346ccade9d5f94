"""Sparse all-to-all exchange of the rows of arrays: only ranks that have rows for each other communicate."""

from typing import Any

import numpy as np

from parmfmfe.parallel.communicator import Communicator

# MPI counts are 32-bit before MPI 4, so longer messages travel in pieces.
PIECE_BYTES = 2**30


def post(start: Any, rows: np.ndarray, starts: np.ndarray) -> list[Any]:
    """Start a transfer (`Isend` or `Irecv`) of rows[starts[r]:starts[r + 1]] with each rank r that has any."""
    requests = []
    for rank in np.flatnonzero(np.diff(starts)):
        message = rows[starts[rank] : starts[rank + 1]].reshape(-1).view(np.uint8)
        for first in range(0, len(message), PIECE_BYTES):
            requests.append(start(message[first : first + PIECE_BYTES], int(rank), 0))
    return requests


def wait(requests: list[Any]) -> None:
    """Block until the nonblocking MPI requests are complete."""
    for request in requests:
        request.Wait()


def _transfer(comm: Communicator, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    if comm.size == 1:
        return rows
    rows = np.ascontiguousarray(rows)
    arrived = np.empty((received[-1], *rows.shape[1:]), rows.dtype)
    wait(post(comm.mpi.Irecv, arrived, received) + post(comm.mpi.Isend, rows, sent))
    return arrived


class Route:
    """A scatter plan that sends row i to rank destination[i], and its reverse. Making and using it are collective.

    Rows arrive grouped by their sender, in the sender's order. Types and row shapes must agree between ranks.
    """

    def __init__(self, comm: Communicator, destination: np.ndarray) -> None:
        self.comm = comm
        # NumPy sorts 16-bit keys by radix, in linear time.
        self.order = np.argsort(destination.astype(np.uint16) if comm.size < 2**16 else destination, kind="stable")
        sent = np.bincount(destination, minlength=comm.size).astype(np.int64)
        received = sent.copy()
        if comm.size > 1:
            comm.mpi.Alltoall(sent, received)
        self.sent_starts = np.concatenate([[0], np.cumsum(sent)])
        self.received_starts = np.concatenate([[0], np.cumsum(received)])

    @property
    def senders(self) -> np.ndarray:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self.comm.size), np.diff(self.received_starts))

    def send(self, rows: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """Send each row, or each of some `chosen` ones, to its destination. Return the rows that were sent here."""
        sent = rows.take(self.order if chosen is None else chosen[self.order], axis=0)
        return _transfer(self.comm, sent, self.sent_starts, self.received_starts)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Send back an answer for each row that arrived, and return the answers to our own rows, in their order."""
        arrived = _transfer(self.comm, answers, self.received_starts, self.sent_starts)
        result = np.empty_like(arrived)
        result[self.order] = arrived
        return result


def holder_of(starts: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the rank that owns each global index, given the ownership ranges `starts`, (size + 1,)."""
    return np.searchsorted(starts, indices, side="right") - 1


def fetch_rows(comm: Communicator, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return rows of a distributed array by their global indices, `wanted`. Collective.

    rows: this rank's contiguous block of the array.
    """
    if comm.size == 1:
        return rows[wanted]
    starts = comm.starts(len(rows))
    # Only runs of one index are merged. That is how the children of a refined cell lie, and it spares a sort.
    is_new = np.diff(wanted.ravel(), prepend=-1) != 0
    distinct, repeats = wanted.ravel()[is_new], (np.cumsum(is_new) - 1).reshape(wanted.shape)
    route = Route(comm, holder_of(starts, distinct))
    return route.reply(rows[route.send(distinct) - starts[comm.rank]])[repeats]


def gather_rows(comm: Communicator, rows: np.ndarray) -> np.ndarray:
    """Return, on every rank, the rows of all ranks. Collective."""
    if comm.size == 1:
        return rows
    rows, starts = np.ascontiguousarray(rows), comm.starts(len(rows))
    gathered = np.empty((starts[-1], *rows.shape[1:]), rows.dtype)
    requests = post(comm.mpi.Irecv, gathered, starts)
    for rank in range(comm.size):
        requests += post(comm.mpi.Isend, rows, len(rows) * (np.arange(comm.size + 1) > rank))
    wait(requests)
    return gathered


def number_distinct(keys: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the distinct rows of `keys`, (n, width), on this rank alone. Return each row's number, and the count."""
    order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, int(is_new.sum())


def number_globally(comm: Communicator, keys: np.ndarray, bound: int) -> tuple[np.ndarray, int]:
    """Give each distinct row of `keys` a global number, in sorted order. Return those and their count. Collective.

    keys: (n, width). The first column is below `bound`, and decides which rank compares the row with its equals.
    """
    route = Route(comm, holder_of(comm.even_starts(bound), keys[:, 0]))
    numbers, count = number_distinct(route.send(keys))
    starts = comm.starts(count)
    return route.reply(numbers + starts[comm.rank]), int(starts[-1])
