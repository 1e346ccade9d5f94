"""Open the pinch-outs of a layered mesh of wedges or hexahedra.

Where a layer thins to nothing its cells lose edges, and some become pyramids, which no split into hexahedra can match.
So every layer is given a little thickness there, and is carried on as padding through the columns that lack it.
"""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.formats.meshes.contents import Elements
from parmfmfe.formats.meshes.shapes import ABSENT, CORNER_COUNTS, Shape, label_rows, vertex_sets
from parmfmfe.limits import PADDING
from parmfmfe.mesh.split import reduce_collapsed_cells

# As shares of the median edge across the layers: an edge that has collapsed, and the thickness that it is given.
COLLAPSED = 1e-9
_MOST_LAYERS = 10_000
# The corners of a wedge's and a hexahedron's lower and upper face. A triangle repeats its last.
_FACES = {Shape.WEDGE: [[0, 1, 2, 2], [3, 4, 5, 5]], Shape.HEXAHEDRON: [[0, 1, 2, 3], [4, 5, 6, 7]]}


@dataclass(frozen=True, eq=False)
class OpenedLayers:
    """A mesh whose cells all have their full shape.

    points: the given ones, some moved, and then the copies of those at which layers pinch out.
    merged: (given points + 1,), the point that stands for each, since the ends of a collapsed edge are one. The last
        entry is ABSENT.
    cells: on `points`. closed: the same cells on the merged points alone, by which the file names their faces.
    sources: (cells,), ascending, the given cell that each is, or that it pads.
    """

    points: np.ndarray
    merged: np.ndarray
    cells: Elements
    closed: Elements
    sources: np.ndarray
    note: str


def open_pinch_outs(points: np.ndarray, cells: Elements) -> OpenedLayers | None:
    """Return the mesh with its pinch-outs opened, or None if it needs no opening or does not lie in layers."""
    is_wedge = cells.shapes == Shape.WEDGE
    if not (is_wedge | (cells.shapes == Shape.HEXAHEDRON)).all():
        return None
    # faces: (cells, 2, 4). Edge e of a cell runs across its layer, from faces[0, e] to faces[1, e].
    as_wedges, as_hexahedra = (cells.corners[:, corners] for corners in _FACES.values())
    faces = np.where(is_wedge[:, None, None], as_wedges, as_hexahedra)
    lengths = np.stack([np.linalg.norm(np.subtract(*points[faces[..., e].T]), axis=1) for e in range(4)], axis=1)
    thickness = np.median(lengths[lengths > 0]) if lengths.any() else 0.0
    is_collapsed = lengths <= COLLAPSED * thickness
    if not thickness or not is_collapsed.any() or _has_plain_shapes(cells, faces, is_collapsed):
        return None
    merged = np.append(_first_of_component(len(points), faces[:, 0][is_collapsed], faces[:, 1][is_collapsed]), ABSENT)
    solid = np.flatnonzero(~is_collapsed.all(axis=1))
    faces = merged[faces[solid]]
    if ((vertex_sets(faces[:, 0]) != ABSENT).sum(axis=1) != 4 - is_wedge[solid]).any():
        return None
    rises = (points[faces[:, 1]] - points[faces[:, 0]]).sum(axis=1)
    rises /= np.linalg.norm(rises, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    is_upside_down = rises @ np.linalg.eigh(rises.T @ rises)[1][:, -1] < 0
    faces[is_upside_down], rises[is_upside_down] = faces[is_upside_down, ::-1], -rises[is_upside_down]

    below, above = _stacked_pairs(faces)
    if (layers := _layer_numbers(faces, below, above)) is None:
        return None
    gaps = np.zeros(len(solid), np.int64)
    gaps[below] = layers[above] - layers[below] - 1
    parents = np.repeat(np.arange(len(solid)), 1 + gaps)
    steps = np.arange(len(parents)) - np.searchsorted(parents, parents)
    closed = np.where(steps[:, None, None] > 0, faces[parents, 1:], faces[parents])
    surfaces = (layers[parents] + steps)[:, None, None] + np.array([[0], [1]]) + np.zeros_like(closed)
    points, opened, least = _separate(points, closed, surfaces, rises[parents], PADDING * thickness)

    sources = solid[parents]
    note = (
        f"Layers pinch out in {np.count_nonzero(is_collapsed.any(axis=1)):,} cells. They were padded to a thickness "
        f"of {least:.2g}, with the rock of the cell beside the padding where they have none."
    )
    chosen = cells.select(sources)
    return OpenedLayers(points, merged, _with_faces(chosen, opened), _with_faces(chosen, closed), sources, note)


def _has_plain_shapes(cells: Elements, faces: np.ndarray, is_collapsed: np.ndarray) -> bool:
    """Tell whether the collapsed cells only repeat vertices to stand for wedges or tetrahedra, which can be split."""
    rows = is_collapsed.any(axis=1)
    shapes, corners = reduce_collapsed_cells(cells.shapes[rows], cells.corners[rows])
    is_whole = (vertex_sets(corners) != ABSENT).sum(axis=1) == CORNER_COUNTS[shapes]
    repeats = (faces[:, 0] == faces[:, 1])[is_collapsed].all()
    return bool(repeats and (is_whole & (shapes != Shape.PYRAMID)).all())


def _first_of_component(count: int, tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Return for each of `count` nodes the lowest that the edges connect it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _stacked_pairs(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells whose upper face is another's lower face, and those others."""
    labels = label_rows(vertex_sets(faces.reshape(-1, 4)))[0].reshape(-1, 2)
    standing_on = np.full(labels.max() + 1, ABSENT)
    standing_on[labels[:, 0]] = np.arange(len(faces))
    above = standing_on[labels[:, 1]]
    return np.flatnonzero(above != ABSENT), above[above != ABSENT]


def _layer_numbers(faces: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray | None:
    """Number the layers upwards, so that cells which share a side are in the same one. None if that cannot be done."""
    sides = vertex_sets(np.concatenate([faces, np.roll(faces, 1, axis=2)], axis=1).swapaxes(1, 2).reshape(-1, 4))
    has_area = np.flatnonzero((sides != ABSENT).sum(axis=1) > 2)
    labels, first = label_rows(sides[has_area])
    sheet = _first_of_component(len(faces), has_area // 4, has_area[first[labels]] // 4)
    lower, upper = np.unique(np.stack([sheet[below], sheet[above]]), axis=1)
    layers = np.zeros(len(faces), np.int64)
    for _ in range(min(len(lower), _MOST_LAYERS) + 1):
        if (layers[upper] > layers[lower]).all():
            return layers[sheet]
        np.maximum.at(layers, upper, layers[lower] + 1)
    return None


def _separate(
    points: np.ndarray, faces: np.ndarray, surfaces: np.ndarray, rises: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give a vertex a copy for each surface between layers that it lies on, each `step` above the last.

    faces, surfaces: (cells, 2, 4), the vertex and the surface of each corner. rises: (cells, 3), unit vectors upwards.
    Returns all points, the faces on them, and the least step, which is smaller beside very short edges.
    """
    labels, first = label_rows(np.column_stack([faces.ravel(), surfaces.ravel()]))
    vertex, surface = faces.ravel()[first], surfaces.ravel()[first]
    lowest, highest = np.full(len(points), surface.max()), np.zeros(len(points), np.int64)
    np.minimum.at(lowest, vertex, surface)
    np.maximum.at(highest, vertex, surface)

    # A vertex moves along its own pillar, and only where all of that has collapsed along the mean of its cells'.
    direction, shortest = np.zeros_like(points), np.full(len(points), np.inf)
    np.add.at(direction, faces, 1e-9 * rises[:, None, None])
    feet, heads = (faces[:, end][faces[:, 0] != faces[:, 1]] for end in (0, 1))
    edges = points[heads] - points[feet]
    lengths = np.linalg.norm(edges, axis=1)
    for ends in (feet, heads):
        np.add.at(direction, ends, edges / lengths[:, None])
        np.minimum.at(shortest, ends, lengths)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    # The mesh's top and bottom stay where they are.
    has_below, has_above = (np.isin(np.arange(len(points)), ends) for ends in (heads, feet))
    fixed = np.select([~has_below, ~has_above], [lowest, highest], (lowest + highest) / 2)
    steps = np.minimum(step, shortest / 4 / np.maximum(highest - lowest, 1))
    moved = points[vertex] + ((surface - fixed[vertex]) * steps[vertex])[:, None] * direction[vertex]

    is_copy = surface > lowest[vertex]
    numbers = np.where(is_copy, len(points) + np.cumsum(is_copy) - 1, vertex)
    points = np.concatenate([points, moved[is_copy]])
    points[numbers] = moved
    return points, numbers[labels].reshape(faces.shape), float(steps[vertex[is_copy]].min(initial=step))


def _with_faces(cells: Elements, faces: np.ndarray) -> Elements:
    corners = faces.reshape(-1, 8).copy()
    is_wedge = cells.shapes == Shape.WEDGE
    corners[is_wedge, :6], corners[is_wedge, 6:] = corners[is_wedge][:, [0, 1, 2, 4, 5, 6]], ABSENT
    return replace(cells, corners=corners)
