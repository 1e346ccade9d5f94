"""Follow a deck's SCHEDULE, to find each well's connections and controls on one date."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from fnmatch import fnmatchcase

from parmfmfe.case.model import ModelFile
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.deck import Deck
from parmfmfe.formats.eclipse.records import Record
from parmfmfe.formats.eclipse.remarks import Remarks
from parmfmfe.formats.eclipse.units import size_of
from parmfmfe.text import suggest

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_OTHER_SPELLINGS = {"JLY": "JUL", "MAI": "MAY", "OKT": "OCT", "DES": "DEC"}
_STATES = ("OPEN", "SHUT", "STOP", "AUTO")


@dataclass
class Connection:
    """record: its latest COMPDAT. number: by which WELOPEN and WPIMULT may pick it. multiplier: from WPIMULT."""

    ijk: tuple[int, int, int]
    record: Record
    is_open: bool
    number: int
    multiplier: float = 1.0


@dataclass
class ScheduledWell:
    """definition: its latest WELSPECS. connections: by their cells' i-fastest indices.

    keyword, control: its latest WCON keyword and record. targets: the WELTARG records since, by what they set.
    """

    name: str
    definition: Record
    connections: dict[int, Connection] = field(default_factory=dict)
    status: str = "SHUT"
    keyword: str = ""
    control: Record | None = None
    targets: dict[str, Record] = field(default_factory=dict)
    efficiency: float = 1.0

    @property
    def is_connected(self) -> bool:
        """Open or stopped, with a control and an open connection."""
        has_connection = any(each.is_open for each in self.connections.values())
        return self.status in ("OPEN", "STOP") and self.control is not None and has_connection

    @property
    def is_flowing(self) -> bool:
        """Open, and not on a rate of zero, as wells in a history are while they stand idle."""
        if self.control is None or self.status != "OPEN" or not self.is_connected:
            return False
        rates = {"WCONHIST": (3, 4, 5), "WCONINJH": (3,)}.get(self.keyword)
        if self.keyword == "WCONINJE" and self.control.word(3, "") == "RATE":
            rates = (4,)
        elif self.keyword == "WCONPROD" and (mode := self.control.word(2, "")) in PRODUCER_RATES:
            rates = (PRODUCER_RATES[mode],)
        with suppress(ParmfmfeError):
            return not rates or bool(self.targets.keys() - {"BHP"}) or any(self.control.number(n, 0) for n in rates)
        return True


# The position of each rate in a record of WCONPROD.
PRODUCER_RATES = {"ORAT": 3, "WRAT": 4, "GRAT": 5, "LRAT": 6, "RESV": 7}


def wells_on(deck: Deck, model: ModelFile, remarks: Remarks) -> list[ScheduledWell]:
    """Return the wells as they are on the case's date, or else when first the most are open."""
    steps = [(time, sum(well.is_flowing for well in wells)) for time, wells in _Schedule(deck).steps()]
    chosen = max(range(len(steps)), key=lambda step: steps[step][1])
    if model.date is not None:
        first, last = steps[0][0], steps[-1][0]
        if not first <= model.date <= last:
            raise ParmfmfeError(
                f"{model.place}: {model.date:%Y-%m-%d} is outside the deck's schedule, which runs from "
                f"{first:%Y-%m-%d} to {last:%Y-%m-%d}. Give a date within it."
            )
        chosen = max(step for step, (time, _) in enumerate(steps) if time <= model.date)
    timed = [each.keyword in ("DATES", "TSTEP", "TIME") for each in deck.statements if each.section == "SCHEDULE"]
    if model.date or (any(timed) and not all(timed[timed.index(True) :])):
        reason = "" if model.date else ", when the most are open. The case's `date` picks another"
        remarks.notes.append(f"The wells are as they are on {model.date or steps[chosen][0]:%Y-%m-%d}{reason}.")
    return next(wells for step, (_, wells) in enumerate(_Schedule(deck).steps()) if step == chosen)


def _date(record: Record) -> datetime:
    word = record.word(1, "JAN")[:3]
    try:
        month = int(word) if word.isdecimal() else _MONTHS.index(_OTHER_SPELLINGS.get(word, word)) + 1
        hours, minutes, seconds = (float(part) for part in [*record.word(3, "0").split(":"), "0", "0"][:3])
        day = datetime(record.whole(2, 1983), month, record.whole(0, 1))
        return day + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    except (ValueError, OverflowError):
        raise record.error(f'"{" ".join(map(str, record.items[:4]))}" is no date. Write it as 1 JAN 2020') from None


class _Schedule:
    """The wells, as the keywords so far have left them."""

    def __init__(self, deck: Deck) -> None:
        self.deck = deck
        self.wells: dict[str, ScheduledWell] = {}
        self.lists: dict[str, list[str]] = {}
        # Of the multipliers for a whole well within one step, only the last counts.
        self.pending: dict[str, float] = {}

    def steps(self) -> Iterator[tuple[datetime, list[ScheduledWell]]]:
        """Yield the start of each report step and the wells during it, and last the schedule's end."""
        start = time = _date(self.deck.last("START") or Record([], ""))
        handlers = {
            **dict.fromkeys(("WELSPECS", "WELSPECL"), self._define),
            **dict.fromkeys(("WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH"), self._control),
            **dict.fromkeys(("WELOPEN", "WPIMULT", "COMPLUMP"), self._change_connections),
            **dict.fromkeys(("WELTARG", "WEFAC"), self._change_control),
            "COMPDAT": self._complete,
            "WLIST": self._list,
        }
        for statement in self.deck.statements:
            for record in statement.records if statement.section == "SCHEDULE" else ():
                if statement.keyword in handlers:
                    handlers[statement.keyword](statement.keyword, record)
                    continue
                for index in range(1 if statement.keyword == "DATES" else len(record.items)):
                    yield time, self._settled()
                    if statement.keyword == "DATES":
                        time = _date(record)
                    else:
                        time = self._later(time if statement.keyword == "TSTEP" else start, record, index)
        yield time, self._settled()

    def _later(self, time: datetime, record: Record, index: int) -> datetime:
        try:
            return time + timedelta(seconds=record.amount(index) * size_of(self.deck.units.time))
        except OverflowError:
            return datetime.max

    def _settled(self) -> list[ScheduledWell]:
        for name, factor in self.pending.items():
            for connection in self.wells[name].connections.values():
                connection.multiplier *= factor
        self.pending.clear()
        return list(self.wells.values())

    def _named(self, record: Record, index: int = 0) -> list[ScheduledWell]:
        """Return the wells that an item picks: by name, by a pattern with *, or by the name of a list."""
        pattern = record.text(index) or "*"
        if pattern in self.wells:
            return [self.wells[pattern]]
        if lists := [names for key, names in self.lists.items() if pattern != "*" and fnmatchcase(key, pattern)]:
            return [self.wells[name] for name in dict.fromkeys(name for names in lists for name in names)]
        found = [well for name, well in self.wells.items() if fnmatchcase(name.upper(), pattern.upper().lstrip("\\"))]
        if not found and "*" not in pattern:
            hint = suggest(pattern, self.wells) if self.wells else ""
            raise record.error(f'there is no well "{pattern}". WELSPECS must define it first.{hint}')
        return found

    def _define(self, keyword: str, record: Record) -> None:
        name = record.text(0) or record.word(0)
        if keyword == "WELSPECL":  # It has no connection in the main grid, and so stays out.
            self.wells.setdefault(name, ScheduledWell(name, Record([name], record.place)))
            return
        if "*" not in name:
            self.wells.setdefault(name, ScheduledWell(name, record))
        record.cell((record.whole(2, 0) or 1, record.whole(3, 0) or 1, 1), self.deck.shape, f'well "{name}"')
        for well in self._named(record):
            items = [record.text(index) or well.definition.text(index) for index in range(10)]
            well.definition = Record(items, record.place)

    def _complete(self, _: str, record: Record) -> None:
        for well in self._named(record):
            i, j = (record.whole(1 + axis, 0) or well.definition.whole(2 + axis, 0) for axis in range(2))
            first, last = record.whole(3), record.whole(4)
            for k in (first, last):
                record.cell((i, j, k), self.deck.shape, f'the connection of well "{well.name}"')
            if first > last:
                raise record.error(f"the connection runs from k={first} up to {last}. Put the lower number first")
            for k in range(first, last + 1):
                cell = record.cell((i, j, k), self.deck.shape)
                number = well.connections[cell].number if cell in well.connections else len(well.connections) + 1
                well.connections[cell] = Connection(
                    (i, j, k), record, record.word(5, "OPEN", _STATES) == "OPEN", number
                )

    def _control(self, keyword: str, record: Record) -> None:
        for well in self._named(record):
            # A history has no pressure limit of its own, so the one that WELTARG gave it stays.
            stays = keyword == well.keyword and keyword in ("WCONHIST", "WCONINJH")
            well.targets = {mode: target for mode, target in well.targets.items() if stays and mode == "BHP"}
            well.keyword, well.control = keyword, record
            well.status = record.word(2 if "INJ" in keyword else 1, "OPEN", _STATES)

    def _change_control(self, keyword: str, record: Record) -> None:
        for well in self._named(record):
            if keyword == "WEFAC":
                well.efficiency = record.amount(1, 1)
            else:
                well.targets[record.word(1)] = record

    def _change_connections(self, keyword: str, record: Record) -> None:
        is_whole_well = all(record.whole(index, -1) < 0 for index in range(2, 7)) and keyword != "COMPLUMP"
        for well in self._named(record):
            if is_whole_well and keyword == "WELOPEN":
                well.status = record.word(1, "OPEN", _STATES)
            elif is_whole_well:
                self.pending[well.name] = record.amount(1, 1)
            for connection in () if is_whole_well else _picked(keyword, record, well):
                if keyword == "WELOPEN":
                    connection.is_open = record.word(1, "OPEN", _STATES) == "OPEN"
                elif keyword == "WPIMULT":
                    connection.multiplier *= record.amount(1, 1)
                else:
                    connection.number = record.whole(5)

    def _list(self, _: str, record: Record) -> None:
        key, action = record.text(0) or record.word(0), record.word(1, choices=("NEW", "ADD", "DEL", "MOV"))
        names = [well.name for index in range(2, len(record.items)) for well in self._named(record, index)]
        for other in self.lists if action == "MOV" else [key]:
            self.lists[other] = [name for name in self.lists.get(other, []) if name not in names and action != "NEW"]
        if action != "DEL":
            self.lists[key] = self.lists.get(key, []) + names


def _picked(keyword: str, record: Record, well: ScheduledWell) -> Iterator[Connection]:
    """Yield the connections within a record's ranges of i, j, k and number. An item under 1 sets no bound."""
    positions = ((1, 1), (2, 2), (3, 4)) if keyword == "COMPLUMP" else ((2, 2), (3, 3), (4, 4), (5, 6))
    ranges = [(record.whole(low, 0), record.whole(high, 0)) for low, high in positions]
    for connection in well.connections.values():
        values = zip((*connection.ijk, connection.number), ranges, strict=False)
        if all(low <= value and (high < 1 or value <= high) for value, (low, high) in values):
            yield connection
