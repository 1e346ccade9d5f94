"""Read the long runs of numbers in mesh files quickly, trusting no count that a file states."""

import re
import warnings

import numpy as np

from parmfmfe.formats.meshes.contents import damaged

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_FORTRAN_EXPONENT = str.maketrans("dD", "ee")


def parse_numbers(text: str, first_line: int | None) -> np.ndarray:
    """Return the numbers, separated by white space, of a text that starts on the given line, if that is known."""
    if not text or text.isspace():
        return np.empty(0)
    plain = text.translate(_FORTRAN_EXPONENT) if "d" in text or "D" in text else text
    try:
        with warnings.catch_warnings():
            # Before version 2.3, numpy only warns when it stops at something that is not a number.
            warnings.simplefilter("error")
            return np.fromstring(plain, sep=" ")
    except (ValueError, DeprecationWarning):
        words = re.finditer(r"[^ \t\r\n]+", plain)
        start, end = next((word.span() for word in words if not _NUMBER.fullmatch(word[0])), (0, 0))
        place = "an array" if first_line is None else "line " + str(first_line + text.count("\n", 0, start))
        raise damaged(f"{place} has {text[start:end][:40]!r} where a number should be") from None


def parse_lines(text: str, first_line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the numbers of a text, and for each line that has any, where they start and how many they are."""
    values = parse_numbers(text, first_line)
    characters = np.frombuffer(f" {text}\n".encode(), np.uint8)
    blank = characters <= ord(" ")
    ends = np.searchsorted(np.flatnonzero(blank[:-1] & ~blank[1:]), np.flatnonzero(characters == ord("\n")))
    if ends[-1] != len(values):
        raise damaged(f"the numbers from line {first_line} on run into each other")
    sizes = np.diff(ends, prepend=0)
    return values, (ends - sizes)[sizes > 0], sizes[sizes > 0]


def whole_numbers(values: np.ndarray, place: str) -> np.ndarray:
    """Convert to int64, refusing fractions and numbers too large to be exact."""
    wrong = ~(np.abs(values) < 2**53)
    if values.dtype.kind == "f":
        wrong |= values != np.floor(values)
    if wrong.any():
        raise damaged(f"{place} has {values[wrong][0]} where a count or a label should be")
    return values.astype(np.int64)


def record_starts(lengths: np.ndarray, place: str) -> np.ndarray:
    """Return where records start that follow each other from position 0 to the end.

    lengths: (positions,), the length that a record would have if it started there; 0 where none can.
    """
    runs = [np.empty(0, np.int64)]
    position, window = 0, 1
    while position < len(lengths):
        length = int(lengths[position])
        if not 0 < length <= len(lengths) - position:
            raise damaged(f"{place} has an incomplete element, or one of an unknown type")
        # Take a run of records of one length at a time, looking further ahead as long as it lasts.
        alike = lengths[position : len(lengths) - length + 1 : length][:window] == length
        count = len(alike) if alike.all() else int(alike.argmin())
        runs.append(position + length * np.arange(count))
        position, window = position + length * count, 8 * count
    return np.concatenate(runs)


class Stream:
    """Numbers that are taken in order: from a parsed text, or from bytes in which each kind has a type."""

    def __init__(self, source: np.ndarray | memoryview, place: str, types: dict[str, str] | None = None) -> None:
        self.source, self.place, self.types = source, place, types
        self.position = 0

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return (count,) numbers, float64 for the kind "real" and otherwise int64."""
        return self.table(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Read count rows made of the given kinds and widths. Returns a (count, width) array for each."""
        sizes = [width * (np.dtype(self.types[kind]).itemsize if self.types else 1) for kind, width in columns]
        end = self.position + count * sum(sizes)
        if min(count, *sizes) < 0 or end > len(self.source) or max(sizes) > 2**31:
            raise damaged(f"{self.place} ends before the {count} entries that it announces")
        rows = np.asarray(self.source[self.position : end]).reshape(count, sum(sizes))
        self.position = end
        arrays, start = [], 0
        for (kind, _), size in zip(columns, sizes, strict=True):
            values = rows[:, start : start + size]
            if self.types:
                values = np.ascontiguousarray(values).view(self.types[kind])
            arrays.append(values.astype(float) if kind == "real" else whole_numbers(values, self.place))
            start += size
        return arrays

    def rest(self, kind: str) -> np.ndarray:
        size = np.dtype(self.types[kind]).itemsize if self.types else 1
        return self.take(kind, (len(self.source) - self.position) // size)

    def finish(self) -> None:
        """Refuse what is left over, which a count that is too small would otherwise drop in silence."""
        left = self.source[self.position :]
        if bytes(left).strip() if self.types else len(left):
            raise damaged(f"{self.place} holds more entries than it announces")
