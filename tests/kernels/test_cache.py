"""Compiling kernels, calling them, and finding them again in a cache that may be stale, damaged or shared."""

import importlib.util
import subprocess
import sys

import numba
import numpy as np
import pytest

from parmfmfe.discretisation.sweep import BatchLoads
from parmfmfe.kernels import cache, compiler, entry, machine_code, store
from parmfmfe.kernels.cache import kernel
from parmfmfe.parallel.communicator import Communicator

SOURCE = """
import sample_constants
from sample_constants import SHIFT
from parmfmfe.kernels.cache import kernel
from parmfmfe.kernels.simd import broadcast, load, store

@kernel("void(f8, f8[::1])", sources=(sample_constants,))
def scale(factor, values):
    store(values, 0, broadcast(factor) * load(values, 0) + broadcast(SHIFT))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Return a function that loads and checks a kernel as a new process would, and tells whether it was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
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
        cache._checksum.cache_clear()
        imported("sample_constants", f"SHIFT = {shift}")
        module, values, compiled = imported("sample_kernel", SOURCE), np.arange(8.0), []
        cache.load_kernels(Communicator(), [module.scale], lambda: compiled.append(True))
        module.scale(3, values)
        np.testing.assert_array_equal(values, 3 * np.arange(8) + shift)
        return bool(compiled)

    return run


def cache_files(folder):
    return sorted(path for path in (folder / "cache").rglob("*") if path.is_file())


def fail(*_):
    raise AttributeError("as a later release might")


def test_a_kernel_is_compiled_again_only_when_a_source_changes(run):
    assert [run(), run(), run(shift=2.0), run(shift=2.0)] == [True, False, True, False]


DAMAGES = [lambda old: b"", lambda old: old[: len(old) // 2], lambda old: old[:90] + bytes([old[90] ^ 1]) + old[91:]]


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_cache_is_rebuilt(run, tmp_path, damage):
    run()
    for path in cache_files(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [True, False]


def test_two_kinds_of_processor_share_no_file(run, tmp_path, monkeypatch):
    run()
    first = {path: path.read_bytes() for path in cache_files(tmp_path)}
    monkeypatch.setattr(machine_code, "target", lambda: ("another",))
    assert run()
    assert len(cache_files(tmp_path)) == 2 * len(first)
    assert all(path.read_bytes() == contents for path, contents in first.items())


def test_a_read_only_cache_is_used(run, monkeypatch):
    run()
    monkeypatch.setattr(store, "_is_writable", lambda folder: False)
    assert [run(), run(shift=5.0), run(shift=5.0)] == [False, True, True]


@pytest.mark.parametrize("broken", ["option", "compiling", "loading"])
def test_the_public_route_serves_if_a_private_one_breaks(run, tmp_path, monkeypatch, broken):
    if broken == "option":
        monkeypatch.setitem(compiler._PRIVATE_OPTIONS, "_no_such_option", True)
    else:
        monkeypatch.setattr(
            *((entry, "entry_object") if broken == "compiling" else (machine_code, "load_objects")), fail
        )
    assert [run(), run()] == [True, False]
    numbas_own = [path for path in cache_files(tmp_path) if path.suffix in (".nbi", ".nbc")]
    assert len(numbas_own) == 2
    for path in numbas_own:
        path.write_bytes(b"")
    run()
    assert all(path.stat().st_size for path in numbas_own)


def test_kernels_are_compiled_though_the_jit_is_disabled(run, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    assert run()
    assert numba.config.DISABLE_JIT


@pytest.mark.skipif(sys.platform != "linux", reason="object code is kept on Linux alone")
def test_a_second_solve_does_not_import_numba():
    code = (
        "import sys, parmfmfe; print(parmfmfe.solve('example1').summary['versions']['numba'], 'numba' in sys.modules)"
    )
    for _ in range(2):
        printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.split() == [numba.__version__, "False"]


@kernel("Tuple((f8, i8, b1))(Array(f4, 2, 'A', readonly=True), i4[::1], BatchLoads, b1, f8)")
def mixed(matrix, counts, group, flag, factor):
    if factor < 0:
        raise ValueError
    counts[0] += 1
    return factor * matrix[1, 0] + group.values[0], matrix.shape[1], not flag


def mixed_arguments():
    group = BatchLoads(np.zeros(1, np.int64), *np.zeros((2, 1), np.uint32), *np.ones((2, 1)))
    return [np.arange(12, dtype=np.float32).reshape(3, 4).T[::2], np.zeros(2, np.int32), group, True, 0.5]


def test_arguments_and_results_cross_over():
    arguments = mixed_arguments()
    held = [sys.getrefcount(each) for each in arguments[:3]]
    assert mixed(*arguments) == (2.0, 3, False)
    assert arguments[1].tolist() == [1, 0]
    assert [sys.getrefcount(each) for each in arguments[:3]] == held
    with pytest.raises((RuntimeError, ValueError)):
        mixed(*arguments[:4], -1.0)


WRONG_COUNTS = [np.zeros(2, np.int64), np.zeros(2, np.float32), np.zeros(2, ">i4"), np.zeros(4, np.int32)[::2]]
WRONG_COUNTS += [np.zeros((1, 2), np.int32), np.frombuffer(bytes(8), np.int32), None]


@pytest.mark.parametrize(("place", "wrong"), [*((1, each) for each in WRONG_COUNTS), (2, (1, 2)), (2, 7), (4, "text")])
def test_a_wrong_argument_is_refused(place, wrong):
    arguments = mixed_arguments()
    arguments[place] = wrong
    with pytest.raises(TypeError):
        mixed(*arguments)
