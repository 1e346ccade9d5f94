"""From a file or a dict to a checked case in SI."""

import re
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

from parmfmfe import limits
from parmfmfe.case.keys import KEYS, NAMED_TABLES, allowed_keys
from parmfmfe.case.load import case_as_toml, load_case
from parmfmfe.case.model import ArrayValues, EvenAxis, Function
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.parser import FUNCTIONS
from parmfmfe.formulas.units import UNITS
from tests.support.full_case import FULL_CASE

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "case-file.md").read_text(encoding="utf-8")
BOX = {"mesh": {"cells": [4, 3]}}


def load_text(folder, text, *overrides):
    (folder / "k.txt").write_text("1\n")
    (folder / "dam.toml").write_text(text, encoding="utf-8")
    return load_case(folder / "dam.toml", overrides)


def constant(field):
    return field.expression.constant


def exactly(value):
    return pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize("form", ["plain", "upper-case keys", "written back"])
def test_everything_arrives_in_si(tmp_path, form):
    text = FULL_CASE
    if form == "upper-case keys":
        text = re.sub(r"(?m)^\[?\w+", lambda match: match[0].upper(), text)
    if form == "written back":
        text = case_as_toml(load_text(tmp_path, text))
    case = load_text(tmp_path, text)
    assert (case.name, case.order, case.groundwater) == ("dam", 3, False)
    assert case.mesh.source.axes == (EvenAxis(0, exactly(365.76), 6), EvenAxis(0, 400, 4))
    assert (case.fluid.viscosity, case.fluid.gravity) == (exactly(1e-3), (0, -9.81))
    (permeability,) = case.medium.permeability.entries
    assert (permeability.path, permeability.scale) == (tmp_path / "k.txt", exactly(9.869233e-16))
    assert list(map(constant, case.regions[0].medium.permeability.entries)) == exactly([9.869233e-16, 9.869233e-17])
    assert constant(case.boundaries[0].pressure) == 2e7
    assert constant(case.boundaries[1].flux) == exactly(-1e-3 / 86400)
    assert constant(case.wells[0].rate) == exactly(-500 / 86400)
    assert (case.time.end, case.time.steps, case.time.initial) == (30 * 86400, 60, "steady")
    assert case.transport.particles == ((10, 20), (10, 40))
    assert case.output.probes == {"piezometer": (120, 300)}
    assert case.units["pressure"].name == "bar"


@pytest.mark.parametrize(
    ("written", "expected"),
    [("0,5", 0.5), ("2.5D-1", 0.25), ('"25 %"', 0.25), ('"1/4"', 0.25), ('"2,5e-1"', 0.25), ('"3.5 %3"', 0.5)],
)
def test_ways_to_write_a_number(tmp_path, written, expected):
    case = load_text(tmp_path, f"[mesh]\ncells = [2, 2]\n[medium]\nporosity = {written}\n")
    assert constant(case.medium.porosity) == expected


def test_overrides_are_toml_or_else_text(tmp_path):
    case = load_text(tmp_path, FULL_CASE, "solver.tolerance=1e-12", "boundary.XMIN.pressure=3 bar", "mesh.cells=[2,5]")
    assert (case.solver.tolerance, case.mesh.source.shape) == (1e-12, (2, 5))
    assert constant(case.boundaries[0].pressure) == 3e5


def test_a_dict_takes_arrays_functions_and_a_meshio_mesh():
    mesh = meshio.Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [("quad", [[0, 1, 2, 3]])])
    given = {
        "order": np.int64(1),
        "mesh": mesh,
        "medium": {"permeability": np.diag([2.0, 3.0]), "porosity": np.ones(1), "source": lambda points: 1},
        "output": {"probes": {"a": np.array([0.5, 0.25])}},
    }
    case = load_case(given, ["mesh.refine=2"])
    assert (case.mesh.source, case.mesh.refine, case.order) == (mesh, 2, 1)
    assert list(map(constant, case.medium.permeability.entries)) == [2, 0, 0, 3]
    assert isinstance(case.medium.porosity, ArrayValues) and isinstance(case.medium.source, Function)
    assert case.output.probes == {"a": (0.5, 0.25)}
    assert "given from Python" in case_as_toml(case)
    assert given["mesh"] is mesh


def test_groundwater_form_needs_no_fluid():
    case = load_case(BOX | {"medium": {"conductivity": "8.64 m/day"}, "boundary": {"xmin": {"head": "10 ft"}}})
    assert case.groundwater
    assert constant(case.medium.permeability.entries[0]) == exactly(1e-4)
    assert constant(case.boundaries[0].pressure) == exactly(3.048)


def test_a_mistake_names_file_line_key_and_fix(tmp_path):
    with pytest.raises(ParmfmfeError, match=r'dam.toml, line 4, medium.permeabilty: .*Did you mean "permeability"'):
        load_text(tmp_path, "[mesh]\ncells = [2, 2]\n[medium]\npermeabilty = 1\n")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        (f"order={limits.MAX_ORDER + 1}", "above the limit"),
        ("#order=1", "names joined by dots"),
        ("order=0", "at least 1"),
        ("mesh.cells=[10000000, 10000000]", "above the limit"),
        ("mesh.refine=20", "above the limit"),
        ("medium.permeability=-1", "negative"),
        ("medium.permeability=nan", "finite"),
        ("medium.permeability=[[1, 2], [2, 1]]", "not positive definite"),
        ("medium.permeability=[[2, 1], [0, 2]]", "not symmetric"),
        ("medium.permeability=[1, 1, 1]", "list of 2 fields"),
        ("medium.permeability=1 bar", "wrong dimension"),
        ("medium.permeability=1 mD", "viscosity is required"),
        ("medium.permeability=1,000", "ambiguous"),
        ("medium.permeability=1 + z", "mesh is 2D"),
        ("medium.permeability={file = 'none.npy'}", "no such file"),
        ("medium.source=t", "steady"),
        ("medium.porosity=20", "between 0 and 1"),
        ("medium.viscosity=1", r"belongs in \[fluid\]"),
        ("boundary.a={pressure = 1, flux = 1}", "two conditions"),
        ("boundary.a={head = 1, conductance = -1}", "negative"),
        ("boundary.pressure=1", "has no name"),
        ("well.a={at = [0, 0], radius = 0.1}", "no control"),
        ("fluid.gravity=[0, -9.81]", "needs a density"),
        ("solver.preconditioner=gmag", 'Did you mean "gamg"'),
    ],
)
def test_mistakes_are_explained(override, cause):
    with pytest.raises(ParmfmfeError, match=cause):
        load_case(BOX, [override])


def test_loading_imports_no_numpy(tmp_path):
    load_text(tmp_path, FULL_CASE)
    script = "import sys, parmfmfe.case.load as m; m.load_case(sys.argv[1]); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "dam.toml"], cwd=ROOT).returncode == 0


@pytest.mark.parametrize("kind", KEYS)
def test_the_manual_has_every_key_under_its_table(kind):
    table = f"`[{kind}.NAME]`" if kind in NAMED_TABLES else f"`[{kind}]`"
    title = {"case": "Top level", "field": "Fields", "outline": "Lines and polygons"}.get(kind, table)
    (section,) = [section for section in MANUAL.split("\n## ") if title in section.split("\n")[0]]
    keys = set(allowed_keys(kind)) - (KEYS.keys() if kind == "case" else set())
    assert {key for key in keys if f"`{key}`" not in section} == set()


def test_the_manual_has_every_function_and_unit():
    quoted = {word for span in re.findall(r"`([^`\n]+)`", MANUAL) for word in re.split(r"[ (]", span)}
    assert {name for name in FUNCTIONS if name.replace("arc", "a") not in quoted} == set()
    assert {UNITS[name] for name in quoted & UNITS.keys()} == set(UNITS.values())


def test_the_manuals_first_case_loads(tmp_path):
    case = load_text(tmp_path, re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert [boundary.name for boundary in case.boundaries] == ["xmin", "xmax"]
