"""The tokenizer for Eclipse text: keywords, records, and lists of numbers with repeat counts."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.records import FORTRAN, Record
from parmfmfe.formats.eclipse.remarks import sentence
from parmfmfe.text import excerpt, read_text

# How `numbers` returns a value that the file leaves to its default. Infinity in the file itself is refused.
DEFAULTED = -np.inf
COMMA_HINT = " A comma separates values here; write decimals with a point."

# A run-length encoded list: the values (runs,), and how often each repeats (runs,), or None if none does.
Runs = tuple[np.ndarray, np.ndarray | None]

_CHUNK_CHARACTERS = 1 << 20
_LONGEST_RECORD = 1000

# Atomic groups stand in for possessive ones, which overrun before Python 3.11.5.
_KEYWORD = re.compile(r"^[^\S\n]*+([A-Za-z](?>(?:\w|[+]|-(?!-))*))(?=[\s/=]|--|$)", re.MULTILINE)
_REST_IS_BLANK = re.compile(r"[^\S\n]*+(?:--|$)", re.MULTILINE)
_SLASH_FOLLOWS = re.compile(r"[^\S\n]*+/")
_SLASH_ON_LINE = re.compile(r"(?>(?:[^\n/-]|-(?!-))*)/")
_WORD_FOLLOWS = re.compile(r"[^\S\n]*+\w")
_DATA_FOLLOWS = re.compile(r"[^\S\n]*+[-+.\d'\"/]")
_NUMBER_ON_NEXT_LINE = re.compile(r".*+(?>(?:\s++|--.*+)*)[-+.\d]")
_COMMENT = re.compile(r"--.*")
_SPACE = re.compile(r"\s")
_GAP = r"(?>(?:[\s,]++|--.*+)*)"
_QUOTED = r"'(?P<single>[^'\n]*+)'|\"(?P<double>[^\"\n]*+)\""
_ITEM = re.compile(rf"{_GAP}(?:{_QUOTED}|(?P<bare>(?>(?:[^\s,/-]|-(?!-))+))|/)")
# A file name without quotes may hold slashes.
_FILE_NAME = re.compile(rf"{_GAP}(?:{_QUOTED}|(?P<bare>(?>(?:[^\s/]|/(?![\s-]|\Z))+)))")
_REPEAT = re.compile(r"([0-9]{1,18})\*(.*)")
_BARE_STAR = re.compile(r"\*(?!\S)")
_LOOSE_STAR = re.compile(r"\*(?<![0-9]\*)")
_SKIPPED = re.compile(r"^[^\S\n]*+SKIP(?:100)?[^\S\n]*+(?:--|$)(?s:.*?)^[^\S\n]*+ENDSKIP\b", re.MULTILINE | re.I)
_NAN_FOLLOWS = re.compile(r"[^\S\n]*+nan\b", re.IGNORECASE)
# Fortran drops the letter from an exponent of three digits, as in 0.1-100.
_BARE_EXPONENT = re.compile(r"(?<=[0-9])(?=[+-][0-9]{3}(?!\S))")
_THOUSANDS = re.compile(r"(?<![^\s*])[+-]?[1-9][0-9]{0,2}(?:['\u2019][0-9]{3})+(?![^\s.])")
_ENDS_A_NAME = re.compile(r"\s|--|\Z")
_NO_DATA = re.compile(r"(?>(?:[\s/]++|--.*+)*)")
_FRACTION = re.compile(r"/[0-9.]")


class Span(NamedTuple):
    """A keyword as the file spells it, and the range of the text from there to the next keyword."""

    name: str
    start: int
    end: int


class Scanner:
    """A position in the text of one file, which each method moves past what it reads."""

    def __init__(self, path: Path, text: str | None = None) -> None:
        """text: the file's contents, if they have been read already."""
        self.path = path
        self.text = read_text(path) if text is None else text
        self.position = 0
        self.keyword = ""
        self._keyword_position = 0
        self._counted = (0, 1)  # A position and its line, so that a long file is not counted again for each record.

    def _place(self, position: int, lines_on: int = 0) -> str:
        start, line = self._counted if self._counted[0] <= position else (0, 1)
        self._counted = (position, line + self.text.count("\n", start, position))
        return f"{self.path}, line {self._counted[1] + lines_on}{self.keyword and f': {self.keyword}'}"

    def error(self, message: str, position: int | None = None, lines_on: int = 0) -> ParmfmfeError:
        """Return an error about the current keyword, at its line unless a position is given."""
        place = self._place(self._keyword_position if position is None else position, lines_on)
        return ParmfmfeError(f"{place}: {sentence(message)}")

    def blank_skipped_parts(self) -> None:
        """Empty the lines from SKIP to ENDSKIP, which may stand even among a keyword's data."""
        ends = (self.text.rfind(word) for word in ("ENDSKIP", "endskip", "Endskip"))
        if (end := max(ends)) >= 0:
            head, tail = self.text[: end + len("ENDSKIP")], self.text[end + len("ENDSKIP") :]
            self.text = _SKIPPED.sub(lambda match: "\n" * match[0].count("\n"), head) + tail

    def keywords(self) -> Iterator[str]:
        """Yield each word that starts a line, in upper case.

        Whatever the caller does not read is passed over, so an unknown keyword needs no grammar.
        """
        while match := _KEYWORD.search(self.text, self.position):
            self.position = match.end()
            self.keyword, self._keyword_position = match[1].upper(), match.start(1)
            yield self.keyword

    def spans(self) -> list[Span]:
        """Split a file of plain arrays at its keywords, without reading any values."""
        found = [
            match
            for match in _KEYWORD.finditer(self.text)
            if _ENDS_A_NAME.match(self.text, match.end()) and match[1].lower() not in ("nan", "inf")
        ]
        ends = [*(match.start() for match in found[1:]), len(self.text)]
        return [Span(match[1], match.end(), end) for match, end in zip(found, ends, strict=False)]

    def has_data(self, span: Span) -> bool:
        return not _NO_DATA.fullmatch(self.text, span.start, span.end)

    def runs_in(self, span: Span) -> list[Runs]:
        """Read the numbers of a span. Only a span with no name may lack its slash."""
        self.keyword, self.position, self._keyword_position = span.name, span.start, span.start
        end = self._closing_slash(span.end)
        if end < 0 and span.name:
            raise self.error('it has no "/" after its values. Is the file cut short, or a word among them?')
        if end >= 0 and _FRACTION.match(self.text, end):
            raise self.error("a / ends the values, so write fractions as decimals", end)
        body = without_comments(self.text[span.start : span.end if end < 0 else end])
        runs = _parse(body)
        if runs is None:
            raise self._bad_number(body)
        return runs

    def explain_gap(self, span: Span, index: int) -> str:
        """Return the message for a value of a span that `runs_in` found defaulted or NaN, but which is needed."""
        lines = without_comments(self.text[span.start : span.end]).partition("/")[0].split("\n")
        line = np.searchsorted(np.cumsum([value_count(_parse(each) or []) for each in lines]), index, side="right")
        return str(self.error(f"value {index + 1} is defaulted or NaN. Give it a finite number", span.start, int(line)))

    def stands_alone(self) -> bool:
        """Tell whether nothing but a comment or a slash follows the keyword on its line."""
        return self._follows(_REST_IS_BLANK) or self._follows(_SLASH_FOLLOWS)

    def data_on_line(self) -> bool:
        return self._follows(_DATA_FOLLOWS)

    def slash_on_line(self) -> bool:
        return self._follows(_SLASH_ON_LINE)

    def skip_remark(self, takes_numbers: bool = False) -> bool:
        """Pass over a remark on the keyword's line, as in "GRID =====", and say whether there is one.

        A sentence that merely starts with a keyword, as in "Summary of the model", is none.
        takes_numbers: the keyword's data are numbers, so words with a slash among them can be a remark too.
        """
        if self.data_on_line():
            return False
        is_remark = takes_numbers and self._follows(_NUMBER_ON_NEXT_LINE) and not self._follows(_NAN_FOLLOWS)
        if self.slash_on_line() and not is_remark:
            return False
        capitals = self.text.startswith(self.keyword, self._keyword_position)
        if self._follows(_WORD_FOLLOWS) and not capitals and not self._follows(_NUMBER_ON_NEXT_LINE):
            return False
        self.skip_line()
        return True

    def skip_line(self) -> None:
        end = self.text.find("\n", self.position)
        self.position = len(self.text) if end < 0 else end + 1

    def skip_title(self) -> None:
        if self._follows(_REST_IS_BLANK):
            self.skip_line()
        self.skip_line()

    def file_name(self) -> str:
        match = _FILE_NAME.match(self.text, self.position)
        if match is None:
            raise self.error("a file name must follow")
        self.position = match.end()
        self.skip_line()
        return match[match.lastgroup or 0].strip()

    def record(self, longest: int = _LONGEST_RECORD) -> Record:
        """Read the items up to the next slash, of which there may be `longest`."""
        items: list[str | None] = []
        while match := _ITEM.match(self.text, self.position):
            self.position = match.end()
            if match.lastgroup is None:
                record = Record(items, self._place(match.end() - 1))
                self.skip_line()
                return record
            word = match[match.lastgroup].strip()
            repeat = _REPEAT.fullmatch("1*" if word == "*" else word) if match.lastgroup == "bare" else None
            count, value = (int(repeat[1]), repeat[2] or None) if repeat else (1, word)
            if len(items) + count > longest:
                raise self.error(f"a record has more than {longest} items. Is its closing / missing?")
            items += [value] * count
        raise self._truncated()

    def records(self) -> Iterator[Record]:
        """Yield records up to the empty one that ends the keyword."""
        while (record := self.record()).items:
            yield record

    def numbers(self, expected: int, meaning: str, step: int = 0) -> np.ndarray:
        """Read a list of `expected` numbers, or with `step` any shorter multiple of it. Returns (values,).

        Repeats are counted before they are expanded, so a huge repeat count allocates nothing.
        """
        end = self._closing_slash(len(self.text))
        if end < 0:
            raise self._truncated()
        body = without_comments(self.text[self.position : end])
        runs = _parse(body)
        if runs is None:
            raise self._bad_number(body)
        count = value_count(runs)
        if count != expected and not (step and 0 < count < expected and count % step == 0):
            hint = COMMA_HINT if "," in body else ""
            raise self.error(f"it has {count} values, but {meaning} needs {expected}.{hint}")
        return self._expand(runs, end)

    def numbers_if_any(self, expected: int) -> np.ndarray | None:
        """Read a list of `expected` numbers, or return None and stay in place if anything else follows."""
        following = _KEYWORD.search(self.text, self.position)
        end = self._closing_slash(following.start() if following else len(self.text))
        runs = _parse(without_comments(self.text[self.position : end])) if end >= 0 else None
        return self._expand(runs, end) if runs and value_count(runs) == expected else None

    def _follows(self, pattern: re.Pattern[str]) -> bool:
        return pattern.match(self.text, self.position) is not None

    def _expand(self, runs: list[Runs], end: int) -> np.ndarray:
        self.position = end
        self.skip_line()
        return expand(runs)

    def _closing_slash(self, limit: int) -> int:
        """Return the position of the next slash before `limit` that is not in a comment, or -1."""
        position = self.position
        while position >= 0 and (slash := self.text.find("/", position, limit)) >= 0:
            line_start = max(self.text.rfind("\n", position, slash), position)
            if self.text.find("--", line_start, slash) < 0:
                return slash
            position = self.text.find("\n", slash)
        return -1

    def _truncated(self) -> ParmfmfeError:
        return self.error("the file ends before the closing /. It is truncated, or the / is missing")

    def _bad_number(self, body: str) -> ParmfmfeError:
        """Find the first word that is no number, by halving the text that holds one."""
        start, end = 0, len(body)
        while space := _SPACE.search(body, (start + end) // 2, end - 1) or _SPACE.search(body, start, end - 1):
            if _parse(body[start : space.end()]) is None:
                end = space.end()
            else:
                start = space.end()
        return self.error(
            f"{excerpt(body[start:end].strip(), 40)} is not a finite number. Write a number, or count*number; "
            "if it is the next keyword, the / before it is missing",
            self.position,
            lines_on=body.count("\n", 0, start),
        )


def without_comments(text: str) -> str:
    return _COMMENT.sub("", text)


def value_count(runs: list[Runs]) -> int:
    """Count the values without expanding their repeats."""
    return sum(len(values) if repeats is None else int(repeats.sum()) for values, repeats in runs)


def expand(runs: list[Runs]) -> np.ndarray:
    """Return (values,), with each repeat written out."""
    return np.concatenate(
        [values if repeats is None else np.repeat(values, repeats.astype(np.int64)) for values, repeats in runs]
    )


def _chunks(body: str) -> Iterator[str]:
    """Cut the text between words, so that the list of words never grows with the file."""
    start = 0
    while start < len(body):
        space = _SPACE.search(body, start + _CHUNK_CHARACTERS)
        end = space.end() if space else len(body)
        yield body[start:end]
        start = end


def _parse(body: str) -> list[Runs] | None:
    """Return the runs of a text without comments, or None if it holds anything but numbers."""
    try:
        return [_runs(chunk) for chunk in _chunks(body)]
    except ValueError:
        return None


def _runs(text: str) -> Runs:
    """Raises ValueError unless every word is a number, count*number or count*."""
    text = text.translate(FORTRAN)
    stars = text.count("*")
    defaults = 0
    if stars:
        if _LOOSE_STAR.search(text):
            raise ValueError("a star has no count")
        # With each star spelled as infinity, one call converts counts, stars and values alike.
        text, defaults = _BARE_STAR.subn("*-inf", text)
        text = text.replace("*", " inf ")
    try:
        words = np.array(text.split(), dtype=np.float64)
    except ValueError:
        plain = _THOUSANDS.sub(lambda match: re.sub("['\u2019]", "", match[0]), _BARE_EXPONENT.sub("e", text))
        words = np.array(plain.split(), dtype=np.float64)
    if np.count_nonzero(np.isinf(words)) != stars + defaults or "_" in text:
        raise ValueError("a value is not a finite number")
    if not stars:
        return words, None
    star = np.flatnonzero(words == np.inf)
    counts = words[star - 1]
    if np.any(np.diff(star) < 3) or not np.all((counts >= 1) & (counts < 1e18) & (counts == np.floor(counts))):
        raise ValueError("a repeat count is not a positive whole number")
    repeats = np.ones(len(words))
    repeats[star + 1] = counts
    repeats[star] = repeats[star - 1] = 0
    return words[repeats > 0], repeats[repeats > 0]
