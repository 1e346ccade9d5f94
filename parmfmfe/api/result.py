"""The result of a solve, as Python sees it."""

import os
import zlib
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.mesh.locate import locate
from parmfmfe.output.folder import claiming
from parmfmfe.output.outcome import Outcome, write_outcome
from parmfmfe.parallel.exchange import gather_rows
from parmfmfe.progress import Progress
from parmfmfe.results.bounds import BoundedSolution
from parmfmfe.results.faces import FaceFluxes, face_fluxes
from parmfmfe.results.readings import Probes, sample
from parmfmfe.studies.kept_solver import KeptSolver
from parmfmfe.studies.run import choose_solver


class Result:
    """What `solve` returns. Every method is collective, and gives the same on any number of ranks.

    summary: the dict of `summary.json`. After a transient run it, and all else, describes the last step.
    """

    def __init__(self, outcome: Outcome, kept: KeptSolver | None = None) -> None:
        self._outcome, self._kept = outcome, kept
        self.summary: dict[str, Any] = outcome.summary

    def __repr__(self) -> str:
        return f"<parmfmfe.Result: {self.summary['cells']:,} cells, order {self.summary['order']}>"

    def pressure(self, points: ArrayLike) -> np.ndarray:
        """Return the postprocessed pressure, or the head, at (..., dimension) points: (...,).

        One that the maximum principle rules out is cut off, and the summary's warnings then say so.
        """
        return self._sample(points, is_pressure=True)[..., 0]

    def velocity(self, points: ArrayLike) -> np.ndarray:
        """Return the Darcy velocity at (..., dimension) points: (..., dimension)."""
        return self._sample(points)[..., 1:]

    def face_fluxes(self) -> FaceFluxes:
        """Return the flux through every face of the mesh, on every rank."""
        return face_fluxes(self._outcome.solution)

    def gradient(self, weights: Mapping[str, float]) -> np.ndarray:
        """Return the derivative of a weighted sum of the summary's numbers by ln K of each unrefined cell: (cells,).

        weights: by path, as in {"probes.a.pressure": 2.0, "wells.P1.rate": -1.0}. It takes one more solve.
        """
        from parmfmfe.studies.gradient import cell_gradient, check_outputs

        solution = self._outcome.solution
        problem, mesh = solution.problem, solution.problem.mesh
        with mesh.comm.together():
            numbers = _as_weights(weights)
            check_outputs(problem, numbers, f"{problem.case.label}, gradient")
        kept = self._kept.solver_of(problem) if self._kept else None
        with nullcontext(kept) if kept else choose_solver(problem, Progress()) as solver:
            by_cell = cell_gradient(solver, solution, Probes(problem), numbers)
        by_row = np.bincount(mesh.cells.origin[: mesh.owned], by_cell, mesh.catalogue.origin_count)
        return mesh.comm.sum(by_row.astype(float))

    def history(self) -> dict[str, np.ndarray]:
        """Return the columns of a transient run's `history.csv`, by name."""
        history = getattr(self._outcome, "history", None)
        if history is None:
            raise ParmfmfeError("A steady solve has no history. Add [time] to the case, or read `summary`.")
        return history.columns()

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the files that the command line would."""
        with claiming(self._outcome.solution.problem.comm, Path(folder)):
            write_outcome(Path(folder), self._outcome)

    def _sample(self, points: ArrayLike, is_pressure: bool = False) -> np.ndarray:
        mesh = self._outcome.solution.problem.mesh
        with mesh.comm.together():
            given = _as_points(points, mesh.dimension)
        everyone = own = given.reshape(-1, mesh.dimension)
        first = 0
        if len(set(mesh.comm.allgather((len(own), zlib.crc32(own.tobytes()))))) > 1:  # Each rank has points of its own.
            everyone, first = gather_rows(mesh.comm, own), mesh.comm.starts(len(own))[mesh.comm.rank]
        located = locate(mesh, everyone)
        if len(located.missing):
            raise ParmfmfeError(
                f"{len(located.missing):,} of the points lie outside the mesh, or in cells that carry no flow. The "
                f"first is {describe_point(everyone[located.missing[0]])}. Coordinates are in metres."
            )
        solution = self._outcome.solution
        values = sample(solution, located, len(everyone))[first : first + len(own)]
        if isinstance(solution, BoundedSolution) and (texts := solution.warnings()) and is_pressure:
            self.summary["warnings"] += [text for text in texts if text not in self.summary["warnings"]]
        return values.reshape(*given.shape[:-1], 1 + mesh.dimension)


def _as_weights(weights: Mapping[str, float]) -> dict[str, float]:
    try:
        numbers = {path: float(weight) for path, weight in weights.items()}
    except (AttributeError, TypeError, ValueError):
        numbers = {"": np.nan}
    if not np.isfinite(list(numbers.values())).all():
        raise ParmfmfeError(
            'gradient: give a dict with a finite number for each path, as in {"boundary_flux.xmax": 1}.'
        )
    return numbers


def _as_points(points: ArrayLike, dimension: int) -> np.ndarray:
    try:
        given = np.asarray(points, float)
    except (TypeError, ValueError) as error:
        raise ParmfmfeError(f"The points are not an array of numbers: {error}.") from None
    if given.shape == (0,):
        return given.reshape(0, dimension)
    if given.shape[-1:] != (dimension,):
        raise ParmfmfeError(
            f"The points have the shape {given.shape}, but the mesh is {dimension}D. Give (n, {dimension})."
        )
    return given
