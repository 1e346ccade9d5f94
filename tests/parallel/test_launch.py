"""Choosing a backend, and refusing a set-up that cannot work."""

import os
import signal

import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel import launch
from tests.support.launch import require_petsc, run_python

WORLD = """
import sys
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.launch import backend, start_petsc, world
{before}
try:
    comm = world({args})
except ParmfmfeError as error:
    sys.exit(f"refused: {{error}}")
{after}
"""
PETSC, EMBEDDED, EITHER = ({"PARMFMFE_BACKEND": name} for name in ("petsc", "embedded", None))


def run_world(before="", args=(), after="", **options):
    return run_python(WORLD.format(before=before, args=args, after=after), **options)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, (0, 1)),
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, (0, 1)),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "5"}, (5, 8)),
        ({"PMI_SIZE": "4", "PMI_RANK": "3"}, (3, 4)),
        ({"OMPI_COMM_WORLD_SIZE": "6", "OMPI_COMM_WORLD_RANK": "4", "SLURM_STEP_NUM_TASKS": "2"}, (4, 6)),
        ({"PMI_SIZE": ""}, (0, 1)),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}, (0, 1)),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2", "SLURM_PTY_PORT": "1"}, (2, 4)),
    ],
)
def test_the_launcher_tells_rank_and_size(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert (launch.launched_rank(), launch.launched_size()) == expected


def test_mpi_tells_the_size_where_the_launcher_does_not():
    before = """
import os
from parmfmfe.parallel import launch
launch.petsc_fault()
os.environ["PALS_RANKID"] = str(launch.launched_rank())
for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"):
    os.environ.pop(name, None)
"""
    after = """
seen = comm.allgather((launch.launched_rank(), launch.launched_size(), start_petsc().COMM_WORLD.getSize()))
comm.rank or print(seen)
"""
    assert run_world(before, after=after, ranks=2).stdout == "[(0, 2, 2), (1, 2, 2)]\n"


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("PARMFMFE_BACKEND", "pets")
    with pytest.raises(ParmfmfeError, match='"petsc" or "embedded"'):
        launch.backend()


def test_libraries_are_loaded_only_when_needed():
    done = run_world(
        before="import parmfmfe.parallel.failure; print('numpy' in sys.modules)",
        after="print(comm.size, 'mpi4py' in sys.modules, 'petsc4py' in sys.modules)",
        env=EMBEDDED,
    )
    assert done.stdout == "False\n1 False False\n"


def test_petsc_options_need_petsc():
    assert "-ksp_view has one dash" in run_world(args=["-ksp_view"], env=EMBEDDED).stderr


@pytest.mark.parametrize(
    ("error", "remedy"), [("ValueError('numpy.dtype size changed')", "numpy<2"), ("ImportError('lib')", "PETSC_DIR")]
)
def test_a_broken_petsc4py_is_passed_over_on_one_rank_only(tmp_path, error, remedy):
    (tmp_path / "mpi4py.py").write_text("")
    (tmp_path / "petsc4py.py").write_text(f"import sys; print('noise', file=sys.stderr); raise {error}")
    alone = run_world(after="print(backend(), 'mpi4py' in sys.modules)", cwd=tmp_path, env=EITHER)
    assert (alone.stdout, alone.stderr) == ("embedded False\n", "")
    assert remedy in run_world(cwd=tmp_path, env={**EITHER, "PMI_SIZE": 2, "PMI_RANK": 0}).stderr
    assert remedy in run_world(cwd=tmp_path, env=PETSC).stderr


def test_several_ranks_without_petsc_give_one_message():
    done = run_world(ranks=3, env=EMBEDDED)
    assert done.returncode != 0
    assert done.stderr.count("Running on 3 ranks needs PETSc") == 1


def test_a_launcher_from_another_mpi_is_refused():
    require_petsc()
    done = run_world(before="from mpi4py import MPI; import os; os.environ['PMI_SIZE'] = '4'", env=PETSC)
    assert "4 processes were started by a PMI launcher" in done.stderr


def test_petsc_that_sees_one_rank_is_refused():
    done = run_world(before="from mpi4py import MPI; import petsc4py; petsc4py.init(comm=MPI.COMM_SELF)", ranks=2)
    assert done.stderr.count("PETSc sees 1 of the 2 ranks") == 1


@pytest.mark.parametrize("scalar", ["complex128", "float32"])
def test_petsc_must_compute_in_real_doubles(monkeypatch, scalar):
    require_petsc()
    monkeypatch.setenv("PARMFMFE_BACKEND", "petsc")
    monkeypatch.setattr(launch.start_petsc(), "ScalarType", scalar)
    with pytest.raises(ParmfmfeError, match=f"computes in {scalar}"):
        launch.find_world()


@pytest.mark.parametrize("before", ["", "from petsc4py import PETSc"])
def test_options_reach_petsc_even_if_it_was_started_before(before):
    require_petsc()
    args = ["-ksp_rtol", "1e-3", "-name", "two words"]
    after = "options = start_petsc().Options(); print(sorted(options.getAll()), options['name'])"
    assert run_world(before, args, after, env=PETSC).stdout.startswith("['ksp_rtol', 'name'] two words\n")


def test_starting_leaves_signals_and_the_environment_as_they_were():
    require_petsc()
    before = """
import os, signal
for number in (signal.SIGUSR1, signal.SIGHUP):
    signal.signal(number, lambda *_: print("handled", flush=True))
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
os.environ["OMPI_MCA_pml"] = "^ucx"
variables = dict(os.environ)
"""
    after = """
print(dict(os.environ) == variables)
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    for number in (signal.SIGUSR1, signal.SIGHUP, signal.SIGTERM):
        signal.raise_signal(number)
"""
    done = run_world(before, after=after, env=PETSC)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, "True\nhandled\nhandled\n", "")
