"""The kernel that applies S = B A^-1 B^T, tile by tile. `layout` explains its terms."""

from functools import cache

import numpy as np

from parmfmfe.darcy.compiled import Kernel, kernel
from parmfmfe.darcy.lanes import LANES, contract, gather, load, prefetch, scatter, store, symmetric_product, zeros

_SIGNATURE = (
    "void(i8[:, ::1], i8[:, ::1], u4[::1], f8[::1], i8[::1], i8[::1], f8[:, ::1], f8[:, ::1], f8[::1],"
    " u4[::1], f8[::1], Array(f8, 1, 'C', readonly=True), f8[::1], i8[::1], f8[::1], f8[::1])"
)
# How far ahead a pack's values are fetched, from rooms that may have left the cache.
_PACKS_AHEAD = 4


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
    # The size of each kind of block on a logically rectangular mesh. In 2D an edge is a face.
    inside, on_face, on_edge, on_vertex = (3, 5, 8, 12) if dimension == 3 else (2, 3, 3, 4)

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
        seat_starts: np.ndarray,
        outward: np.ndarray,
        pressure: np.ndarray,
        result: np.ndarray,
        load_starts: np.ndarray,
        loads: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        """Visit some tiles. `pressure` is that of the owned cells, or of the ghosts, whichever they hold.

        to_nodes, to_points: M and D, flat, as they act in B^T and in B.
        seat_starts: where the cell of each seat starts in `pressure`. outward: as in `Element`, flat.
        load_starts: each batch's start in `loads`, which is added to B^T p, or -1. Empty for no load.
        result: receives S p of the owned cells, unless `velocity` is not empty, and A^-1 B^T p is added to it.
        """
        for tile in range(tiles.shape[0] - 1):
            for batch in range(tiles[tile, 0], tiles[tile + 1, 0]):
                for i in range(pressures):
                    store(scratch, cell_values + LANES * i, gather(pressure, i, seat_starts, LANES * batch))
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
                is_run = packs[pack, 4]
                soon = min(pack + _PACKS_AHEAD, len(packs) - 2)
                for row in range(packs[soon, 3], packs[soon + 1, 3], LANES):
                    prefetch(scratch, addresses[row])
                for i in range(size):
                    one, other = leaders + LANES * i, followers + LANES * i
                    value = load(scratch, addresses[one]) if is_run else gather(scratch, 0, addresses, one)
                    if i < followed:
                        value -= load(scratch, addresses[other]) if is_run else gather(scratch, 0, addresses, other)
                    store(scratch, block_values + LANES * i, value)
                # The usual sizes fit in registers. Others arise only at boundaries and irregular vertices.
                if size == inside:
                    symmetric_product(inverses, at, scratch, block_values, inside)
                elif size == on_face:
                    symmetric_product(inverses, at, scratch, block_values, on_face)
                elif size == on_edge:
                    symmetric_product(inverses, at, scratch, block_values, on_edge)
                elif size == on_vertex:
                    symmetric_product(inverses, at, scratch, block_values, on_vertex)
                else:
                    for i in range(size):
                        value, total = load(scratch, block_values + LANES * i), zeros()
                        for j in range(i):
                            entry = load(inverses, at + LANES * j)
                            total += entry * load(scratch, block_values + LANES * j)
                            store(scratch, products + LANES * j, load(scratch, products + LANES * j) + entry * value)
                        store(scratch, products + LANES * i, total + load(inverses, at + LANES * i) * value)
                        at += LANES * (i + 1)
                for i in range(size):
                    one, other = leaders + LANES * i, followers + LANES * i
                    value = load(scratch, products + LANES * i)
                    if is_run:
                        store(scratch, addresses[one], value)
                        if i < followed:
                            store(scratch, addresses[other], zeros() - value)
                    else:
                        scatter(scratch, 0, addresses, one, value)
                        if i < followed:
                            scatter(scratch, 0, addresses, other, zeros() - value)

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
                            scatter(result, i, seat_starts, LANES * batch, value)

    return sweep
