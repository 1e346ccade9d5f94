"""Stress packages as exchanges of water, each a sum of ramps: inflow = rate + C (stage - clip(head, low, high))."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.simulation import Steps
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import InputFile
from parmfmfe.importers.modflow.tables import Table

# A smooth curve becomes this many ramps, which follow it to 1e-4 of its height.
_PIECES = 100
# The least height of a ramp, in metres. An extinction depth of zero would make a step.
_LEAST_HEIGHT = 1e-6
# Without NEWTON, a well stops when its cell dries. It does so over this share of its thickness, below its bottom.
_DRYING = 0.01


@dataclass(frozen=True, eq=False)
class Setting:
    """What the packages of a model share. The arrays are (cells,), in SI.

    ties: the conductance by which CHD holds a cell at its head. metres, seconds: in the model's units.
    """

    steps: Steps
    areas: np.ndarray
    top: np.ndarray
    bottom: np.ndarray
    is_convertible: np.ndarray
    ties: np.ndarray
    is_newton: bool
    metres: float
    seconds: float


Values = dict[str, np.ndarray]
Value = np.ndarray | float


def _rows(
    cells: np.ndarray,
    rate: Value = 0.0,
    conductance: Value = 0.0,
    stage: Value = 0.0,
    low: Value = -np.inf,
    high: Value = np.inf,
) -> np.ndarray:
    """Return the cells and the five terms of some ramps, (6, rows)."""
    return np.array(np.broadcast_arrays(cells, rate, conductance, stage, low, high), float).reshape(6, -1)


def _outflow_curve(cells: np.ndarray, heads: np.ndarray, outflows: np.ndarray) -> np.ndarray:
    """Return ramps through points, both (points, rows), of which the first has no outflow and the heads rise."""
    heights = np.maximum(np.diff(heads, axis=0), _LEAST_HEIGHT)
    low = heads[1:] - heights
    return _rows(cells, 0.0, np.diff(outflows, axis=0) / heights, low, low, heads[1:])


class Package:
    """A stress package, as the rows of an `ExchangeList`. Each cell has as many as it needs in any period.

    options: the number after each option that has one. tables: what holds in each period.
    held: the same for each CHD package, in whose cells no other package acts.
    origin: (rows,), the cell of each row.
    """

    def __init__(
        self,
        kind: str,
        options: dict[str, float],
        tables: list[Table | None],
        setting: Setting,
        held: list[list[Table | None]],
    ) -> None:
        self.kind, self.options, self.tables, self.setting, self.held = kind, options, tables, setting, held
        counts = np.zeros(len(setting.areas), np.int64)
        for table in filter(None, dict.fromkeys(tables)):
            counts = np.maximum(counts, np.bincount(self._ramps(table, 0)[0].astype(np.int64), minlength=len(counts)))
        self.origin = np.arange(len(counts)).repeat(counts)
        self._last: tuple[tuple[object, ...], np.ndarray] | None = None

    def _ramps(self, table: Table, step: int) -> np.ndarray:
        """Return the columns of `_rows` in a time step. Their cells do not depend on the step."""
        lengths, is_used = self.setting.steps.lengths, table.cells >= 0
        start = float(lengths[:step].sum())
        values = {name: column.over(start, start + lengths[step])[is_used] for name, column in table.columns.items()}
        return _LAWS[self.kind](self, table.cells[is_used], values)

    def terms_at(self, time: float) -> np.ndarray:
        """Return the five terms, (5, rows), in the step that ends at a time."""
        step = self.setting.steps.at(time)
        table, *held = (tables[self.setting.steps.period[step]] for tables in (self.tables, *self.held))
        key = (table, *held, step if table and table.series else None)
        if self._last is None or self._last[0] != key:
            terms = _rows(self.origin)[1:]
            if table:
                ramps = self._ramps(table, step)
                ramps = ramps[:, np.argsort(ramps[0], kind="stable")]
                ramps = ramps[:, ~np.isin(ramps[0], np.concatenate([[], *(each.cells for each in held if each)]))]
                within = np.arange(ramps.shape[1]) - np.searchsorted(ramps[0], ramps[0])
                terms[:, np.searchsorted(self.origin, ramps[0]) + within] = ramps[1:]
            self._last = key, terms
        return self._last[1]

    def scaled(self, values: Values, name: str, lengths: int, times: int = -1) -> np.ndarray:
        """Return the column that AUXMULTNAME multiplies, in SI. Its unit is length^lengths time^times."""
        return (
            values[name] * values.get("auxmultname", 1.0) * self.setting.metres**lengths * self.setting.seconds**times
        )


def _constant_head(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    """A cell has two rows, so that the budget can show what it gives through one face and takes through another."""
    return _rows(cells, 0.0, package.setting.ties[cells], package.scaled(values, "head", 1, 0)).repeat(2, axis=1)


def _well(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    setting, options, rates = package.setting, package.options, package.scaled(values, "q", 3)
    is_reduced = setting.is_convertible[cells] & ("auto_flow_reduce" in options or not setting.is_newton)
    pumped = np.maximum(-rates, 0.0) * is_reduced
    reduced = cells[is_reduced]
    bottom, thickness = setting.bottom[reduced], setting.top[reduced] - setting.bottom[reduced]
    if "auto_flow_reduce" in options:
        given = np.broadcast_to(values.get("auto_flow_reduce_auxname", options["auto_flow_reduce"]), len(cells))[
            is_reduced
        ]
        in_length = "flow_reduction_length" in options
        height = given * setting.metres if in_length else np.where(given > 0, given.clip(max=1), 0.1) * thickness
        shares = np.linspace(0, 1, _PIECES + 1)[:, None]
        curve = bottom + shares * height, pumped[is_reduced] * shares**2 * (3 - 2 * shares)
    else:
        curve = bottom - np.outer([2, 1], _DRYING * thickness), np.outer([0, 1], pumped[is_reduced])
    return np.hstack([_rows(cells, rates + pumped), _outflow_curve(reduced, *curve)])


def _recharge(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    return _rows(cells, package.scaled(values, "recharge", 1) * package.setting.areas[cells])


def _general_head(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    return _rows(cells, 0.0, package.scaled(values, "cond", 2), values["bhead"] * package.setting.metres)


def _river(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    stage, bed = (values[name] * package.setting.metres for name in ("stage", "rbot"))
    return _rows(cells, 0.0, package.scaled(values, "cond", 2), stage, bed)


def _drain(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    """With AUXDEPTHNAME the conductance grows to its full value over a depth, above or below the elevation."""
    conductance, metres = package.scaled(values, "cond", 2), package.setting.metres
    depth = metres * values.get("auxdepthname", np.zeros(len(cells)))
    foot, height, grows = (
        metres * values["elev"] + depth.clip(max=0),
        np.abs(depth),
        np.full(len(cells), "auxdepthname" in values),
    )
    shares = np.linspace(0, 1, _PIECES + 1)[:, None]
    scaling = (
        shares**2 * (2 - shares) if package.setting.is_newton or "dev_cubic_scaling" in package.options else shares
    )
    rise = shares * height[grows]
    curve = _outflow_curve(cells[grows], foot[grows] + rise, conductance[grows] * scaling * rise)
    return np.hstack([_rows(cells, 0.0, conductance, foot + height, foot + height), curve])


def _evapotranspiration(package: Package, cells: np.ndarray, values: Values) -> np.ndarray:
    """The rate falls with depth along straight segments, from the surface to the extinction depth."""
    metres, none, whole = package.setting.metres, np.zeros(len(cells)), np.ones(len(cells))
    depths, shares = ([values[n] for n in values if n.startswith(word) and n != "petm0"] for word in ("pxdp", "petm"))
    depths, shares = [whole, *depths[::-1], none], [none, *shares[::-1], values.get("petm0", whole)]
    heads = metres * (values["surface"] - np.array(depths) * values["depth"].clip(min=0))
    return _outflow_curve(
        cells, heads, np.array(shares) * package.scaled(values, "rate", 1) * package.setting.areas[cells]
    )


_LAWS: dict[str, Callable[[Package, np.ndarray, Values], np.ndarray]] = {
    "chd": _constant_head,
    "wel": _well,
    "rch": _recharge,
    "ghb": _general_head,
    "riv": _river,
    "drn": _drain,
    "evt": _evapotranspiration,
}


def make_package(
    file: InputFile, tables: list[Table | None], setting: Setting, held: list[list[Table | None]]
) -> Package:
    """Return a package, and refuse what MODFLOW would meet only in some later step."""
    ends = np.bincount(setting.steps.period, setting.steps.lengths).cumsum()
    for table, start, end in zip(tables, np.r_[0, ends], ends, strict=False):
        for series in table.series if table else ():
            series.require_span(start, end)
    for table in filter(None, dict.fromkeys(tables)):
        place = f"{file.label}, period {tables.index(table) + 1}"
        if "cond" in table.columns and (table.columns["cond"].constants[table.cells >= 0] < 0).any():
            raise ParmfmfeError(f"{place}: a conductance is negative. Correct it.")
        if "petm0" in table.columns and len([name for name in table.columns if name.startswith("petm")]) == 1:
            raise ParmfmfeError(f"{place}: SURF_RATE_SPECIFIED is supported only with 2 or more segments. Add one.")
    options = {name: line.number(1) if name == "auto_flow_reduce" else 0.0 for name, line in file.options.items()}
    return Package(file.kind, options, tables, setting, [] if file.kind == "chd" else held)
