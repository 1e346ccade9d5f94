"""The file `heads.hds`: each cell's mean head, in MODFLOW's double-precision format, units and order."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from parmfmfe.discretisation.finite_volumes.links import cell_values
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.model.integrals import integrate
from parmfmfe.model.saturation import marked_cells
from parmfmfe.parallel.exchange import Route
from parmfmfe.parallel.files import writing

HEADS_FILE = "heads.hds"
# MODFLOW's marks for a cell that is not part of the model, and for one that is dry.
NO_FLOW, DRY = 1e30, -1e30
_HEADER = np.dtype(
    [
        ("kstp", "<i4"),
        ("kper", "<i4"),
        ("pertim", "<f8"),
        ("totim", "<f8"),
        ("text", "S16"),
        ("shape", "<i4", 2),
        ("layer", "<i4"),
    ]
)


def dry_below(problem: Problem) -> np.ndarray:
    """Return the head at or below which each owned cell of a simulation is dry. Under NEWTON none ever is."""
    assert problem.case.simulation is not None
    may_dry = marked_cells(problem.rock) & (not problem.case.simulation.formulation.newton)
    return np.where(may_dry, cell_values(problem, "bottom")[:, 0], -np.inf)[: problem.mesh.owned]


class Heads:
    """Makes the file's records. All is collective."""

    def __init__(self, problem: Problem) -> None:
        assert problem.case.simulation is not None
        self.problem, self.simulation, mesh = problem, problem.case.simulation, problem.mesh
        self._volumes = integrate(problem.rock, problem.element)
        self._to_first = Route(mesh.comm, np.zeros(mesh.owned, np.int64))
        self._origins = self._to_first.send(mesh.cells.origin[: mesh.owned])
        self._sizes = self._to_first.send(self._volumes.sum(axis=1))
        self._dry_below = self._to_first.send(dry_below(problem))
        layers, rows, columns = self.simulation.shape
        self._record = np.dtype([("header", _HEADER), ("heads", "<f8", (rows * columns,))])
        self.step_bytes = layers * self._record.itemsize

    def of_step(self, step: int, flow: Flow) -> bytes:
        """Return, on rank 0, the records of a step that is counted from 0."""
        problem, steps, (layers, rows, columns) = self.problem, self.simulation.steps, self.simulation.shape
        means = (flow.pressure * self._volumes).sum(axis=1) / self._volumes.sum(axis=1)
        means = self._to_first.send(means + problem.levels.of_cells(slice(problem.mesh.owned)))
        if problem.comm.rank:
            return b""
        # The parts of a cell that are dry have no head.
        weights, count = self._sizes * (means > self._dry_below), layers * rows * columns
        sums, wet = (np.bincount(self._origins, each, count) for each in (weights * means, weights))
        heads = np.where(np.bincount(self._origins, minlength=count) > 0, DRY, NO_FLOW)
        np.divide(sums, wet * self.simulation.length_unit, out=heads, where=wet > 0)
        records, lengths = np.zeros(layers, self._record), steps.lengths[: step + 1]
        records["heads"] = heads.reshape(layers, -1)
        times = lengths[step - steps.number[step] :].sum(), lengths.sum()
        records["header"] = (
            steps.number[step] + 1,
            steps.period[step] + 1,
            *times,
            b"HEAD".ljust(16),
            (columns, rows),
            0,
        )
        records["header"]["layer"] = np.arange(1, layers + 1)
        return records.tobytes()

    def writer(self, records: bytes | bytearray) -> Callable[[Path], None]:
        """Return what writes some records as a file."""
        comm = self.problem.comm

        def write(path: Path) -> None:
            with writing(comm, path):
                if comm.rank == 0:
                    path.write_bytes(records)

        return write
