"""Upscaling against means, bounds and published values, and the files that it writes."""

import json

import h5py
import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.block_files import eclipse_keywords, write_field
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from tests.support.cases import LEFT_TO_RIGHT, TENSORS, as_meshio, rough_grid, rough_mesh
from tests.support.decks import BLOCKS, MILLIDARCY, keyword, read_deck, section
from tests.support.launch import run_parmfmfe
from tests.support.shared import shared_path
from tests.support.transient import run
from tests.support.upscaling import box, upscaled

both_conditions = pytest.mark.parametrize("conditions", ["fixed", "linear"])


def random_rock(*shape):
    return np.exp(2 * np.random.default_rng(1).normal(size=shape))


def deck(folder, text):
    (folder / "model.grdecl").write_text(text)
    return {"mesh": {"file": str(folder / "model.grdecl")}}


@pytest.mark.parametrize("order", [1, 2])
def test_layers_give_their_means(order):
    layers, heights = np.array([3, 1e-9, 1e3, 0.2]), np.array([1, 0.5, 2, 0.25])
    axes = [[0, 1, 3], [0, 5, 6], np.r_[0, heights.cumsum()].tolist()]
    case = {"order": order, "mesh": {"axes": axes}, "medium": {"permeability": layers.repeat(4)}}
    along, across = np.average(layers, weights=heights), 1 / np.average(1 / layers, weights=heights)
    np.testing.assert_allclose(upscaled(case).tensors[0], np.diag([along, along, across]), rtol=1e-6)
    np.testing.assert_allclose(upscaled(case, "linear").along_axes[0, :2], along, rtol=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", ["unstructured", "mapped"])
def test_a_constant_tensor_gives_itself_in_every_block(dimension, kind):
    mapped = {"cells": [5] * dimension, "map": ["x + 0.2*y^2 + 6e6", "y + 0.1*sin(3*x)", "z + 0.3*x*y"][:dimension]}
    mesh = mapped if kind == "mapped" else {"file": rough_mesh((5,) * dimension)}
    case = {"mesh": mesh, "medium": {"permeability": TENSORS[dimension]}}
    for counts in (None, (2, 3, 2)[:dimension]):
        tensors = upscaled(case, "linear", counts).tensors
        np.testing.assert_allclose(tensors, np.broadcast_to(TENSORS[dimension], tensors.shape), atol=1e-7)


def test_uniform_rock_gives_itself_in_ragged_blocks(any_comm):
    case = {"mesh": {"file": rough_mesh((7, 7))}, "medium": {"permeability": 5}}
    np.testing.assert_allclose(upscaled(case, "fixed", (3, 2), any_comm).tensors, [5 * np.eye(2)] * 6, atol=1e-8)


@both_conditions
def test_each_block_is_what_it_would_be_alone(any_comm, conditions):
    rock = random_rock(5, 7)
    rock[:3, :3] *= 1e-10
    found = upscaled(box(rock), conditions, (3, 2), any_comm).tensors
    pieces = [rock[rows, columns] for rows in np.s_[:3, 3:] for columns in np.s_[:3, 3:5, 5:]]
    np.testing.assert_allclose(found, [upscaled(box(piece), conditions).tensors[0] for piece in pieces], rtol=1e-7)


def test_fixed_conditions_give_the_flow_of_an_ordinary_solve():
    case = box(random_rock(4, 6), size=[3, 5], boundary=LEFT_TO_RIGHT)
    flow = run(case).summary["boundary_flux"]["xmax"]
    assert upscaled(case).tensors[0, 0, 0] == pytest.approx(flow * 3 / 5, rel=1e-8)


def test_only_the_rock_counts():
    plain, progress = box(random_rock(4, 6)), Progress()
    busy = {
        "mesh": plain["mesh"] | {"thickness": 9},
        "fluid": {"viscosity": 7, "density": 1000, "gravity": [0, -9.81]},
        "medium": plain["medium"] | {"source": 3},
        "boundary": LEFT_TO_RIGHT,
        "well": {"one": {"at": [1.5, 1.5], "radius": 0.01, "rate": 4}},
    }
    np.testing.assert_allclose(upscaled(busy, progress=progress).tensors, upscaled(plain).tensors)
    assert "boundaries, wells, sources, gravity" in progress.notes[0]


def test_rock_that_does_not_percolate_gives_zero(any_comm):
    rock = np.full((3, 9), 6.0)
    rock[:, 1] = rock[:, 3:6] = rock[0, 6:] = 0
    found = upscaled(box(rock), "fixed", (3, 1), any_comm).along_axes
    np.testing.assert_allclose(found, [[0, 4], [0, 0], [4, 0]], rtol=1e-8)
    island = np.pad([[1.0]], 1)
    for rock in (island, 0 * island):
        assert not upscaled(box(rock), "linear", comm=any_comm).tensors.any()
        assert not upscaled(box(rock), "fixed", comm=any_comm).tensors.any()


@both_conditions
def test_inactive_cells_count_as_rock_without_permeability(tmp_path, conditions):
    grid = "DIMENS\n6 4 4 /\nDX\n96*10 /\nDY\n96*20 /\nDZ\n96*5 /\nTOPS\n24*1000 /\n"
    rock, active = random_rock(4, 4, 6), np.ones((4, 4, 6), int)
    active[1, 1, 1] = active[:2, :2, 3] = active[2, 2:, :3] = active[2:, :2, 3:] = active[3, 3, 5] = 0
    without = deck(tmp_path, grid + keyword("PERMX", rock) + keyword("ACTNUM", active))
    found = [upscaled(without, conditions, counts).tensors / MILLIDARCY for counts in (None, (2, 2, 2))]
    tight = deck(tmp_path, grid + keyword("PERMX", rock * active))
    for tensors, counts in zip(found, (None, (2, 2, 2)), strict=True):
        np.testing.assert_allclose(tensors, upscaled(tight, conditions, counts).tensors / MILLIDARCY, atol=1e-7)


def test_a_dipping_slab_keeps_its_permeabilities_along_the_layers(tmp_path):
    dip, x = np.radians(10), np.linspace(0, 400, 5)
    case = deck(tmp_path, section(x, np.array([[0], [2], [4]]) + np.tan(dip) * x) + "PERMX\n8*100 /\nPERMZ\n8*1 /\n")
    along, up = np.array([np.cos(dip), 0, -np.sin(dip)]), np.array([np.sin(dip), 0, np.cos(dip)])
    tensor = 100 * (np.outer(along, along) + np.diag([0, 1, 0])) + np.outer(up, up)
    np.testing.assert_allclose(upscaled(case, "linear").tensors[0] / MILLIDARCY, tensor, atol=1e-6)
    np.testing.assert_allclose(upscaled(case, "fixed").along_axes[0] / MILLIDARCY, [100, 100, 1], rtol=0.02)


def test_inactive_cells_hinder_the_flow_in_a_folded_grid_too(tmp_path):
    x, active = np.linspace(0, 5, 6), np.ones((4, 5), int)
    active[:3, 2] = 0
    rock = keyword("PERMX", 0 * active + 1) + keyword("ACTNUM", active)
    flat, folded = (
        upscaled(deck(tmp_path, section(x, np.arange(5)[:, None] + fold * np.sin(x)) + rock)).along_axes / MILLIDARCY
        for fold in (0, 0.01)
    )
    np.testing.assert_allclose(folded, flat, rtol=0.01)


@both_conditions
def test_blocks_that_pinch_out_keep_a_uniform_permeability(tmp_path, conditions):
    x = np.linspace(0, 6, 7)
    half = np.maximum(x - 2, 0) / 8
    case = deck(tmp_path, section(x, [0 * x, 1 - half, 1 + half, 0 * x + 2]) + "PERMX\n18*40 /\n")
    found = upscaled(case, conditions, (3, 1, 3)).along_axes / MILLIDARCY
    np.testing.assert_allclose(found, 40, rtol=1e-3)


@pytest.mark.parametrize(
    ("cells", "axis", "order", "expected"),
    [(np.s_[84], 1, 1, 96.824444), (np.s_[84], 1, 2, 105.88792), (np.s_[0], 0, 2, 23.444554)],
)
def test_spe10_layers(cells, axis, order, expected):
    rock = np.load(shared_path("data/spe10/model2_permeability.npz"))["kx"][cells]
    found = upscaled(box(rock, size=[1200, 2200], order=order)).tensors[0, axis, axis]
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_field_file_is_positive_definite_and_reads_back(tmp_path):
    turned = np.array([[1.0, 1.0], [1.0, 1.0]])  # It conducts along the diagonal alone.
    tensors = np.array([TENSORS[2], turned, np.diag([0, 2]), np.zeros((2, 2))])
    write_field(Communicator(), tmp_path / "k.h5", "permeability", (2, 2), tensors)
    with h5py.File(tmp_path / "k.h5") as file:
        assert file.attrs["format_version"] == 1
        assert np.linalg.eigvalsh(file["permeability"][:3]).min() > 0
    case = {"mesh": {"cells": [2, 2]}, "medium": {"permeability": {"file": str(tmp_path / "k.h5")}}}
    np.testing.assert_allclose(upscaled(case, "linear", (2, 2)).tensors, tensors, atol=1e-6)


def test_a_deck_takes_the_keywords(tmp_path):
    values = MILLIDARCY * random_rock(12, 3)
    mesh = read_deck(tmp_path, BLOCKS + eclipse_keywords((3, 2, 2), values, is_conductivity=False))
    np.testing.assert_allclose(np.einsum("cii->ci", mesh.permeability), values[mesh.origin], rtol=1e-9)


@pytest.mark.parametrize(("counts", "message"), [((2,), "Give 2 counts"), ((2, 2, 2), "2D"), ((7, 1), "only 6 x 4")])
def test_wrong_block_counts_are_refused(counts, message):
    with pytest.raises(ParmfmfeError, match=message):
        upscaled(box(random_rock(4, 6)), counts=counts)


def test_a_mesh_without_sides_needs_linear_conditions():
    points, cells = rough_grid((3, 3))
    case = {"mesh": {"file": as_meshio(points @ [[1, 1], [-1, 1]], cells)}, "medium": {"permeability": TENSORS[2]}}
    with pytest.raises(ParmfmfeError, match="--conditions linear"):
        upscaled(case)
    np.testing.assert_allclose(upscaled(case, "linear").tensors[0], TENSORS[2], atol=1e-8)


def test_the_command_takes_a_grid_alone(tmp_path):
    deck(tmp_path, BLOCKS + "PERMX\n6*100 6*25 /\n")
    done = run_parmfmfe("upscale", "model.grdecl", "--blocks", "1,1,2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert {"mD,", "62.5", "40"} <= set(done.stdout.split())
    folder = tmp_path / "results/model"
    stored = json.loads((folder / "upscaled.json").read_text())["permeability"]
    np.testing.assert_allclose(stored, MILLIDARCY * np.diag([62.5, 62.5, 40]), rtol=1e-8)
    for field in ({"file": "upscaled.h5"}, {"file": "upscaled.grdecl", "key": "PERMX", "unit": "mD"}):
        medium = {"permeability": field | {"file": str(folder / field["file"])}}
        coarse = {"mesh": {"cells": [1, 1, 2]}, "fluid": {"viscosity": 1}, "medium": medium}
        np.testing.assert_allclose(upscaled(coarse).tensors[0], stored, rtol=1e-8, atol=1e-30)


@pytest.mark.parametrize(
    ("key", "unit", "scale"), [("permeability", "D", 1000 * MILLIDARCY), ("conductivity", "m/day", 1 / 86400)]
)
def test_the_command_prints_si_and_needs_no_viscosity(tmp_path, key, unit, scale):
    (tmp_path / "rock.toml").write_text(f'[mesh]\ncells = [2, 2]\n[medium]\n{key} = "3 {unit}"\n')
    done = run_parmfmfe("upscale", "rock.toml", "--conditions", "linear", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert result[key] == result["permeability"]
    np.testing.assert_allclose(np.array(result[key]) / scale, 3 * np.eye(2), atol=1e-6)


@both_conditions
@pytest.mark.parametrize(
    "surfaces",
    [
        [[0, 0, 0], [7, 10, 10], [10, 10, 10]],
        [[0, 0, 0], [0, 0, 3], [10, 10, 10]],
        [[0] * 5, [7, 10, 10, 10, 7], [10] * 5],
        [[0, 0, 0], [5, 5, 5], [5, 5, 5], [10, 10, 10]],
        [[0, 0, 0], [0, 0, 0], [10, 10, 10]],
    ],
    ids=["wedge below", "wedge above", "two wedges", "vanished", "vanished on top"],
)
def test_uniform_rock_gives_itself_where_layers_end(any_comm, common_path, conditions, surfaces):
    surfaces = np.array(surfaces, float)
    layers, columns = np.array(surfaces.shape) - 1
    text = section(100.0 * np.arange(columns + 1), surfaces) + keyword("PERMX", [100] * (layers * columns))
    table = any_comm.broadcast(deck(common_path, text) if any_comm.rank == 0 else None)
    np.testing.assert_allclose(upscaled(table, conditions, (1, 1, layers), any_comm).along_axes, 100 * MILLIDARCY, 1e-3)
