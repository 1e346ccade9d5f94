"""The data layout of the matrix-free operator: where the node blocks are stored, and the order of the loops.

The velocity mass matrix A is block diagonal, with one block for each Gauss-Lobatto node. A block has a row for each
velocity DOF at its node. A DOF on an inner face is *shared* by two cells, and is the flow out of the first of them.

The operator is vectorised across cells and across blocks, and blocked for the cache:

- a *batch* is LANES cells, one in each SIMD lane;
- a *pack* is LANES blocks of the same shape, one in each lane;
- a *tile* is a run of batches whose data fit in the second-level cache. Owned cells come first.

For each tile the operator writes B^T p of each batch to that batch's *buffer* in a scratch array, multiplies by the
packs whose last cell is in the tile, and takes B u of each batch whose blocks are now all done. That buffer is then
reused, so the scratch array stays in the cache and only the blocks stream from memory.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.element.element import Element
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES
from parmfmfe.mesh.topology import Topology, number_nodes

# The velocity DOFs in a tile: few enough that the tile's scratch and blocks fit in a second-level cache.
TILE_DOFS = 12_000
# How far ahead of a block product its entries are fetched, in doubles, and the DOFs of later blocks, in addresses.
ENTRIES_AHEAD = 512
ADDRESSES_AHEAD = 48

# The columns of `Layout.packs`: the rows of a block; how many of them are shared DOFs, which come first; the pack's
# start in the packed lower triangles, and in `addresses`; and whether its lanes are contiguous, and need no gather.
SIZE, SHARED, FIRST_ENTRY, FIRST_ADDRESS, IS_CONTIGUOUS = range(5)
# The columns of `Layout.tiles`: the tile's start among the batches, among the packs, and in `Layout.finished`.
FIRST_BATCH, FIRST_PACK, FIRST_FINISHED = range(3)
# The columns of the table of nodes that follow SIZE and SHARED: the last cell at the node, and whether any is owned.
_LAST_CELL, _IS_NEEDED = 2, 3


@dataclass(frozen=True, eq=False)
class Layout:
    """The storage of the blocks of all nodes that touch an owned cell.

    node_block: (cells, nodes), LANES * pack + lane, or -1 for a node of ghosts alone.
    dof_row: (cells, d, nodes), 1 + the DOF's row in its block, negated if the cell's component has the opposite sign.
    positions: (cells,), LANES * batch + lane. Ghosts begin a new batch.
    batch_cells: (batches * LANES,), the cell in each lane. An unused lane repeats the first of its batch.
    packs: (packs + 1, 5), with the columns above. The last row holds the totals.
    addresses: positions in the scratch array. First those of the work space that packs are gathered into. Then for
        each pack, (SIZE, LANES) for the first cell of each DOF and (SHARED, LANES) for the second. A contiguous pack
        has only the first lane of these.
    tiles: (tiles + 1, 3), with the columns above.
    finished: the owned batches, in the order in which their blocks are done.
    buffers: (batches,), each batch's start in the scratch array.
    """

    element: Element
    owned: int
    node_block: np.ndarray
    dof_row: np.ndarray
    positions: np.ndarray
    batch_cells: np.ndarray
    packs: np.ndarray
    addresses: np.ndarray
    tiles: np.ndarray
    owned_tiles: int
    finished: np.ndarray
    buffers: np.ndarray
    scratch_size: int


class _Connectivity(NamedTuple):
    """neighbours: as in `Topology`, with cells in the order of visits. dof_face, face_nodes: as in `Element`."""

    neighbours: Annotated[np.ndarray, "i4[:, ::1]"]
    dof_face: Annotated[np.ndarray, "i8[:, ::1]"]
    face_nodes: Annotated[np.ndarray, "i8[:, ::1]"]


@kernel("void(i4[:, ::1], _Connectivity, i8, i4[:, ::1])")
def _measure_blocks(nodes: np.ndarray, connectivity: _Connectivity, owned: int, measures: np.ndarray) -> None:
    """Fill the table of nodes, `measures`, from the node numbers of each cell."""
    neighbours, dof_face, _ = connectivity
    for cell in range(nodes.shape[0]):
        for i in range(nodes.shape[1]):
            node = nodes[cell, i]
            measures[node, _LAST_CELL] = cell
            measures[node, _IS_NEEDED] |= cell < owned
            for axis in range(dof_face.shape[0]):
                face = dof_face[axis, i]
                other = neighbours[cell, face] if face >= 0 else -1
                is_first_side = other > cell * neighbours.shape[1] + face
                measures[node, SIZE] += is_first_side or other < 0
                measures[node, SHARED] += is_first_side


@kernel("void(i4[:, ::1], i4[:, ::1], i8, i4[::1], i8[::1], i4[::1])")
def _number_blocks(
    nodes: np.ndarray, measures: np.ndarray, owned: int, group: np.ndarray, next_block: np.ndarray, block: np.ndarray
) -> None:
    """Give each needed node the next block of its group, in the order of the batches of the nodes' last cells.

    group: (nodes,), an even number for each tile and shape of block. LANES nodes of one group, with the same local
    number in the cells of one batch, go in the odd group after it. They make a pack that is likely to be contiguous.
    """
    for first in range(0, nodes.shape[0], LANES):
        last = min(first + LANES, nodes.shape[0])
        for i in range(nodes.shape[1]):
            is_aligned = first + LANES <= owned
            for cell in range(first, last):
                node = nodes[cell, i]
                is_aligned &= measures[node, _LAST_CELL] == cell and group[node] == group[nodes[first, i]]
            for cell in range(first, last):
                node = nodes[cell, i]
                if measures[node, _LAST_CELL] == cell and measures[node, _IS_NEEDED]:
                    block[node] = next_block[group[node] + is_aligned]
                    next_block[group[node] + is_aligned] += 1


@kernel("void(i4[:, ::1], _Connectivity, i8[:, ::1], i8[::1], i2[:, ::1], i2[:, :, ::1], u4[::1])")
def _assign_rows(
    node_block: np.ndarray,
    connectivity: _Connectivity,
    packs: np.ndarray,
    cell_address: np.ndarray,
    rows_used: np.ndarray,
    dof_row: np.ndarray,
    addresses: np.ndarray,
) -> None:
    """Fill `dof_row` and the uncompressed `addresses`.

    cell_address: (cells,), where each cell's first DOF is in the scratch array.
    rows_used: (blocks, 2), zeros, which count the shared and the unshared rows that have been given out.
    """
    neighbours, dof_face, face_nodes = connectivity
    node_count, face_count = node_block.shape[1], neighbours.shape[1]
    for cell in range(node_block.shape[0]):
        for i in range(node_count):
            block = node_block[cell, i]
            if block < 0:
                continue
            pack = block // LANES
            first = packs[pack, FIRST_ADDRESS] + block % LANES
            for axis in range(dof_face.shape[0]):
                face = dof_face[axis, i]
                other = neighbours[cell, face] if face >= 0 else -1
                if 0 <= other < cell * face_count + face:
                    continue
                unshared = 1 if other < 0 else 0
                row = rows_used[block, unshared] + unshared * packs[pack, SHARED]
                rows_used[block, unshared] += 1
                dof_row[cell, axis, i] = -(row + 1) if face == 2 * axis else row + 1
                addresses[first + LANES * row] = cell_address[cell] + LANES * (axis * node_count + i)
                if other >= 0:
                    neighbour, side = other // face_count, other % face_count
                    n = 0
                    while node_block[neighbour, face_nodes[side, n]] != block:
                        n += 1
                    j = face_nodes[side, n]
                    dof_row[neighbour, side // 2, j] = -(row + 1) if side % 2 else row + 1
                    position = cell_address[neighbour] + LANES * (side // 2 * node_count + j)
                    addresses[first + LANES * (packs[pack, SIZE] + row)] = position


@kernel("i8(i8[:, ::1], u4[::1])")
def _compress(packs: np.ndarray, addresses: np.ndarray) -> int:
    used = 0
    for pack in range(len(packs) - 1):
        first, rows = packs[pack, FIRST_ADDRESS], packs[pack, SIZE] + packs[pack, SHARED]
        strays = 0
        for row in range(first, first + LANES * rows, LANES):
            for lane in range(1, LANES):
                strays += addresses[row + lane] != addresses[row] + lane
        packs[pack, IS_CONTIGUOUS], packs[pack, FIRST_ADDRESS] = strays == 0, used
        for at in range(first, first + LANES * rows, 1 if strays else LANES):
            addresses[used] = addresses[at]
            used += 1
    packs[-1, FIRST_ADDRESS] = used
    return used


LAYOUT_KERNELS = (_measure_blocks, _number_blocks, _assign_rows, _compress)


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _pack_blocks(nodes: np.ndarray, measures: np.ndarray, cell_tile: np.ndarray, owned: int) -> tuple[np.ndarray, ...]:
    """Group the blocks by tile and shape. Return `node_block`, `packs` and the tile of each pack."""
    base = int(measures[:, SIZE].max(initial=0)) + 1
    shape = measures[:, SIZE] * base + measures[:, SHARED]
    is_used = np.bincount(shape, minlength=1) > 0
    shapes = np.flatnonzero(is_used)
    shape_number = np.cumsum(is_used, dtype=np.int32) - 1
    group = (cell_tile[measures[:, _LAST_CELL]] * len(shapes) + shape_number[shape]).astype(np.int32)
    group *= 2
    block = np.full(len(measures), -1, np.int32)
    counts = np.zeros(int(group.max(initial=0)) + 2, np.int64)
    _number_blocks(nodes, measures, owned, group, counts, block)  # The first pass only counts.
    pack_counts = -(-counts // LANES)
    _number_blocks(nodes, measures, owned, group, LANES * _starts(pack_counts), block)

    pack_tile, pack_shape = np.divmod(np.repeat(np.arange(len(counts)) // 2, pack_counts), max(len(shapes), 1))
    size, shared = np.divmod(shapes[pack_shape], base)
    columns = [np.append(size, 0), np.append(shared, 0)]
    columns += [
        LANES * _starts(size * (size + 1) // 2),
        LANES * _starts(size + shared),
        np.zeros(len(size) + 1, np.int64),
    ]
    return block[nodes], np.stack(columns, axis=1), pack_tile


def _share_buffers(tile_batches: np.ndarray, done_tile: np.ndarray) -> np.ndarray:
    """Number the batches' buffers, reusing the most recently freed first. done_tile: the tile that frees each."""
    freed = np.split(np.argsort(done_tile, kind="stable"), _starts(np.bincount(done_tile))[1:])
    buffers = np.empty(len(done_tile), np.int64)
    free: list[int] = []
    count = 0
    for tile, (first, last) in enumerate(pairwise(tile_batches)):
        lacking = max(0, last - first - len(free))
        free[:0] = range(count, count + lacking)
        count += lacking
        buffers[first:last] = free[first - last :]
        del free[first - last :]
        free += buffers[freed[tile]].tolist()
    return buffers


def _compress_contiguous(packs: np.ndarray, addresses: np.ndarray, work_space: np.ndarray) -> np.ndarray:
    """Mark the contiguous packs, keep only the first lane of their addresses, and return `Layout.addresses`."""
    used = _compress(packs, addresses)
    packs[:, FIRST_ADDRESS] += len(work_space)
    return np.concatenate([work_space, addresses[:used], np.zeros(ADDRESSES_AHEAD, np.uint32)])


def plan_layout(element: Element, topology: Topology, order: np.ndarray) -> Layout:
    """Lay out the blocks. order: the owned cells, which are the first local ones, as `visiting_order` gives them."""
    owned, faces = len(order), topology.neighbours.shape[1]
    # Until the end, cells go by their place in the order of visits.
    order = np.concatenate([order, np.arange(owned, len(topology.neighbours))])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    others = topology.neighbours[order]
    neighbours = np.where(others >= 0, place[others // faces] * faces + others % faces, -1).astype(np.int32)
    nodes, node_count = number_nodes(topology, element.order)
    nodes = nodes.take(order, axis=0)
    measures = np.zeros((node_count, 4), np.int32)
    dof_face = np.ascontiguousarray(element.dof_face)
    connectivity = _Connectivity(neighbours, dof_face, element.face_nodes)
    _measure_blocks(nodes, connectivity, owned, measures)

    positions = np.arange(len(nodes))
    positions[owned:] += -owned % LANES
    owned_batches, batches = -(-owned // LANES), int(positions.max(initial=-1)) // LANES + 1
    step = max(1, TILE_DOFS // (LANES * dof_face.size))
    tile_batches = np.r_[0:owned_batches:step, owned_batches:batches:step, batches].astype(np.int64)
    cell_tile = (np.searchsorted(tile_batches, positions // LANES, side="right") - 1).astype(np.int32)
    node_block, packs, pack_tile = _pack_blocks(nodes, measures, cell_tile, owned)

    last_tile = np.zeros(batches * LANES, np.int64)
    last_tile[positions] = cell_tile[measures[:, _LAST_CELL][nodes].max(axis=1)]
    done_tile = last_tile.reshape(batches, LANES).max(axis=1)
    del nodes, measures
    # The scratch array begins with spare buffers: one that unused lanes point to, and the operator's work space.
    buffer_size = LANES * dof_face.size
    work_space = (2 * buffer_size + LANES * np.arange(4 * packs[:, SIZE].max())).astype(np.uint32)
    first_buffer = 2 * buffer_size + LANES * len(work_space)
    buffers = first_buffer + buffer_size * _share_buffers(tile_batches, done_tile)

    dof_row = np.zeros((len(node_block), *dof_face.shape), np.int16)
    addresses = np.zeros(packs[-1, FIRST_ADDRESS], np.uint32)
    rows_used = np.zeros((LANES * len(packs), 2), np.int16)
    cell_address = buffers[positions // LANES] + positions % LANES
    _assign_rows(node_block, connectivity, packs, cell_address, rows_used, dof_row, addresses)
    addresses = _compress_contiguous(packs, addresses, work_space)
    batch_cells = np.repeat(order[positions % LANES == 0], LANES)
    batch_cells[positions] = order

    finished = np.argsort(done_tile[:owned_batches], kind="stable")
    numbers = np.arange(len(tile_batches))
    starts = [tile_batches, np.searchsorted(pack_tile, numbers), np.searchsorted(done_tile[finished], numbers)]
    return Layout(
        element=element,
        owned=owned,
        node_block=node_block.take(place, axis=0),
        dof_row=dof_row.take(place, axis=0),
        positions=positions[place],
        batch_cells=batch_cells,
        packs=packs,
        addresses=addresses,
        tiles=np.stack(starts, axis=1),
        owned_tiles=-(-owned_batches // step),
        finished=finished,
        buffers=buffers,
        scratch_size=int(buffers.max(initial=first_buffer)) + buffer_size,
    )
