"""The kernel that applies S = B A^-1 B^T, tile by tile. `layout` explains its terms."""

from functools import cache

import numpy as np

from parmfmfe.darcy.compiled import Kernel, kernel
from parmfmfe.darcy.lanes import LANES, contract, gather, load, prefetch, scatter, store, zeros

_SIGNATURE = (
    "void(i8[:, ::1], i8[:, ::1], u4[::1], f8[::1], i8[::1], i8[::1], f8[:, ::1], f8[:, ::1], f8[::1], u4[::1], i8, i8,"
    " Array(f8, 1, 'C', readonly=True), f8[::1], i8[::1], f8[::1], f8[::1])"
)
# How far ahead of the block product its entries are fetched, in floats.
_AHEAD = 512


@cache
def sweep_kernel(dimension: int, order: int) -> Kernel:
    """Return the kernel for one dimension and order, in which every small loop has a fixed length."""
    line = order + 1
    pressures, nodes = order**dimension, line**dimension
    slots = dimension * nodes
    # Work space at the start of the scratch array, after the room that empty lanes point to.
    cell_values = LANES * slots
    stages = cell_values + LANES * nodes
    block_values = 3 * LANES * slots

    @kernel(_SIGNATURE, f"_{dimension}d_order{order}")
    def sweep(
        tiles: np.ndarray,
        packs: np.ndarray,
        addresses: np.ndarray,
        inverses: np.ndarray,
        rooms: np.ndarray,
        finished: np.ndarray,
        to_nodes: np.ndarray,
        to_points: np.ndarray,
        scratch: np.ndarray,
        lane_cells: np.ndarray,
        first_batch: int,
        owned: int,
        pressure: np.ndarray,
        result: np.ndarray,
        load_starts: np.ndarray,
        loads: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        """Visit some tiles. `pressure` holds their cells, from `first_batch` on.

        to_nodes, to_points: M and D, flat, as they act in B^T and in B.
        lane_cells: (LANES + 1, LANES), flat; row n has the offsets of the cells of a batch of n.
        load_starts: each batch's start in `loads`, which is added to B^T p, or -1. Empty for no load.
        result: receives S p of the owned cells, unless `velocity` is not empty and takes their outward slots.
        """
        for tile in range(tiles.shape[0] - 1):
            for batch in range(tiles[tile, 0], tiles[tile + 1, 0]):
                first = (batch - first_batch) * LANES * pressures
                present = LANES * min(LANES, (pressure.size - first) // pressures)
                for i in range(pressures):
                    store(scratch, cell_values + LANES * i, gather(pressure, first + i, lane_cells, present))
                for component in range(dimension):
                    source, outer, inner = cell_values, pressures // order, 1
                    for axis in range(dimension):
                        target = stages + LANES * nodes * axis
                        if axis == dimension - 1:
                            target = rooms[batch] + LANES * nodes * component
                        contract(scratch, source, target, to_nodes[int(axis == component)], line, order, outer, inner)
                        source, outer, inner = target, outer // order, inner * line
                if load_starts.size and load_starts[batch] >= 0:
                    for at in range(0, LANES * slots, LANES):
                        total = load(scratch, rooms[batch] + at) + load(loads, load_starts[batch] + at)
                        store(scratch, rooms[batch] + at, total)

            for pack in range(tiles[tile, 1], tiles[tile + 1, 1]):
                size, followed, at, leaders = packs[pack, 0], packs[pack, 1], packs[pack, 2], packs[pack, 3]
                followers, products = leaders + LANES * size, block_values + LANES * size
                for i in range(size):
                    value = gather(scratch, 0, addresses, leaders + LANES * i)
                    if i < followed:
                        value = value - gather(scratch, 0, addresses, followers + LANES * i)
                    store(scratch, block_values + LANES * i, value)
                    total = zeros()
                    for j in range(i):
                        prefetch(inverses, at + _AHEAD)
                        entry = load(inverses, at)
                        total = total + entry * load(scratch, block_values + LANES * j)
                        store(scratch, products + LANES * j, load(scratch, products + LANES * j) + entry * value)
                        at += LANES
                    prefetch(inverses, at + _AHEAD)
                    store(scratch, products + LANES * i, total + load(inverses, at) * value)
                    at += LANES
                for i in range(size):
                    value = load(scratch, products + LANES * i)
                    scatter(scratch, 0, addresses, leaders + LANES * i, value)
                    if i < followed:
                        scatter(scratch, 0, addresses, followers + LANES * i, zeros() - value)

            for done in range(tiles[tile, 2], tiles[tile + 1, 2]):
                batch = finished[done]
                count = min(LANES, owned - LANES * batch)
                if velocity.size:
                    for lane in range(count):
                        for i in range(slots):
                            velocity[(LANES * batch + lane) * slots + i] = scratch[rooms[batch] + LANES * i + lane]
                    continue
                for component in range(dimension):
                    source, outer, inner = rooms[batch] + LANES * nodes * component, nodes // line, 1
                    for axis in range(dimension):
                        target = stages + LANES * nodes * axis
                        contract(scratch, source, target, to_points[int(axis == component)], order, line, outer, inner)
                        source, outer, inner = target, outer // line, inner * order
                    for i in range(pressures):
                        value = load(scratch, source + LANES * i)
                        if component:
                            value = value + load(scratch, cell_values + LANES * i)
                        if component < dimension - 1:
                            store(scratch, cell_values + LANES * i, value)
                        else:
                            scatter(result, LANES * batch * pressures + i, lane_cells, LANES * count, value)

    return sweep
