"""The operator as it is written for AVX-512. LLVM splits the wide vectors on other processors, so it runs anywhere."""

import importlib

import numpy as np

from parmfmfe.discretisation import operator, stages
from parmfmfe.discretisation.sweep import sweep_kernel
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.kernels import machine_code
from tests.support.cases import TENSORS, problem_of, rough_mesh


def test_both_widths_give_the_same_operator(monkeypatch, tmp_path, request):
    problem = problem_of({"order": 2, "mesh": {"file": rough_mesh((9, 7))}, "medium": {"permeability": TENSORS[2]}})
    usual = assemble_system(problem).operator
    pressure = np.random.default_rng(0).normal(size=4 * 63)
    expected, found = np.empty((2, len(pressure)))
    usual.apply(pressure, expected)

    other_width = 12 - machine_code.register_width()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(machine_code, "register_width", lambda: other_width)
        importlib.reload(stages)
    request.addfinalizer(lambda: importlib.reload(stages))
    monkeypatch.setattr(operator, "register_width", lambda: other_width)
    monkeypatch.setattr(operator, "sweep_kernel", sweep_kernel.__wrapped__)
    operator.PressureOperator(problem.layout, usual.inverses, problem.mesh.halo).apply(pressure, found)
    np.testing.assert_allclose(found, expected, atol=1e-13 * np.abs(expected).max())
