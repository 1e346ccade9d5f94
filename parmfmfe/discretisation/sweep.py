"""The kernel that applies S = B A^-1 B^T, tile by tile. `layout` explains its terms."""

from functools import cache

import numpy as np

from parmfmfe.discretisation.stages import (
    ENTRIES_AHEAD,
    add_divergence,
    gather_four,
    multiply_pack,
    scatter_four,
    set_gradient,
)
from parmfmfe.kernels.cache import Kernel, kernel
from parmfmfe.kernels.simd import LANES, gather, load, prefetch, scatter, store, zeros

_SIGNATURE = (
    "void(i8[:, ::1], i8[:, ::1], u4[::1], f8[::1], i8[::1], i8[::1], f8[::1], f8[::1],"
    " u4[::1], f8[::1], Array(f8, 1, 'C', readonly=True), f8[::1], i8[::1], f8[::1], f8[::1])"
)
# How far ahead the cells' pressures and results are fetched, which lie scattered.
_BATCHES_AHEAD = 2


@cache
def sweep_kernel(dimension: int, order: int) -> Kernel:
    """Return the kernel for one dimension and order, in which every small loop has a fixed length."""
    pressures, slots = order**dimension, dimension * (order + 1) ** dimension
    in_fours = pressures - pressures % 4
    # Work space at the start of the scratch array, after the room that empty lanes point to.
    cell_values, gathered = LANES * slots, 2 * LANES * slots
    # The size of each kind of block on a logically rectangular mesh, where 1, 2 and 4 cells meet.
    inside, on_face, on_edge = (3, 5, 8) if dimension == 3 else (2, 3, 4)

    @kernel(_SIGNATURE, f"_{dimension}d_order{order}")
    def sweep(
        tiles: np.ndarray,
        packs: np.ndarray,
        addresses: np.ndarray,
        inverses: np.ndarray,
        rooms: np.ndarray,
        finished: np.ndarray,
        factors: np.ndarray,
        scratch: np.ndarray,
        seat_starts: np.ndarray,
        outward: np.ndarray,
        pressure: np.ndarray,
        result: np.ndarray,
        load_starts: np.ndarray,
        loads: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        """Visit some tiles. `pressure` is that of the owned cells, or of the ghosts, whichever they hold.

        factors: D along a component's own axis and M along the others, as `stages` needs them.
        seat_starts: where the cell of each seat starts in `pressure`. outward: as in `Element`, flat.
        load_starts: each batch's start in `loads`, which is added to B^T p, or -1. Empty for no load.
        result: receives S p of the owned cells, unless `velocity` is not empty, and A^-1 B^T p is added to it.
        """
        wanted = 0
        for tile in range(tiles.shape[0] - 1):
            for batch in range(tiles[tile, 0], tiles[tile + 1, 0]):
                coming = min(batch + _BATCHES_AHEAD, len(rooms) - 1)
                for lane in range(LANES):
                    for i in range(0, pressures + LANES - 1, LANES):
                        prefetch(pressure, seat_starts[LANES * coming + lane] + min(i, pressures - 1))
                for i in range(0, in_fours, 4):
                    gather_four(scratch, cell_values + LANES * i, pressure, i, seat_starts, LANES * batch)
                for i in range(in_fours, pressures):
                    store(scratch, cell_values + LANES * i, gather(pressure, i, seat_starts, LANES * batch))
                wanted = set_gradient(scratch, cell_values, rooms[batch], factors, dimension, order, inverses, wanted)
                if load_starts.size and load_starts[batch] >= 0:
                    for at in range(0, LANES * slots, LANES):
                        total = load(scratch, rooms[batch] + at) + load(loads, load_starts[batch] + at)
                        store(scratch, rooms[batch] + at, total)

            for pack in range(tiles[tile, 1], tiles[tile + 1, 1]):
                size, followed, at, own = packs[pack, 0], packs[pack, 1], packs[pack, 2], packs[pack, 3]
                is_run, rows = packs[pack, 4], own
                if not is_run:
                    rows = 0
                    for i in range(size + followed):
                        store(scratch, gathered + LANES * i, gather(scratch, 0, addresses, own + LANES * i))
                # The usual shapes are unrolled. Others arise only at boundaries and irregular vertices.
                if size == inside and followed == 0:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, inside, 0)
                elif size == on_face and followed == 1:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, on_face, 1)
                elif size == on_edge and followed == 4:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, on_edge, 4)
                elif dimension == 3 and size == 12 and followed == 12:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, 12, 12)
                else:
                    values = gathered + LANES * 2 * size
                    products = values + LANES * size
                    for i in range(size):
                        value, total = load(scratch, addresses[rows + i]), zeros()
                        if i < followed:
                            value -= load(scratch, addresses[rows + size + i])
                        store(scratch, values + LANES * i, value)
                        for j in range(i):
                            prefetch(inverses, at + LANES * j + ENTRIES_AHEAD)
                            entry = load(inverses, at + LANES * j)
                            total += entry * load(scratch, values + LANES * j)
                            store(scratch, products + LANES * j, load(scratch, products + LANES * j) + entry * value)
                        store(scratch, products + LANES * i, total + load(inverses, at + LANES * i) * value)
                        at += LANES * (i + 1)
                    for i in range(size):
                        value = load(scratch, products + LANES * i)
                        store(scratch, addresses[rows + i], value)
                        if i < followed:
                            store(scratch, addresses[rows + size + i], zeros() - value)
                if not is_run:
                    for i in range(size + followed):
                        scatter(scratch, 0, addresses, own + LANES * i, load(scratch, gathered + LANES * i))

            wanted = packs[tiles[tile + 1, 1], 2] + ENTRIES_AHEAD
            for done in range(tiles[tile, 2], tiles[tile + 1, 2]):
                batch = finished[done]
                if velocity.size:
                    for lane in range(LANES):
                        first = seat_starts[LANES * batch + lane] // pressures * slots
                        if lane and seat_starts[LANES * batch + lane] == seat_starts[LANES * batch]:
                            break  # The rest of the seats are empty.
                        for i in range(slots):
                            velocity[first + i] += outward[i] * scratch[rooms[batch] + LANES * i + lane]
                    continue
                coming = finished[min(done + _BATCHES_AHEAD, len(finished) - 1)]
                for lane in range(LANES):
                    for i in range(0, pressures + LANES - 1, LANES):
                        prefetch(result, seat_starts[LANES * coming + lane] + min(i, pressures - 1))
                for i in range(pressures):
                    store(scratch, cell_values + LANES * i, zeros())
                wanted = add_divergence(scratch, cell_values, rooms[batch], factors, dimension, order, inverses, wanted)
                for i in range(0, in_fours, 4):
                    scatter_four(scratch, cell_values + LANES * i, result, i, seat_starts, LANES * batch)
                for i in range(in_fours, pressures):
                    scatter(result, i, seat_starts, LANES * batch, load(scratch, cell_values + LANES * i))

    return sweep
