"""Compiling kernels with numba: to object code that needs no numba later, or by numba's public interface alone."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.registry import cpu_target
from numba.extending import register_jitable, typeof_impl

from parmfmfe.kernels import simd
from parmfmfe.kernels.machine_code import pack_objects
from parmfmfe.kernels.store import writable_folder

_PUBLIC_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# These leave out reference counting, and the wrappers that our own entry replaces. Numba does not document them.
_PRIVATE_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}


@typeof_impl.register(simd.Intrinsic)
def _type_of_intrinsic(intrinsic: simd.Intrinsic, _: Any) -> Any:
    implementation = intrinsic.implementation()
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(implementation)


def register_inlined(function: Callable[..., Any]) -> None:
    register_jitable(**_PUBLIC_OPTIONS, fastmath={"contract", "reassoc"}, forceinline=True)(function)


def _parse(text: str, scope: dict[str, Any]) -> Any:
    """Turn a signature or a type into numba's objects. `scope` holds the named tuples that it may name."""
    groups = {}
    for name in re.findall(r"\w+", text):
        group: Any = scope.get(name)
        if hasattr(group, "_fields"):
            members = [_parse(group.__annotations__[field].__metadata__[0], {}) for field in group._fields]
            groups[name] = numba.types.BaseTuple.from_types(members, group)
    return eval(text, vars(numba.types) | groups)


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    """Compile even under NUMBA_DISABLE_JIT, as the `simd` instructions have no Python form. Other code still obeys."""
    settings["DISABLE_JIT"] = 0
    earlier = {name: getattr(numba.config, name) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(earlier)


def object_code(function: Callable[..., Any], signature: str) -> bytes:
    """Compile a kernel for `machine_code.load_objects`. This reaches into numba, and a new release may break it."""
    from parmfmfe.kernels.entry import entry_object

    with _configured():
        dispatcher: Any = numba.njit(**_PUBLIC_OPTIONS, **_PRIVATE_OPTIONS)(function)
        dispatcher.compile(_parse(signature, function.__globals__))
    (compiled,) = dispatcher.overloads.values()
    return pack_objects(compiled.library._get_compiled_object(), entry_object(compiled, function.__name__))


def public_dispatcher(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    """Compile a kernel as numba documents it, or find it in numba's own cache."""
    parsed = _parse(signature, function.__globals__)
    with _configured(CACHE_DIR=str(writable_folder() or "")):
        dispatcher: Any = numba.njit(**_PUBLIC_OPTIONS)(function)
        with suppress(RuntimeError):  # No folder can be written.
            dispatcher.enable_caching()
        try:
            dispatcher.compile(parsed)
        except Exception:
            # With a full disk the kernel is compiled, though not saved. Otherwise the cache may be damaged.
            if not dispatcher.signatures:
                with suppress(OSError):
                    dispatcher.recompile()  # This empties the kernel's cache.
                with suppress(OSError):
                    dispatcher.compile(parsed)
    dispatcher.disable_compile()
    return dispatcher  # type: ignore[no-any-return]
