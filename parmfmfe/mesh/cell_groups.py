"""Sums over groups of cells that lie on any ranks, for a rank that knows the groups only by a key."""

import numpy as np

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route


class CellGroups:
    """The groups that this rank asks for, and its own cells in anyone's groups. All is collective.

    Each key has a home rank, where the members' values meet the requests.
    members: (members,), the positions in `keys` of the entries that some rank asks for.
    """

    def __init__(self, comm: Communicator, keys: np.ndarray, wanted: np.ndarray) -> None:
        """keys: (entries,), the group of each of this rank's entries. wanted: (requests,), keys, which may repeat."""
        self._requests = Route(comm, wanted % comm.size)
        self._keys, self._requested = np.unique(self._requests.send(wanted), return_inverse=True)
        offers = Route(comm, keys % comm.size)
        self.members = np.flatnonzero(offers.reply(np.isin(offers.send(keys), self._keys)))
        self._members = Route(comm, keys[self.members] % comm.size)
        self._offered = np.searchsorted(self._keys, self._members.send(keys[self.members]))

    def _sums(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(slots, values, len(self._keys)).astype(float)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each member over its group. Returns the sum for each request."""
        return self._requests.reply(self._sums(self._offered, self._members.send(values))[self._requested])

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each request over its group. Returns the sum for each member."""
        return self._members.reply(self._sums(self._requested, self._requests.send(values))[self._offered])

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up a value for each member over its group. Returns the sum for each member."""
        return self._members.reply(self._sums(self._offered, self._members.send(values))[self._offered])

    def greatest(self, numbers: np.ndarray) -> np.ndarray:
        """Return for each request the greatest of its members' whole numbers, or -1 if it has no member."""
        greatest = np.full(len(self._keys), -1, np.int64)
        np.maximum.at(greatest, self._offered, self._members.send(numbers.astype(np.int64)))
        return self._requests.reply(greatest[self._requested])
