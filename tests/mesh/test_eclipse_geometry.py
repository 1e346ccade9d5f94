"""The mesh made of a grid: its sides, faults, pinch-outs, dents, dipping blocks and turned permeability."""

import numpy as np
import pytest

from parmfmfe.element.geometry import face_corners
from parmfmfe.element.validity import classify_cells
from parmfmfe.errors import ParmfmfeError
from parmfmfe.limits import BARRIER_SHARE
from tests.support.decks import BLOCKS, MILLIDARCY, corner_depths, corner_point, keyword, read_deck, section, volume

DIP = np.radians(10)
SLAB = section([0, 10, 20], np.array([[0], [2]]) + np.tan(DIP) * np.array([0, 10, 20]))
# Along i, j and k, with z upwards.
SLAB_AXES = np.array([[np.cos(DIP), 0, -np.sin(DIP)], [0, 1, 0], [np.sin(DIP), 0, np.cos(DIP)]])


def face_points(mesh, faces):
    return mesh.points[mesh.cells[faces[:, :1], face_corners(3)[faces[:, 1]]]]


def blocks(tops, thickness=4.0, width=50.0, layers=2):
    ny, nx = np.shape(tops)
    sizes = {"DX": width, "DY": 50.0, "DZ": thickness}
    arrays = "".join(keyword(name, np.broadcast_to(size, (layers, ny, nx))) for name, size in sizes.items())
    return f"DIMENS\n{nx} {ny} {layers} /\n" + arrays + keyword("TOPS", tops)


def level_layers(nx, nz):
    return corner_depths(np.broadcast_to(np.arange(nz + 1)[:, None, None], (nz + 1, 2, nx + 1)))


def test_sides_are_named_and_z_is_minus_the_depth(tmp_path):
    mesh = read_deck(tmp_path, BLOCKS)
    planes = {"xmin": (0, 0, 4), "xmax": (0, 30, 4), "ymin": (1, 0, 6), "ymax": (1, 40, 6)}
    planes |= {"zmin": (2, -1010, 6), "bottom": (2, -1010, 6), "zmax": (2, -1000, 6), "top": (2, -1000, 6)}
    assert mesh.boundaries.keys() == planes.keys()
    for name, (axis, position, count) in planes.items():
        assert face_points(mesh, mesh.boundaries[name])[..., axis].tolist() == count * [4 * [position]]
    assert len(mesh.points) == 4 * 3 * 3


def test_top_follows_the_active_cells_and_zmax_the_first_layer(tmp_path):
    mesh = read_deck(tmp_path, BLOCKS + "ACTNUM\n0 11*1 /\n")
    assert sorted(mesh.origin[mesh.boundaries["top"][:, 0]]) == [1, 2, 3, 4, 5, 6]
    assert sorted(mesh.origin[mesh.boundaries["zmax"][:, 0]]) == [1, 2, 3, 4, 5]


def test_layers_may_be_numbered_upwards(tmp_path):
    mesh = read_deck(tmp_path, section([0, 1], [[9, 9], [8, 8], [5, 5]]))
    assert volume(mesh) == pytest.approx(4)
    assert (face_points(mesh, mesh.boundaries["top"])[..., 2] == -5).all()


@pytest.mark.parametrize(("vertical", "raised"), [(1, 1), (0, 100 * BARRIER_SHARE)])
def test_the_permeability_turns_with_the_layers(tmp_path, vertical, raised):
    mesh = read_deck(tmp_path, SLAB + f"PERMX\n2*100 /\nPERMY\n2*30 /\nPERMZ\n2*{vertical} /\n")
    in_layer = SLAB_AXES @ mesh.permeability[1] @ SLAB_AXES.T / MILLIDARCY
    np.testing.assert_allclose(in_layer, np.diag([100, 30, raised]), atol=1e-12)
    assert any("PERMZ is zero in 2 cells" in note for note in mesh.notes) == (vertical == 0)


def test_global_axes_leave_the_permeability_upright_and_zero_stays_zero(tmp_path):
    text = SLAB + "PERMX\n100 0 /\nPERMZ\n1 0 /\n"
    upright = read_deck(tmp_path, text, permeability_axes="global").permeability
    np.testing.assert_allclose(upright / MILLIDARCY, [np.diag([100, 100, 1]), np.zeros((3, 3))])
    assert not read_deck(tmp_path, text).permeability[1].any()


@pytest.mark.parametrize("throw", [0.3, 1.0, 5.0])
def test_a_fault_is_refused_or_sealed(tmp_path, throw):
    depths = level_layers(2, 2)
    depths[..., 2:] += throw
    text = corner_point([0, 1, 2], [[0], [1]], depths)
    with pytest.raises(ParmfmfeError, match=r"4 faces on faults.* I\+ of cell i=1, j=1, k=1 at \(1, 0.5, -0.5\)"):
        read_deck(tmp_path, text, faults="refused")
    mesh = read_deck(tmp_path, text, faults="sealed")
    assert mesh.walls.tolist() == [[0, 1], [1, 0], [2, 1], [3, 0]]
    assert not set(mesh.cells[::2].ravel()) & set(mesh.cells[1::2].ravel())


def test_a_fault_is_found_where_it_sets_different_layers_against_each_other(tmp_path):
    depths = level_layers(2, 2)
    depths[..., 2:] -= 0.5
    text = corner_point([0, 1, 2], [[0], [1]], depths) + "ACTNUM\n1 0 0 1 /\n"
    assert read_deck(tmp_path, text, faults="sealed").walls.tolist() == [[0, 1], [1, 0]]


def test_rounding_in_the_last_digit_is_no_fault(tmp_path):
    depths = 2000.123 + level_layers(2, 2)
    depths[..., 2:] += 0.001
    assert len(read_deck(tmp_path, corner_point([0, 1, 2], [[0], [1]], depths.round(3))).points) == 3 * 2 * 3


def test_a_gap_between_layers_is_not_closed_in_silence(tmp_path):
    depths = level_layers(1, 2)
    depths[2:] += 0.5
    text = corner_point([0, 1], [[0], [1]], depths)
    assert "Fluid crosses gaps or missing layers in 1 place." in read_deck(tmp_path, text).notes
    with pytest.raises(ParmfmfeError, match="2 faces at gaps between layers"):
        read_deck(tmp_path, text, faults="refused")


@pytest.mark.parametrize("flag", [0, 1])
def test_a_cell_of_no_thickness_takes_the_rock_above(tmp_path, flag):
    text = section([0, 1, 2], [[0, 0, 0], [1, 1, 1], [2, 1, 1], [3, 3, 3]])
    mesh = read_deck(tmp_path, text + f"PERMX\n1 2 3 NaN 5 6 /\nPERMZ\n6*0.1 /\nACTNUM\n3*1 {flag} 2*1 /\n")
    assert mesh.origin.tolist() == [0, 1, 2, 1, 4, 5]
    assert (mesh.permeability[3] == mesh.permeability[1]).all()
    assert (len(mesh.points), volume(mesh)) == (3 * 2 * 4, pytest.approx(6))


def test_a_cell_whose_top_and_bottom_cross_is_clamped_with_a_warning(tmp_path):
    mesh = read_deck(tmp_path, section([0, 1, 2], [[0, 0, 0], [1, 1, -0.2]]))
    assert volume(mesh) == pytest.approx(1.5, rel=1e-4)
    assert "by up to 0.2 in cell i=2, j=1, k=1" in mesh.warnings[0]


@pytest.mark.parametrize("mirror", [1, -1])
def test_a_shallow_dent_is_straightened_and_a_deep_one_refused(tmp_path, mirror):
    def dented(position):
        x, y = np.meshgrid([0.0, 1, 2], [0.0, 1, 2])
        x[1, 1] = y[1, 1] = position
        return corner_point(mirror * x, y, corner_depths(np.arange(2)[:, None, None] + 0 * x))

    mesh = read_deck(tmp_path, dented(0.45))
    assert not classify_cells(mesh.points[mesh.cells])[0].any()
    assert volume(mesh) == pytest.approx(4)
    # The pillar ends 2% of the cell's height beyond the diagonal: sqrt(2) (0.51 - 0.45).
    assert "shifted 1 pillar by up to 0.085 m" in mesh.warnings[0]
    with pytest.raises(ParmfmfeError, match="1 tangled cell, starting with cell i=1, j=1, k=1"):
        read_deck(tmp_path, dented(0.2))


def test_a_deep_dent_on_a_leaning_pillar_is_refused(tmp_path):
    pillars = "COORD\n70 70 0 0 0 1  100 0 0 100 0 1  0 100 0 0 100 1  100 100 0 100 100 1 /\n"
    with pytest.raises(ParmfmfeError, match="1 tangled cell"):
        read_deck(tmp_path, f"SPECGRID\n1 1 1 /\n{pillars}ZCORN\n4*0 4*1 /\n")


def test_a_staircase_of_blocks_becomes_its_plane(tmp_path):
    width = np.array([20.0, 50, 30, 80])
    x, y = width.cumsum() - width / 2, np.array([[25], [75], [125]])
    mesh = read_deck(tmp_path, blocks(1000 + 0.3 * x - 0.1 * y, width=width))
    top = face_points(mesh, mesh.boundaries["top"])
    np.testing.assert_allclose(-top[..., 2], 1000 + 0.3 * top[..., 0] - 0.1 * top[..., 1])
    assert (len(mesh.points), volume(mesh)) == (5 * 4 * 3, pytest.approx(180 * 150 * 8))


X, Y = np.meshgrid(np.arange(12) - 5.5, np.arange(9) - 4.0)
SURFACES = {
    "dome": X**2 + Y**2,
    "ridge": 10 * abs(X),
    "cone": 15 * np.hypot(X, Y),
    "waves": 20 * np.sin(X / 1.5) * np.cos(Y / 2),
    "ramp": 10 * np.clip(X, -2.5, 2.5),
    "rough": 3 * X + np.random.default_rng(1).normal(size=X.shape),
}


@pytest.mark.parametrize("name", SURFACES)
def test_folded_blocks_of_uneven_thickness_conform_and_keep_their_volume(tmp_path, name):
    thickness = np.random.default_rng(0).uniform(2, 6, (2, 9, 12))
    mesh = read_deck(tmp_path, blocks(1000 + SURFACES[name], thickness))
    assert (len(mesh.points), volume(mesh)) == (13 * 10 * 3, pytest.approx(2500 * thickness.sum()))


def test_a_step_in_tops_is_a_fault(tmp_path):
    text = blocks(1000 + 3 * X + 20 * (X > 0))
    with pytest.raises(ParmfmfeError, match=r"face I\+ of cell i=6, j=1, k=1"):
        read_deck(tmp_path, text, faults="refused")
    assert len(read_deck(tmp_path, text, faults="sealed").walls) == 2 * 9 * 2


def test_sizes_may_be_vectors_or_stop_after_the_first_layer(tmp_path):
    mesh = read_deck(tmp_path, "DIMENS\n2 1 3 /\nDXV\n1 2 /\nDY\n2*5 /\nDZV\n1 2 4 /\nDEPTHZ\n6*7 /\n")
    assert [np.unique(axis).tolist() for axis in mesh.points.T] == [[0, 1, 3], [0, 5], [-14, -10, -8, -7]]
