"""The memory check, on copies of the files in which Linux states its limits."""

import sys

import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel import memory
from parmfmfe.parallel.memory import peak_memory, require_memory
from tests.support.launch import run_python

GB = 10**9
LIMITS = {
    "machine": ({}, "the machine leaves 64 GB", 64 * GB),
    "cgroup 2": (
        {
            "proc/self/cgroup": "0::/job/step",
            "cgroup/job/step/memory.max": "max",
            "cgroup/job/memory.max": 8 * GB,
            "cgroup/job/memory.current": 5 * GB,
            "cgroup/job/memory.stat": f"anon {2 * GB}\nactive_file {GB}\ninactive_file {2 * GB}",
        },
        r"\(cgroup /job\) leaves 6 GB",
        6 * GB,
    ),
    "cgroup 1 in a container": (
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/1f",
            "cgroup/memory/memory.limit_in_bytes": 4 * GB,
            "cgroup/memory/memory.usage_in_bytes": 2 * GB,
            "cgroup/memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {GB}",
        },
        r"\(cgroup /\) leaves 3 GB",
        3 * GB,
    ),
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def describe(files):
        for name, text in {"proc/meminfo": "MemFree: 5 kB\nMemAvailable:   62500000 kB", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return describe


@pytest.mark.parametrize("limit", LIMITS)
def test_the_ranks_of_a_node_share_its_limit(any_comm, system, limit):
    files, message, room = LIMITS[limit]
    system(files)
    require_memory(any_comm, 0.99 * room / any_comm.size, "the solve")
    with pytest.raises(ParmfmfeError, match=f"The solve needs about .*{message}"):
        require_memory(any_comm, 1.01 * room / any_comm.size, "the solve")


def test_ranks_on_other_nodes_do_not_count(any_comm, system, monkeypatch):
    system({})
    monkeypatch.setattr(memory.platform, "node", lambda: f"node{any_comm.rank}")
    require_memory(any_comm, 63 * GB, "the solve")
    with pytest.raises(ParmfmfeError, match="65 GB"):
        require_memory(any_comm, (65 if any_comm.rank == any_comm.size - 1 else 1) * GB, "the solve")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_peak_outlasts_an_array_and_the_address_space_counts():
    done = run_python("""
import resource, numpy
from parmfmfe.parallel.memory import Communicator, _PROC, _read_sizes, peak_memory, require_memory
before = peak_memory(Communicator())["max"]
numpy.ones(10**7)
print(peak_memory(Communicator())["max"] - before)
resource.setrlimit(resource.RLIMIT_AS, (_read_sizes(_PROC / "self/status")["VmSize"] + 10**8, -1))
require_memory(Communicator(), 5e7, "a small job")
require_memory(Communicator(), 2e8, "a large job")
""")
    assert int(done.stdout) == pytest.approx(8e7, rel=0.1)
    assert "A large job needs about 200 MB of memory, but `ulimit -v`" in done.stderr


def test_peaks_add_up_over_the_ranks(any_comm, system):
    system({"proc/self/status": f"VmHWM:\t {any_comm.rank + 1} kB"})
    assert peak_memory(any_comm) == {"max": 1024 * any_comm.size, "sum": 512 * any_comm.size * (any_comm.size + 1)}
