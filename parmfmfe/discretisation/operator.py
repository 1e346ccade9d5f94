"""The pressure operator S = B A^-1 B^T, applied without a matrix."""

import numpy as np

from parmfmfe.discretisation.blocks import aligned_zeros
from parmfmfe.discretisation.layout import Layout
from parmfmfe.discretisation.stages import HALF
from parmfmfe.discretisation.sweep import sweep_kernel
from parmfmfe.element.element import CellVectors
from parmfmfe.kernels.simd import LANES
from parmfmfe.parallel.halo import Halo

_NOTHING = np.empty(0)


class PressureOperator:
    """S on this rank's cells. Blocks on a partition boundary are built on both sides, so only pressures travel."""

    def __init__(self, layout: Layout, inverses: np.ndarray, halo: Halo) -> None:
        element = layout.element
        self.layout = layout
        self.inverses = inverses
        self.halo = halo
        self._sweep = sweep_kernel(element.dimension, element.order)
        # In the scratch array a face's slots hold the outward flow, so D turns those of the near face round.
        factors = np.stack([element.mass, element.derivative * np.r_[-1.0, np.ones(element.order)]])
        factors = factors.swapaxes(1, 2)[np.eye(element.dimension, dtype=int)].repeat(HALF)
        aligned_factors = aligned_zeros(len(factors))
        aligned_factors[:] = factors
        rows = np.where(layout.batch_cells < layout.owned, layout.batch_cells, layout.batch_cells - layout.owned)
        self._arguments = (
            layout.packs,
            layout.addresses,
            inverses,
            layout.rooms,
            layout.finished,
            aligned_factors,
            aligned_zeros(layout.scratch_size),
            (rows * element.pressure_count).astype(np.uint32),
            element.outward.flatten(),
        )

    @property
    def stored_bytes(self) -> int:
        """The bytes that one application reads, besides its two vectors."""
        return sum(array.nbytes for array in self._arguments[:5])

    def _run(self, pressure: np.ndarray, result: np.ndarray, *load_and_velocity: np.ndarray) -> None:
        layout = self.layout
        # The ghosts' pressures are on their way while the tiles of owned cells are visited.
        wait_for_ghosts = self.halo.begin(pressure.reshape(layout.owned, layout.element.pressure_count))
        tiles = layout.tiles[: layout.owned_tiles + 1]
        self._sweep(tiles, *self._arguments, pressure.reshape(-1), result, *load_and_velocity)
        ghosts = wait_for_ghosts().reshape(-1)
        if len(ghosts):
            tiles = layout.tiles[layout.owned_tiles :]
            self._sweep(tiles, *self._arguments, ghosts, result, *load_and_velocity)

    def apply(self, pressure: np.ndarray, result: np.ndarray) -> None:
        """Set result = S pressure, both flat over the owned cells. Collective."""
        self._run(pressure, result, np.empty(0, np.int64), _NOTHING, _NOTHING)

    def velocity(
        self, pressure: np.ndarray, load: CellVectors | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """Return A^-1 (B^T pressure + load), (owned, d, nodes), added `onto` a velocity if given. Collective."""
        outward = self.layout.element.outward
        starts, loads = np.empty(0, np.int64), _NOTHING
        if load is not None:
            batch, lane = np.divmod(self.layout.seats[load.cells], LANES)
            batches, place = np.unique(batch, return_inverse=True)
            loads = np.zeros((len(batches), *outward.shape, LANES))
            loads[place, :, :, lane] = load.values * outward
            starts = np.full(len(self.layout.rooms), -1, np.int64)
            starts[batches] = np.arange(len(batches)) * LANES * outward.size
        velocity = np.zeros((self.layout.owned, *outward.shape)) if onto is None else onto
        self._run(pressure, _NOTHING, starts, loads.reshape(-1), velocity.reshape(-1))
        return velocity
