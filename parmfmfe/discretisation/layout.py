"""Where the node blocks lie in memory, and in which order the operator visits cells and blocks.

Cells go in *batches* of LANES, and batches in *tiles*, owned cells first. Blocks of one shape go in *packs*
of LANES. For each tile the operator takes B^T p of its batches into a scratch array, multiplies by the packs
whose last cell is in the tile, and takes B u of each batch whose blocks are now all done. That batch's
*room* in the scratch array then serves another, so the scratch stays in the cache and only the blocks stream.

An unknown of a block is the flow out of one cell's slot. If a second cell shares it, that is its *follower*.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from parmfmfe.discretisation.stages import ADDRESSES_AHEAD
from parmfmfe.element.element import Element
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import LANES
from parmfmfe.mesh.topology import Topology, number_nodes

# The velocity slots in a tile: few enough that the tile's scratch and blocks fit in a second-level cache.
TILE_SLOTS = 12_000


@dataclass(frozen=True, eq=False)
class Layout:
    """The plan for the blocks of all nodes that touch an owned cell.

    node_block: (cells, nodes), LANES * pack + lane, or -1 for a node of ghosts alone.
    slot_row: (cells, d, nodes), 1 + the slot's row in its block, negated if its component opposes that unknown.
    seats: (cells,), LANES * batch + lane. Ghosts begin a new batch.
    batch_cells: (batches * LANES,), the cell in each seat. An empty seat repeats the first of its batch.
    packs: (packs + 1, 5): the block size, the unknowns with a follower (which come first), the pack's start in the
        packed lower triangles and in `addresses`, and whether each row of its addresses is a run, which needs no
        gathering. The last row holds the totals.
    addresses: positions in the scratch array. First those of the work space that packs are gathered into. Then for
        each pack, (unknowns, LANES) and (followers, LANES), or only their first lane if they are runs.
    tiles: (tiles + 1, 3), each tile's start among the batches, the packs and the `finished` batches.
    finished: the owned batches, in the order in which their blocks are done.
    rooms: (batches,), each batch's start in the scratch array.
    """

    element: Element
    owned: int
    node_block: np.ndarray
    slot_row: np.ndarray
    seats: np.ndarray
    batch_cells: np.ndarray
    packs: np.ndarray
    addresses: np.ndarray
    tiles: np.ndarray
    owned_tiles: int
    finished: np.ndarray
    rooms: np.ndarray
    scratch_size: int


@kernel("void(i4[:, ::1], i4[:, ::1], i8[:, ::1], i8, i4[:, ::1])")
def _measure_blocks(
    nodes: np.ndarray, neighbours: np.ndarray, slot_face: np.ndarray, owned: int, measures: np.ndarray
) -> None:
    """Find for each node its unknowns, those with a follower, its last cell, and whether an owned cell has it."""
    for cell in range(nodes.shape[0]):
        for i in range(nodes.shape[1]):
            node = nodes[cell, i]
            measures[node, 2] = cell
            measures[node, 3] |= cell < owned
            for axis in range(slot_face.shape[0]):
                face = slot_face[axis, i]
                other = neighbours[cell, face] if face >= 0 else -1
                leads = other > cell * neighbours.shape[1] + face
                measures[node, 0] += leads or other < 0
                measures[node, 1] += leads


@kernel("void(i4[:, ::1], i4[:, ::1], i8, i4[::1], i8[::1], i4[::1])")
def _take_places(
    nodes: np.ndarray, measures: np.ndarray, owned: int, group: np.ndarray, next_block: np.ndarray, block: np.ndarray
) -> None:
    """Give each needed node the next block of its group, in the order of the batches of the nodes' last cells.

    Groups are even numbers. LANES nodes of one group, at the same place in the cells of one batch, go in the odd group
    after it, where they make a pack of their own.
    """
    for first in range(0, nodes.shape[0], LANES):
        last = min(first + LANES, nodes.shape[0])
        for i in range(nodes.shape[1]):
            abreast = first + LANES <= owned
            for cell in range(first, last):
                abreast &= measures[nodes[cell, i], 2] == cell and group[nodes[cell, i]] == group[nodes[first, i]]
            for cell in range(first, last):
                node = nodes[cell, i]
                if measures[node, 2] == cell and measures[node, 3]:
                    block[node] = next_block[group[node] + abreast]
                    next_block[group[node] + abreast] += 1


@kernel("void(i4[:, ::1], i4[:, ::1], i8[:, ::1], i8[:, ::1], i8[:, ::1], i8[::1], i2[:, ::1], i2[:, :, ::1], u4[::1])")
def _assign_rows(
    node_block: np.ndarray,
    neighbours: np.ndarray,
    slot_face: np.ndarray,
    face_nodes: np.ndarray,
    packs: np.ndarray,
    cell_address: np.ndarray,
    rows_used: np.ndarray,
    slot_row: np.ndarray,
    addresses: np.ndarray,
) -> None:
    """Give each slot its row, and each row the scratch positions of its slots."""
    node_count, face_count = node_block.shape[1], neighbours.shape[1]
    for cell in range(node_block.shape[0]):
        for i in range(node_count):
            block = node_block[cell, i]
            if block < 0:
                continue
            pack = block // LANES
            first = packs[pack, 3] + block % LANES
            for axis in range(slot_face.shape[0]):
                face = slot_face[axis, i]
                other = neighbours[cell, face] if face >= 0 else -1
                if 0 <= other < cell * face_count + face:
                    continue
                alone = 1 if other < 0 else 0
                row = rows_used[block, alone] + alone * packs[pack, 1]
                rows_used[block, alone] += 1
                slot_row[cell, axis, i] = -(row + 1) if face == 2 * axis else row + 1
                addresses[first + LANES * row] = cell_address[cell] + LANES * (axis * node_count + i)
                if other >= 0:
                    follower, side = other // face_count, other % face_count
                    n = 0
                    while node_block[follower, face_nodes[side, n]] != block:
                        n += 1
                    j = face_nodes[side, n]
                    slot_row[follower, side // 2, j] = -(row + 1) if side % 2 else row + 1
                    position = cell_address[follower] + LANES * (side // 2 * node_count + j)
                    addresses[first + LANES * (packs[pack, 0] + row)] = position


LAYOUT_KERNELS = (_measure_blocks, _take_places, _assign_rows)


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def _pack_blocks(nodes: np.ndarray, measures: np.ndarray, cell_tile: np.ndarray, owned: int) -> tuple[np.ndarray, ...]:
    """Group the blocks by tile and shape. Return `node_block`, `packs` and the tile of each pack."""
    base = int(measures[:, 0].max(initial=0)) + 1
    shape = measures[:, 0] * base + measures[:, 1]
    is_used = np.bincount(shape, minlength=1) > 0
    shapes = np.flatnonzero(is_used)
    group = (cell_tile[measures[:, 2]] * len(shapes) + (np.cumsum(is_used, dtype=np.int32) - 1)[shape]).astype(np.int32)
    group *= 2
    block = np.full(len(measures), -1, np.int32)
    counts = np.zeros(int(group.max(initial=0)) + 2, np.int64)
    _take_places(nodes, measures, owned, group, counts, block)  # The first pass only counts.
    pack_counts = -(-counts // LANES)
    _take_places(nodes, measures, owned, group, LANES * _starts(pack_counts), block)

    pack_tile, pack_shape = np.divmod(np.repeat(np.arange(len(counts)) // 2, pack_counts), max(len(shapes), 1))
    size, followed = np.divmod(shapes[pack_shape], base)
    columns = [np.append(size, 0), np.append(followed, 0)]
    columns += [
        LANES * _starts(size * (size + 1) // 2),
        LANES * _starts(size + followed),
        np.zeros(len(size) + 1, np.int64),
    ]
    return block[nodes], np.stack(columns, axis=1), pack_tile


def _share_rooms(tile_batches: np.ndarray, done_tile: np.ndarray) -> np.ndarray:
    """Number the batches' rooms, reusing the most recently freed first."""
    freed = np.split(np.argsort(done_tile, kind="stable"), _starts(np.bincount(done_tile))[1:])
    rooms = np.empty(len(done_tile), np.int64)
    free: list[int] = []
    count = 0
    for tile, (first, last) in enumerate(pairwise(tile_batches)):
        lacking = max(0, last - first - len(free))
        free[:0] = range(count, count + lacking)
        count += lacking
        rooms[first:last] = free[first - last :]
        del free[first - last :]
        free += rooms[freed[tile]].tolist()
    return rooms


def _shorten_runs(packs: np.ndarray, addresses: np.ndarray, work_space: np.ndarray) -> np.ndarray:
    """Mark the packs whose rows are runs, and return the addresses in their final form."""
    is_broken = np.zeros(len(addresses) // LANES, bool)
    for lane in range(1, LANES):
        is_broken |= addresses[lane::LANES] != addresses[::LANES] + np.uint32(lane)
    is_run, rows = np.diff(_starts(is_broken)[packs[:, 3] // LANES]) == 0, packs[:-1, 0] + packs[:-1, 1]
    packs[:-1, 4] = is_run
    packs[:, 3] = len(work_space) + _starts(np.where(is_run, rows, LANES * rows))
    is_kept = np.repeat(~is_run, LANES * rows)
    is_kept[::LANES] = True
    return np.concatenate([work_space, addresses[is_kept], np.zeros(ADDRESSES_AHEAD, np.uint32)])


def plan_layout(element: Element, topology: Topology, order: np.ndarray) -> Layout:
    """order: the owned cells, which are the first local ones, as they are to be seated."""
    owned, faces = len(order), topology.neighbours.shape[1]
    # Until the end, cells go by their place in the order of visits.
    order = np.concatenate([order, np.arange(owned, len(topology.neighbours))])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    others = topology.neighbours[order]
    neighbours = np.where(others >= 0, place[others // faces] * faces + others % faces, -1).astype(np.int32)
    nodes, node_count = number_nodes(topology, element.order)
    nodes = nodes[order]
    measures = np.zeros((node_count, 4), np.int32)
    slot_face = np.ascontiguousarray(element.slot_face)
    _measure_blocks(nodes, neighbours, slot_face, owned, measures)

    seats = np.arange(len(nodes))
    seats[owned:] += -owned % LANES
    owned_batches, batches = -(-owned // LANES), int(seats.max(initial=-1)) // LANES + 1
    step = max(1, TILE_SLOTS // (LANES * slot_face.size))
    tile_batches = np.r_[0:owned_batches:step, owned_batches:batches:step, batches].astype(np.int64)
    cell_tile = (np.searchsorted(tile_batches, seats // LANES, side="right") - 1).astype(np.int32)
    node_block, packs, pack_tile = _pack_blocks(nodes, measures, cell_tile, owned)

    last_tile = np.zeros(batches * LANES, np.int64)
    last_tile[seats] = cell_tile[measures[:, 2][nodes].max(axis=1)]
    done_tile = last_tile.reshape(batches, LANES).max(axis=1)
    del nodes, measures
    # The scratch array begins with spare rooms: one that empty lanes point to, and the operator's work space.
    room_size = LANES * slot_face.size
    work_space = (2 * room_size + LANES * np.arange(4 * packs[:, 0].max())).astype(np.uint32)
    first_room = 2 * room_size + LANES * len(work_space)
    rooms = first_room + room_size * _share_rooms(tile_batches, done_tile)

    slot_row = np.zeros((len(node_block), *slot_face.shape), np.int16)
    addresses = np.zeros(packs[-1, 3], np.uint32)
    rows_used = np.zeros((LANES * len(packs), 2), np.int16)
    cell_address = rooms[seats // LANES] + seats % LANES
    _assign_rows(
        node_block, neighbours, slot_face, element.face_nodes, packs, cell_address, rows_used, slot_row,
        addresses,
    )  # fmt: skip
    addresses = _shorten_runs(packs, addresses, work_space)
    batch_cells = np.repeat(order[seats % LANES == 0], LANES)
    batch_cells[seats] = order

    finished = np.argsort(done_tile[:owned_batches], kind="stable")
    numbers = np.arange(len(tile_batches))
    starts = [tile_batches, np.searchsorted(pack_tile, numbers), np.searchsorted(done_tile[finished], numbers)]
    return Layout(
        element=element,
        owned=owned,
        node_block=node_block[place],
        slot_row=slot_row[place],
        seats=seats[place],
        batch_cells=batch_cells,
        packs=packs,
        addresses=addresses,
        tiles=np.stack(starts, axis=1),
        owned_tiles=-(-owned_batches // step),
        finished=finished,
        rooms=rooms,
        scratch_size=int(rooms.max(initial=first_room)) + room_size,
    )
