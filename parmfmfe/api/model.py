"""A model that is read and meshed once, and solved many times."""

import os
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parmfmfe.api.result import Result
from parmfmfe.case.load import load_case
from parmfmfe.case.model import ArrayValues, Case, Tensor
from parmfmfe.discretisation.grid import Grid
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.merge import import_model
from parmfmfe.parallel.borrowed import borrow
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.progress import Progress
from parmfmfe.studies.kept_solver import KeptSolver
from parmfmfe.studies.preparation import build_grid, build_problem

CaseSource = str | os.PathLike[str] | Mapping[str, Any]


def read_case(comm: Communicator, source: CaseSource, progress: Progress) -> Case:
    """Load a case, with any simulator's model that it names. Collective."""
    with comm.together():
        case = load_case(source)
    return import_model(comm, case, progress)


class Model:
    """A case with its mesh, and the preconditioner of its latest solve. Every method is collective.

    case, comm: as `solve` takes them. `close`, or a `with` block, frees the preconditioner before the model goes.
    """

    def __init__(self, case: CaseSource, comm: Any = None) -> None:
        self._reading, ranks = Progress(), borrow(comm)
        self._case = read_case(ranks, case, self._reading)
        self._grid: Grid = build_grid(ranks, self._case, self._reading)
        self._kept = KeptSolver()
        weakref.finalize(self, self._kept.close)

    def __repr__(self) -> str:
        return f"<parmfmfe.Model: {self._grid.mesh.global_count:,} cells, order {self._grid.element.order}>"

    def __enter__(self) -> "Model":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the preconditioner. A later solve builds another."""
        self._kept.close()

    def solve(self, permeability: ArrayLike | None = None, conductivity: ArrayLike | None = None) -> Result:
        """Solve with the case's own rock, or with another in every cell and region.

        permeability, conductivity: whichever the case speaks of, in SI. A value, a diagonal or a tensor for each
            unrefined cell, shaped as a field.
        """
        case, progress = self._case, Progress()
        with self._grid.mesh.comm.together():
            for word, values in (("permeability", permeability), ("conductivity", conductivity)):
                case = case if values is None else _with_rock(case, word, values)
        progress.note(*self._reading.notes)
        progress.warn(*self._reading.warnings)
        outcome = self._kept.run(build_problem(self._grid, case, progress), progress)
        outcome.finish(progress)
        return Result(outcome, self._kept)


def _with_rock(case: Case, word: str, values: ArrayLike) -> Case:
    place = f"Model.solve, {word}"
    if word != (own := "conductivity" if case.groundwater else "permeability"):
        raise ParmfmfeError(f"{place}: {case.label} speaks of {own} and {case.pressure_word}. Pass {own}= instead.")
    if case.model and case.scheme == "two-point" and not case.simulation:
        raise ParmfmfeError(
            f"{place}: under two-point flux the transmissibilities of {case.model.path.name} are the simulator's own. "
            "Use multipoint flux, or give the rock under [medium] in the case."
        )
    try:
        array = np.array(values, float)  # A copy, since an optimiser may write into its own before the gradient.
    except (TypeError, ValueError) as error:
        raise ParmfmfeError(f"{place}: this is not an array of numbers: {error}.") from None

    def without_rock(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if key.lower() != word}

    table = {**case.table, "medium": without_rock(case.table.get("medium", {})) | {word: array}}
    if "region" in table:
        table["region"] = {name: without_rock(each) for name, each in table["region"].items()}
    return replace(
        case,
        medium=replace(case.medium, permeability=Tensor((ArrayValues(array, 1.0, place),), place)),
        regions=tuple(replace(each, medium=replace(each.medium, permeability=None)) for each in case.regions),
        table=table,
    )
