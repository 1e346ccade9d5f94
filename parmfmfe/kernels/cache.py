"""Kernels: functions that numba compiles once for all ranks, and whose machine code is then found in a cache.

A run that finds all of its kernels never imports numba.
"""

import platform
import sys
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import llvmlite

from parmfmfe.kernels import machine_code, store
from parmfmfe.parallel.communicator import Communicator

_COMMON_SOURCES = [Path(__file__).with_name(f"{name}.py") for name in ("simd", "intrinsics", "compiler", "entry")]
# The entry of a kernel whose object code could not be had, and which numba's own cache holds.
_LEFT_TO_NUMBA = b"numba"
Function = TypeVar("Function", bound=Callable[..., Any])
Source = ModuleType | str
_unregistered: list[Callable[..., Any]] = []


class Kernel:
    """A function that is compiled for one signature. It may index, loop and use `simd`, but not allocate.

    signature: in numba's notation. It may also name a `NamedTuple` of the function's module, which groups arguments.
        The fields of that are annotated as in `Annotated[np.ndarray, "f8[::1]"]`.
    variant: tells apart the closures of one function. Each has a cache file of its own, for each kind of processor.
    sources: other modules, or their names, whose functions or constants are compiled in.
    """

    def __init__(
        self, function: Callable[..., Any], signature: str, variant: str = "", sources: Sequence[Source] = ()
    ) -> None:
        self.function, self.signature = function, signature
        self._name, self._sources = function.__name__ + variant, sources
        self._call: Callable[[tuple[Any, ...]], Any] | None = None
        self.announce: Callable[[], None] = lambda: None

    def _key(self) -> tuple[str, int]:
        """Return the name of the kernel's cache file, and the version of all that its code depends on."""
        own = Path(self.function.__code__.co_filename)
        files = [own, *_COMMON_SOURCES, *map(_source_file, self._sources)]
        enclosed = [cell.cell_contents for cell in self.function.__closure__ or ()]
        constants = [each for each in enclosed if isinstance(each, int | float | str | tuple)]
        tools = machine_code.numba_version(), llvmlite.__version__, sys.implementation.cache_tag
        setting = zlib.crc32(repr([self.function.__module__, constants, machine_code.target(), tools]).encode())
        version = zlib.crc32(repr([self.signature, *map(_checksum, files)]).encode())
        return f"{own.stem}.{self._name}-{setting:08x}.nbo", version

    def is_compiled(self) -> bool:
        return self._call is not None or store.read_entry(*self._key()) is not None

    def load(self) -> None:
        """Read the machine code from the cache, or `announce` that it must be compiled and do so."""
        if self._call is not None:
            return
        name, version = self._key()
        saved = store.read_entry(name, version)
        code = saved or _LEFT_TO_NUMBA
        if not saved:
            self.announce()
            with suppress(Exception):  # A fault of the kernel's own is raised again by the public route.
                code = _compiler().object_code(self.function, self.signature)
        if code != _LEFT_TO_NUMBA:
            with suppress(Exception):
                self._call = machine_code.load_objects(code)
        if self._call is None:
            # Numba takes no lock, and watches only the kernel's own file. So each version has a name of its own.
            self.function.__qualname__ = f"{self._name}_{zlib.crc32(name.encode(), version):x}"
            dispatcher = _compiler().public_dispatcher(self.function, self.signature)
            self._call = lambda arguments: dispatcher(*arguments)
        if not saved:
            store.write_entry(name, version, code)

    def __call__(self, *arguments: Any) -> Any:
        if self._call is None:
            self.load()
        assert self._call is not None
        return self._call(arguments)


def kernel(signature: str, variant: str = "", sources: Sequence[Source] = ()) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that makes a function a `Kernel`."""
    return lambda function: Kernel(function, signature, variant, sources)


def inlined(function: Function) -> Function:
    """Mark a helper that kernels call, and whose sums may be reordered. Python can still call it."""
    _unregistered.append(function)
    return function


def _compiler() -> Any:
    from parmfmfe.kernels import compiler

    while _unregistered:
        compiler.register_inlined(_unregistered.pop())
    return compiler


def _source_file(source: Source) -> Path:
    found = find_spec(source) if isinstance(source, str) else source.__spec__
    assert found is not None
    return Path(str(found.origin))


@cache
def _checksum(file: Path) -> int:
    return zlib.crc32(file.read_bytes())


def _sleep_until_all_arrive(comm: Communicator) -> None:
    """Wait as a barrier does, but leave the cores to the rank that compiles."""
    if comm.size > 1:
        request = comm.mpi.Ibarrier()
        while not request.Test():
            time.sleep(0.02)


def load_kernels(comm: Communicator, kernels: Sequence[Kernel], announce: Callable[[], None]) -> None:
    """Compile those kernels that some rank lacks in its cache, and call `announce` if there are any. Collective.

    One rank compiles. Then one on each node that does not see its cache, and last any rank that has no cache.
    """
    for turn in range(3):
        missing = [each for each in kernels if not each.is_compiled()]
        if not comm.any(bool(missing)):
            return
        if turn == 0:
            announce()
        group = ("all", platform.node(), comm.rank)[turn]
        groups = comm.allgather(group if missing else None)
        if missing and groups.index(group) == comm.rank:
            for each in missing:
                each.load()
        _sleep_until_all_arrive(comm)


def expect_kernels(comm: Communicator, kernels: Sequence[Kernel], announce: Callable[[], None]) -> None:
    """Prepare for kernels that a run may need. A lone rank compiles each only if it is called. Collective."""
    if comm.size > 1:
        load_kernels(comm, kernels, announce)
    else:
        once = cache(announce)
        for each in kernels:
            each.announce = once
