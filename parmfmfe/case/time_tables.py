"""Read a value that steps in time, { table = "pumping.csv" }, and the times and dates of [time]."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from typing import TYPE_CHECKING

from parmfmfe.case.section import Entry, Section
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas import units
from parmfmfe.formulas.expression import Expression
from parmfmfe.formulas.steps import step_function

if TYPE_CHECKING:
    from parmfmfe.formats.tables.time_series import TimeSeries

TABLE_KEYS = ("time", "time_unit", "date_format")
# Before its first row such a value is that row's. Any other, such as a rate, is zero.
_LEVELS = (units.HEAD, units.PRESSURE, units.LENGTH)


def _read(section: Section) -> "TimeSeries":
    from parmfmfe.formats.tables.time_series import read_time_series

    path = section.file("table")
    key, time_key, date_format = (
        str(section[name].value) if name in section else None for name in ("key", "time", "date_format")
    )
    try:
        return read_time_series(path, key, time_key, date_format)
    except ParmfmfeError as error:
        raise section.entry.error(str(error)) from None


def _as_date(entry: Entry) -> datetime | None:
    if isinstance(entry.value, date) or (isinstance(entry.value, str) and entry.value.count("-") >= 2):
        with suppress(ValueError):
            return datetime.fromisoformat(str(entry.value).strip()).replace(tzinfo=None)
    return None


def _tables_in(entry: Entry) -> Iterator[Section]:
    if isinstance(entry.value, dict):
        if isinstance(entry.value.get("table"), str):
            yield entry.section("field")
        for key, value in list(entry.value.items()):
            yield from _tables_in(entry.child(value, key))


def _top(entry: Entry) -> Section:
    return Section(Entry(entry.document.table, (), entry.document, entry.units))


def start_date(entry: Entry) -> datetime:
    """Return the date of t = 0 in the case of an entry: its `start`, or else the earliest in any table."""
    time = _top(entry).section("time")
    if "start" not in time:
        dates = [first for table in _tables_in(_top(entry).entry) if (first := _read(table).first_date)]
        if not dates:
            raise entry.error("this is a date, but nothing gives the date of t = 0. Add a `start` to [time].")
        time.entry.value["start"] = min(dates)
    if (start := _as_date(time["start"])) is None:
        raise time["start"].expected("a date, such as 2024-01-31")
    return start


def read_moment(entry: Entry) -> float:
    """Return a time after t = 0, or a date, in seconds."""
    if (moment := _as_date(entry)) is None:
        return entry.positive(units.TIME)
    if moment <= (start := start_date(entry)):
        raise entry.expected(f"a date after the start, {start}")
    return (moment - start).total_seconds()


def read_time_table(section: Section, quantity: units.Quantity) -> Expression:
    """Return the step function, in SI, of a field with a `table`."""
    series, entry = _read(section), section.entry
    times = series.times * _scale(section, "time_unit", series.time_unit, units.TIME)
    values = series.values * _scale(section, "unit", series.unit, quantity)
    time = _top(entry).section("time")
    if series.first_date:
        times = times + (series.first_date - start_date(entry)).total_seconds()
    elif "time_unit" not in section and not series.time_unit and "end" in time:
        # Numbers without a unit are seconds. Days that were meant would all pass in the run's first moments.
        end = time["end"]
        is_plain = isinstance(end.value, int | float)
        if not is_plain and 0 < times[-1] < read_moment(end) / 1000:
            raise entry.error(
                f"the table's times have no unit. As seconds they end at {times[-1]:g}, just after the run begins. "
                'Add time_unit = "day", or "s" if that is meant.'
            )
    return step_function(times, values, values[0] if quantity in _LEVELS else 0.0)


def _scale(section: Section, key: str, stated: str | None, quantity: units.Quantity) -> float:
    """Return the size of the unit that the case or the file gives. If both do, they must agree."""
    given = section[key].unit(quantity) if key in section else None
    try:
        found = section.entry.child(stated).unit(quantity) if stated else None
    except ParmfmfeError:
        if given:
            return given
        raise section.entry.error(
            f'the heading\'s "{stated}" is not a unit of {quantity.name}. Give a `{key}`.'
        ) from None
    if given and found and abs(given / found - 1) > 1e-9:
        raise section[key].error(f'the table itself gives this column in "{stated}". Make the two agree.')
    return given or found or 1.0
