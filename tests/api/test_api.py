"""The Python interface, as a script uses it."""

import gc
import json
import weakref

import numpy as np
import pytest

import parmfmfe
from parmfmfe.api import reuse
from tests.support.cases import LEFT_TO_RIGHT, LINEAR, TENSORS, rough_mesh
from tests.support.launch import run_python

BOX = {"mesh": {"cells": [6, 4]}, "medium": {"permeability": 2}, "boundary": LEFT_TO_RIGHT}


def linear_case(shape):
    medium, exact = {"permeability": TENSORS[len(shape)]}, {"pressure": LINEAR[len(shape)]}
    return {"mesh": {"file": rough_mesh(shape)}, "medium": medium, "exact": exact}


def test_points_may_have_any_shape_and_differ_between_ranks(any_comm):
    result = parmfmfe.solve(linear_case((4, 3)))
    points = np.random.default_rng(any_comm.rank).random((2 + any_comm.rank, 5, 2))
    np.testing.assert_allclose(result.pressure(points), 1 + points @ [2, -1], atol=1e-9)
    np.testing.assert_allclose(result.velocity([1, 1]), [-5, 0], atol=1e-8)
    assert result.velocity([]).shape == (0, 2)
    for bad, cause in (([[0.5, 1.5]], "outside"), ([1, 2, 3], "shape"), ("here", "numbers")):
        with pytest.raises(parmfmfe.ParmfmfeError, match=cause):
            result.pressure(bad)


@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
def test_face_fluxes_are_those_of_a_uniform_flow(any_comm, shape):
    faces = parmfmfe.solve(linear_case(shape)).face_fluxes()
    velocity = -np.array(TENSORS[len(shape)]) @ [2, -1, 0.5][: len(shape)]
    assert len(faces.flux) == sum(np.prod(shape) // n * (n + 1) for n in shape)
    np.testing.assert_allclose(faces.flux, faces.normals @ velocity, atol=1e-8)
    net = np.bincount(faces.cells[:, 0] + 1, faces.flux, np.prod(shape) + 1) - np.bincount(
        faces.cells[:, 1] + 1, faces.flux
    )
    np.testing.assert_allclose(net, 0, atol=1e-8)
    assert faces.cell_volumes.sum() == pytest.approx(1)
    assert (faces.cell_rows == np.arange(np.prod(shape))).all()


def test_nothing_is_printed_or_written_until_asked(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    result = parmfmfe.solve({**BOX, "medium": {"permeability": np.arange(24.0)}})
    assert (capfd.readouterr(), list(tmp_path.iterdir())) == (("", ""), [])
    result.write("out")
    assert json.loads((tmp_path / "out/summary.json").read_text()) == result.summary
    assert (tmp_path / "out/solution.vtkhdf").exists()


def test_mesh_work_is_reused_until_an_included_file_changes(tmp_path, monkeypatch):
    built = []
    build_grid = reuse.build_grid
    monkeypatch.setattr(reuse, "build_grid", lambda *arguments: built.append(1) or build_grid(*arguments))
    (tmp_path / "grid.grdecl").write_text("DIMENS\n2 1 1 /\nDX\n2*1 /\nDY\n2*1 /\nTOPS\n2*0 /\nINCLUDE\n'dz.inc' /\n")
    for thickness, permeability, builds in ((1, 1, 1), (1, 5, 1), (3, 5, 2)):
        (tmp_path / "dz.inc").write_text(f"DZ\n2*{thickness} /\n")
        case = {**BOX, "mesh": {"file": tmp_path / "grid.grdecl"}, "medium": {"permeability": permeability}}
        assert parmfmfe.solve(case).summary["boundary_flux"]["xmax"] == pytest.approx(thickness * permeability / 2)
        assert len(built) == builds


def test_mesh_that_is_changed_in_place_is_not_reused():
    mesh = rough_mesh((3, 3))
    for volume in (1, 4):
        assert parmfmfe.solve({**BOX, "mesh": {"file": mesh}}).summary["volume"] == pytest.approx(volume)
        mesh.points *= 2


def test_dropped_result_is_freed_at_once():
    gc.disable()
    try:
        problem = weakref.ref(parmfmfe.solve(BOX)._outcome.solution.problem)
        assert problem() is None
    finally:
        gc.enable()


def test_only_some_ranks_may_solve():
    code = f"""
import parmfmfe
from mpi4py import MPI
rank = MPI.COMM_WORLD.rank
group = MPI.COMM_WORLD.Split(rank == 0)
if rank:
    summary = parmfmfe.solve({BOX}, group).summary
    assert summary["ranks"] == 2 and abs(summary["boundary_flux"]["xmax"] - 2) < 1e-9
MPI.COMM_WORLD.Barrier()
assert parmfmfe.solve({BOX}).summary["ranks"] == 3
"""
    finished = run_python(code, ranks=3, timeout=120)
    assert finished.returncode == 0, finished.stderr
