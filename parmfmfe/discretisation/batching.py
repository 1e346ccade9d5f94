"""Choosing which cells the operator takes together, one in each lane.

If a batch's cells are copies of one another shifted through a regular mesh, their neighbours form batches too, lane
for lane. The values of a pack of blocks then lie side by side, and need no gathering. Boxes and refined meshes number
their cells so that such copies are a fixed stride apart. Any seating gives the same result, only slower.
"""

import math

import numpy as np

from parmfmfe.kernels.simd import LANES
from parmfmfe.mesh.distributed import Mesh

SAMPLE = 256  # cells on which each stride is tried
# A stride must keep this share of the faces within their lane. The cells at the others hold up scratch space.
WORTHWHILE = 0.75


def _strides(mesh: Mesh) -> list[int]:
    strides = [2**power for power in range(3, (mesh.global_count // LANES).bit_length())]
    if shape := mesh.catalogue.grid_shape:
        layer = math.prod(shape[:-1]) * max(1, mesh.global_count // math.prod(shape))
        strides += [layer * (shape[-1] // parts) for parts in (LANES, 2 * LANES, 4 * LANES) if shape[-1] >= parts]
    return strides


def _lane(numbers: np.ndarray, stride: int) -> np.ndarray:
    return numbers // stride % LANES


def _companions(ordered: np.ndarray, numbers: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where in `ordered` the batch of each number is, (n, LANES), and whether all of it is there."""
    wanted = (numbers - stride * _lane(numbers, stride))[:, None] + stride * np.arange(LANES)
    places = np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)
    return places, (ordered[places] == wanted).all(axis=1)


def visiting_order(mesh: Mesh, neighbours: np.ndarray) -> np.ndarray:
    """Return the owned cells in the order of their seats: each run of LANES is a batch."""
    numbers, cells = mesh.cells.number, np.arange(mesh.owned)
    by_number = np.argsort(numbers[: mesh.owned])
    ordered = numbers[by_number]
    sample = np.random.default_rng(0).permutation(mesh.owned)[:SAMPLE]
    beside = numbers[np.where(neighbours[sample] >= 0, neighbours[sample] // neighbours.shape[1], sample[:, None])]

    def merit(stride: int) -> float:
        in_lane = _lane(beside, stride) == _lane(numbers[sample, None], stride)
        return float((in_lane & _companions(ordered, numbers[sample], stride)[1][:, None]).mean())

    stride = max(_strides(mesh), key=merit, default=0) if mesh.owned else 0
    if not stride or merit(stride) < WORTHWHILE:
        return cells
    places, is_whole = _companions(ordered, ordered[_lane(ordered, stride) == 0], stride)
    whole = by_number[places[is_whole]]
    rest = np.delete(cells, whole.ravel())
    filled = len(rest) - len(rest) % LANES
    batches = np.concatenate([whole, rest[:filled].reshape(-1, LANES)])
    # The mesh's own order follows a space-filling curve, and so does that of the first lane.
    return np.concatenate([batches[np.argsort(batches[:, 0])].ravel(), rest[filled:]])
