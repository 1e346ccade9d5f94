"""Read a table of values against times or dates."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.tables.text_form import bare_name
from parmfmfe.formats.tables.text_table import Table, split_table
from parmfmfe.formats.tables.text_values import find_column
from parmfmfe.formulas.units import TIME, is_unit, unit_scale
from parmfmfe.text import read_text

_TIME_NAMES = re.compile(r"date.*|time.*|datum|zeit|t|elapsed.*|from|start.*")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[AP]M)?", re.IGNORECASE)
_DATE = re.compile(
    r"\d+([-/.])\d+\1\d|\d{4}[-/]\d\d$|.*\b(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)", re.IGNORECASE
)
_DAYS = (
    *("%Y/%m/%d", "%Y-%m-%d", "%Y.%m.%d", "%Y-%m", "%Y/%m"),
    *(form + year for form in ("%d.%m.", "%d/%m/", "%m/%d/", "%d-%m-", "%m-%d-") for year in ("%Y", "%y")),
    *(
        form + year
        for form in ("%d-%b-", "%d %b ", "%d %B ", "%b %d, ", "%B %d, ", "%b-", "%b ")
        for year in ("%Y", "%y")
    ),
)
_HOURS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """times, values: (rows,). With `dates`, the times are seconds from the first.

    time_unit, unit: as the file states them, if it does.
    """

    times: np.ndarray
    values: np.ndarray
    first_date: datetime | None
    time_unit: str | None
    unit: str | None


def read_time_series(path: Path, key: str | None, time_key: str | None, date_format: str | None) -> TimeSeries:
    """Return one column against the times, which must ascend. The keys name columns, or number them from 1."""
    table = split_table(path, read_text(path), 0, key or "2")
    names = [bare_name(name) for name in table.names]
    at = (
        find_column(table, time_key)
        if time_key
        else next((i for i, n in enumerate(names) if _TIME_NAMES.fullmatch(n)), 0)
    )
    cells, used = [cell.strip() for cell in table.cells_of(at)], {at}
    is_named_date = bool(names) and names[at].startswith("dat")
    is_dated = bool(
        date_format or _DATE.match(cells[0]) or (is_named_date and len(cells[0]) == 8 and cells[0].isdigit())
    )
    if is_dated and at + 1 < table.width and _CLOCK.fullmatch(table.cells_of(at + 1)[0].strip()):
        cells, used = (
            [f"{day} {hour.strip()}" for day, hour in zip(cells, table.cells_of(at + 1), strict=True)],
            {at, at + 1},
        )
    column = find_column(table, key) if key else _only_other(table, used)
    if column in used:
        raise ParmfmfeError(f'{path}: the column "{key}" holds the times. Choose that of the values as the key.')
    # A first row without a number passes for a title, for the names or for the units.
    headings = [(table.lines[0] - 1, row[at]) for row in (table.units, table.names) if row]
    for line, text in [*table.skipped, *headings]:
        if re.match(
            r'\s*"?([-+.]?\d[^a-z\s]*T?[\d:Z]*("|\s*[,;\t]|\s*$|\s+\d)|\d+[- ][a-z]{3}[- ]\d)', text, re.IGNORECASE
        ):
            raise ParmfmfeError(f"{path}, line {line}: this row has no value that can be read. Complete or remove it.")
    first_date: datetime | None = None
    time_unit: str | None = "s"
    if is_dated:
        dates = _read_dates(table, cells, date_format)
        first_date, times = dates[0], np.array([(date - dates[0]).total_seconds() for date in dates])
    elif is_named_date and re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", cells[0]):
        days = table.column(at)  # A spreadsheet's serial numbers.
        first_date, times = datetime(1899, 12, 30) + timedelta(days[0]), 86400 * (days - days[0])
    elif re.fullmatch(r"[-+.\deE]+ *[a-z]+", cells[-1]):
        times = np.array(
            [_seconds(cell, f"{path}, line {line}") for cell, line in zip(cells, table.lines, strict=True)]
        )
    else:
        times, time_unit = table.column(at), _stated_unit(table.heading_of(at), is_time=True)
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise ParmfmfeError(
            f"{path}, line {table.lines[row + 1]}: the table is out of order: {cells[row + 1]} does not come after "
            f"{cells[row]}. Sort the rows by time, with one row for each."
        )
    return TimeSeries(times, table.column(column), first_date, time_unit, _stated_unit(table.heading_of(column), False))


def _only_other(table: Table, used: set[int]) -> int:
    others = [column for column in range(table.width) if column not in used and table.has_numbers(column)]
    if len(others) > 1 and table.names and not table.names[others[0]]:  # The index that pandas writes.
        others = others[1:]
    if len(others) != 1:
        listed = f" ({', '.join(table.names[:20])})" if table.names else ""
        fix = "Choose one with `key`" if others else "It needs a column of times and one of values"
        raise ParmfmfeError(f"{table.path} has {len(others)} columns of values beside its times{listed}. {fix}.")
    return others[0]


def _seconds(cell: str, place: str) -> float:
    with suppress(ValueError):
        if match := re.fullmatch(r"(.*?[\d.]) *([a-z]+)", cell):
            return float(match[1]) * unit_scale(match[2], TIME, place)
        if float(cell) == 0:
            return 0.0
    raise ParmfmfeError(f'{place}: "{cell}" is not a time with a unit, as the last row\'s is. Write it like "2 day".')


def _stated_unit(heading: str, is_time: bool) -> str | None:
    """Return the unit in a column's name: in brackets, or for a time as its last word, as in time_days."""
    if match := re.search(r"[(\[]\s*(.+?)\s*[)\]]", heading):
        return match[1] if is_unit(match[1]) or is_time else None
    word = re.split(r"[\s_/,]+", heading.strip().lower())[-1]
    with suppress(ParmfmfeError):
        if is_time and word and unit_scale(word, TIME, ""):
            return word
    return None


def _parse(cell: str, forms: list[str]) -> datetime | None:
    for form in forms:
        with suppress(ValueError, re.error):
            date = datetime.strptime(cell, form) if form else datetime.fromisoformat(cell)
            return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date
    return None


def _read_dates(table: Table, cells: list[str], date_format: str | None) -> list[datetime]:
    """Return the dates in the one form that fits them all. Of day-first and month-first, the order may rule one out."""
    candidates = [[date_format]] if date_format else [[""], *([day + hour for hour in _HOURS] for day in _DAYS)]
    readings, furthest = [], 0
    for forms in candidates:
        dates: list[datetime] = []
        while len(dates) < len(cells) and (date := _parse(cells[len(dates)], forms)):
            dates.append(date)
        if len(dates) == len(cells) and dates not in readings:
            readings.append(dates)
            if not forms[0]:
                break
        furthest = max(furthest, len(dates))
    if not readings:
        raise ParmfmfeError(
            f'{table.path}, line {table.lines[furthest]}: "{cells[furthest]}" is not a date in a known form, or not in '
            'that of the other rows. Write dates as 2024-01-31, or give a `date_format` such as "%d/%m/%Y".'
        )
    ordered = [dates for dates in readings if dates == sorted(dates)]
    if len(ordered) > 1:
        row = next(row for row, (one, other) in enumerate(zip(*ordered[:2], strict=True)) if one != other)
        raise ParmfmfeError(
            f'{table.path}, line {table.lines[row]}: "{cells[row]}" may have the day or the month first. '
            'Say which, with date_format = "%d/%m/%Y" or "%m/%d/%Y" beside `table`.'
        )
    return (ordered or readings)[0]
