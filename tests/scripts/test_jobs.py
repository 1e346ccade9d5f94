"""The Slurm and PBS scripts, with a stand-in for the launcher."""

import signal
import subprocess

import pytest

WAIT_FOR_SIGNAL = """
trap 'sleep 0.2; echo checkpoint; exit 7' USR1
echo started
for _ in {1..300}; do sleep 0.1; done
"""


@pytest.fixture(params=["slurm", "pbs"])
def scheduler(request):
    return request.param


@pytest.fixture
def submit(scheduler, checkout, tmp_path, stand_in, monkeypatch):
    """A function that starts the job as its scheduler would, in `tmp_path`."""
    (tmp_path / "nodes").write_text("first\nfirst\nsecond\n")
    stand_in("qstat", "echo '    Resource_List.walltime = 01:00:02'")
    monkeypatch.setenv("PARMFMFE_HOME", str(checkout))

    def start(case, *options):
        command, folder = ["bash", checkout / f"run/job.{scheduler}", case, *options], tmp_path
        if scheduler == "pbs":
            command, folder = command[:2], checkout
            variables = {"PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": tmp_path / "nodes", "PBS_JOBID": "1"}
            for name, value in {**variables, "CASE": case, "OPTIONS": " ".join(options)}.items():
                monkeypatch.setenv(name, str(value))
        return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)

    return start


@pytest.mark.parametrize(
    ("options", "checkpoint_folder", "resumes"),
    [
        ([], "results/other", False),
        ([], "results/aquifer", True),
        (["--output", "out"], "out", True),
        (["--output=out"], "out", True),
        (["--output", "out"], "results/aquifer", False),
    ],
)
def test_resumes_only_from_its_own_checkpoint(
    scheduler, submit, stand_in, tmp_path, options, checkpoint_folder, resumes
):
    stand_in("mpirun", '[[ $1 != -n ]] || { echo "$1 $2"; shift 2; }; exec "$@"')
    stand_in("python", 'echo python "$@"')
    (tmp_path / checkpoint_folder).mkdir(parents=True)
    (tmp_path / checkpoint_folder / "checkpoint.h5").touch()
    job = submit("cases/aquifer.toml", *options)
    ranks = ["-n", "3"] if scheduler == "pbs" else []
    expected = [*ranks, "python", "-P", "-m", "parmfmfe", "cases/aquifer.toml", *options] + ["--resume"] * resumes
    assert job.communicate(timeout=60)[0].split() == expected
    assert job.returncode == 0


@pytest.mark.parametrize("warning", [signal.SIGUSR1, signal.SIGTERM, signal.SIGURG])
def test_warning_reaches_the_solver_and_the_job_waits_for_it(submit, stand_in, warning):
    stand_in("mpirun", WAIT_FOR_SIGNAL)
    job = submit("aquifer.toml")
    assert job.stdout.readline() == "started\n"
    job.send_signal(warning)
    assert job.communicate(timeout=60)[0] == "checkpoint\n"
    assert job.returncode == 7


def test_an_mpirun_that_is_a_script_gives_way_to_its_mpiexec(submit, stand_in):
    stand_in("mpirun", 'mpiexec "$@"; echo never')
    stand_in("mpiexec", WAIT_FOR_SIGNAL)
    job = submit("aquifer.toml")
    assert job.stdout.readline() == "started\n"
    job.send_signal(signal.SIGUSR1)
    assert job.communicate(timeout=60)[0] == "checkpoint\n"


def test_warning_spares_a_solver_that_does_not_listen_for_it(submit, stand_in):
    stand_in("mpirun", '[[ $1 != -n ]] || shift 2; exec "$@"')
    stand_in("python", "echo started; sleep 0.5; echo solved")
    job = submit("aquifer.toml")
    assert job.stdout.readline() == "started\n"
    job.send_signal(signal.SIGUSR1)
    assert job.communicate(timeout=60)[0] == "solved\n"
    assert job.returncode == 0


@pytest.mark.parametrize("scheduler", ["pbs"])
def test_pbs_job_warns_itself_before_the_limit(submit, stand_in, monkeypatch):
    stand_in("mpirun", WAIT_FOR_SIGNAL)
    monkeypatch.setenv("PARMFMFE_MARGIN", "3600")
    job = submit("aquifer.toml")
    assert job.communicate(timeout=60)[0] == "started\ncheckpoint\n"
    assert job.returncode == 7
