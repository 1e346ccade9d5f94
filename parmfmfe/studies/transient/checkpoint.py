"""The file `checkpoint.h5`, from which a transient run goes on. Its rows are in the order of the cells' numbers."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output.history import History
from parmfmfe.parallel.exchange import fetch_rows
from parmfmfe.parallel.files import staging
from parmfmfe.parallel.shared_hdf5 import shared_file
from parmfmfe.parallel.stored import open_stored, read_attributes
from parmfmfe.studies.transient.fingerprint import LATER_BLENDS, Fingerprint, differs
from parmfmfe.studies.transient.stepping import State

FORMAT = "parmfmfe checkpoint"
FORMAT_VERSION = 1
_REMEDY = "To start from the beginning, delete it or leave out --resume."


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """parts: the files that hold the fields so far, as in `Series`. warnings: those of the run so far."""

    state: State
    history: History
    parts: list[str]
    warnings: list[str]


def _checksum(problem: Problem, by_cell: list[np.ndarray], common: list[np.ndarray]) -> int:
    """Add up the bits of float arrays, which gives the same on any partition. Collective."""

    def total(arrays: list[np.ndarray]) -> int:
        return sum(int(np.ascontiguousarray(each).view(np.uint64).sum()) for each in arrays)

    return sum(problem.comm.allgather(total(by_cell) + (total(common) if problem.comm.rank == 0 else 0))) % 2**63


class CheckpointFile:
    """The checkpoint of one model in one folder. All is collective."""

    def __init__(self, folder: Path, problem: Problem, fingerprint: Fingerprint) -> None:
        self.path = folder / "checkpoint.h5"
        self.problem, self.comm, self.fingerprint = problem, problem.comm, fingerprint
        assert problem.case.time is not None
        self._steps = problem.case.time.steps
        self._numbers = problem.mesh.cells.number[: problem.mesh.owned]
        self._levels = problem.levels.of_cells(slice(problem.mesh.owned))

    def exists(self) -> bool:
        return self.comm.broadcast(self.comm.rank == 0 and self.path.exists())

    def is_unfinished(self) -> bool:
        """Tell whether the file is there, and of a run of any model that has steps left."""
        steps_left = 0
        if self.comm.rank == 0:
            with suppress(ParmfmfeError), open_stored(self.path, FORMAT, FORMAT_VERSION, "") as file:
                steps_left = file.attrs["steps"] - file.attrs["step"]
        return self.comm.any(steps_left)

    def write(self, checkpoint: Checkpoint) -> None:
        """Replace the file in one move."""
        state, history = checkpoint.state, checkpoint.history
        by_cell = {"pressure": state.pressure, "slope": state.slope, "level": self._levels}
        common = {"rates": state.rates, "volumes": state.volumes, "bounds": state.bounds, "history": history.table()}
        texts = {
            "settings": self.fingerprint.settings,
            "columns": history.names,
            "parts": checkpoint.parts,
            "warnings": checkpoint.warnings,
        }
        attributes = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "step": state.step,
            "steps": self._steps,
            "last_break": state.last_break,
            "checksum": _checksum(self.problem, [*by_cell.values()], [*common.values()]),
        }
        by_cell |= {f"model/{name}": values for name, values in self.fingerprint.cells.items()}
        # An attribute holds 64 kB at most, so the texts are a dataset.
        common["texts"] = np.frombuffer(json.dumps(texts).encode(), np.uint8)
        with staging(self.comm, self.path.parent) as stage, shared_file(self.comm, stage.path(self.path.name)) as file:
            file.set_attributes("/", attributes)
            for name, values in by_cell.items():
                file.write_array(name, self._numbers, values)
            for name, values in common.items():
                file.write_small(name, values)

    def read(self) -> Checkpoint:
        """Refuse a file that is damaged or of another model."""
        first, last = self.comm.even_starts(self.problem.mesh.global_count)[self.comm.rank : self.comm.rank + 2]
        with self.comm.together(), open_stored(self.path, FORMAT, FORMAT_VERSION, _REMEDY) as file:
            attributes, texts = read_attributes(file), json.loads(file["texts"][()].tobytes())
            if name := self.fingerprint.other_setting(texts["settings"]):
                raise self._other_model(name)
            step, last_break, checksum = attributes["step"], attributes["last_break"], attributes["checksum"]
            common = [file[name][()] for name in ("rates", "volumes", "bounds", "history")]
            by_cell = [file[name][first:last] for name in ("pressure", "slope", "level")]
            names = [name for name in self.fingerprint.cells if name not in LATER_BLENDS or name in file["model"]]
            blends = {name: file["model"][name][first:last] for name in names}
            history, parts, warnings = History(texts["columns"], common[3]), texts["parts"], texts["warnings"]
        if _checksum(self.problem, by_cell, common) != checksum or step != len(history):
            raise ParmfmfeError(f"{self.path}: the file is damaged (its checksum is wrong). {_REMEDY}")
        for name, blend in blends.items():
            if differs(self.problem, self.fingerprint.cells[name], self._own(blend)):
                raise self._other_model(name)
        pressure, slope, levels = map(self._own, by_cell)
        pressure += (levels - self._levels)[:, None]
        return Checkpoint(State(int(step), float(last_break), pressure, slope, *common[:3]), history, parts, warnings)

    def _own(self, rows: np.ndarray) -> np.ndarray:
        return fetch_rows(self.comm, rows, self._numbers)

    def _other_model(self, name: str) -> ParmfmfeError:
        return ParmfmfeError(
            f"{self.path}: the checkpoint is of a different model. It differs from {self.problem.case.label} in "
            f"{name}. Resume with the case that wrote it. {_REMEDY}"
        )
