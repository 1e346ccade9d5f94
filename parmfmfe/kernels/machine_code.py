"""Loading a kernel's saved machine code with llvmlite alone, which spares each rank the time and memory of numba."""

import ctypes
import os
import re
import struct
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from llvmlite import binding

ENTRY = "call_kernel"
_NUMBA_SETTINGS = ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT", "BOUNDSCHECK")


@cache
def numba_version() -> str:
    """Return the installed numba's version, if possible without importing it."""
    found = find_spec("numba")
    file = Path(found.origin).with_name("_version.py") if found and found.origin else None
    match = re.search(r'"version": "(.+?)"', file.read_text()) if file and file.is_file() else None
    return match[1] if match else str(import_module("numba").__version__)


@cache
def _host() -> tuple[str, str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def target() -> tuple[str | None, ...]:
    """Describe the processor that numba compiles for, and its settings that change the code."""
    triple, name, features = _host()
    name, features = os.environ.get("NUMBA_CPU_NAME", name), os.environ.get("NUMBA_CPU_FEATURES", features)
    return triple, name, features, *(os.environ.get(f"NUMBA_{setting}") for setting in _NUMBA_SETTINGS)


def register_width() -> int:
    """Return the doubles that hand-written code should take at a time: 8 with AVX-512, and else 4."""
    _, name, features, *_ = target()
    return 8 if "+avx512f" in str(features) or name == "x86-64-v4" else 4


def target_machine() -> Any:
    """Return a target machine for any processor of this architecture."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(_host()[0]).create_target_machine(codemodel="jitdefault", jit=True)


def _undefined_symbols(code: bytes) -> list[str]:
    """Return the names that a 64-bit ELF object needs from outside. Any other format raises ValueError."""
    if not code.startswith(b"\x7fELF\x02\x01"):
        raise ValueError("the object code is not 64-bit little-endian ELF")
    start, count = struct.unpack_from("<Q12xH", code, 40)
    sections = list(struct.iter_unpack("<4xI16xQQI20x", code[start : start + 64 * count]))
    _, at, size, link = next(section for section in sections if section[0] == 2)  # The symbol table.
    symbols, names = struct.iter_unpack("<I2xH16x", code[at : at + size]), sections[link][1]
    return [code[names + i : code.index(0, names + i)].decode() for i, section in symbols if i and not section]


def pack_objects(kernel: bytes, entry: bytes) -> bytes:
    """Join the object code of a kernel and of its entry. Raise ValueError if the kernel needs numba's run time."""
    for name in _undefined_symbols(kernel):
        if not hasattr(ctypes.pythonapi, name):
            raise ValueError(f"the kernel needs {name}, which is not in the C library")
    return len(kernel).to_bytes(8, "little") + kernel + entry


def load_objects(packed: bytes) -> Callable[[tuple[Any, ...]], Any]:
    """Link what `pack_objects` returned into this process. Return a function of the tuple of the kernel's arguments."""
    size = 8 + int.from_bytes(packed[:8], "little")
    objects = packed[8:size], packed[size:]
    # LLVM would abort at a missing symbol. The entry needs the kernel's own, and else only Python's.
    for name in (*_undefined_symbols(objects[0]), *(n for n in _undefined_symbols(objects[1]) if "Py" in n[:3])):
        binding.add_symbol(name, ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
    for code in objects:
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise ValueError("the object code has no entry")
    function: Any = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(address)
    function.engine = engine  # It owns the code.
    return function  # type: ignore[no-any-return]
