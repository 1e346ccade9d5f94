"""The command line, run as a user runs it."""

import json

import meshio
import pytest

from tests.support.cases import rough_mesh
from tests.support.launch import require_petsc, run_parmfmfe, run_python

CASE = """\
[mesh]
cells = [4, 2]
size = ["40 ft", "20 ft"]
[fluid]
viscosity = "1 cP"
[medium]
permeability = "100 mD"
[boundary.xmin]
pressure = "201 bar"
[boundary.xmax]
pressure = "200 bar"
[output]
probes = { middle = ["20 ft", "5 ft"] }
"""

EARLIER = '{"format_version": 1, "case": "earlier"}'


def succeed(folder, *arguments, **options):
    finished = run_parmfmfe(*arguments, cwd=folder, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def test_report_is_in_the_cases_units_and_the_saved_case_runs_again(tmp_path):
    (tmp_path / "slab.toml").write_text(CASE)
    assert "pressure 200.5 bar" in succeed(tmp_path, "slab.toml", "--order", "3")
    first = json.loads((tmp_path / "results/slab/summary.json").read_text())
    assert sum(first["seconds"].values()) == pytest.approx(2 * first["seconds"]["total"])
    again = json.loads(succeed(tmp_path, "results/slab/case.toml", "--json"))
    assert (again["order"], again["boundary_flux"]) == (3, pytest.approx(first["boundary_flux"]))


def test_users_case_is_not_overwritten(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    succeed(tmp_path, "case.toml", "--output", ".", "--order", "1")
    assert (tmp_path / "case.toml").read_text() == CASE


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [("medium.permeabilty=1", 2, '"permeability"'), ("boundary.left.pressure=1", 2, "no boundary"),
     ("solver.max_iterations=1", 3, "did not converge")],
)  # fmt: skip
def test_failure_gives_one_message_and_keeps_earlier_results(tmp_path, ranks, change, status, cause):
    (tmp_path / "summary.json").write_text(EARLIER)
    finished = run_parmfmfe("example1", "--set", change, "--output", tmp_path, ranks=ranks)
    assert (finished.returncode, finished.stderr.count(cause)) == (status, 1), finished.stderr
    assert "Traceback" not in finished.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == [EARLIER]


@pytest.mark.parametrize("arguments", [["--help"], ["example1", "--set", "ordr=2"], ["--ordr", "2"]])
def test_help_and_typing_mistakes_do_not_load_numpy(arguments):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from parmfmfe.cli.main import main"
    modules = run_python(f"{code}; main({arguments})").stdout.split()
    assert "parmfmfe.cli.main" in modules
    assert "numpy" not in modules


def test_single_dash_options_win(tmp_path):
    require_petsc()
    arguments = ["-pc_type", "jacobi", "example1", "-ksp_rtol", "1e-4", "--json"]
    solver = json.loads(succeed(tmp_path, *arguments, env={"PARMFMFE_BACKEND": "petsc"}))["solver"]
    assert solver["preconditioner"] == solver["options"]["pc_type"] == "jacobi"
    assert 1e-7 < solver["residual"] < 1e-4
    finished = run_parmfmfe("example1", "-pc_type", "nonesuch", cwd=tmp_path, env={"PARMFMFE_BACKEND": "petsc"})
    assert (finished.returncode, "nonesuch" in finished.stderr, "Traceback" in finished.stderr) == (2, True, False)


def test_copied_example_converges_and_is_never_overwritten(tmp_path):
    assert "example1" in succeed(tmp_path, "example")
    succeed(tmp_path, "example", "example1")
    rows = json.loads(succeed(tmp_path, "convergence", "example1.toml", "--orders", "2,3", "--levels", "2", "--json"))[
        "rows"
    ]
    assert [(row["order"], row["cells"]) for row in rows] == [(2, 12), (2, 48), (3, 12), (3, 48)]
    assert rows[3]["rates"]["velocity"] == pytest.approx(3, abs=0.2)
    (tmp_path / "example1.toml").write_text("edited")
    assert run_parmfmfe("example", "example1", cwd=tmp_path).returncode == 2
    assert (tmp_path / "example1.toml").read_text() == "edited"


def test_check_and_convert(tmp_path):
    meshio.write(tmp_path / "rough.vtu", rough_mesh((3, 2, 2)))
    succeed(tmp_path, "convert", "rough.vtu", "rough.h5")
    result = json.loads(succeed(tmp_path, "check", "rough.h5", "--json", "--refine", "12"))
    assert (result["cells"], result["dimension"], result["volume"]) == (12 * 8**12, 3, pytest.approx(1))
    assert "unrefined" in result["warnings"][0]
    (tmp_path / "slab.toml").write_text(CASE + '[region.clay]\nwhere = "x < 6"\npermeability = "1 mD"\n')
    result = json.loads(succeed(tmp_path, "check", "slab.toml", "--json"))
    assert (result["boundaries"], result["regions"]) == ({"xmin": 2, "xmax": 2, "ymin": 4, "ymax": 4}, {"clay": 4})
    assert not (tmp_path / "results").exists()


def test_json_stays_pure_beside_petscs_viewers(tmp_path):
    require_petsc()
    finished = run_parmfmfe(
        "example1", "--json", "-ksp_view", "-log_view", cwd=tmp_path, env={"PARMFMFE_BACKEND": "petsc"}
    )
    assert json.loads(finished.stdout)["solver"]["converged"]
    assert "type: gamg" in finished.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["example1", "-order", "3"], "Write --order"),
        (["example1", "-ksp_rtol", "-1"], "ksp_rtol"),
        (["a.vtu"], "is a mesh"),
    ],
)
def test_slips_are_explained(tmp_path, arguments, cause):
    (tmp_path / "a.vtu").write_text("<VTKFile")
    finished = run_parmfmfe(*arguments, cwd=tmp_path)
    assert (finished.returncode, cause in finished.stderr) == (2, True), finished.stderr


def test_converted_mesh_is_not_scaled_twice(tmp_path):
    meshio.write(tmp_path / "rough.vtu", rough_mesh((2, 2)))
    succeed(tmp_path, "convert", "rough.vtu", "rough.h5", "--set", "mesh.unit=ft")
    result = json.loads(succeed(tmp_path, "check", "rough.h5", "--json", "--set", "mesh.unit=ft"))
    assert result["volume"] == pytest.approx(0.3048**2)
    assert run_parmfmfe("check", "rough.h5", "--set", "mesh.unit=cm", cwd=tmp_path).returncode == 2
