"""The halo exchange: copying values from owned cells to their ghost copies on neighbouring ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import post, wait


@dataclass(frozen=True, eq=False)
class Halo:
    """The communication pattern of a halo exchange.

    sent_cells: owned cells, grouped by the rank that has them as ghosts.
    sent_starts, ghost_starts: (size + 1,), each rank's range of `sent_cells`, and of the ghosts.
    """

    comm: Communicator
    sent_cells: np.ndarray
    sent_starts: np.ndarray
    ghost_starts: np.ndarray

    def begin(self, owned: np.ndarray) -> Callable[[], np.ndarray]:
        """Start a nonblocking exchange of (owned_cells, ...) values. Collective.

        Returns a function that waits for it to end, and returns the (ghost_cells, ...) values.
        """
        ghosts = np.empty((self.ghost_starts[-1], *owned.shape[1:]), owned.dtype)
        requests = []
        if self.comm.size > 1:
            sent = np.ascontiguousarray(owned[self.sent_cells])
            requests = post(self.comm.mpi.Irecv, ghosts, self.ghost_starts)
            requests += post(self.comm.mpi.Isend, sent, self.sent_starts)

        def finish() -> np.ndarray:
            wait(requests)
            return ghosts

        return finish

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Return the values of the owned cells followed by those of the ghosts. Collective."""
        ghosts = self.begin(owned)()
        return np.concatenate([owned, ghosts]) if len(ghosts) else owned

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Return the owned cells' values with those of their ghost copies added: `extend` transposed. Collective."""
        owned = len(local) - self.ghost_starts[-1]
        total, arrived = local[:owned].copy(), np.empty((len(self.sent_cells), *local.shape[1:]), local.dtype)
        if self.comm.size > 1:
            sent = np.ascontiguousarray(local[owned:])
            wait(
                post(self.comm.mpi.Irecv, arrived, self.sent_starts)
                + post(self.comm.mpi.Isend, sent, self.ghost_starts)
            )
        np.add.at(total, self.sent_cells, arrived)
        return total
