"""Cell results as Eclipse keywords, which ResInsight imports as properties of the user's own grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parmfmfe.case.model import Case, Unit
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.parallel.exchange import Route
from parmfmfe.parallel.files import writing
from parmfmfe.results.averages import row_means

KEYWORDS_FILE = "results.grdecl"
FORMAT = "parmfmfe cell results"
FORMAT_VERSION = 1
_GRID_SUFFIXES = (".data", ".grdecl", ".egrid")
_VALUES_IN_A_LINE = 8


@dataclass(frozen=True, eq=False)
class Keyword:
    """name: of at most 8 letters. values: (owned,), in SI, with NaN where there is none.

    labels: if given, the values are positions among these names, counted from 1, and are never averaged.
    """

    name: str
    meaning: str
    values: np.ndarray
    unit: Unit = Unit("", 1.0)  # noqa: RUF009 (It is frozen.)
    labels: Sequence[str] = ()


def has_eclipse_grid(case: Case) -> bool:
    """Tell whether the mesh comes from an Eclipse deck or grid."""
    source = case.model.path if case.model else case.mesh.source
    return isinstance(source, Path) and source.suffix.lower() in _GRID_SUFFIXES


def write_keywords(path: Path, mesh: Mesh, volumes: np.ndarray, keywords: Iterable[Keyword]) -> None:
    """Write a value for every cell of the grid, active or not, i fastest. volumes: (owned,). Collective.

    Rank 0 holds one keyword at a time, as it did when it read the grid.
    """
    comm, shape = mesh.comm, mesh.catalogue.grid_shape or (mesh.catalogue.origin_count,)
    with writing(comm, path):
        if comm.rank == 0:
            path.write_text(
                f"-- {FORMAT}, format version {FORMAT_VERSION}\n"
                f"-- Means over {' x '.join(map(str, shape))} cells, i fastest. A cell that has no value holds 0.\n"
            )
    for keyword in keywords:
        rows = _on_grid(mesh, volumes, keyword)
        rows = Route(comm, np.zeros(len(rows), np.int64)).send(rows)
        with writing(comm, path):
            if comm.rank == 0:
                with path.open("a", encoding="ascii", errors="replace") as file:
                    file.write(_text(keyword, rows))


def _on_grid(mesh: Mesh, volumes: np.ndarray, keyword: Keyword) -> np.ndarray:
    """Return this rank's share of the grid's cells. One that was refined gets the label that fills most of it."""

    def mean(values: np.ndarray) -> np.ndarray:
        origin, count = mesh.cells.origin[: mesh.owned], mesh.catalogue.origin_count
        return np.nan_to_num(row_means(mesh.comm, origin, count, values[:, None].astype(float), volumes)[:, 0])

    if not keyword.labels:
        return mean(keyword.values) / keyword.unit.scale
    largest = mean(keyword.values == 0)
    chosen = np.zeros(len(largest))
    for label in range(1, len(keyword.labels) + 1):
        share = mean(keyword.values == label)
        chosen[share > largest], largest = label, np.maximum(largest, share)
    return chosen


def _text(keyword: Keyword, values: np.ndarray) -> str:
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    runs = zip(np.diff(starts, append=len(values)).tolist(), values[starts].tolist(), strict=True)
    words = [f"{count}*{value:.7g}" if count > 1 else f"{value:.7g}" for count, value in runs]
    lines = [
        f"\n-- {keyword.meaning}{keyword.unit.name and ', in ' + keyword.unit.name}",
        *(f"--   {number}: {name}" for number, name in enumerate(keyword.labels, 1)),
        keyword.name,
        *(" ".join(words[start : start + _VALUES_IN_A_LINE]) for start in range(0, len(words), _VALUES_IN_A_LINE)),
    ]
    return "\n".join(lines) + "\n/\n"
