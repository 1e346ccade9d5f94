"""The peak memory of the ranks, and the headroom left under the limits of the machine and the job."""

import ctypes
import os
import platform
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.communicator import Communicator

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# By the controller's name, which is empty in version 2: the files of the limit and the usage, and the prefix of the
# entries in memory.stat that count a group with those below it.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def describe_bytes(count: float) -> str:
    """Return a size such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def _read_sizes(path: Path) -> dict[str, int]:
    """Return the bytes on each "name: number kB" or "name number" line of one of Linux's files, if it is there."""
    try:
        lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", path.read_text(errors="replace"), re.MULTILINE)
    except OSError:
        return {}
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _own_peak() -> int:
    # On Linux, getrusage starts from the peak of the process that started this one.
    peak = _read_sizes(_PROC / "self/status").get("VmHWM", 0)
    if not peak and sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak


def release_free_memory() -> None:
    """Return what glibc holds for reuse to the system, lest one phase's temporaries add to the next one's peak."""
    if trim := getattr(ctypes.pythonapi, "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def peak_memory(comm: Communicator) -> dict[str, int]:
    """Return the peak resident bytes of the largest rank, and of all together. Collective."""
    peak = _own_peak()
    return {"max": comm.max(peak), "sum": comm.sum(peak)}


def _cgroup_headroom() -> Iterator[tuple[str, int]]:
    for line in (_PROC / "self/cgroup").read_text().splitlines():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, prefix = _CGROUP_FILES[controller]
        # A limit on any group above ours binds too. A container sees its own group at the top.
        for level in (Path(group), *Path(group).parents):
            folder = _CGROUPS / controller / level.relative_to("/")
            with suppress(OSError, ValueError):  # No such group here, or "max".
                unused = int((folder / limit).read_text()) - int((folder / usage).read_text())
                sizes = _read_sizes(folder / "memory.stat")
                file_cache = sizes.get(f"{prefix}active_file", 0) + sizes.get(f"{prefix}inactive_file", 0)
                yield f"the limit of the job or container (cgroup {level})", unused + file_cache


def memory_headroom() -> dict[str, int]:
    """Return the bytes that each limit on this process still leaves. Processes of a node share limits of one name."""
    headroom = {}
    available = _read_sizes(_PROC / "meminfo").get("MemAvailable")
    if available is not None:
        headroom["the machine"] = available
    else:
        with suppress(AttributeError, ValueError, OSError):
            headroom["the machine"] = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        headroom.update(_cgroup_headroom())
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            used = _read_sizes(_PROC / "self/status").get("VmSize", 0)
            headroom[f"`ulimit -v` of process {os.getpid()}"] = limit - used
    return headroom


def require_memory(comm: Communicator, bytes_per_rank: float, what: str) -> None:
    """Refuse `what` unless each rank can take its `bytes_per_rank` on top of what it holds now. Collective."""
    node, headroom = platform.node(), memory_headroom()
    needs: Counter[str] = Counter()
    for other_node, limits, need in comm.allgather((node, list(headroom), int(bytes_per_rank))):
        if other_node == node:
            needs.update(dict.fromkeys(limits, need))
    with comm.together():
        for limit in sorted(headroom, key=headroom.__getitem__):
            if needs[limit] > max(headroom[limit], 0):
                place = f" on {node}" if comm.size > 1 else ""
                raise ParmfmfeError(
                    f"{what[:1].upper()}{what[1:]} needs about {describe_bytes(needs[limit])} of memory{place}, but "
                    f"{limit} leaves {describe_bytes(max(headroom[limit], 0))}. "
                    "Lower the order or the refinement, ask for more memory, or run on more nodes."
                )
