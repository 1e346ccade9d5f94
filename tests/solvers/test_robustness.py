"""Iteration counts on hard rock and hard meshes, and the ends that a solve can come to."""

import numpy as np
import pytest

import parmfmfe
from parmfmfe.parallel.launch import backend
from parmfmfe.solvers.petsc import has_package
from tests.support.cases import LEFT_TO_RIGHT, example, summary

COS, SIN = np.cos(np.radians(40)), np.sin(np.radians(40))
ROTATED = [[COS**2 + SIN**2 / 1000, 0.999 * COS * SIN], [0.999 * COS * SIN, SIN**2 + COS**2 / 1000]]
KERSHAW = "y + 0.95*(0.5 - abs(y - 0.5))*max(-1, min(1, where(x < 0.375, 16*x - 5, max(4 - 8*x, 16*x - 11))))"
SQUARE = {"cells": [32, 32]}
HARD = {
    "rotated": (SQUARE, ROTATED),
    "kershaw": ({**SQUARE, "map": ["x", KERSHAW]}, 1),
    "stretched": ({**SQUARE, "size": [1000, 1]}, 1),
    "checkerboard": (SQUARE, np.where(np.random.default_rng(0).random(32**2) < 0.5, 1, 1e-8)),
    "flat": ({"cells": [8, 8, 8], "size": [100, 100, 1]}, "1 + z"),
}


@pytest.mark.parametrize(("preconditioner", "limit"), [("auto", 150), ("gamg", 400)])
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("name", HARD)
def test_hard_cases_converge(any_comm, name, order, preconditioner, limit):
    mesh, permeability = HARD[name]
    if any_comm.size > 1 and not (has_package("hypre") and has_package("mumps")):
        limit = 400  # Such a PETSc has nothing but GAMG for several ranks.
    medium, solver = {"permeability": permeability}, {"preconditioner": preconditioner}
    result = summary(order=order, mesh=mesh, medium=medium, boundary=LEFT_TO_RIGHT, solver=solver)
    assert result["solver"]["iterations"] <= limit
    assert result["mass_balance"] < 1e-8
    assert result["boundary_flux"]["xmin"] == pytest.approx(-result["boundary_flux"]["xmax"], rel=1e-6)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("refine", [1, 2])
def test_example2_takes_few_iterations(any_comm, order, refine):
    solver = summary(**example("example2", f"order={order}", f"mesh.refine={refine}"))["solver"]
    assert solver["iterations"] <= 45
    assert solver["residual"] <= 1e-10
    assert solver["preconditioner"] == {"petsc": "gamg", "embedded": "pyamg"}[backend()]


def test_round_off_floor_counts_as_converged():
    solver = summary(**example("example1", "order=4", "solver.tolerance=1e-30"))["solver"]
    assert solver["converged"]
    assert 1e-30 < solver["residual"] < 1e-14


def test_iteration_limit_raises(any_comm):
    with pytest.raises(parmfmfe.ParmfmfeError, match=r"did not converge\. At iteration 3") as caught:
        summary(**example("example2", "solver.max_iterations=3"))
    assert caught.value.exit_status == 3
