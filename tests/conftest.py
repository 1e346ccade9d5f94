"""Communicators for tests, seeded property-based tests, and an end to the job when one rank fails."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.launch import launched_rank, launched_size, world

# Every run, and every rank, draws the same examples. The first of them may have to wait for a kernel to compile.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def comm():
    """All ranks of this run, on the backend that PARMFMFE_BACKEND chooses."""
    return world()


@pytest.fixture(params=["alone", pytest.param("together", marks=pytest.mark.mpi)])
def any_comm(request):
    """Run a test twice: on one process among the serial tests, and on all ranks among the MPI tests."""
    return Communicator() if request.param == "alone" else request.getfixturevalue("comm")


@pytest.fixture
def common_path(request, tmp_path):
    """A temporary folder that is the same on all ranks in an MPI test."""
    if request.node.get_closest_marker("mpi") is None:
        return tmp_path
    return request.getfixturevalue("comm").broadcast(tmp_path)


def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has left a test early."""
    if report.failed and launched_size() > 1:
        message = f"\nFAILED on rank {launched_rank()}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(sys.__stderr__.fileno(), message.encode())
        sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)
