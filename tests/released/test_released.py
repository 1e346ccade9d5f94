"""Files as a release wrote them still open. Each folder here is one format version, and is never written again.

The slab is 3 x 1 with a permeability of 6 and a pressure drop of 1, so a flow of 2 crosses it.
"""

import json
import shutil
from pathlib import Path

import pytest

from parmfmfe.case.model import FileValues
from parmfmfe.plots.folder import draw_folder
from tests.support.cases import LEFT_TO_RIGHT, summary
from tests.support.decks import MILLIDARCY
from tests.support.fields import whole_rows
from tests.support.launch import run_parmfmfe


@pytest.mark.parametrize("version", ["1"])
def test_mesh_and_upscaled_field_open(version):
    folder = Path(__file__).parent / version
    for mesh, permeability in (
        ({"file": folder / "mesh.h5"}, 6),
        ({"cells": [3, 1], "size": [3, 1]}, {"file": folder / "upscaled.h5"}),
    ):
        result = summary(mesh=mesh, medium={"permeability": permeability}, boundary=LEFT_TO_RIGHT)
        assert result["boundary_flux"]["xmax"] == pytest.approx(2)


def test_a_converted_grid_keeps_its_permeability_along_the_layers():
    """layers.h5 is a flat slab of 3 x 1 x 1 m, with PERMX 6 and PERMZ 0.1 mD. The map stands it on its end."""
    mesh = {"file": Path(__file__).parent / "2/layers.h5", "map": ["z", "y", "x"]}
    result = summary(mesh=mesh, fluid={"viscosity": "1 Pa*s"}, boundary=LEFT_TO_RIGHT)
    assert result["boundary_flux"]["xmax"] / MILLIDARCY == pytest.approx(2)


def test_a_converted_grid_keeps_its_faults():
    """faults.h5 is two unit cubes of 1 mD, refined once. The second lies lower by a half."""
    mesh, fluid = {"file": Path(__file__).parent / "2/faults.h5"}, {"viscosity": "1 Pa*s"}
    result = summary(mesh=mesh, fluid=fluid, boundary=LEFT_TO_RIGHT, order=4)
    source = summary(
        mesh={"file": mesh["file"].with_suffix(".grdecl"), "refine": 1}, fluid=fluid, boundary=LEFT_TO_RIGHT, order=4
    )
    assert 0.25 < result["boundary_flux"]["xmax"] / MILLIDARCY < 0.5
    assert result["boundary_flux"]["xmax"] == pytest.approx(source["boundary_flux"]["xmax"], rel=1e-8, abs=0)


@pytest.mark.parametrize("version", ["1"])
def test_results_plot_and_resume_with_all_their_keys(version, tmp_path):
    shutil.copytree(Path(__file__).parent / version, tmp_path, dirs_exist_ok=True)
    released = json.loads((tmp_path / "results/summary.json").read_text())
    finished = run_parmfmfe("plot", "results", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert (tmp_path / "results/time_of_flight.png").exists()

    finished = run_parmfmfe("slab.toml", "--output", "results", "--resume", "--json", cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    resumed = json.loads(finished.stdout)
    assert released.keys() <= resumed.keys()
    assert resumed["probes"]["middle"]["pressure"] == pytest.approx(0.5)
    assert resumed["transport"]["particles"][0]["time"] == pytest.approx(0.25)


def test_a_comparison_plots_and_its_keywords_are_read(tmp_path):
    """With a uniform source of 6 in four cells across a unit cube, order 2 lies 1/16 below two-point flux."""
    shutil.copytree(Path(__file__).parent / "2/comparison", tmp_path, dirs_exist_ok=True)
    assert {path.name for path in draw_folder(tmp_path)} == {"pressure_difference.png", "velocity_difference.png"}
    field = FileValues(tmp_path / "difference.grdecl", "DPRES", 1.0, "here")
    assert whole_rows(field, 4, 0, 4)[:, 0] == pytest.approx([-1 / 16] * 4)
