"""Grouping cells into SIMD batches, one cell in each lane, so that the operator needs few gathers.

If a batch's cells are translates of one another in a structured mesh, their neighbours form batches too, lane for
lane. The DOFs of a pack of blocks are then contiguous in memory. Boxes and refined meshes number their cells so that
such translates are a fixed stride apart. Any grouping gives the same result, and only the speed differs.
"""

import math

import numpy as np

from parmfmfe.kernels.simd import LANES
from parmfmfe.mesh.distributed import Mesh

SAMPLE_CELLS = 256  # cells on which each stride is tried
# A stride must keep this share of the faces within their lane. The cells at the others hold up scratch space.
MIN_SHARE_IN_LANE = 0.75


def _strides(mesh: Mesh) -> list[int]:
    """Return the differences of global cell number that are worth trying between neighbouring lanes."""
    strides = [2**power for power in range(3, (mesh.global_count // LANES).bit_length())]
    if shape := mesh.catalogue.grid_shape:
        layer = math.prod(shape[:-1]) * max(1, mesh.global_count // math.prod(shape))
        strides += [layer * (shape[-1] // parts) for parts in (LANES, 2 * LANES, 4 * LANES) if shape[-1] >= parts]
    return strides


def _lane(numbers: np.ndarray, stride: int) -> np.ndarray:
    return numbers // stride % LANES


def _batch_members(ordered: np.ndarray, numbers: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where in `ordered` the batch of each number is, (n, LANES), and whether all of it is there."""
    wanted = (numbers - stride * _lane(numbers, stride))[:, None] + stride * np.arange(LANES)
    places = np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)
    return places, (ordered[places] == wanted).all(axis=1)


def visiting_order(mesh: Mesh, neighbours: np.ndarray) -> np.ndarray:
    """Return the owned cells in the order in which the operator visits them: each run of LANES is a batch."""
    numbers, cells = mesh.cells.number, np.arange(mesh.owned)
    by_number = np.argsort(numbers[: mesh.owned])
    ordered = numbers[by_number]
    sample = np.random.default_rng(0).permutation(mesh.owned)[:SAMPLE_CELLS]
    beside = numbers[np.where(neighbours[sample] >= 0, neighbours[sample] // neighbours.shape[1], sample[:, None])]

    def share_in_lane(stride: int) -> float:
        in_lane = _lane(beside, stride) == _lane(numbers[sample, None], stride)
        return float((in_lane & _batch_members(ordered, numbers[sample], stride)[1][:, None]).mean())

    stride = max(_strides(mesh), key=share_in_lane, default=0) if mesh.owned else 0
    if not stride or share_in_lane(stride) < MIN_SHARE_IN_LANE:
        return cells
    places, is_whole = _batch_members(ordered, ordered[_lane(ordered, stride) == 0], stride)
    whole = by_number[places[is_whole]]
    rest = np.delete(cells, whole.ravel())
    filled = len(rest) - len(rest) % LANES
    batches = np.concatenate([whole, rest[:filled].reshape(-1, LANES)])
    # The mesh's own order follows a space-filling curve, and so does that of the first lane.
    return np.concatenate([batches[np.argsort(batches[:, 0])].ravel(), rest[filled:]])
