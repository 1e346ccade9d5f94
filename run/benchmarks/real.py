"""Speed on real rock and real grids, beside MODFLOW 6 and NGSolve.

Each measure names the jobs that it needs. The jobs of all the chosen measures then alternate, each once a round.
"""

import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import tomli_w

from benchmarks.jobs import example2, heading, measure, parmfmfe, python, row, solving_seconds
from benchmarks.modflow import CELL_FEET
from benchmarks.speed import peer_python

SPE10_PARTS = {"all": np.s_[:], "block": np.s_[35:51, :60, :30]}
Rows = Iterator[tuple[str, str, str, str]]


class MissingError(Exception):
    """A measure lacks its data or its peer."""


@dataclass(frozen=True)
class Sources:
    """data: the folder of outside data. ngsolve: NGSolve's environment. mf6: MODFLOW's program."""

    data: Path
    ngsolve: Path
    mf6: str

    def file(self, name: str) -> Path:
        if not (path := self.data / name).exists():
            raise MissingError(f"there is no {path}. Name the folder of outside data with --data")
        return path

    def modflow(self) -> str:
        if not (program := shutil.which(self.mf6)):
            raise MissingError(f"there is no {self.mf6}. Install conda-forge's modflow6, and name it with --mf6")
        return program


class Job:
    """A command, and its results so far. is_timed: whether it runs in every round."""

    def __init__(self, command: list[str], is_timed: bool) -> None:
        self.command, self.is_timed = command, is_timed
        self.results: list[dict[str, Any]] = []

    def __getitem__(self, key: str | Callable[[dict[str, Any]], float]) -> float:
        return median(each[key] if isinstance(key, str) else key(each) for each in self.results)


class Plan:
    """The jobs of some measures, each of them once."""

    def __init__(self, sources: Sources) -> None:
        self.sources = sources
        self.jobs: dict[tuple[str, ...], Job] = {}

    def job(self, command: list[str], is_timed: bool = True) -> Job:
        return self.jobs.setdefault(tuple(command), Job(command, is_timed))

    def _rock(self, part: str) -> tuple[str, tuple[int, ...]]:
        whole = np.load(self.sources.file("spe10/model2_permeability.npz"))
        arrays = {key: whole[key][SPE10_PARTS[part]] for key in ("kx", "kz")}
        np.savez(f"{part}.npz", **arrays)
        return f"{part}.npz", arrays["kx"].shape

    def spe10(self, part: str, order: int, ranks: int, *options: str) -> Job:
        file, shape = self._rock(part)
        case = {
            "mesh": {"cells": shape[::-1], "size": np.multiply(shape, CELL_FEET)[::-1].tolist()},
            "medium": {"permeability": [{"file": file, "key": key} for key in ("kx", "kx", "kz")]},
            "boundary": {"ymin": {"pressure": 1}, "ymax": {"pressure": 0}},
            "output": {"fields": False},
        }
        Path(f"{part}.toml").write_text(tomli_w.dumps(case))
        return self.job(parmfmfe(f"{part}.toml", "--order", order, "--json", *options, ranks=ranks))

    def modflow(self, part: str, cuts: int) -> Job:
        return self.job(python("-m", "benchmarks.modflow", self.sources.modflow(), self._rock(part)[0], cuts))


def _ratio(title: str, above: float, below: float, target: str = "") -> tuple[str, str, str, str]:
    return title, f"{above / below:.2f}", target, f"{above:.3g} s / {below:.3g} s"


def _permeability(job: Job, part: str) -> float:
    length = CELL_FEET[1] * np.load(f"{part}.npz")["kx"].shape[1]
    return job[lambda summary: summary["boundary_flux"]["ymax"] * length**2 / summary["volume"]]


def _spe10(order: int, target: str, plan: Plan) -> Callable[[], Rows]:
    theirs, two, one = plan.modflow("all", 1), plan.spe10("all", order, 2), plan.spe10("all", order, 1)

    def rows() -> Rows:
        title = f"SPE10: MODFLOW on one core over our order {order} on 2 ranks, whole"
        yield _ratio(title, theirs["seconds"], two["wall"], target)
        yield _ratio("The same with ours on one rank", theirs["seconds"], one["wall"])
        yield "Our permeability, mD", f"{_permeability(two, 'all'):.6g}", "", f"MODFLOW {theirs['permeability']:.6g}"

    return rows


def _memory(plan: Plan) -> Callable[[], Rows]:
    jobs = {(2, 6): plan.spe10("all", 2, 2), (1, 1.5): plan.spe10("all", 1, 2)}

    def rows() -> Rows:
        for (order, target), job in jobs.items():
            peak = job[lambda summary: summary["peak_memory"]["sum"]] / 1e9
            yield f"SPE10: peak memory of 2 ranks at order {order}, GB", f"{peak:.2f}", f"{target} or less", ""

    return rows


def _gamg(plan: Plan) -> Callable[[], Rows]:
    gamg, auto = plan.spe10("all", 2, 2, "--set", 'solver.preconditioner="gamg"'), plan.spe10("all", 2, 2)

    def rows() -> Rows:
        yield _ratio("SPE10 at order 2: `gamg` over `auto`, whole", gamg["wall"], auto["wall"], "1.5 or less")

    return rows


def _block(plan: Plan) -> Callable[[], Rows]:
    theirs, ours = plan.modflow("block", 3), plan.spe10("block", 2, 1)

    def rows() -> Rows:
        title = "The SPE10 block: MODFLOW cut 3 times over our order 2 on one rank, whole"
        yield _ratio(title, theirs["seconds"], ours["wall"], "12 or more")
        yield "Our permeability, mD", f"{_permeability(ours, 'block'):.6g}", "", f"MODFLOW {theirs['permeability']:.6g}"

    return rows


def _ngsolve(whole: bool, plan: Plan) -> Callable[[], Rows]:
    driver = [peer_python(plan.sources.ngsolve), str(Path(__file__).with_name("peer.py")), "2", "3", "2"]
    ours, peers = plan.job(example2(2, 3, 2, fields=True)), [plan.job([*driver, each]) for each in ("direct", "h1amg")]

    def rows() -> Rows:
        peer, title = min(peers, key=lambda each: each["seconds"]), "Example 2, order 2, refine 3: NGSolve over ours"
        if whole:
            yield _ratio(f"{title}, whole, with errors and fields", peer["wall"], ours["wall"], "7 or more")
        else:
            yield _ratio(f"{title}, the solver's seconds", peer["seconds"], ours[solving_seconds], "18 or more")

    return rows


def _iterations(plan: Plan) -> Callable[[], Rows]:
    def solve(deck: str, order: int, preconditioner: str = "auto", ranks: int = 2) -> Job:
        options = ["--order", order, "--json", "--set", f'solver.preconditioner="{preconditioner}"']
        path = plan.sources.file(f"decks/{deck}.DATA")
        return plan.job(
            parmfmfe(path, *options, "--set", "output.fields=false", "--output", "deck", ranks=ranks), False
        )

    decks = {"reek/REEK": 2, "drogon/DROGON": 2, "reek/REEK_SECTOR": 3, "drogon/DROGON_SECTOR_SEALED": 3}
    jobs = {deck: [solve(deck, order, name) for name in ("auto", "gamg")] for deck, order in decks.items()}
    spread = [solve("reek/REEK", 2, ranks=ranks) for ranks in (16, 1)]

    def rows() -> Rows:
        def count(job: Job) -> float:
            return job[lambda summary: summary["solver"]["iterations"]]

        for deck, (auto, gamg) in jobs.items():
            title = f"Iterations on {Path(deck).name} at order {decks[deck]}, and with `gamg`"
            times = f"whole {auto['wall']:.3g} s ({gamg['wall']:.3g} s)"
            yield title, f"{count(auto)} ({count(gamg)})", "80 (160) or fewer", times
        many, one = map(count, spread)
        yield "Iterations on REEK: 16 ranks over one", f"{many / one:.2f}", "1.3 or less", f"{many} / {one}"

    return rows


def _dip(plan: Plan) -> Callable[[], Rows]:
    job = plan.job(python("-m", "benchmarks.dipping"))

    def rows() -> Rows:
        title = "`result.velocity` in layers that dip by 20 degrees, over flat ones"
        yield _ratio(title, job["dipping"], job["flat"], "3 or less")

    return rows


def _water_table(plan: Plan) -> Callable[[], Rows]:
    shutil.copytree(plan.sources.file("modflow/newton_transient"), "newton", copy_function=shutil.copyfile)
    Path("newton").chmod(0o700)
    theirs = plan.job(["env", "-C", "newton", plan.sources.modflow()])
    options = ["--scheme", "two-point", "--set", "output.fields=false", "--output", "heads"]
    ours = plan.job(parmfmfe("newton/mfsim.nam", *options))

    def rows() -> Rows:
        title = "`newton_transient`: our two-point flux on one rank over MODFLOW, whole"
        yield _ratio(title, ours["wall"], theirs["wall"], "2 or less")

    return rows


MEASURES: dict[str, Callable[[Plan], Callable[[], Rows]]] = {
    "spe10-order2": partial(_spe10, 2, "1.5 or more"),
    "spe10-order1": partial(_spe10, 1, "6 or more"),
    "spe10-memory": _memory,
    "spe10-gamg": _gamg,
    "spe10-block": _block,
    "ngsolve-solver": partial(_ngsolve, False),
    "ngsolve-whole": partial(_ngsolve, True),
    "field-iterations": _iterations,
    "dipping-layers": _dip,
    "water-table": _water_table,
}


def run(names: list[str], sources: Sources, rounds: int) -> None:
    plan, reports = Plan(sources), []
    for name in names:
        before = dict(plan.jobs)
        try:
            reports.append(MEASURES[name](plan))
        except MissingError as missing:
            plan.jobs = before
            print(f"{name} is skipped: {missing}.", file=sys.stderr)
    if not reports:
        return
    measure(parmfmfe("doctor", "--compile"))
    for turn in range(rounds):
        for job in plan.jobs.values():
            if job.is_timed or turn == 0:
                job.results.append(measure(job.command))
                print(f"{job.results[-1]['wall']:7.2f} s  {' '.join(job.command)}", file=sys.stderr)
    heading("Measure", "Result", "Target", "From")
    for report in reports:
        for cells in report():
            row(*cells)
