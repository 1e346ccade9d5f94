"""Compiling numba kernels once for all ranks, and finding them again in the cache."""

import os
import platform
import re
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from numba.extending import register_jitable

from parmfmfe.kernels import simd
from parmfmfe.parallel.communicator import Communicator

_PUBLIC_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# These leave out reference counting, and a wrapper that is never called. Numba does not document them.
_PRIVATE_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "_nrt": False}


class Kernel:
    """A function that is compiled for one signature. It may index, loop and use `simd`, but not allocate.

    signature: in numba's notation. It may also name a `NamedTuple` of the function's module, which groups arguments.
        The fields of that are annotated as in `Annotated[np.ndarray, "f8[::1]"]`.
    variant: tells apart the closures of one function. Each needs a cache file of its own, since numba takes no lock,
        and two jobs that add to one file at once can leave each other's code behind. So does each kind of processor.
    sources: other modules whose functions or constants are compiled in. Numba watches only the kernel's own file.
    """

    def __init__(
        self, function: Callable[..., Any], signature: str, variant: str = "", sources: Sequence[ModuleType] = ()
    ) -> None:
        self.function, self.signature = function, signature
        self._name, self._sources = function.__name__ + variant, (simd, *sources)
        self.compiled: Any = None

    def load(self) -> None:
        """Read the machine code from the cache, or compile it."""
        if self.compiled is not None:
            return
        version = zlib.crc32(repr([_processor(), *map(_checksum, self._sources)]).encode())
        self.function.__qualname__ = f"{self._name}_{version:x}"
        with _jit_enabled():
            try:
                self.compiled = self._compile(private=True)
            except Exception:  # A fault of the kernel's own is raised again by the public route.
                self.compiled = self._compile(private=False)

    def _compile(self, private: bool) -> Any:
        dispatcher: Any = numba.njit(**_PUBLIC_OPTIONS, **(_PRIVATE_OPTIONS if private else {}))(self.function)
        _enable_cache(dispatcher)
        if private:
            _skip_registries(dispatcher)
        signature = _parse(self.signature, self.function.__globals__)
        try:
            dispatcher.compile(signature)
        except Exception:
            # With a full disk the kernel is compiled, though not saved. Otherwise the cache may be damaged.
            if not dispatcher.signatures:
                with suppress(OSError):
                    dispatcher.recompile()  # This empties the kernel's cache.
                with suppress(OSError):
                    dispatcher.compile(signature)
        dispatcher.disable_compile()
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        self.load()
        return self.compiled(*arguments)


def kernel(
    signature: str, variant: str = "", sources: Sequence[ModuleType] = ()
) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that makes a function a `Kernel`."""
    return lambda function: Kernel(function, signature, variant, sources)


# Decorates a helper that kernels call, and whose sums may be reordered. Python can still call it.
inlined = register_jitable(**_PUBLIC_OPTIONS, fastmath={"contract", "reassoc"}, forceinline=True)


def _parse(text: str, scope: dict[str, Any]) -> Any:
    """Turn a signature or a type into numba's objects. `scope` holds the named tuples that it may name."""
    groups = {}
    for name in re.findall(r"\w+", text):
        group: Any = scope.get(name)
        if hasattr(group, "_fields"):
            members = [_parse(group.__annotations__[field].__metadata__[0], {}) for field in group._fields]
            groups[name] = numba.types.BaseTuple.from_types(members, group)
    return eval(text, vars(numba.types) | groups)


@cache
def _checksum(module: ModuleType) -> int:
    return zlib.crc32(Path(str(module.__file__)).read_bytes())


@cache
def _processor() -> tuple[str | None, ...]:
    """Describe the processor that numba compiles for."""
    chosen = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES"), os.environ.get("NUMBA_ENABLE_AVX")
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features, *chosen


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Compile even under NUMBA_DISABLE_JIT, as the `simd` instructions have no Python form. Other code still obeys."""
    config: Any = numba.config
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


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
    dispatcher._cache.load_overload = dispatcher._cache._load_overload


class _NotCachedError(BaseException):
    """Stops numba as it starts to compile. It is no `Exception`, so that nothing takes it for a fault."""


class _RefuseToCompile(event.Listener):
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def _load_cached(kernels: Sequence[Kernel]) -> bool:
    """Load the kernels without compiling any, and tell whether that was possible."""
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
