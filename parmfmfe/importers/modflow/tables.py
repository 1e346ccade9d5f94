"""The PERIOD blocks of a stress package, as tables, whether they are written as lists or as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import InputFile, to_number
from parmfmfe.importers.modflow.grid import LayeredGrid
from parmfmfe.importers.modflow.loading import Loaded, through_flopy
from parmfmfe.importers.modflow.series import Series, read_series

# The values of each package, as FloPy names them. Segmented EVT has more.
_COLUMNS = {
    "chd": ("head",),
    "wel": ("q",),
    "rch": ("recharge",),
    "ghb": ("bhead", "cond"),
    "drn": ("elev", "cond"),
    "riv": ("stage", "cond", "rbot"),
    "evt": ("surface", "rate", "depth"),
}
# Options that name an auxiliary variable. Its column takes the option's name.
_AUXILIARY = ("auxmultname", "auxdepthname", "auto_flow_reduce_auxname")


@dataclass(frozen=True, eq=False)
class Column:
    """constants: (rows,). links: the rows in which a series holds instead, each with that series."""

    constants: np.ndarray
    links: tuple[tuple[np.ndarray, Series], ...] = ()

    def over(self, start: float, end: float) -> np.ndarray:
        values = self.constants.copy()
        for rows, series in self.links:
            values[rows] = series.over(start, end)
        return values


@dataclass(frozen=True, eq=False)
class Table:
    """One PERIOD block, in the model's units. cells: (rows,), -1 where an array's entry has no active cell."""

    cells: np.ndarray
    columns: dict[str, Column]

    @property
    def series(self) -> list[Series]:
        return [series for column in self.columns.values() for _, series in column.links]


def _auxiliary_columns(file: InputFile) -> dict[str, int]:
    """Return the position among the auxiliary variables of each that an option names."""
    listed = file.options.get("auxiliary") or file.options.get("aux")
    names = [word.lower() for word in listed.words[1:]] if listed else []
    used = {option: file.options[option] for option in _AUXILIARY if option in file.options}
    for line in used.values():
        if line.keyword(1) not in names:
            raise ParmfmfeError(f'{line.place}: "{line.word(1)}" is not listed under AUXILIARY. Add it there.')
    return {option: names.index(line.keyword(1)) for option, line in used.items()}


def _series_named(name: str, series: dict[str, Series], place: str) -> Series:
    if name.lower() not in series:
        raise ParmfmfeError(f'{place}: "{name}" is neither a number nor a time series of this package. Correct it.')
    return series[name.lower()]


def _column(values: np.ndarray, series: dict[str, Series], place: str) -> Column:
    links = []
    if values.dtype == object:
        words, word_of = np.unique(values.astype(str), return_inverse=True)
        numbers = np.zeros(len(words))
        for index, word in enumerate(words):
            try:
                numbers[index] = to_number(word)
            except ValueError:
                links.append((np.flatnonzero(word_of == index), _series_named(word, series, place)))
        values = numbers[word_of]
    if not np.isfinite(values).all():
        raise ParmfmfeError(f"{place}: entry {np.isfinite(values).argmin() + 1} lacks a value, or it is not finite.")
    return Column(np.array(values, float), tuple(links))


def _list_table(file: InputFile, rows: Any, grid: LayeredGrid, series: dict[str, Series], place: str) -> Table:
    names = [name for name in rows.dtype.names if name in _COLUMNS[file.kind] or name.startswith(("pxdp", "petm"))]
    fields = {name: name for name in names}
    fields |= {option: rows.dtype.names[1 + len(names) + index] for option, index in _auxiliary_columns(file).items()}
    columns = {name: _column(rows[field], series, place) for name, field in fields.items()}
    return Table(grid.cells_named(rows["cellid"].tolist(), place), columns)


def _array_tables(file: InputFile, package: Any, grid: LayeredGrid, series: dict[str, Series]) -> dict[int, Table]:
    """Read the arrays of READASARRAYS, each of one layer. One that a block omits stays, unless it is a series."""
    size, auxiliary = grid.layer_size, _auxiliary_columns(file)
    listed = file.options.get("auxiliary") or file.options.get("aux")
    sources = {name: name for name in _COLUMNS[file.kind]}
    sources |= {option: listed.keyword(1 + index) for option, index in auxiliary.items() if listed}
    columns, layers, tables = dict.fromkeys(sources, Column(np.zeros(size))), np.zeros(size, np.int64), {}
    for period, block in file.periods().items():
        place = f"{file.label}, period {period + 1}"
        given = {line.keyword(0): line for line in file.lines_of(*block, opening=False) if line.words[0][0].isalpha()}
        for name, source in sources.items():
            if source in given and given[source].keyword(1) == "timearrayseries":
                link = (np.arange(size), _series_named(given[source].word(2), series, place))
                columns[name] = Column(np.zeros(size), (link,))
            elif source in given:
                values = getattr(package, "aux" if name in auxiliary else name).get_data(period, apply_mult=True)
                values = values[auxiliary[name]] if name in auxiliary else values
                columns[name] = _column(np.asarray(values, float).reshape(size), series, place)
            elif columns[name].links:
                columns[name] = Column(np.zeros(size))
        if (choice := f"i{file.kind}") in given:
            layers = np.reshape(getattr(package, choice).get_data(period, apply_mult=True), size)
            if ((layers < 0) | (layers >= grid.shape[0])).any():
                raise ParmfmfeError(f"{place}: {choice.upper()} names a layer that the grid lacks. Correct it.")
        cells = layers * grid.layer_size + np.arange(size)
        tables[period] = Table(np.where(grid.is_active[cells], cells, -1), dict(columns))
    return tables


def read_tables(file: InputFile, loaded: Loaded, grid: LayeredGrid) -> dict[int, Table | None]:
    """Return the table of each PERIOD block by its period from 0, with None for an empty block."""
    package, series = loaded.package(file), read_series(file, loaded, grid.layer_size)
    with through_flopy(file.label):
        if "readasarrays" in file.options:
            return dict(_array_tables(file, package, grid, series))
        return {
            period: None
            if rows is None
            else _list_table(file, rows, grid, series, f"{file.label}, period {period + 1}")
            for period, rows in read_lists(file, package).items()
        }


def read_lists(file: InputFile, package: Any) -> dict[int, Any]:
    """Return FloPy's record array of each PERIOD block, with None for an empty one."""
    lists = {}
    for period, block in file.periods().items():
        rows = package.stress_period_data.get_data(period) if file.lines_of(block[0][:10000], block[1], False) else None
        lists[period] = rows if rows is not None and len(rows) else None
    return lists
