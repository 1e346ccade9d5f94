"""What must not change the answer: the numbering, the ranks, the backend, the scale and the position."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parmfmfe
from parmfmfe.element.geometry import corner_points
from tests.support.cases import LINEAR, TENSORS, as_meshio, rough_grid, rough_mesh, summary
from tests.support.launch import run_parmfmfe

MIXED = {"xmin": {"pressure": "1 + y^2"}, "xmax": {"flux": "0.3*y"}, "ymax": {"pressure": 0, "conductance": "1 + x"}}


def shuffled(points, cells, random):
    """Renumber the vertices and the cells, and turn or mirror each cell in a way of its own."""
    dimension = points.shape[1]
    far = corner_points(dimension).astype(int)
    turned = [
        cell[(far[:, random.permutation(dimension)] ^ random.integers(2, size=dimension)) @ 2 ** np.arange(dimension)]
        for cell in cells
    ]
    numbers = random.permutation(len(points))
    return points[np.argsort(numbers)], numbers[random.permutation(turned)]


@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), order=st.integers(1, 4))
def test_numbering_and_handedness_change_nothing(shape, seed, order):
    random, grid = np.random.default_rng(seed), rough_grid(shape, seed)
    points = random.random((20, len(shape)))
    case = {"order": order, "medium": {"permeability": TENSORS[len(shape)], "source": "x*y"}, "boundary": MIXED}
    case["solver"] = {"tolerance": 1e-13}
    one, other = (
        parmfmfe.solve({**case, "mesh": {"file": as_meshio(*each)}}) for each in (grid, shuffled(*grid, random))
    )
    np.testing.assert_allclose(other.velocity(points), one.velocity(points), atol=1e-9)
    np.testing.assert_allclose(other.pressure(points), one.pressure(points), atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 4), (3, 3, 2)])
@pytest.mark.parametrize("order", [2, 3])
def test_linear_pressure_is_exact_on_shuffled_rough_cells(any_comm, shape, order):
    mesh = {"file": as_meshio(*shuffled(*rough_grid(shape), np.random.default_rng(1))), "refine": 1}
    medium, exact = {"permeability": TENSORS[len(shape)]}, {"pressure": LINEAR[len(shape)]}
    errors = summary(order=order, mesh=mesh, medium=medium, exact=exact)["errors"]
    assert max(errors["velocity"], errors["pressure_postprocessed"]) < 1e-8


def solved(tmp_path, *arguments, **options):
    finished = run_parmfmfe(*arguments, "--json", cwd=tmp_path, **options)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.parametrize(
    ("arguments", "rank_counts"),
    [(["example2", "--refine", "1"], (2, 7)), (["example2", "--refine", "0", "--set", "mesh.cells=[2,1,1]"], (3,))],
)
def test_ranks_and_backends_agree(tmp_path, arguments, rank_counts):
    arguments = [*arguments, "--set", "solver.tolerance=1e-13"]
    embedded = solved(tmp_path, *arguments, env={"PARMFMFE_BACKEND": "embedded"})
    assert embedded["solver"]["backend"] == "embedded"
    for ranks in rank_counts:
        result = solved(tmp_path, *arguments, ranks=ranks)
        assert (result["ranks"], result["solver"]["preconditioner"]) == (ranks, "gamg")
        assert result["partition"]["cells_max"] - result["partition"]["cells_min"] <= 1
        assert result["mass_balance"] < 1e-8
        for key in ("errors", "boundary_flux", "estimate"):
            assert result[key] == pytest.approx(embedded[key], rel=1e-8)


@pytest.mark.parametrize(("scale", "shift", "level"), [(1e-18, 0, 0), (1, 6e6, 0), (1, 0, 3e7), (1e-18, 6e6, 3e7)])
def test_scale_position_and_level_change_nothing(scale, shift, level):
    rock = 10 ** np.random.default_rng(0).uniform(-3, 3, 80)

    def flow(scale, shift, level):
        mesh = {"file": rough_mesh((5, 4, 4)), "map": [f"{axis} + {shift}" for axis in "xyz"]}
        boundary = {"xmin": {"pressure": level + 1}, "xmax": {"pressure": level}}
        return summary(mesh=mesh, medium={"permeability": scale * rock}, boundary=boundary)["boundary_flux"]["xmax"]

    assert flow(scale, shift, level) / scale == pytest.approx(flow(1, 0, 0), rel=1e-6)
