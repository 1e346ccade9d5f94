"""Compiling kernels, and finding them again in a cache that may be stale, damaged or shared."""

import importlib.util
import sys

import numba
import numpy as np
import pytest

from parmfmfe.kernels import cache
from parmfmfe.parallel.communicator import Communicator

SOURCE = """
import sample_constants
from sample_constants import SHIFT
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import broadcast, load, store
from parmfmfe.discretisation.sweep import BatchLoads

@kernel("void(BatchLoads, f8[::1])", sources=(sample_constants,))
def scale(group, result):
    store(result, 0, broadcast(group.starts[0]) * load(group.values, 0) + broadcast(SHIFT))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that loads and checks a kernel as a new process would, and tells whether it was compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(name, text):
        path = tmp_path / f"{name}.py"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        specification = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, name, module)
        specification.loader.exec_module(module)
        return module

    def run(shift=1.0):
        imported("sample_constants", f"SHIFT = {shift}")
        module, result, compiled = imported("sample_kernel", SOURCE), np.empty(8), []
        cache.load_kernels(Communicator(), [module.scale], lambda: compiled.append(True))
        module.scale(
            module.BatchLoads(np.array([3]), *np.empty((2, 0), np.uint32), np.arange(8.0), np.empty(0)), result
        )
        np.testing.assert_array_equal(result, 3 * np.arange(8) + shift)
        return bool(compiled)

    return run


def cache_files(folder):
    return sorted(path for path in (folder / "cache").rglob("*") if path.is_file())


def test_a_kernel_is_compiled_again_only_when_a_source_changes(run):
    assert [run(), run(), run(shift=2.0), run(shift=2.0)] == [True, False, True, False]


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: b"junk" * 50])
def test_a_damaged_cache_is_rebuilt(run, tmp_path, damage):
    run()
    for path in cache_files(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [True, False]


def test_two_kinds_of_processor_share_no_file(run, tmp_path, monkeypatch):
    run()
    first = {path: path.read_bytes() for path in cache_files(tmp_path)}
    monkeypatch.setattr(cache, "_processor", lambda: ("another",))
    assert run()
    assert len(cache_files(tmp_path)) == 2 * len(first)
    assert all(path.read_bytes() == contents for path, contents in first.items())


def test_an_option_that_numba_has_dropped_is_left_out(run, monkeypatch):
    monkeypatch.setitem(cache._PRIVATE_OPTIONS, "_no_such_option", True)
    run()
    assert not run()


def test_a_private_call_that_has_changed_is_left_out(run, monkeypatch):
    run()
    monkeypatch.setattr(cache, "_skip_registries", lambda dispatcher: dispatcher._no_such_cache)
    assert not run()


def test_kernels_are_compiled_though_the_jit_is_disabled(run, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert run()
    assert numba.config.DISABLE_JIT
