"""The matrix-free kernel of the Schur complement S = B A^-1 B^T. `layout` explains batches, packs and tiles."""

from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.discretisation import layout
from parmfmfe.discretisation.layout import (
    ENTRIES_AHEAD,
    FIRST_ADDRESS,
    FIRST_BATCH,
    FIRST_ENTRY,
    FIRST_FINISHED,
    FIRST_PACK,
    IS_CONTIGUOUS,
    SHARED,
    SIZE,
)
from parmfmfe.kernels.cache import Kernel, kernel
from parmfmfe.kernels.simd import LANES, Intrinsic, gather, load, prefetch, scatter, store, zeros

_STAGES = "parmfmfe.discretisation.stages"
gather_four = Intrinsic("gather_four", _STAGES)
scatter_four = Intrinsic("scatter_four", _STAGES)
set_gradient = Intrinsic("set_gradient", _STAGES)
add_divergence = Intrinsic("add_divergence", _STAGES)
multiply_pack = Intrinsic("multiply_pack", _STAGES)

# How far ahead the cells' pressures and results are fetched, which lie scattered.
_BATCHES_AHEAD = 2


class OperatorData(NamedTuple):
    """What the kernel reads in every application. The first four are as in `Layout`.

    inverses: the packed lower triangles of the blocks of A^-1.
    factors: the element's 1D matrices, D along a component's own axis and M along the others, as `stages` needs them.
    cell_starts: (batches * LANES,), where the cell in each lane starts in the vector of pressures.
    outward: as in `Element`, flat.
    """

    packs: Annotated[np.ndarray, "i8[:, ::1]"]
    addresses: Annotated[np.ndarray, "u4[::1]"]
    buffers: Annotated[np.ndarray, "i8[::1]"]
    finished: Annotated[np.ndarray, "i8[::1]"]
    inverses: Annotated[np.ndarray, "f8[::1]"]
    factors: Annotated[np.ndarray, "f8[::1]"]
    cell_starts: Annotated[np.ndarray, "u4[::1]"]
    outward: Annotated[np.ndarray, "f8[::1]"]
    scratch: Annotated[np.ndarray, "f8[::1]"]


class BatchLoads(NamedTuple):
    """A right-hand side g of Darcy's law, A u = B^T p + g, at the few DOFs where it is not zero.

    starts: (batches + 1,), each batch's range of the other arrays. Empty if g is zero everywhere.
    offsets: each DOF's place in its batch's buffer. rows: its place in `values` and `answers`.
    answers: unless it is empty, receives u at those of the DOFs that are in owned cells.
    """

    starts: Annotated[np.ndarray, "i8[::1]"]
    offsets: Annotated[np.ndarray, "u4[::1]"]
    rows: Annotated[np.ndarray, "u4[::1]"]
    values: Annotated[np.ndarray, "f8[::1]"]
    answers: Annotated[np.ndarray, "f8[::1]"]


@cache
def sweep_kernel(dimension: int, order: int) -> Kernel:
    """Return the kernel for one dimension and order, in which every small loop has a fixed length."""
    pressures, dofs = order**dimension, dimension * (order + 1) ** dimension
    in_fours = pressures - pressures % 4
    # Work space at the start of the scratch array, after the buffer that unused lanes point to.
    cell_values, gathered = LANES * dofs, 2 * LANES * dofs
    # The size of each kind of block on a logically rectangular mesh, where 1, 2 and 4 cells meet.
    inside, on_face, on_edge = (3, 5, 8) if dimension == 3 else (2, 3, 4)

    signature = "void(OperatorData, i8[:, ::1], Array(f8, 1, 'C', readonly=True), BatchLoads, f8[::1], f8[::1])"

    @kernel(signature, f"_{dimension}d_order{order}", sources=(layout, _STAGES))
    def sweep(
        data: OperatorData,
        tiles: np.ndarray,
        pressure: np.ndarray,
        batch_loads: BatchLoads,
        result: np.ndarray,
        velocity: np.ndarray,
    ) -> None:
        """Visit some tiles. `pressure` is that of the owned cells, or of the ghosts, whichever the tiles hold.

        With u = A^-1 (B^T p + g), either `result` receives B u of the owned cells, or, if `velocity` is not empty,
        u is added to that.
        """
        packs, addresses, buffers, finished, inverses, factors, cell_starts, outward, scratch = data
        load_starts, load_offsets, load_rows, loads, answers = batch_loads
        ahead = 0
        for tile in range(tiles.shape[0] - 1):
            for batch in range(tiles[tile, FIRST_BATCH], tiles[tile + 1, FIRST_BATCH]):
                coming = min(batch + _BATCHES_AHEAD, len(buffers) - 1)
                for lane in range(LANES):
                    for i in range(0, pressures + LANES - 1, LANES):
                        prefetch(pressure, cell_starts[LANES * coming + lane] + min(i, pressures - 1))
                for i in range(0, in_fours, 4):
                    gather_four(scratch, cell_values + LANES * i, pressure, i, cell_starts, LANES * batch)
                for i in range(in_fours, pressures):
                    store(scratch, cell_values + LANES * i, gather(pressure, i, cell_starts, LANES * batch))
                ahead = set_gradient(scratch, cell_values, buffers[batch], factors, dimension, order, inverses, ahead)
                if load_starts.size:
                    for at in range(load_starts[batch], load_starts[batch + 1]):
                        scratch[buffers[batch] + load_offsets[at]] += loads[load_rows[at]]

            for pack in range(tiles[tile, FIRST_PACK], tiles[tile + 1, FIRST_PACK]):
                size, shared = packs[pack, SIZE], packs[pack, SHARED]
                at, own = packs[pack, FIRST_ENTRY], packs[pack, FIRST_ADDRESS]
                is_contiguous, rows = packs[pack, IS_CONTIGUOUS], own
                if not is_contiguous:
                    rows = 0
                    for i in range(size + shared):
                        store(scratch, gathered + LANES * i, gather(scratch, 0, addresses, own + LANES * i))
                # The usual shapes are unrolled. Others arise only at boundaries and irregular vertices.
                if size == inside and shared == 0:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, inside, 0)
                elif size == on_face and shared == 1:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, on_face, 1)
                elif size == on_edge and shared == 4:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, on_edge, 4)
                elif dimension == 3 and size == 12 and shared == 12:
                    multiply_pack(inverses, at, scratch, addresses, rows, own, 12, 12)
                else:
                    values = gathered + LANES * 2 * size
                    products = values + LANES * size
                    for i in range(size):
                        value, total = load(scratch, addresses[rows + i]), zeros()
                        if i < shared:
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
                        if i < shared:
                            store(scratch, addresses[rows + size + i], zeros() - value)
                if not is_contiguous:
                    for i in range(size + shared):
                        scatter(scratch, 0, addresses, own + LANES * i, load(scratch, gathered + LANES * i))

            ahead = packs[tiles[tile + 1, FIRST_PACK], FIRST_ENTRY] + ENTRIES_AHEAD
            for done in range(tiles[tile, FIRST_FINISHED], tiles[tile + 1, FIRST_FINISHED]):
                batch = finished[done]
                if answers.size:
                    for at in range(load_starts[batch], load_starts[batch + 1]):
                        answers[load_rows[at]] = scratch[buffers[batch] + load_offsets[at]]
                if velocity.size:
                    for lane in range(LANES):
                        first = cell_starts[LANES * batch + lane] // pressures * dofs
                        if lane and cell_starts[LANES * batch + lane] == cell_starts[LANES * batch]:
                            break  # The other lanes are unused.
                        for i in range(dofs):
                            velocity[first + i] += outward[i] * scratch[buffers[batch] + LANES * i + lane]
                    continue
                coming = finished[min(done + _BATCHES_AHEAD, len(finished) - 1)]
                for lane in range(LANES):
                    for i in range(0, pressures + LANES - 1, LANES):
                        prefetch(result, cell_starts[LANES * coming + lane] + min(i, pressures - 1))
                for i in range(pressures):
                    store(scratch, cell_values + LANES * i, zeros())
                ahead = add_divergence(scratch, cell_values, buffers[batch], factors, dimension, order, inverses, ahead)
                for i in range(0, in_fours, 4):
                    scatter_four(scratch, cell_values + LANES * i, result, i, cell_starts, LANES * batch)
                for i in range(in_fours, pressures):
                    scatter(result, i, cell_starts, LANES * batch, load(scratch, cell_values + LANES * i))

    return sweep
