"""Making sure that all ranks have read the same case, where they may not see the same folders."""

import json
import os
import platform
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel.authorship import checksum
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.version import VERSION


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and os.path.isabs(value) and os.path.isfile(value)


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(item, f"{key}.{name}")
    else:
        yield key, value


def input_files(case: Case) -> list[Path]:
    """Return the files that a case names."""
    return [Path(value) for _, value in _leaves(case.table) if _is_file(value)]


def _checksums(case: Case) -> dict[str, str]:
    """Return a checksum for each thing in which two ranks could differ, under its description."""
    settings = [(key, os.path.basename(value) if _is_file(value) else value) for key, value in _leaves(case.table)]
    sums = {"version of parmfmfe": VERSION, "case": str(zlib.crc32(json.dumps(settings, default=str).encode()))}
    for path in input_files(case):
        if os.access(path, os.R_OK):  # Its reader will report one that cannot be read.
            sums[path.name] = sums.get(path.name, "") + checksum(path)
    return sums


def require_same_input(comm: Communicator, case: Case) -> None:
    """Refuse a case that differs between ranks, as stale copies on the disks of two nodes would. Collective."""
    if comm.size == 1:
        return
    own = _checksums(case)
    first = comm.broadcast(own)
    with comm.together():
        for name in (name for name in own if own[name] != first.get(name, own[name])):
            raise ParmfmfeError(
                f"{case.label}: rank {comm.rank}, in {Path.cwd()} on {platform.node()}, has a different {name} from "
                "rank 0. Run from a folder that all nodes share, or give each the same files."
            )
