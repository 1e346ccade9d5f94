"""The verdict of run/test, with stand-ins for the set-up and for pytest."""

import subprocess

import pytest


@pytest.fixture
def run_tests(checkout, stand_in):
    (checkout / "run/setup.sh").write_text(
        'root=$(dirname "${BASH_SOURCE[0]}")/..; python=python; . "$root/run/launch.sh"; set_up() { :; }'
    )
    stand_in("mpirun", 'shift 2; exec "$@"')

    def run(pytest_body, *arguments):
        stand_in("python", f"[[ $2 == pytest ]] || exit 0\n{pytest_body}")
        return subprocess.run([checkout / "run/test", *arguments], capture_output=True, text=True)

    return run


def test_one_failing_backend_fails_the_run_and_the_rest_still_runs(run_tests):
    result = run_tests('echo "$PARMFMFE_BACKEND"; [[ $PARMFMFE_BACKEND != embedded ]]')
    assert result.stdout.split() == ["petsc", "embedded", "petsc"]
    assert result.returncode == 1
    assert "FAILED: serial tests, embedded backend" in result.stderr


@pytest.mark.parametrize(
    ("skip", "status"),
    [
        ("tests/test_a.py:3: Test requires 4 MPI processes, only 3 MPI processes specified, skipping test", 1),
        ("tests/test_a.py:3: could not import 'petsc4py'", 1),
        ("tests/test_a.py: mpi4py is absent", 1),
        ("tests/test_mpi.py:3: the compiled data set is absent", 0),
    ],
)
def test_only_a_skip_for_want_of_mpi_fails(run_tests, skip, status):
    assert run_tests(f'[[ $3 != --only-mpi ]] || echo "SKIPPED [1] {skip}"').returncode == status


def test_a_selection_may_leave_some_stages_empty_but_not_all(run_tests):
    without_mpi_tests = "[[ $3 != --only-mpi ]] || exit 5"
    assert run_tests(without_mpi_tests, "-k", "serial").returncode == 0
    assert run_tests(without_mpi_tests).returncode == 1
    assert run_tests("exit 5", "-k", "misspelt").returncode == 1


def test_the_run_ends_by_counting_the_skips_for_want_of_outside_data(run_tests):
    skips = (
        "SKIPPED [3] tests/support/shared.py:15: needs outside data: data/a.npz under PARMFMFE_SHARED\n"
        "SKIPPED [1] tests/test_a.py:3: got empty parameter set for (sample)\n"
        "SKIPPED [7] tests/test_a.py:9: another reason"
    )
    count, advice = run_tests(f'[[ $3 == --only-mpi ]] || echo "{skips}"').stderr.splitlines()[-2:]
    assert "4 tests were skipped for want of outside data" in count
    assert "PARMFMFE_SHARED" in advice
    assert "0 tests were skipped" in run_tests("true").stderr.splitlines()[-1]
