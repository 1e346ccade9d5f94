"""However a job fails, it ends, with one message and the right status."""

import pytest

from parmfmfe.errors import NotConvergedError, ParmfmfeError
from parmfmfe.parallel.failure import run_guarded
from tests.support.launch import finish, run_python, start_python

JOB = """
import os, signal, sys
from parmfmfe.errors import NotConvergedError
from parmfmfe.output.folder import publishing
from parmfmfe.parallel import failure
from parmfmfe.parallel.launch import world

failure._WAIT_FOR_ALL = 0.2
comm = world()

def job():
    with publishing(comm, "results") as files:
        files.write_text("summary.json", "new")
        if comm.rank in {ranks}:
            {action}

sys.exit(failure.run_guarded(comm, job))
"""


def wrapped(cause):
    error = RuntimeError("error code 101")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (ParmfmfeError("no such key"), 2, "parmfmfe: error: no such key\n"),
        (NotConvergedError("stalled"), 3, "parmfmfe: error: stalled\n"),
        (MemoryError(), 2, "The memory ran out"),
        (KeyboardInterrupt(), 130, "parmfmfe: interrupted\n"),
        (wrapped(KeyboardInterrupt()), 130, "parmfmfe: interrupted\n"),
        (ZeroDivisionError("defect"), 1, "Traceback"),
        (SystemExit("a library gave up"), 1, "a library gave up\n"),
    ],
)
@pytest.mark.parametrize("everywhere", [True, False])
def test_one_message_when_all_ranks_reach_the_end(any_comm, capsys, error, status, message, everywhere):
    def job():
        if everywhere or any_comm.rank == any_comm.size - 1:
            raise error

    assert run_guarded(any_comm, job) == status
    printed = "".join(any_comm.allgather(capsys.readouterr().err))
    assert printed.count(message) == 1
    assert ("Traceback" in printed) == isinstance(error, ZeroDivisionError)


def test_success_is_silent(any_comm, capsys):
    assert run_guarded(any_comm, any_comm.barrier) == 0
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("ranks", "action", "status", "message"),
    [
        ([1, 2], "raise NotConvergedError('stalled')", 3, "parmfmfe: error: stalled"),
        ([0], "1 / 0", 1, "Traceback"),
        ([2], "sys.exit(0)", 1, "Rank 2 exited"),
        ([1], "os.kill(os.getpid(), signal.SIGKILL)", 137, None),
    ],
)
def test_a_failure_on_some_ranks_ends_all_and_spares_the_earlier_result(tmp_path, ranks, action, status, message):
    summary = tmp_path / "results" / "summary.json"
    summary.parent.mkdir()
    summary.write_text("earlier")
    done = run_python(JOB.format(ranks=ranks, action=action), ranks=3, cwd=tmp_path, timeout=60)
    assert done.returncode == status
    assert message is None or done.stderr.count(message) == 1
    assert summary.read_text() == "earlier"


def test_a_closed_pipe_is_quiet(tmp_path):
    process = start_python("-c", JOB.format(ranks=[0], action="while True: print('line')"), cwd=tmp_path)
    assert process.stdout.readline() == "line\n"
    process.stdout.close()
    done = finish(process, 60)
    assert (done.returncode, done.stderr) == (141, "")
