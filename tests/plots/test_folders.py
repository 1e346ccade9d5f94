"""What the pictures say, and how the command meets odd and damaged folders."""

import json
import shutil

import meshio
import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.plots.convergence import TITLES, draw_convergence
from parmfmfe.plots.folder import draw_folder
from parmfmfe.plots.history import draw_history
from parmfmfe.plots.maps import Maps
from parmfmfe.plots.records import read_run
from parmfmfe.plots.selection import Selection
from tests.support.cases import LEFT_TO_RIGHT, rough_mesh
from tests.support.launch import run_parmfmfe, run_python
from tests.support.pictures import drawn, solve_into

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning", "ignore:Glyph")

PLAIN = {"mesh": {"cells": [4, 1], "size": [4, 1]}, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT}
WITHOUT = "import sys; sys.modules.update({}); from parmfmfe.cli.main import main; exit(main(['plot', '.']))"
ODD_NAME = r"_$\wrong{$ 井"
FIELD = {
    "mesh": {"cells": [8, 2], "size": ["400 ft", "100 ft"]},
    "fluid": {"viscosity": "1 cP"},
    "medium": {"permeability": "100 mD", "storage": "1e-9 1/Pa", "porosity": 0.2},
    "boundary": {"xmin": {"pressure": "3000 psi"}},
    "Well": {ODD_NAME: {"At": ["325 ft", "25 ft"], "radius": "0.3 ft", "rate": "-10 bbl/day"}},
    "time": {"end": "2 day", "steps": 4, "growth": 3, "initial": "3000 psi"},
    "transport": {"particles": [[10, 10]]},
    "output": {"probes": {"a.b": [50, 20]}},
}


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr("parmfmfe.plots.views.DOTS_PER_INCH", 40)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    solve_into(folder, FIELD)
    return folder


def maps(folder):
    return dict(Maps(folder, read_run(folder / "summary.json"), Selection()).pictures())


def test_axes_bars_and_wells_are_in_the_cases_units(field):
    figures = maps(field)
    bar, axes = figures["pressure"].axes
    assert (axes.get_xlabel(), axes.get_xlim()) == ("x (ft)", pytest.approx((0, 400)))
    assert (bar.get_ylabel(), bar.get_ylim()[1]) == ("pressure (psi)", pytest.approx(3000, abs=5))
    assert axes.lines[0].get_xydata()[0] == pytest.approx([325, 25])
    assert figures["pressure"].texts[0].get_text().endswith("at t = 2 day")
    bar = figures["permeability"].axes[0]
    assert (bar.get_ylabel(), bar.get_yticks()) == ("permeability (mD)", pytest.approx([100]))


def test_history_has_units_and_logarithmic_time(field):
    panels = {
        axes.get_ylabel(): axes for axes in draw_history(field / "history.csv", read_run(field / "summary.json")).axes
    }
    rates = panels["rate of injection (bbl/day)"]
    assert rates.lines[0].get_xydata() == pytest.approx(np.array([[0.05, -10], [0.2, -10], [0.65, -10], [2, -10]]))
    assert rates.get_xscale() == "log"
    assert [line.get_label() for line in panels["outflow (bbl/day)"].lines] == ["xmin"]


def test_odd_names_are_drawn_and_only_our_stale_pictures_go(field, tmp_path):
    folder = shutil.copytree(field, tmp_path / "run")
    assert drawn(folder) == {"permeability", "pressure", "drawdown", "speed", "history"}
    shutil.copy(folder / "history.png", folder / "kept.png")
    solve_into(folder, PLAIN)
    assert "history" not in drawn(folder)
    assert [(folder / name).exists() for name in ("history.csv", "history.png", "kept.png")] == [True, False, True]


def test_slopes_of_a_convergence_study(tmp_path):
    rows = [
        {"order": order, "refine": level, "errors": dict.fromkeys(TITLES, 0.5 ** (order * level)) | {"divergence": 0}}
        for order in (1, 3)
        for level in range(3)
    ]
    (tmp_path / "convergence.json").write_text(json.dumps({"format_version": 1, "rows": rows}))
    assert [text.get_text() for text in draw_convergence(tmp_path / "convergence.json").axes[0].texts] == [
        "1.00",
        "3.00",
    ]
    assert drawn(tmp_path) == {"convergence"}


@pytest.mark.parametrize(
    ("changes", "is_still"),
    [
        ({"mesh": {"cells": [1, 1]}, "order": 1}, False),
        ({"boundary": {}}, True),
        ({"boundary": {"xmin": {"pressure": 5}}, "transport": {"time_of_flight": True}}, True),
        ({"boundary": {"ymax": {"pressure": 1}}, "fluid": {"density": 1000, "gravity": [0, -9.81]}}, True),
    ],
)
def test_no_flow_is_told_from_flow_that_balances_exactly(changes, is_still, tmp_path):
    solve_into(tmp_path, PLAIN | {"medium": {"permeability": 1, "porosity": 0.2}} | changes)
    assert ("no flow" in maps(tmp_path)["pressure"].texts[0].get_text()) == is_still


def test_folder_is_enough_without_the_mesh_or_the_arrays(tmp_path):
    meshio.write(tmp_path / "gone.vtu", rough_mesh((2, 2, 2)))
    case = PLAIN | {"mesh": {"file": tmp_path / "gone.vtu"}, "medium": {"permeability": np.logspace(-3, 3, 8)}}
    solve_into(tmp_path, case)
    (tmp_path / "gone.vtu").unlink()
    assert len(maps(tmp_path)["permeability"].axes) == 4


def test_without_fields_only_a_history_is_drawn(field, tmp_path):
    folder = shutil.copytree(field, tmp_path / "run")
    solve_into(folder, FIELD | {"output": {"fields": False}})
    assert drawn(folder) == {"history"}
    solve_into(folder, PLAIN | {"output": {"fields": False}})
    with pytest.raises(ParmfmfeError, match=r"output\.fields=true"):
        draw_folder(folder)


@pytest.mark.parametrize("name", ["summary.json", "case.toml", "solution.vtkhdf", "paths.vtkhdf"])
@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2] + b"[", lambda data: b"[1]", None])
def test_damaged_or_missing_file_is_named(name, damage, field, tmp_path):
    folder = shutil.copytree(field, tmp_path / "run")
    if name == "case.toml" and damage:
        (folder / name).write_bytes(b"well = 1\n" + damage((folder / name).read_bytes()))
    elif damage:
        (folder / name).write_bytes(damage((folder / name).read_bytes()))
    else:
        (folder / name).unlink()
    with pytest.raises(ParmfmfeError, match=name):
        draw_folder(folder)
    assert not list(folder.glob("*.png")) + list(folder.glob(".parmfmfe*"))


@pytest.mark.parametrize("text", ["", "time,a\n", "time,a\n1,2\n2", "a\n1\n", "time\nsoon\n"])
def test_damaged_history_is_named(text, field, tmp_path):
    (tmp_path / "history.csv").write_text(text)
    with pytest.raises(ParmfmfeError, match=r"history\.csv"):
        draw_history(tmp_path / "history.csv", read_run(field / "summary.json"))


def test_wrong_folder_gets_a_hint(field):
    finished = run_parmfmfe("plot", field / "solution.vtkhdf")
    assert (finished.returncode, finished.stderr.count("\n")) == (2, 1)
    assert f"Did you mean {field}?" in finished.stderr


def test_missing_matplotlib_names_the_extra(field):
    code = WITHOUT.format("matplotlib=None")
    finished = run_python(code, cwd=field)
    assert (finished.returncode, "`plot` extra" in finished.stderr) == (2, True)


def test_command_needs_no_screen_mpi_or_compiler(tmp_path):
    solve_into(tmp_path, PLAIN)
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    code = WITHOUT.format("numba=None, mpi4py=None")
    finished = run_python(code, cwd=tmp_path, env={"DISPLAY": None, "MPLBACKEND": "module://absent"})
    assert finished.returncode == 0, finished.stderr
    assert "Wrote pressure.png" in finished.stdout
