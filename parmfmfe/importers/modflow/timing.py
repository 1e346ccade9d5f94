"""The time steps, from TDIS, the periods of STO and the records of OC."""

from typing import TypeVar

import numpy as np

from parmfmfe.case.simulation import Steps
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import Files, InputFile, Line
from parmfmfe.limits import MAX_STEPS

T = TypeVar("T")

_TIMES = {
    "seconds": ("s", 1.0),
    "minutes": ("min", 60.0),
    "hours": ("h", 3600.0),
    "days": ("day", 86400.0),
    "years": ("year", 365.25 * 86400),
}
# A steady period may have no length. It is given this share of the whole, so that no two steps end together.
_INSTANT = 1e-11


def time_unit(timing: InputFile) -> tuple[str | None, float]:
    """Return the name of the unit of time, if the simulation states one, and its seconds."""
    option = timing.options.get("time_units")
    return _TIMES.get(option.keyword(1) if option else "", (None, 1.0))


def by_period(blocks: dict[int, T], count: int, before: T) -> list[T]:
    """Return what holds in each period: a PERIOD block does so until the next."""
    held = [before]
    for period in range(count):
        held.append(blocks.get(period, held[-1]))
    return held[1:]


def _lengths(line: Line, is_steady: bool) -> np.ndarray:
    length, count, growth = line.number(0), int(line.number(1)), line.number(2)
    if not (1 <= count <= MAX_STEPS and growth > 0 and (length > 0 or (length == 0 and is_steady))):
        raise ParmfmfeError(f"{line.place}: PERLEN, NSTP and TSMULT must be positive. Correct them.")
    shares = np.exp(np.log(growth) * (np.arange(count) - (count - 1) * (growth > 1)))
    return length * shares / shares.sum()


def _saved(records: list[Line], count: int) -> np.ndarray:
    """Mark the steps of a period whose heads OC saves."""
    numbers, saved = np.arange(1, count + 1), np.zeros(count, bool)
    for line in records:
        if (line.keyword(0), line.keyword(1)) == ("save", "head"):
            match line.keyword(2):
                case "frequency":
                    saved |= numbers % max(int(line.number(3)), 1) == 0
                case "steps":
                    saved |= np.isin(numbers, [int(word) for word in line.words[3:] if word.isdigit()])
                case setting:
                    saved |= (setting == "all") | (numbers == {"first": 1, "last": count}.get(setting))
    return saved


def _period_lines(file: InputFile | None, count: int) -> list[list[Line]]:
    blocks = {period: file.lines_of(*block) for period, block in file.periods().items()} if file else {}
    return by_period(blocks, count, [])


def read_steps(files: Files) -> Steps:
    """Heads are saved when OC says so, or else at the end of each period, and always at the last step."""
    timing, storage = files.timing, files.find("sto")
    periods = timing.lines("perioddata")
    count = next((int(line.number(1)) for line in timing.lines("dimensions") if line.keyword(0) == "nper"), 1)
    if not 1 <= count <= len(periods):
        raise ParmfmfeError(f"{timing.label}: NPER is {count}, but PERIODDATA has {len(periods)} periods. Correct it.")
    steady = [storage is None]
    for lines in _period_lines(storage, count):
        if lines and lines[0].keyword(0) not in ("steady-state", "transient"):
            raise ParmfmfeError(f"{lines[0].place}: a period is STEADY-STATE or TRANSIENT. Write one of them.")
        steady.append(lines[0].keyword(0) == "steady-state" if lines else steady[-1])
    lengths = [_lengths(line, is_steady) for line, is_steady in zip(periods, steady[1:], strict=False)]
    counts = [len(each) for each in lengths]
    saved = np.concatenate([_saved(*each) for each in zip(_period_lines(files.find("oc"), count), counts, strict=True)])
    saved[np.cumsum(counts)[-1 if saved.any() else 0 :] - 1] = True
    flat = np.concatenate(lengths)
    return Steps(
        period=np.arange(count).repeat(counts),
        number=np.concatenate([np.arange(each) for each in counts]),
        lengths=flat,
        ends=time_unit(timing)[1] * np.where(flat > 0, flat, _INSTANT * flat.sum() or 1.0).cumsum(),
        is_steady=np.repeat(steady[1:], counts),
        is_saved=saved,
    )
