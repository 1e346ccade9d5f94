"""One case solved with the simulators' two-point flux and at higher orders, and where the answers differ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.output.fault_faces import fault_faces
from parmfmfe.output.heads import dry_below
from parmfmfe.output.outcome import layer_data
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.exchange import fetch_rows
from parmfmfe.progress import Progress
from parmfmfe.results.averages import cell_means, row_means
from parmfmfe.studies.preparation import build_grid, build_problem
from parmfmfe.studies.run import run_case


@dataclass(frozen=True, eq=False)
class Comparison:
    """summaries: of the runs, two-point flux first. failure: what stopped the run after those, if anything did.

    mesh: that of the first run. volumes: (owned,), of its cells.
    cell_data: name -> (owned,): each run's mean pressure, and how the last run differs from the first.
    """

    summaries: list[dict[str, Any]]
    failure: ParmfmfeError | None
    mesh: Mesh
    volumes: np.ndarray
    cell_data: dict[str, np.ndarray]


class _RunProgress(Progress):
    """Keeps one run's clock, notes and warnings, and passes on to the whole job's what that has not yet shown."""

    def __init__(self, whole: Progress, title: str) -> None:
        super().__init__()
        self.whole, self.title = whole, title

    def note(self, *texts: str) -> None:
        self.notes += [text for text in dict.fromkeys(texts) if text not in self.notes]
        self.whole.note(*texts)

    def warn(self, *texts: str) -> None:
        self.warnings += [text for text in dict.fromkeys(texts) if text not in self.warnings]
        self.whole.warn(*texts)

    def show(self, line: str) -> None:
        self.whole.show(line)

    def status(self, text: str) -> None:
        self.whole.status(f"{self.title}: {text}")


@dataclass(frozen=True, eq=False)
class _Cells:
    """A run's mesh. rows: (owned,), which of `count` cells, the same in every run, each of its own belongs to.

    marks: the cell data by which pictures find faults and layers.
    """

    mesh: Mesh
    rows: np.ndarray
    count: int
    volumes: np.ndarray
    marks: dict[str, np.ndarray]


def compare_schemes(comm: Communicator, case: Case, orders: Sequence[int], progress: Progress) -> Comparison:
    """Solve with two-point flux, and then at each order. Collective.

    If an order fails after another has been solved, the comparison ends with that other.
    """
    if case.accuracy is not None:
        progress.warn("The schemes are compared on the same cells, so `accuracy` has no effect here.")
    case = replace(case, accuracy=None, output=replace(case.output, fields=False))
    summary, cells, first = _solve(comm, replace(case, scheme="two-point", order=1), progress)
    word, summaries, failure, last = case.pressure_word, [summary], None, first
    pressures = {f"{word}_two_point": first[:, 0]}
    for order in orders:
        try:
            summary, _, last = _solve(comm, replace(case, scheme="multipoint", order=order), progress, cells)
        except ParmfmfeError as error:
            if len(summaries) == 1:
                raise
            failure = error
            break
        summaries.append(summary)
        pressures[f"{word}_order_{order}"] = last[:, 0]
    differences = {
        f"{word}_difference": last[:, 0] - first[:, 0],
        "velocity_difference": np.linalg.norm(last[:, 1:] - first[:, 1:], axis=1),
    }
    return Comparison(summaries, failure, cells.mesh, cells.volumes, pressures | differences | cells.marks)


def _solve(
    comm: Communicator, case: Case, whole: Progress, onto: _Cells | None = None
) -> tuple[dict[str, Any], _Cells, np.ndarray]:
    """Return a run's summary, some cells, and its mean pressure and velocity in those: `onto`, or else its own."""
    progress = _RunProgress(whole, case.scheme if case.scheme == "two-point" else f"order {case.order}")
    outcome = run_case(build_problem(build_grid(comm, case, progress), case, progress), progress)
    problem, mesh = outcome.solution.problem, outcome.solution.problem.mesh
    volumes, pressures, velocities = cell_means(outcome.solution)
    if case.simulation:
        pressures[pressures <= dry_below(problem)] = np.nan
    # A simulator's model is compared in its own cells, which each scheme may cut up in its own way.
    rows = (mesh.cells.origin if case.model else mesh.cells.number)[: mesh.owned]
    count = mesh.catalogue.origin_count if case.model else mesh.global_count
    means = row_means(comm, rows, count, np.column_stack([pressures, velocities]), volumes)
    onto = onto or _Cells(mesh, rows, count, volumes, fault_faces(problem) | layer_data(mesh))
    outcome.finish(progress)
    return outcome.summary, onto, fetch_rows(comm, means, onto.rows)
