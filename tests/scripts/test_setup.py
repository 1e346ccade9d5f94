"""run/solve's set-up, on a project of one line that pip installs with no network."""

import subprocess

import pytest

PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'

BUILD_BACKEND = """
import os, signal, zipfile

def build_editable(wheel_directory, config_settings=None, metadata_directory=None):
    if os.path.exists("power-cut"):
        os.remove("power-cut")
        os.killpg(0, signal.SIGKILL)
    name = "parmfmfe-1-py3-none-any.whl"
    with zipfile.ZipFile(os.path.join(wheel_directory, name), "w") as wheel:
        wheel.writestr("parmfmfe.pth", os.getcwd())
        wheel.writestr("parmfmfe-1.dist-info/METADATA", "Metadata-Version: 2.1\\nName: parmfmfe\\nVersion: 1\\n")
        wheel.writestr("parmfmfe-1.dist-info/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr("parmfmfe-1.dist-info/RECORD", "")
    return name
"""


def start(checkout):
    # A session of its own confines the power cut to the set-up.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([checkout / "run/solve"], cwd=checkout.parent, start_new_session=True, **pipes)


def messages(process, checkout):
    """Check that the checkout's own program ran, in the caller's folder, and return what the set-up said."""
    output, said = process.communicate(timeout=300)
    assert (process.returncode, output) == (0, f"{checkout / 'parmfmfe.py'} {checkout.parent}\n"), said
    return said


@pytest.fixture
def project(checkout, stand_in, monkeypatch):
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    stand_in("apt-get", "exit 1")
    (checkout / "pyproject.toml").write_text(PROJECT)
    (checkout / "backend.py").write_text(BUILD_BACKEND)
    (checkout / "parmfmfe.py").write_text("import os; print(__file__, os.getcwd())")
    return checkout


def test_set_up_is_done_once_and_again_when_it_must_be(project):
    together = [start(project), start(project)]
    assert "".join(messages(process, project) for process in together).count("installing parmfmfe") == 1
    assert messages(start(project), project) == ""

    (project / "pyproject.toml").write_text(PROJECT + "# changed\n")
    (project / "power-cut").touch()
    killed = start(project)
    said = killed.communicate(timeout=300)[1]
    assert killed.returncode < 0
    assert "installing parmfmfe" in said
    assert "creating" not in said
    assert "creating" in messages(start(project), project)

    moved = project.rename(project.with_name("moved"))
    assert "creating" in messages(start(moved), moved)


def test_another_system_is_told_how_to_get_mpi(checkout):
    script = 'set -eu; . "$0"; has() { false; }; choose_python mpi'
    result = subprocess.run(["bash", "-c", script, checkout / "run/setup.sh"], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert "pip install mpi4py petsc petsc4py" in result.stderr
