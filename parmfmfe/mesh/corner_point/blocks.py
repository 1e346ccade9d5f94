"""Turn a block-centred grid, whose boxes form a staircase wherever it dips, into a corner-point grid."""

from functools import partial

import numpy as np

from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.mesh.corner_point.grid import FACE_CORNERS, LONGEST, PillarGrid, at_corners, join, neighbours

# As shares of the typical cell thickness: the least throw that is a fault, and the widest gap that is rounding.
_LEAST_THROW = 0.25
_WIDEST_ROUNDING = 0.05
_VOLUME_TOLERANCE = 1e-3


def block_centred_grid(deck: Deck, active: np.ndarray, remarks: Remarks, tilted: bool) -> PillarGrid:
    """Return the grid that DX, DY, DZ and TOPS describe.

    active: (nz, ny, nx). tilted: make neighbours meet except at faults, rather than leave a staircase.
    """
    dx, dy, dz = (_sizes(deck, name, axis, remarks) for name, axis in (("DX", 2), ("DY", 1), ("DZ", 0)))
    solid = active & (dz > 0)
    if not solid.any():
        raise remarks.error("DZ is zero in every active cell. Give the layers a thickness")
    typical = float(np.median(dz[solid]))
    pillars = _pillars(dx, dy, remarks)
    corners = at_corners(pillars[:, :, 0, :2])
    first, second = corners[:, :, 3] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 1]
    area = abs(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]) / 2
    top = _tops(deck, dz, active, typical, remarks)
    if not tilted:
        surface = _depthz(deck, remarks) if "DEPTHZ" in deck.geometry else top[..., None].repeat(4, axis=-1)
        return _stacked(pillars, surface, dz[..., None])
    surface, groups = _top_surface(top, (dx[0], dy[0]), solid.any(axis=0), typical)
    if "DEPTHZ" in deck.geometry:
        surface = _depthz(deck, remarks)

    # An area-weighted mean over the active cells at each pillar keeps their volume.
    weights = area * np.where(active, 1.0, 1e-12)
    thickness = _corner_means(dz[..., None], weights, groups)
    thickness[_corner_means((dz == 0)[..., None], np.ones(dz.shape), groups) > 0] = 0.0
    wanted = (dx * dy * dz * active).sum(axis=(1, 2))
    found = (area * thickness.mean(axis=-1) * active).sum(axis=(1, 2))
    # Pinch-outs and uneven rows do change it, so each layer is scaled back to its volume.
    rescaled = (found > 0) & (abs(found - wanted) > 1e-9 * wanted)
    thickness[rescaled] *= (wanted[rescaled] / found[rescaled])[:, None, None, None]
    lost = wanted[found == 0].sum() / wanted.sum()
    if lost > _VOLUME_TOLERANCE:
        remarks.warnings.append(
            f"Cells hemmed in by others of DZ = 0 have lost their thickness, and with it {lost:.1%} of the volume."
        )
    if np.ptp(top) > 0 or np.ptp(dz, axis=(1, 2)).any():
        remarks.notes.append(
            "The blocks were tilted and tapered to meet their neighbours, keeping each layer's volume."
        )
    return _stacked(pillars, surface, thickness)


def _stacked(pillars: np.ndarray, surface: np.ndarray, thickness: np.ndarray) -> PillarGrid:
    """Lay layers of a thickness, (nz, ny, nx, 1 or 4), under a surface, (ny, nx, 4)."""
    bottoms = surface + np.cumsum(thickness, axis=0)
    return PillarGrid(pillars, np.concatenate([np.concatenate([surface[None], bottoms[:-1]]), bottoms], axis=-1))


def _sizes(deck: Deck, name: str, axis: int, remarks: Remarks) -> np.ndarray:
    """Return (nz, ny, nx) sizes from an array or its vector form. A cell that has none takes that of the one above."""
    if name in deck.arrays:
        given = deck.arrays[name]
        layer = np.arange(len(given))[:, None, None]
        sizes = np.take_along_axis(given, np.maximum.accumulate(np.where(np.isnan(given), 0, layer)), axis=0)
    elif name + "V" in deck.geometry:
        name += "V"
        sizes = np.broadcast_to(deck.geometry[name].reshape(-1, *[1] * (2 - axis)), deck.shape)
    else:
        raise remarks.error(
            f"{name} is missing: a grid needs COORD and ZCORN, or DX, DY and DZ. Is the file truncated?"
        )
    valid = ((sizes > 1 / LONGEST) & (sizes < LONGEST)) | ((sizes == 0) & (axis == 0))
    remarks.require(name, sizes, valid, "Every cell, active or not, needs a positive size; only DZ may be zero.")
    return sizes


def _pillars(dx: np.ndarray, dy: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Return upright pillars (ny + 1, nx + 1, 2, 3), halfway between the edges of rows that disagree."""

    def edges(sizes: np.ndarray) -> np.ndarray:
        rows = np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))
        rows = np.pad(rows, ((1, 1), (0, 0)), mode="edge")
        return (rows[:-1] + rows[1:]) / 2

    for name, sizes, across in (("DX", dx, (0, 1)), ("DY", dy, (0, 2))):
        if np.any(np.ptp(sizes, axis=across) > _VOLUME_TOLERANCE * sizes.max(axis=across)):
            remarks.warnings.append(
                f"{name} differs between rows or layers, so the blocks do not line up. Their edges were averaged."
            )
    x, y = edges(dx.mean(axis=0)), edges(dy.mean(axis=0).T).T
    return np.stack([np.stack([x, y, np.full(x.shape, depth)], axis=-1) for depth in (0.0, 1.0)], axis=2)


def _tops(deck: Deck, dz: np.ndarray, active: np.ndarray, typical: float, remarks: Remarks) -> np.ndarray:
    """Return the depth of each column's top, (ny, nx). As in OPM Flow, the layers are stacked under it."""
    if "TOPS" not in deck.arrays or "DEPTHZ" in deck.geometry:
        if "DEPTHZ" not in deck.geometry:
            remarks.notes.append("TOPS is missing, so the top of the grid is at depth 0.")
        return np.zeros(dz.shape[1:])
    tops = deck.arrays["TOPS"]
    valid = abs(tops) < LONGEST
    valid[1:] |= np.isnan(tops[1:])
    remarks.require("TOPS", tops, valid, "Every cell of the top layer needs a finite depth.")
    offset = abs(tops - tops[0] - (np.cumsum(dz, axis=0) - dz))
    # One depth for all layers, as EQUALS without a box gives, can only mean the top of the grid.
    is_off = (offset > _WIDEST_ROUNDING * typical) & active & ~np.all(tops == tops[0], axis=0)
    if is_off.any():
        remarks.warnings.append(
            f"TOPS is not honoured below the top layer, where it is up to {offset[is_off].max():.3g} from what DZ "
            "gives: the layers are stacked without gaps or overlaps."
        )
    return tops[0]


def _depthz(deck: Deck, remarks: Remarks) -> np.ndarray:
    """Return the depth of the top at each column's corners, (ny, nx, 4)."""
    surface = at_corners(deck.geometry["DEPTHZ"].reshape(deck.shape[1] + 1, -1))
    largest = abs(surface).max(axis=-1)[None]
    remarks.require("DEPTHZ", largest, largest < LONGEST, "Every pillar needs a finite depth.")
    return surface


def _top_surface(
    top: np.ndarray, sizes: tuple[np.ndarray, np.ndarray], live: np.ndarray, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth (ny, nx, 4) at each column's corners, and a number (ny, nx, 4) shared by corners that meet.

    top, sizes, live: (ny, nx): the depth at the centre, DX and DY, and whether the column has an active cell.
    Each column extends its own dip to its corners, so a plane is reproduced exactly, on any spacing.
    """
    surface = np.repeat(top[..., None], 4, axis=-1)
    corner = np.arange(surface.size).reshape(1, *surface.shape)
    ties = []
    for axis in range(2):
        turn = partial(np.swapaxes, axis1=0, axis2=axis)
        width, alive = turn(sizes[axis]), turn(live)
        distance = (width[:, :-1] + width[:, 1:]) / 2
        slopes = np.where(alive[:, :-1] & alive[:, 1:], np.diff(turn(top), axis=1) / distance, np.nan)
        faulted = _faults(slopes, _LEAST_THROW * typical / distance)
        slopes = np.pad(np.where(faulted, np.nan, slopes), ((0, 0), (1, 1)), constant_values=np.nan)
        sides = np.stack([slopes[:, :-1], slopes[:, 1:]])
        dip = np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1)
        surface += turn(dip * width)[..., None] * (((np.arange(4) >> axis) & 1) - 0.5)
        tied = turn(~faulted & alive[:, :-1] & alive[:, 1:])[None]
        near, far = neighbours(corner, axis)
        ties.append((near[tied][:, FACE_CORNERS[2 * axis + 1, :2]], far[tied][:, FACE_CORNERS[2 * axis, :2]]))
    groups = join(surface.size, *(np.concatenate(ends) for ends in zip(*ties, strict=True))).reshape(surface.shape)
    return _corner_means(surface[None], np.ones((1, *top.shape)), groups)[0], groups


def _faults(slopes: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Tell the steps that are faults from those that are dip, folding or noise.

    slopes: (rows, steps) between the centres of neighbouring columns, NaN beside an empty column.
    least: (rows, steps), the smallest excess slope that counts. Returns (rows, steps).
    A fault is a step that stands out from the slopes on both sides by much more than those vary themselves.
    """
    padded = np.pad(slopes, ((0, 0), (2, 2)), constant_values=np.nan)
    far_before, before, after, far_after = (padded[:, start : start + slopes.shape[1]] for start in (0, 1, 3, 4))
    low, high = np.nan_to_num(np.fmin(before, after)), np.nan_to_num(np.fmax(before, after))
    # At the end of a row there is one slope to compare with, and a step that levels off is no fault.
    at_end = np.isnan(before) | np.isnan(after)
    low, high = np.where(at_end, np.minimum(low, 0), low), np.where(at_end, np.maximum(high, 0), high)
    excess = np.maximum(slopes - high, low - slopes)
    bending = np.fmin(abs(before - far_before), abs(after - far_after))
    bending = np.where(np.isnan(bending), np.maximum(abs(low), abs(high)), bending)
    changes = abs(np.diff(slopes, axis=1))
    changes = changes[np.isfinite(changes)]
    # In a short row, one fault spoils too many of the changes of slope to tell how rough the surface is.
    roughness = np.quantile(changes, 0.25) if changes.size and slopes.shape[1] >= 7 else 0.0
    return excess > np.maximum(least, np.maximum(3 * bending, 15 * roughness))


def _corner_means(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Average over the corners that meet, layer by layer. Returns (layers, ny, nx, 4).

    values: (layers, ny, nx, 1 or 4). weights: (layers, ny, nx). groups: (ny, nx, 4).
    """
    bins = groups + (int(groups.max()) + 1) * np.arange(len(values))[:, None, None, None]
    spread = np.broadcast_to(weights[..., None], bins.shape)
    means = np.bincount(bins.ravel(), (spread * values).ravel()) / np.bincount(bins.ravel(), spread.ravel())
    return means[bins]
