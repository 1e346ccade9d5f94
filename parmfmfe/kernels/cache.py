"""Compiling numba kernels once for all ranks, and finding them again in the cache."""

import os
import platform
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from parmfmfe.discretisation import stages
from parmfmfe.kernels import simd
from parmfmfe.parallel.communicator import Communicator

# Numba notices a change to a kernel's own file only, so the names in the cache carry the state of these too.
_LANES_VERSION = zlib.crc32(Path(simd.__file__).read_bytes() + Path(stages.__file__).read_bytes())
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class Kernel:
    """A function that is compiled for one signature. It may index, loop and use `lanes`, but not allocate.

    Each has a cache entry of its own: two jobs that save different variants of one numba function
    at once can leave each other's code behind.
    """

    def __init__(self, function: Callable[..., Any], signature: str, variant: str = "") -> None:
        function.__qualname__ = f"{function.__name__}{variant}_{_LANES_VERSION:x}"
        self.function = function
        self.signature = signature
        self.compiled: Any = None

    def load(self) -> None:
        if self.compiled is None:
            dispatcher = numba.njit(**_OPTIONS)(self.function)
            _enable_cache(dispatcher)
            _skip_registries(dispatcher)
            with suppress(OSError):  # A full disk: the kernel is compiled, though not saved.
                dispatcher.compile(self.signature)
            dispatcher.disable_compile()
            self.compiled = dispatcher

    def __call__(self, *arguments: Any) -> Any:
        self.load()
        return self.compiled(*arguments)


def kernel(signature: str, variant: str = "") -> Callable[[Callable[..., Any]], Kernel]:
    return lambda function: Kernel(function, signature, variant)


def _enable_cache(dispatcher: Any) -> None:
    """Cache where numba chooses, or in a private temporary folder if the install and the home are read-only."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        with suppress(OSError, RuntimeError):
            folder = Path(tempfile.gettempdir()) / f"parmfmfe-kernels-{os.getuid()}"
            folder.mkdir(mode=0o700, exist_ok=True)
            if folder.lstat().st_uid == os.getuid():  # The cache holds code, so it must be nobody else's.
                numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
                dispatcher.enable_caching()


def _skip_registries(dispatcher: Any) -> None:
    """Before it reads a cached kernel, numba imports all that it could compile, SciPy's LAPACK too.

    That takes as long as importing every library of ours, and a kernel that does not allocate needs none of it.
    """
    cache = getattr(dispatcher, "_cache", None)
    if cache is not None and hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload


class _NotCachedError(Exception):
    pass


class _RefuseToCompile(event.Listener):
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def _load_cached(kernels: Sequence[Kernel]) -> bool:
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            for each in kernels:
                each.load()
    except _NotCachedError:
        return False
    return True


def _sleep_until_all_arrive(comm: Communicator) -> None:
    """Wait as a barrier does, but leave the cores to the rank that compiles."""
    if comm.size > 1:
        request = comm.mpi.Ibarrier()
        while not request.Test():
            time.sleep(0.02)


def load_kernels(comm: Communicator, kernels: Sequence[Kernel], announce: Callable[[], None]) -> None:
    """Make the kernels ready on every rank, calling `announce` if any must be compiled. Collective.

    One rank compiles. Then one on each node that does not see its cache, and last any rank that has no cache.
    """
    for turn in range(3):
        missing = not _load_cached(kernels)
        if not comm.any(missing):
            return
        if turn == 0:
            announce()
        group = ("all", platform.node(), comm.rank)[turn]
        groups = comm.allgather(group if missing else None)
        if missing and groups.index(group) == comm.rank:
            for each in kernels:
                each.load()
        _sleep_until_all_arrive(comm)
