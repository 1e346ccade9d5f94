"""Extrude a 2D mesh into layers between surfaces, which may pinch out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parmfmfe.limits import PADDING
from parmfmfe.mesh.patches import Patches
from parmfmfe.mesh.slices import Cells, MeshSlice
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of


def _levels(elevations: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """Divide each layer evenly. From (..., surfaces) elevations, return (..., cells in a column + 1)."""
    layer = np.repeat(np.arange(len(counts)), counts)
    share = np.concatenate([np.arange(count) / count for count in counts])
    inner = elevations[..., layer] + share * np.diff(elevations)[..., layer]
    return np.concatenate([inner, elevations[..., -1:]], axis=-1)


def _stack(is_solid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which cells of each column are kept, and the nearest solid one at or above each. All (columns, cells).

    A cell with no thickness stays only between two solid ones, so that they connect and the mesh conforms.
    """
    above = np.maximum.accumulate(np.where(is_solid, np.arange(is_solid.shape[1]), -1), axis=1)
    return (above >= 0) & np.logical_or.accumulate(is_solid[:, ::-1], axis=1)[:, ::-1], above


def _in_order(comm: Communicator, cells: Cells) -> Cells:
    """Deal cells out evenly, in the order of their numbers. Collective."""
    if comm.size > 1:
        cells = cells.map(Route(comm, holder_of(comm.even_starts(comm.sum(len(cells))), cells.number)).send)
    return cells.take(np.argsort(cells.number))


def _stacked_patches(comm: Communicator, patches: Patches, numbers: np.ndarray) -> Patches:
    """Join the cells of each level as those of the 2D mesh are joined where they do not match. Collective.

    numbers: (this rank's 2D cells, levels), of the cells in each column, or -1 where there is none.
    """
    below = fetch_rows(comm, numbers, patches.cell)
    rows, level = np.nonzero(below >= 0)
    flat = patches.take(rows)
    chart = np.dstack([np.tile(flat.chart, (1, 2, 1)), np.tile([0.0, 0.0, 1.0, 1.0], (len(rows), 1))])
    return replace(flat, cell=below[rows, level], surface=flat.surface * numbers.shape[1] + level, chart=chart)


def extrude(comm: Communicator, plan: MeshSlice, elevations: np.ndarray, counts: Sequence[int]) -> MeshSlice:
    """Return the layers under a 2D mesh. Cells and their last axis run downwards, as in Eclipse. Collective.

    elevations: (cells, 4, surfaces), at the corners, and never rising from one surface to the next.
    counts: the cells between each pair of surfaces.
    """
    base, flat, depth = plan.catalogue, plan.cells, sum(counts)
    layer_of = np.repeat(np.arange(len(counts)), counts)
    levels = _levels(elevations, counts)
    heights = -np.diff(levels)
    typical = comm.sum(float(heights.sum())) / max(1, comm.sum(int(np.count_nonzero(heights))))
    # The padding must stand well clear of the round-off in elevations, and in map coordinates on a dipping layer.
    largest = comm.max([np.abs(levels).max(initial=0.0), np.abs(flat.corners).max(initial=0.0)])
    padding = max(PADDING * typical, float(np.finfo(float).eps * largest @ [1e4, 1e2]))
    is_kept, solid = _stack(heights.max(axis=1, initial=0.0) > padding)
    lift = padding * np.arange(depth + 1)
    levels = np.minimum.accumulate(levels + lift, axis=-1) - lift

    level, column = np.nonzero(is_kept.T)
    by_rank = np.array(comm.allgather(is_kept.sum(axis=0)))
    before = np.cumsum(by_rank.sum(axis=0)) - by_rank[comm.rank :].sum(axis=0)
    own_before = np.cumsum(by_rank[comm.rank]) - by_rank[comm.rank]
    sides = level[:, None] + np.repeat([0, 1], 4)
    corners = np.dstack(
        [np.tile(flat.corners[column], (1, 2, 1)), levels[column[:, None], np.tile(range(4), 2), sides]]
    )
    top = 1 + max((tag for tags in base.boundaries.values() for tag in tags), default=0)
    is_end = ~np.pad(is_kept, [(0, 0), (1, 1)])[column[:, None], level[:, None] + [0, 2]]
    # A cell that is all padding takes the rock above it, so that a layer which has ended carries no flow on.
    like = solid[column, level]
    cells = Cells(
        number=np.arange(len(level)) + (before - own_before)[level],
        vertices=np.tile(flat.vertices[column], 2) + sides * base.vertex_bound,
        corners=corners,
        origin=flat.origin[column] + like * base.origin_count,
        tag=(flat.tag[column] * len(counts) + layer_of[like] + 1).astype(np.int32),
        face_tags=np.hstack([flat.face_tags[column], is_end * [top, top + 1]]).astype(np.int32),
    )

    plan_tags = sorted({0, *(tag for tags in base.regions.values() for tag in tags)})
    numbers = range(1, len(counts) + 1)
    regions = {f"layer{n}": tuple(tag * len(counts) + n for tag in plan_tags) for n in numbers}
    regions |= {
        name: tuple(tag * len(counts) + n for tag in tags for n in numbers) for name, tags in base.regions.items()
    }
    ends = {"top": (top,), "zmax": (top,), "bottom": (top + 1,), "zmin": (top + 1,)}
    notes = [
        f'"{name}" is the 2D mesh\'s own boundary. The outer surfaces are zmax and zmin.'
        for name in ("top", "bottom")
        if name in base.boundaries
    ]
    if pinched := comm.sum(int((heights.min(axis=1, initial=np.inf) < padding)[is_kept].sum())):
        notes.append(f"Pinch-outs in {pinched:,} cells were padded to a thickness of {padding:.2g} m.")
    catalogue = replace(
        base,
        dimension=3,
        vertex_bound=base.vertex_bound * (depth + 1),
        origin_count=base.origin_count * depth,
        boundaries={**ends, **base.boundaries},
        regions=regions,
        grid_shape=base.grid_shape and (*base.grid_shape, depth),
        notes=(*base.notes, *notes),
    )
    rows = np.arange(*comm.even_starts(catalogue.origin_count)[comm.rank : comm.rank + 2])
    cell_data = {name: fetch_rows(comm, values, rows % base.origin_count) for name, values in plan.cell_data.items()}
    patches = None
    if plan.patches is not None:
        by_column = np.full(is_kept.shape, -1)
        by_column[column, level] = cells.number
        patches = _stacked_patches(comm, plan.patches, by_column)
    return MeshSlice(catalogue, _in_order(comm, cells), cell_data, patches=patches)
