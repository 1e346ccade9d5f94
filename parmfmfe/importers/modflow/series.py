"""Time series and time-array series, which MODFLOW averages over each time step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import InputFile
from parmfmfe.importers.modflow.loading import Loaded, through_flopy

_METHODS = ("stepwise", "linear", "linearend")
# A series has no value at a time where its file has this.
_NO_DATA = 3e30


@dataclass(frozen=True, eq=False)
class Series:
    """times: (n,), in the simulation's unit. values: (n,), or (n, cells of a layer). place: for messages."""

    times: np.ndarray
    values: np.ndarray
    method: str
    place: str

    def _at(self, time: float) -> np.ndarray:
        row = max(int(np.searchsorted(self.times, time, "right")) - 1, 0)
        if self.method == "stepwise" or row == len(self.times) - 1:
            return self.values[row]
        share = (time - self.times[row]) / (self.times[row + 1] - self.times[row])
        return (1 - share) * self.values[row] + share * self.values[row + 1]

    def over(self, start: float, end: float) -> np.ndarray:
        """Return the value that holds in a time step."""
        if self.method == "linearend" or end == start:
            return self._at(end)
        inner = self.times[np.searchsorted(self.times, start, "right") : np.searchsorted(self.times, end)]
        cuts = np.r_[start, inner, end]
        return np.diff(cuts) / (end - start) @ np.array([self._at(middle) for middle in (cuts[1:] + cuts[:-1]) / 2])

    def require_span(self, start: float, end: float) -> None:
        """Refuse a series that does not cover the times in which it is used. A stepwise one keeps its last value."""
        last = np.inf if self.method == "stepwise" else self.times[-1]
        if self.times[0] > start + 1e-9 * end or last < end * (1 - 1e-9):
            raise ParmfmfeError(
                f"{self.place} runs from time {self.times[0]:g} to {self.times[-1]:g}, but is used from {start:g} to "
                f"{end:g}. Extend it."
            )


def _named(file: InputFile, times: np.ndarray, values: np.ndarray) -> dict[str, Series]:
    """Return the series of a file by name. values: (times, series, ...)."""
    attributes = {line.keyword(0).rstrip("s"): line for line in file.lines("attributes")}
    if "name" not in attributes or "method" not in attributes or not len(times) or (np.diff(times) < 0).any():
        raise ParmfmfeError(f"{file.label}: a time series needs a NAME, a METHOD and rising times. Correct the file.")
    methods, factors, found = attributes["method"], attributes.get("sfac"), {}
    for index, name in enumerate(attributes["name"].words[1 : 1 + values.shape[1]]):
        method = methods.keyword(1 + index * (methods.keyword(0) == "methods"))
        if method not in _METHODS:
            raise ParmfmfeError(f'{methods.place}: "{name}" needs a method, one of {", ".join(_METHODS).upper()}.')
        factor = factors.number(1 + index * (factors.keyword(0) == "sfacs")) if factors else 1.0
        is_given = (values[:, index] != _NO_DATA).reshape(len(times), -1).any(axis=1)
        if is_given.any():
            place = f'{file.label}: the series "{name}"'
            found[name.lower()] = Series(times[is_given], factor * values[is_given, index], method, place)
    return found


def read_series(package: InputFile, loaded: Loaded, layer_size: int) -> dict[str, Series]:
    """Return the series of all the files that a package names, by their names in lower case."""
    found: dict[str, Series] = {}
    for line in package.lines("options"):
        if line.keyword(0) == "ts6":
            file = package.named(line, 2, "ts")
            rows = file.lines("timeseries")
            width = 1 + sum(len(each.words) - 1 for each in file.lines("attributes") if "name" in each.keyword(0))
            table = np.array([[row.number(index) for index in range(width)] for row in rows]).reshape(-1, width)
            found |= _named(file, table[:, 0], table[:, 1:])
        elif line.keyword(0) == "tas6":
            file = package.named(line, 2, "tas")
            with through_flopy(file.label):
                arrays = _arrays_by_time(loaded.package(package), file)
                values = np.array([np.broadcast_to(np.ravel(each), layer_size) for each in arrays.values()], float)
            found |= _named(file, np.array(list(arrays), float), values[:, None])
    return found


def _arrays_by_time(package: Any, file: InputFile) -> dict[float, np.ndarray]:
    held = next(each for each in package.tas if file.path.name in each.filename)
    return {time: held.tas_array.get_data(time, apply_mult=True) for time in held.tas_array.get_active_key_dict()}
