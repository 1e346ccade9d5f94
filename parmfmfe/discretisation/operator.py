"""The matrix-free pressure operator: the Schur complement S = B A^-1 B^T of the mixed system.

A is the velocity mass matrix, which is block diagonal, and B the divergence.
"""

import numpy as np

from parmfmfe.discretisation.layout import Layout
from parmfmfe.discretisation.stages import HALF
from parmfmfe.discretisation.sweep import BatchLoads, OperatorData, sweep_kernel
from parmfmfe.element.element import CellVectors
from parmfmfe.kernels.simd import LANES, aligned_zeros
from parmfmfe.parallel.halo import Halo

_NOTHING = np.empty(0)
_NO_LOADS = BatchLoads(np.empty(0, np.int64), _NOTHING)


class PressureOperator:
    """S on this rank's cells. Blocks on a partition boundary are built on both sides, so only pressures travel."""

    def __init__(self, layout: Layout, inverses: np.ndarray, halo: Halo) -> None:
        element = layout.element
        self.layout = layout
        self.inverses = inverses
        self.halo = halo
        self._sweep = sweep_kernel(element.dimension, element.order)
        # In the scratch array a face's DOFs hold the outward flow, so D negates those of the near face.
        factors = np.stack([element.mass, element.derivative * np.r_[-1.0, np.ones(element.order)]])
        factors = factors.swapaxes(1, 2)[np.eye(element.dimension, dtype=int)].repeat(HALF)
        aligned_factors = aligned_zeros(len(factors))
        aligned_factors[:] = factors
        rows = np.where(layout.batch_cells < layout.owned, layout.batch_cells, layout.batch_cells - layout.owned)
        self._data = OperatorData(
            packs=layout.packs,
            addresses=layout.addresses,
            buffers=layout.buffers,
            finished=layout.finished,
            inverses=inverses,
            factors=aligned_factors,
            cell_starts=(rows * element.pressure_count).astype(np.uint32),
            outward=element.outward.flatten(),
            scratch=aligned_zeros(layout.scratch_size),
        )

    @property
    def stored_bytes(self) -> int:
        """The bytes that one application reads, besides its two vectors."""
        data = self._data
        return sum(each.nbytes for each in (data.packs, data.addresses, data.buffers, data.finished, data.inverses))

    def _run(self, pressure: np.ndarray, loads: BatchLoads, result: np.ndarray, velocity: np.ndarray) -> None:
        layout = self.layout
        # The ghosts' pressures are on their way while the tiles of owned cells are visited.
        wait_for_ghosts = self.halo.begin(pressure.reshape(layout.owned, layout.element.pressure_count))
        self._sweep(self._data, layout.tiles[: layout.owned_tiles + 1], pressure.reshape(-1), loads, result, velocity)
        ghosts = wait_for_ghosts().reshape(-1)
        if len(ghosts):
            self._sweep(self._data, layout.tiles[layout.owned_tiles :], ghosts, loads, result, velocity)

    def apply(self, pressure: np.ndarray, result: np.ndarray) -> None:
        """Set result = S pressure, both flat over the owned cells. Collective."""
        self._run(pressure, _NO_LOADS, result, _NOTHING)

    def velocity(
        self, pressure: np.ndarray, load: CellVectors | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """Return A^-1 (B^T pressure + load), (owned, d, nodes), added `onto` a velocity if given. Collective."""
        outward = self.layout.element.outward
        batch_loads = _NO_LOADS
        if load is not None:
            batch, lane = np.divmod(self.layout.positions[load.cells], LANES)
            batches, place = np.unique(batch, return_inverse=True)
            loads = np.zeros((len(batches), *outward.shape, LANES))
            loads[place, :, :, lane] = load.values * outward
            starts = np.full(len(self.layout.buffers), -1, np.int64)
            starts[batches] = np.arange(len(batches)) * LANES * outward.size
            batch_loads = BatchLoads(starts, loads.reshape(-1))
        velocity = np.zeros((self.layout.owned, *outward.shape)) if onto is None else onto
        self._run(pressure, batch_loads, _NOTHING, velocity.reshape(-1))
        return velocity
