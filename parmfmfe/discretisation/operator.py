"""The matrix-free pressure operator: the Schur complement S = B A^-1 B^T of the mixed system.

A is the velocity mass matrix, which is block diagonal, and B the divergence.
"""

from collections.abc import Callable

import numpy as np

from parmfmfe.discretisation.layout import Layout
from parmfmfe.discretisation.sweep import BatchLoads, OperatorData, sweep_kernel
from parmfmfe.element.element import CellVectors
from parmfmfe.kernels.machine_code import register_width
from parmfmfe.kernels.simd import LANES, aligned_zeros
from parmfmfe.parallel.halo import Halo

_NOTHING = np.empty(0)
_NO_LOADS = BatchLoads(np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0, np.uint32), _NOTHING, _NOTHING)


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
        factors = factors.swapaxes(1, 2)[np.eye(element.dimension, dtype=int)].repeat(register_width())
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

    def _loads_at(self, cells: np.ndarray, dofs: np.ndarray) -> BatchLoads:
        """Place loads, (cells, n), on n DOFs of each of some cells. dofs: (cells, n), or (n,) for the same in each."""
        batch, lane = np.divmod(self.layout.positions[cells], LANES)
        order, each = np.argsort(batch, kind="stable").astype(np.uint32), dofs.shape[-1]
        starts = each * np.searchsorted(batch[order], np.arange(len(self.layout.buffers) + 1))
        offsets = LANES * (dofs[order] if dofs.ndim == 2 else dofs).astype(np.uint32) + lane[order, None].astype(
            np.uint32
        )
        rows = np.uint32(each) * order[:, None] + np.arange(each, dtype=np.uint32)
        return BatchLoads(starts, offsets.ravel(), rows.ravel(), _NOTHING, _NOTHING)

    def loaded_at(
        self, cells: np.ndarray, faces: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
        """Return a form of `apply` in which Darcy's law has a load g on some unshared faces of local cells.

        It takes the pressure, g and the result, which it sets to B u for u = A^-1 (B^T pressure + g). It returns u on
        those faces, or zero in ghosts. Both g and u are (faces, face nodes), and point outwards.
        """
        element = self.layout.element
        dofs = faces[:, None] // 2 * element.node_count + element.face_nodes[faces]
        places = self._loads_at(cells, dofs)

        def apply(pressure: np.ndarray, load: np.ndarray, result: np.ndarray) -> np.ndarray:
            normal = np.zeros(load.shape)
            self._run(pressure, places._replace(values=load.ravel(), answers=normal.reshape(-1)), result, _NOTHING)
            return normal

        return apply

    def velocity(
        self, pressure: np.ndarray, load: CellVectors | None = None, onto: np.ndarray | None = None
    ) -> np.ndarray:
        """Return A^-1 (B^T pressure + load), (owned, d, nodes), added `onto` a velocity if given. Collective."""
        outward = self.layout.element.outward
        batch_loads = _NO_LOADS
        if load is not None:
            places = self._loads_at(load.cells, np.arange(outward.size))
            batch_loads = places._replace(values=(load.values * outward).ravel())
        velocity = np.zeros((self.layout.owned, *outward.shape)) if onto is None else onto
        self._run(pressure, batch_loads, _NOTHING, velocity.reshape(-1))
        return velocity
