"""The table of a transient run, with a row for each step, and its file `history.csv`."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.files import writing

# A column's name begins with a word of ours. But a spreadsheet may also split a name at these marks, in spite of
# its quotes, and would then take what follows for a formula.
_FORMULA_START = re.compile(r"(?<=[,;\t\r\n])(?=[\s\"]*[=+\-@])")


def _columns(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in entries.items():
        if isinstance(value, Mapping):
            yield from _columns(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield from ((f"{prefix}{key}_{axis}", each) for axis, each in zip("xyz", value, strict=False))
        else:
            yield prefix + key, value


class History:
    """The same on every rank. A column is named after its place in the summary, as in `wells.P1.rate`."""

    def __init__(self, names: Sequence[str] = (), rows: Iterable[np.ndarray] = ()) -> None:
        self.names, self._rows = list(names), list(rows)

    def __len__(self) -> int:
        return len(self._rows)

    def append(self, entries: Mapping[str, Any]) -> None:
        """Add a row, given as nested tables of numbers and vectors."""
        values = dict(_columns(entries))
        self.names = self.names or list(values)
        self._rows.append(np.array([values[name] for name in self.names], float))

    def table(self) -> np.ndarray:
        """Return all values, (steps, columns)."""
        return np.array(self._rows)

    def columns(self) -> dict[str, np.ndarray]:
        """Return each column, (steps,), under its name."""
        return dict(zip(self.names, self.table().T, strict=True))

    def write(self, comm: Communicator, path: Path) -> None:
        """Write the table as CSV, with digits that give each number back exactly. Collective."""
        with writing(comm, path):
            if comm.rank == 0:
                with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                    writer = csv.writer(file)
                    writer.writerow(_FORMULA_START.sub("'", name) for name in self.names)
                    writer.writerows([repr(value).removesuffix(".0") for value in row.tolist()] for row in self._rows)
