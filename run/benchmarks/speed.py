"""The targets for speed and memory. Each ratio is of medians, over rounds in which the contenders alternate."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median
from typing import Any

from benchmarks.jobs import example2, heading, measure, parmfmfe, python, row, solving_seconds

Result = dict[str, Any]
LIBRARIES = "import numpy, numba, h5py; from mpi4py import MPI; from petsc4py import PETSc"


def peer_python(environment: Path) -> str:
    """Return the interpreter of NGSolve's environment, which is made if need be."""
    interpreter = environment / "bin/python"
    if not interpreter.exists() or subprocess.run([interpreter, "-c", "import ngsolve"]).returncode:
        print(f"installing NGSolve into {environment}", file=sys.stderr)
        subprocess.run(python("-m", "venv", "--clear", "--without-pip", environment), check=True)
        subprocess.run(python("-m", "pip", "--python", interpreter, "install", "-q", "ngsolve", "numpy"), check=True)
    return str(interpreter)


def _alternate(rounds: int, *commands: list[str]) -> list[list[Result]]:
    """Return each command's results."""
    return [
        list(each) for each in zip(*([measure(command) for command in commands] for _ in range(rounds)), strict=True)
    ]


def _typical(results: list[Result], read: str | Callable[[Result], float]) -> float:
    return median(each[read] if isinstance(read, str) else read(each) for each in results)


def _ratio(title: str, above: float, below: float, target: str) -> None:
    row(title, f"{above / below:.2f}", target, f"{above:.3g} / {below:.3g}")


def _against_peer(interpreter: str, rounds: int) -> None:
    driver = str(Path(__file__).with_name("peer.py"))
    for order, refine, target in ((2, 3, "6 or more"), (3, 2, "10 or more")):
        peers = [[interpreter, driver, str(order), str(refine), "2", coarse] for coarse in ("direct", "h1amg")]
        ours, *both = _alternate(rounds, example2(order, refine, 2, fields=True), *peers)
        peer = min(both, key=lambda results: _typical(results, "seconds"))
        size = f"Order {order}, refine {refine}"
        _ratio(
            f"{size}: NGSolve's seconds over ours", _typical(peer, "seconds"), _typical(ours, solving_seconds), target
        )
        _ratio(
            f"{size}: our velocity error over NGSolve's", ours[0]["errors"]["velocity"], peer[0]["velocity_error"], ""
        )
        if order == 2:
            _ratio(
                f"{size}: our whole process over NGSolve's",
                _typical(ours, "wall"),
                _typical(peer, "wall"),
                "under 0.33",
            )


def _operator(rounds: int) -> None:
    (results,) = _alternate(rounds, python("-m", "benchmarks.inside", "assembled", 3, 2, ranks=2))
    title = "Order 3, refine 2: GAMG on the assembled S over our solve"
    _ratio(title, _typical(results, "theirs"), _typical(results, "ours"), "8 or more")
    for order in (2, 3):
        (results,) = _alternate(rounds, python("-m", "benchmarks.inside", "streaming", order, 4))
        apply, stream, summed, stored = (_typical(results, key) for key in ("apply", "stream", "sum", "bytes_each"))
        title = f"Order {order}, refine 4: applying S over reading its {stored:.0f} bytes a pressure"
        _ratio(title, apply, stream, "2.5 or less")
        _ratio("The same over NumPy's `sum` of those bytes", apply, summed, "")


def _growth(rounds: int) -> None:
    small, one, two, at_once = [], [], [], []
    for _ in range(rounds):
        small.append(measure(example2(2, 3, 2)))
        one.append(measure(example2(2, 4, 1)))
        two.append(measure(example2(2, 4, 2)))
        with ThreadPoolExecutor() as pool:
            pair = pool.map(measure, [[*example2(2, 4, 1), "--output", folder] for folder in "ab"])
            at_once.append(mean(map(solving_seconds, pair)))
    alone, together = _typical(one, solving_seconds), _typical(two, solving_seconds)
    target = f"1.7, or 90% of the {2 * alone / median(at_once):.2f} that two separate runs gain"
    _ratio("Order 2, refine 4: 1 rank over 2 ranks", alone, together, target)
    _ratio(
        "Order 2: time a pressure at refine 4 over refine 3",
        together / 8,
        _typical(small, solving_seconds),
        "under 1.25",
    )
    for order, target in ((2, "under 1,200"), (3, "under 800")):
        result = measure(example2(order, 4, 2, fields=True))
        peak, pressures = result["peak_memory"]["sum"], result["pressure_unknowns"]
        row(
            f"Order {order}, refine 4: peak bytes a pressure",
            f"{peak / pressures:.0f}",
            target,
            f"{peak:.3g} / {pressures:.3g}",
        )


def _start(rounds: int) -> None:
    commands = python("-c", "import numpy"), parmfmfe("--help"), python("-c", LIBRARIES), parmfmfe("example1")
    numpy, helped, libraries, solved = (_typical(each, "wall") for each in _alternate(3 * rounds, *commands))
    mistyped = median(measure(parmfmfe("example1", "--set", "ordr=2"), status=2)["wall"] for _ in range(3 * rounds))
    _ratio("`--help` over importing numpy", helped, numpy, "2 or less")
    _ratio("A mistyped key over importing numpy", mistyped, numpy, "2 or less")
    _ratio("`example1` over importing its libraries", solved, libraries, "1.5 or less")
    with tempfile.TemporaryDirectory() as cache:
        cold = measure(parmfmfe("example1"), NUMBA_CACHE_DIR=cache)
    assert "compiling" in cold["stderr"]
    _ratio("The same with a cold kernel cache", cold["wall"], libraries, "20 or less")


def run(peer_environment: Path, rounds: int) -> None:
    interpreter = peer_python(peer_environment)
    measure(parmfmfe("doctor", "--compile"))
    heading("Measure", "Result", "Target", "From")
    _start(rounds)
    _against_peer(interpreter, rounds)
    _operator(rounds)
    _growth(rounds)
