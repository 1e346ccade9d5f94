"""Layers, boundary conditions, gravity and closed domains, against solutions by hand."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe import ParmfmfeError
from tests.support.cases import LEFT_TO_RIGHT, TENSORS, rough_mesh, summary

SQUARE = {"cells": [4, 3], "size": [1, 1]}
WATER = {"viscosity": "1 cP", "density": 1000}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("form", ["formula", "region", "file", "function"])
def test_two_layers_give_the_harmonic_mean(tmp_path, form, order):
    np.savetxt(tmp_path / "k.txt", np.tile([1, 1, 100, 100], 3))
    permeability = {
        "formula": "where(x < 0.5, 1, 100)",
        "region": 1,
        "file": {"file": tmp_path / "k.txt"},
        "function": lambda points: np.where(points[:, 0] <= 0.5, 1, 100),
    }[form]
    region = {"sand": {"where": "x > 0.5", "permeability": 100}} if form == "region" else {}
    mesh, medium = {**SQUARE, "refine": 1}, {"permeability": permeability}
    fluxes = summary(order=order, mesh=mesh, medium=medium, region=region, boundary=LEFT_TO_RIGHT)["boundary_flux"]
    assert fluxes == pytest.approx({"xmin": -200 / 101, "xmax": 200 / 101, "ymin": 0, "ymax": 0}, abs=1e-9)


def test_leaky_boundary_is_a_resistance_in_series(any_comm):
    boundary = {"xmin": {"head": 12}, "xmax": {"head": 10, "conductance": 0.5}}
    mesh = {"file": rough_mesh((4, 3)), "thickness": 7}
    result = summary(mesh=mesh, medium={"conductivity": 4}, boundary=boundary, output={"probes": {"p": [1, 0.4]}})
    speed = 2 / (1 / 4 + 1 / 0.5)
    assert result["boundary_flux"]["xmax"] == pytest.approx(7 * speed)
    assert result["probes"]["p"]["head"] == pytest.approx(10 + speed / 0.5)
    assert result["probes"]["p"]["velocity"] == pytest.approx([speed, 0], abs=1e-9)


@pytest.mark.parametrize("pressure_sides", [(), ("xmin",)])
def test_flux_conditions_keep_a_linear_pressure(any_comm, pressure_sides):
    velocity = -np.array(TENSORS[3]) @ [2, -1, 0.5]
    sides = {
        f"{axis}{end}": sign * u
        for axis, u in zip("xyz", velocity, strict=True)
        for end, sign in (("min", -1), ("max", 1))
    }
    boundary = {name: {"flux": flux} for name, flux in sides.items() if name not in pressure_sides}
    medium, exact = {"permeability": TENSORS[3]}, {"pressure": "1 + 2*x - y + 0.5*z"}
    errors = summary(mesh={"file": rough_mesh((3, 3, 3))}, medium=medium, boundary=boundary, exact=exact)["errors"]
    assert max(errors.values()) < 1e-8


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("boundary", [{}, {"zmax": {"pressure": 1e5}}, {"xmin": {"pressure": "3e7 - 9810*z"}}])
def test_water_at_rest_does_not_flow(any_comm, order, boundary):
    medium = {"permeability": 1e-13 * 10 ** np.random.default_rng(0).uniform(-3, 3, 48)}
    fluid, mesh = {**WATER, "gravity": [0, 0, -9.81]}, {"file": rough_mesh((4, 4, 3))}
    result = parmfmfe.solve({"order": order, "mesh": mesh, "medium": medium, "fluid": fluid, "boundary": boundary})
    low, high = result.pressure([[0.3, 0.3, 0.1], [0.8, 0.5, 0.9]])
    assert low - high == pytest.approx(9810 * 0.8)
    assert not result.face_fluxes().flux.any()
    assert result.summary["mass_balance"] == 0


def test_column_drains_under_gravity():
    boundary = {"ymin": {"pressure": "1 bar"}, "ymax": {"pressure": "1 bar"}}
    fluid = {**WATER, "gravity": [0, -9.81]}
    result = summary(mesh=SQUARE, fluid=fluid, medium={"permeability": 1e-12}, boundary=boundary)
    assert result["boundary_flux"]["ymin"] == pytest.approx(1e-12 / 1e-3 * 9810, rel=1e-9)


def test_closed_domain_has_mean_pressure_zero(any_comm):
    medium = {"permeability": 1, "source": "pi^2*cos(pi*x)"}
    result = parmfmfe.solve({"order": 3, "mesh": {"cells": [12, 2]}, "medium": medium})
    x = np.linspace(0, 1, 7)
    np.testing.assert_allclose(result.pressure(np.c_[x, x]), np.cos(np.pi * x), atol=1e-4)


def test_dead_cells_part_the_domain(any_comm):
    medium = {"permeability": "where(abs(y - 0.5) < 0.1, 0, 3)", "source": "where(y > 0.6, where(x < 0.5, 1, -1), 0)"}
    boundary = {
        "in": {"where": "x < 1e-9 and y < 0.4", "pressure": 1},
        "out": {"where": "x > 0.999 and y < 0.4", "pressure": 0},
    }
    result = parmfmfe.solve({"mesh": {"cells": [4, 5]}, "medium": medium, "boundary": boundary})
    assert result.summary["cells"] == 16
    assert "left out" in result.summary["notes"][0]
    np.testing.assert_allclose(result.velocity([[0.5, 0.2], [0.5, 0.8]]), [[3, 0], [0.5, 0]], atol=1e-9)


def test_barrier_leaves_the_layers_and_their_pressures_apart():
    mesh = {"cells": [6, 4], "map": ["x + 0.1*y*x*(1 - x)", "y"]}
    result = parmfmfe.solve({"mesh": mesh, "medium": {"permeability": ["1 + x + y", 0]}, "boundary": LEFT_TO_RIGHT})
    x, y = np.random.default_rng(0).random((2, 30))
    exact = 1 - np.log1p(x / (1 + y)) / np.log1p(1 / (1 + y))
    np.testing.assert_allclose(result.pressure(np.c_[x, y]), exact, atol=2e-3)
    assert "zero along one direction" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"medium": {"permeability": "where(x > 0.8, -1, 1)"}}, "negative"),
        ({"medium": {"permeability": [[1, "2*x"], ["2*x", 1]]}}, "not symmetric positive definite"),
        ({"medium": {"permeability": [[1, 0.1], ["0.2*x", 1]]}}, "not symmetric positive definite"),
        ({"medium": {"permeability": "sqrt(0.9 - x)"}}, "not a finite number"),
        ({"medium": {"permeability": np.ones(11)}}, "11"),
        ({"medium": {"permeability": 0}}, "zero in every cell"),
        ({"medium": {}}, "has no permeability"),
        ({"medium": {"permeability": 1, "source": 1}, "boundary": {}}, "do not balance"),
        ({"boundary": {"xmim": {"pressure": 1}}}, 'Did you mean "xmin"'),
        ({"boundary": {**LEFT_TO_RIGHT, "top": {"where": "y > 0.7", "flux": 1}}}, "already has a condition"),
        ({"boundary": {"far": {"where": "x > 5", "pressure": 1}}}, "holds no outer face"),
        ({"region": {"clay": {"where": "x > 5", "permeability": 1}}}, "holds no cell"),
        ({"output": {"probes": {"lost": [2, 0]}}}, "outside the mesh"),
        ({"mesh": {**SQUARE, "map": ["abs(x - 0.5)", "y"]}}, "tangled"),
        ({"mesh": {**SQUARE, "refine": 17}}, "memory"),
    ],
)
def test_bad_input_is_refused_on_every_rank(any_comm, changes, cause):
    with pytest.raises(ParmfmfeError, match=cause):
        parmfmfe.solve({"mesh": SQUARE, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT, **changes})


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"boundary": {"xmin": {"flux": -1}, "xmax": {"pressure": 0}}}, "Its flux there is lost"),
        ({"medium": {"permeability": "y > 0.4", "source": 1}}, "have a source, which is lost"),
        ({"medium": {"permeability": "x < 0.75"}}, '"xmax" lies wholly on cells'),
        ({"fluid": {"viscosity": "1 cP"}}, "If it is in mD"),
        ({"medium": {"permeability": 1, "source": "where(x < 0.33, 1/0.33, -1/0.67)"}, "boundary": {}}, "miss their"),
    ],
)
def test_doubtful_input_draws_a_warning(any_comm, changes, warning):
    case = {"mesh": SQUARE, "medium": {"permeability": "y > 0.4"}, "boundary": LEFT_TO_RIGHT}
    assert not summary(**case)["warnings"]
    assert warning in " ".join(summary(**case | changes)["warnings"])


def test_squares_that_underflow_do_no_harm():
    result = summary(mesh=SQUARE, medium={"permeability": 1e-170}, boundary=LEFT_TO_RIGHT)
    assert result["boundary_flux"]["xmax"] * 1e170 == pytest.approx(1)
