"""The fields of a transient run, as one VTKHDF file that ParaView animates.

HDF5 cannot append safely: a kill in mid-write can spoil the whole file. So the fields between two checkpoints go into
a part of their own, which appears by rename and never changes. The parts are joined when the run has ended.
"""

import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.errors import ParmfmfeError
from parmfmfe.output import vtkhdf
from parmfmfe.parallel.files import staging, writing
from parmfmfe.parallel.shared_hdf5 import PIECE_BYTES, SharedFile, shared_file
from parmfmfe.parallel.stored import open_stored, read_attributes
from parmfmfe.results.solution import Solution

PART_FORMAT = "parmfmfe fields"
PART_FORMAT_VERSION = 1
_PART_NAME = re.compile(r"fields-\d{6,}-[0-9a-f]{12}\.h5")
_REMEDY = "Delete it, and resume without the fields that it held."


class Series:
    """The fields written so far. All is collective unless it says otherwise. Use it in a `with` block.

    parts: the names of the finished parts, in order of time. times: those of all fields in them or in the open one.
    """

    def __init__(self, problem: Problem, folder: Path) -> None:
        self.problem, self.comm = problem, problem.comm
        self.result, self.folder = folder / "solution.vtkhdf", folder / "checkpoint.parts"
        self.parts: list[str] = []
        self.times: list[float] = []
        self._names = (problem.case.pressure_word, "velocity")
        self._open, self._part_times = ExitStack(), list[float]()
        self._file: SharedFile | None = None

    def __enter__(self) -> "Series":
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.__exit__(*error)

    def _read_part(self, name: str) -> Any:
        return open_stored(self.folder / name, PART_FORMAT, PART_FORMAT_VERSION, _REMEDY)

    def take_over(self, parts: list[str]) -> int:
        """Go on from the parts that a checkpoint names. Return how many of them are missing."""
        with self.comm.together():
            for name in parts if self.comm.rank == 0 else ():
                if (self.folder / name).exists():
                    with self._read_part(name) as part:
                        self.times += part["times"][()].tolist()
                    self.parts.append(name)
        self.parts, self.times = self.comm.broadcast((self.parts, self.times))
        return len(parts) - len(self.parts)

    def add(self, time: float, solution: Solution) -> None:
        if self._file is None:
            stage = self._open.enter_context(staging(self.comm, self.folder))
            name = self.comm.broadcast(f"fields-{len(self.parts):06d}-{secrets.token_hex(6)}.h5")
            self._file = self._open.enter_context(shared_file(self.comm, stage.path(name)))
            self._file.set_attributes("/", {"format": PART_FORMAT, "format_version": PART_FORMAT_VERSION})
        mesh, degree = self.problem.mesh, self.problem.element.order
        for name, field in zip(self._names, (solution.pressure, solution.velocity), strict=True):
            vtkhdf.write_point_field(self._file, f"{name}/{len(self._part_times)}", mesh, degree, field)
        self._part_times.append(time)
        self.times.append(time)

    def close_part(self) -> None:
        """Put all fields so far safely on disk."""
        if self._file is not None:
            self._file.write_small("times", np.array(self._part_times))
            self._open.close()
            self.parts.append(self._file.path.name)
            self._file, self._part_times = None, []

    def is_published(self, parts: list[str]) -> bool:
        """Tell whether the folder's result file was joined from these parts. Not collective."""
        with (
            suppress(ParmfmfeError),
            open_stored(self.result, vtkhdf.FORMAT, vtkhdf.FORMAT_VERSION, "", vtkhdf.OWN_GROUP) as file,
        ):
            return [read_attributes(file[vtkhdf.OWN_GROUP]).get("last_part")] == parts[-1:]
        return False

    def _parts_on_disk(self) -> set[str]:
        return {path.name for path in self.folder.glob("fields-*.h5") if _PART_NAME.fullmatch(path.name)}

    def _delete(self, names: set[str]) -> None:
        with suppress(OSError):
            for name in names:
                (self.folder / name).unlink()
            self.folder.rmdir()  # This succeeds only if nothing else is there.

    def delete_other_parts(self) -> None:
        """Delete the parts that earlier runs left. Not collective."""
        if self.comm.rank == 0:
            self._delete(self._parts_on_disk() - set(self.parts))

    def delete_published_parts(self) -> None:
        """Delete the parts, if the result file holds all of them. Not collective."""
        if self.comm.rank == 0 and self._parts_on_disk() <= set(self.parts) and self.is_published(self.parts):
            self._delete(self._parts_on_disk())

    def join(
        self, path: Path, point_data: Mapping[str, vtkhdf.PointField], cell_data: Mapping[str, np.ndarray]
    ) -> None:
        """Write the whole series. The mesh and the given data are stored once, for all steps."""
        mesh, degree = self.problem.mesh, self.problem.element.order
        points = mesh.global_count * (degree + 1) ** mesh.dimension
        with shared_file(self.comm, path) as file:
            vtkhdf.write_grid(file, mesh, degree, {"order": degree, "last_part": self.parts[-1]})
            for name, field in point_data.items():
                vtkhdf.write_point_field(file, vtkhdf.dataset_name("PointData", name), mesh, degree, field)
            for name, values in cell_data.items():
                file.write_array(vtkhdf.dataset_name("CellData", name), mesh.cells.number[: mesh.owned], values)
            for name, components in zip(self._names, ((), (3,)), strict=True):
                file.create(f"VTKHDF/PointData/{name}", (len(self.times) * points, *components), float)
            file.change(lambda hdf5: self._fill(hdf5["VTKHDF"], points))

    def keep_result(self, path: Path) -> None:
        """Stand in for `join` once the result file holds the series: copy it, unless `path` is staged to replace it."""
        with writing(self.comm, path):
            if self.comm.rank == 0 and not path.parents[1].samefile(self.result.parent):
                shutil.copyfile(self.result, path)

    def _pieces(self, points: int) -> Iterator[tuple[str, int, np.ndarray]]:
        """Yield all fields of the parts in pieces: a name, a first row in the series, and the values."""
        most, first = PIECE_BYTES // 24, 0
        for part_name in self.parts:
            with self._read_part(part_name) as part:
                for frame in range(len(part["times"])):
                    for name, row in product(self._names, range(0, points, most)):
                        yield name, first + row, part[f"{name}/{frame}"][row : row + most]
                    first += points

    def _fill(self, grid: Any, points: int) -> None:
        """Copy the fields, and say where each step finds its data. Rank 0 only."""
        for name, row, values in self._pieces(points):
            grid["PointData"][name][row : row + len(values)] = values
        zeros = np.zeros(len(self.times), np.int64)
        tables = {"Values": np.array(self.times), "PartOffsets": zeros, "NumberOfParts": zeros + 1}
        tables |= {"PointOffsets": zeros, "CellOffsets": zeros[:, None], "ConnectivityIdOffsets": zeros[:, None]}
        tables |= {f"{group}Offsets/{name}": zeros for group in ("PointData", "CellData") for name in grid[group]}
        tables |= {f"PointDataOffsets/{name}": np.arange(len(zeros)) * points for name in self._names}
        for name, values in tables.items():
            grid.create_dataset(f"Steps/{name}", data=values, track_times=False)
        grid["Steps"].attrs["NSteps"] = len(zeros)
