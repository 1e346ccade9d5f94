"""How `-n RANKS` and the other arguments reach the launcher."""

import subprocess

import pytest


@pytest.fixture
def launch(checkout, stand_in):
    for name in ("python", "mpirun"):
        stand_in(name, f'printf "%s\\n" {name} "$@"; exit 3')
    script = 'set -eu; . "$0"; read_arguments "$@"; launch python'
    return lambda *arguments: subprocess.run(
        ["bash", "-c", script, checkout / "run/launch.sh", *arguments], capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("given", "launcher", "passed"),
    [
        ([], [], []),
        (["-n", "1", "my case.toml"], [], ["my case.toml"]),
        (["-n", "4", "a", "--set", "b=[1, 2]"], ["mpirun", "-n", "4"], ["a", "--set", "b=[1, 2]"]),
        (["a", "-n12", "-nox"], ["mpirun", "-n", "12"], ["a", "-nox"]),
    ],
)
def test_arguments_and_exit_status_pass_through(launch, given, launcher, passed):
    result = launch(*given)
    assert result.stdout.splitlines() == [*launcher, "python", "-P", "-m", "parmfmfe", *passed]
    assert result.returncode == 3


@pytest.mark.parametrize("given", [["-n"], ["-n", "0"], ["-n", "-2"], ["-n", "2.5"], ["-n", "case.toml"]])
def test_bad_rank_count_is_refused(launch, given):
    result = launch(*given)
    assert (result.returncode, result.stdout) == (2, "")
    assert "number of ranks" in result.stderr
