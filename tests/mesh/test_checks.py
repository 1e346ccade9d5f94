"""Each fault of a mesh is found and placed, at any scale, offset, slant and aspect ratio, and nothing else is."""

import re

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.clipping import chart_areas, overlap_areas
from parmfmfe.mesh.patches import overlapping_rows
from parmfmfe.mesh.reading import read_mesh
from tests.support.mesh_files import grid, plain_mesh

seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)
both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


@st.composite
def placements(draw):
    """Draw an affine map of points."""
    scale, offset = draw(st.sampled_from([(1, 0), (1e-9, 0), (1e7, 0), (1, 6e6), (50, -6e6)]))
    stretch = np.array(draw(st.lists(st.sampled_from([1, 1e-3, -1]), min_size=3, max_size=3)))
    seed = draw(st.none() | st.integers(0))

    def place(points):
        size = points.shape[-1]
        turn = np.eye(size) if seed is None else np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
        return scale * (points * stretch[:size]) @ turn + offset

    return place


def block(dimension, count=3):
    return grid(*[count] * dimension)


def joined(first, second, merge):
    points, cells = np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1] + len(first[0])])
    if merge:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = numbers.ravel()[cells]
    return points, cells


def assert_refused(points, cells, place, cause, culprits=None, faults=None):
    """The message gives the cause, and the number and centre of a cell that is at fault."""
    with pytest.raises(ParmfmfeError, match=cause) as refusal:
        read_mesh(plain_mesh(place(points), cells), faults=faults)
    number, position = re.search(r"cell (\d+) at \((.*?)\)", str(refusal.value)).groups()
    corners = place(points)[cells[int(number)]]
    np.testing.assert_allclose(
        np.array(position.split(","), float), corners.mean(axis=0), rtol=0, atol=1e-8 * np.abs(corners).max()
    )
    assert culprits is None or int(number) in culprits


@both_dimensions
@seeded
@given(place=placements(), seed=st.integers(0))
def test_no_false_alarm_with_holes_islands_and_distortion(dimension, place, seed):
    random = np.random.default_rng(seed)
    points, cells = block(dimension, 5)
    points += random.uniform(-0.12, 0.12, points.shape)
    cells = cells[random.random(len(cells)) < 0.6]
    mesh = read_mesh(plain_mesh(place(points), cells))
    assert len(mesh.cells) == len(cells)
    assert mesh.warnings == ()


def test_no_false_alarm_on_thin_folded_layers():
    points, cells = grid(8, 8, 4)
    points[:, 2] = 0.1 * points[:, 2] + 30 * np.sin(points[:, 0]) * np.cos(1.3 * points[:, 1])
    assert read_mesh(plain_mesh(points * [100, 100, 1] + 6e6, cells)).warnings == ()


@both_dimensions
@seeded
@given(place=placements())
def test_tangled_cell(dimension, place):
    points, cells = block(dimension)
    points[cells[0, 0]] += 0.8
    assert_refused(points, cells, place, "tangled or flat", [0])


@both_dimensions
@seeded
@given(place=placements())
def test_cell_that_is_flat_at_a_corner(dimension, place):
    points, cells = block(dimension)
    points[cells[0, 0], :2] = 0.3, 0.7
    assert_refused(points, cells, place, "tangled or flat", [0])


@both_dimensions
@seeded
@given(place=placements())
def test_cell_without_thickness(dimension, place):
    points, cells = block(dimension, 1)
    points[:, -1] = 0
    points[cells[0, 2 ** (dimension - 1) :], 0] += 0.3
    assert_refused(points, cells, place, "tangled or flat", [0])


@pytest.mark.parametrize("top_size", [1, 0.4])
@seeded
@given(place=placements())
def test_hexahedron_that_is_tangled_only_within(top_size, place):
    points, cells = block(3, 1)
    points[cells[0, 4:], :2] = 0.5 - (points[cells[0, 4:], :2] - 0.5) * [top_size, 0.7]
    assert_refused(points, cells, place, "tangled or flat", [0])


@both_dimensions
@seeded
@given(place=placements())
def test_cells_folded_onto_each_other(dimension, place):
    points, cells = grid(2, *[1] * (dimension - 1))
    points[points[:, 0] == 2, 0] = 0.5
    assert_refused(points, cells, place, "folded")


@both_dimensions
@seeded
@given(place=placements())
def test_repeated_cell(dimension, place):
    points, cells = block(dimension)
    assert_refused(points, np.vstack([cells, cells[4, ::-1]]), place, "repeated.* as cell 4", [len(cells)])


@both_dimensions
@seeded
@given(place=placements())
def test_face_shared_by_three_cells(dimension, place):
    points, cells = block(dimension, 1)
    points[:, 0] = 1 + 0.5 * points[:, 0]
    assert_refused(*joined(grid(2, *[1] * (dimension - 1)), (points, cells), merge=True), place, "three cells")


@both_dimensions
@pytest.mark.parametrize("ratio", [2, 3])
@seeded
@given(place=placements())
def test_hanging_nodes(dimension, ratio, place):
    points, cells = block(dimension, ratio)
    fine = points / ratio + np.eye(dimension)[0], cells
    points, cells = joined(block(dimension, 1), fine, merge=True)
    assert_refused(points, cells, place, "hanging node", faults="refused")
    patches = read_mesh(plain_mesh(place(points), cells)).patches
    assert len(patches) == 2 * ratio ** (dimension - 1)
    first, second = patches.chart[overlapping_rows(patches).T]
    np.testing.assert_allclose(overlap_areas(first, second) / chart_areas(first), ratio ** (1.0 - dimension), rtol=1e-4)


def test_parts_that_touch_along_a_narrow_strip():
    points, cells = block(2)
    mesh = plain_mesh(*joined((points, cells), (points + np.array([3, 2.7]), cells), merge=False))
    assert "touch in part" in read_mesh(mesh).warnings[0]
    assert len(read_mesh(mesh, faults="open").patches) == 2


@both_dimensions
@seeded
@given(place=placements())
def test_unmerged_blocks(dimension, place):
    points, cells = block(dimension)
    beside = points + 3 * np.eye(dimension)[0], cells
    assert_refused(*joined((points, cells), beside, merge=False), place, "coincident.*unmerged")


@both_dimensions
@seeded
@given(place=placements())
def test_one_unmerged_vertex(dimension, place):
    points, cells = block(dimension)
    middle = len(cells) // 2
    points = np.vstack([points, points[cells[middle, 0]]])
    cells[middle, 0] = len(points) - 1
    assert_refused(points, cells, place, "coincident.*unmerged")


@both_dimensions
@pytest.mark.parametrize("start", [2.2, 4.6], ids=["within", "across the edge"])
@seeded
@given(place=placements())
def test_overlapping_parts(dimension, start, place):
    points, cells = block(dimension, 1)
    assert_refused(*joined(block(dimension, 5), (0.7 * points + start, cells), merge=False), place, "overlap")


def test_mesh_with_no_vertex_merged():
    points, cells = block(3, 16)
    with pytest.raises(ParmfmfeError, match=r"unmerged.*or more such faces"):
        read_mesh(plain_mesh(points[cells].reshape(-1, 3), np.arange(cells.size).reshape(cells.shape)))


def test_narrow_gap_draws_a_warning():
    points, cells = block(2)
    mesh = read_mesh(plain_mesh(*joined((points, cells), (points + np.array([3.002, 0]), cells), merge=False)))
    assert "narrow gap" in mesh.warnings[0]


def test_hanging_node_at_the_middle_of_a_triangle_s_edge():
    points = np.array([[0, 0], [0, 2], [-1, 1], [1, 1], [0, 1]], float)
    mesh = meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 3, 4], [4, 3, 1]])])
    assert len(read_mesh(mesh).patches) == 8
    with pytest.raises(ParmfmfeError, match="hanging node"):
        read_mesh(mesh, faults="refused")


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_coordinate_that_is_no_number(value):
    points, cells = block(2)
    points[-1, 0] = value
    with pytest.raises(ParmfmfeError, match=f"cell 8 has a vertex at .{value}"):
        read_mesh(plain_mesh(points, cells))
