"""Decide, column by column, which cells enter the mesh and which of them lie directly on each other."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.formats.eclipse.remarks import Remarks, cell_name, counted
from parmfmfe.mesh.corner_point.grid import PillarGrid, at_corners, previous_layers

# In file units: the coarsest printing of depths that counts as rounding, and the default threshold of PINCH.
_COARSEST_ROUNDING = 0.01
_PINCH_THRESHOLD = 0.001
# Rounding is never taken to exceed this share of the typical cell thickness.
_ROUNDING_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Columns:
    """The layers that hold an active cell with a volume. All arrays start with (layers, ny, nx).

    index: the cell's i-fastest index in the full grid.
    levels: (..., 8): depth times `direction`, which grows with k.
    solid: active, with a volume.
    bridge: pinched out, between two solid cells that touch. It is kept and padded, so that the mesh conforms.
    linked: the cell's first four corners are the last four of the cell before it.
    parted: flow passes from the solid cell before it, though the two share no face, as across a gap.
    before, after: the nearest solid layer at or before, and at or after, this one; -1 where there is none.
    open_before, open_after: no inactive cell with a thickness lies between this cell and that side of the grid.
    direction: 1 where k runs downwards, as it nearly always does, and -1 otherwise.
    thickness: of the median cell. tolerance: the difference in depth that printing can explain.
    """

    index: np.ndarray
    levels: np.ndarray
    solid: np.ndarray
    bridge: np.ndarray
    linked: np.ndarray
    parted: np.ndarray
    before: np.ndarray
    after: np.ndarray
    open_before: np.ndarray
    open_after: np.ndarray
    direction: int
    thickness: float
    tolerance: float

    @property
    def kept(self) -> np.ndarray:
        return self.solid | self.bridge


def _direction(edges: np.ndarray) -> int:
    return 1 if np.sign(edges).sum() >= 0 else -1


def clamp_overlaps(grid: PillarGrid, active: np.ndarray, remarks: Remarks) -> None:
    """Lower each corner of an active cell that lies above an earlier one on its pillar, as simulators do.

    active: (nz, ny, nx). A column whose overlaps are no more than rounding is left as it is.
    """
    edges = (grid.depths[..., 4:] - grid.depths[..., :4])[active]
    if not edges.any():
        return
    direction, thickness = _direction(edges), float(np.median(abs(edges).mean(axis=-1)[edges.any(axis=-1)]))
    reached, overlaps = np.full((*active.shape[1:], 4), -np.inf), np.zeros(active.shape)
    clamped = grid.depths.copy()
    for k, is_active in enumerate(active):
        for side in (slice(4), slice(4, 8)):
            given = direction * grid.depths[k, ..., side][is_active]
            reached[is_active] = np.maximum(reached[is_active], given)
            clamped[k, ..., side][is_active] = direction * reached[is_active]
            overlaps[k][is_active] = np.maximum(overlaps[k][is_active], (reached[is_active] - given).max(axis=-1))
    is_overlap = overlaps > min(_rounding(grid.depths[active]), _ROUNDING_SHARE * thickness)
    if is_overlap.any():
        np.copyto(grid.depths, clamped, where=is_overlap.any(axis=0)[..., None])
        remarks.warnings.append(
            f"Layers overlap or cross in {counted(is_overlap.sum(), 'cell')}, by up to {overlaps.max():.3g} in "
            f"{cell_name(int(overlaps.argmax()), active.shape)}. As in a simulator, the earlier layer keeps the space."
        )


def _skips_no_cell(solid: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Mark the cells that have, on their four pillars, no cell of a layer between theirs and the `previous` one.

    Only these can share vertices with that cell. Anywhere else that would collapse the edge of a cell beside them.
    """
    on_pillars = at_corners(np.pad(solid, ((0, 0), (1, 1), (1, 1))).transpose(1, 2, 0)).any(axis=2)
    around = at_corners(on_pillars).any(axis=2).transpose(2, 0, 1)
    return previous_layers(around) == previous


def stack_columns(
    grid: PillarGrid, active: np.ndarray, remarks: Remarks, connected: np.ndarray | None = None
) -> Columns:
    """active: (nz, ny, nx).

    connected: (nz, ny, nx), the cells that a simulator connects to the active cell before them. If it is given,
        it takes the place of our own rule, and no bridges are kept.
    """
    edges = grid.depths[..., 4:] - grid.depths[..., :4]
    direction = _direction(edges[active])
    height = abs(edges).max(axis=-1)
    deepest = float(abs(grid.depths).max(axis=-1)[active].max())
    solid = active & (height > 8 * np.finfo(float).eps * deepest)
    if not solid.any():
        raise remarks.error("no active cell has any thickness. Check ZCORN and ACTNUM")
    thickness = float(np.median(abs(edges[solid]).mean(axis=-1)))
    tolerance = min(_rounding(grid.depths[solid]), _ROUNDING_SHARE * thickness)
    if np.any(flat := active & ~solid):
        remarks.notes.append(f"No rock is taken from {counted(flat.sum(), 'active cell')} of no thickness.")

    layers = np.flatnonzero(solid.any(axis=(1, 2)))
    hollow = ~active & (height > tolerance)
    hollow[: layers[0]] = hollow[layers[-1] + 1 :] = False
    open_before = ~np.logical_or.accumulate(hollow)[layers]
    open_after = ~np.logical_or.accumulate(hollow[::-1])[::-1][layers]
    inactive_so_far = np.cumsum(~active, axis=0)[layers]
    levels, solid = grid.depths[layers], solid[layers]
    levels *= direction

    layer = np.arange(len(layers))[:, None, None]
    before = np.maximum.accumulate(np.where(solid, layer, -1))
    after = np.minimum.accumulate(np.where(solid, layer, len(layers))[::-1])[::-1]
    after[after == len(layers)] = -1
    previous = previous_layers(solid)
    floor = np.take_along_axis(levels[..., 4:], previous[..., None], axis=0)
    gap = abs(levels[..., :4] - floor).max(axis=-1)
    stacked = solid & (previous >= 0)
    adjacent = inactive_so_far == np.take_along_axis(inactive_so_far, previous, axis=0)
    if connected is None:
        # A thin inactive layer may be meant as a barrier, so crossing one takes a closer fit.
        joined = stacked & (gap <= np.where(adjacent, tolerance, min(tolerance, 1.5 * _PINCH_THRESHOLD)))
        bridge = ~solid & (after >= 0) & np.take_along_axis(joined, after, axis=0)
        levels[bridge] = np.tile(floor[bridge], 2)
        connected = stacked & adjacent
        if count := np.count_nonzero(joined & ~adjacent):
            remarks.notes.append(f"Cells connect across inactive cells of no thickness in {counted(count, 'place')}.")
    else:
        connected = stacked & connected[layers]
        joined = connected & (gap <= np.where(adjacent, tolerance, 0)) & _skips_no_cell(solid, previous)
        bridge = np.zeros_like(solid)
    return Columns(
        index=np.arange(active.size).reshape(active.shape)[layers],
        levels=levels,
        solid=solid,
        bridge=bridge,
        linked=joined | bridge,
        parted=connected & ~joined,
        before=before,
        after=after,
        open_before=open_before,
        open_after=open_after,
        direction=direction,
        thickness=thickness,
        tolerance=tolerance,
    )


def _rounding(depths: np.ndarray) -> float:
    """Return how far apart two printings of one depth can be: in the last digit, or in single precision."""
    sample = abs(depths[:: 1 + len(depths) // 10_000]).ravel()
    largest = sample.max()
    # A fixed number of significant digits leaves the fewest decimals to the largest values.
    sample = sample[sample >= 10 ** np.floor(np.log10(largest))]
    single_precision = 2 * float(np.finfo(np.float32).eps) * largest
    digit = _COARSEST_ROUNDING
    while digit > single_precision and np.any(abs(sample / digit - np.round(sample / digit)) > 1e-6):
        digit /= 10
    return float(max(1.5 * digit, single_precision))
