"""Work out the form of a text table: what separates its cells, where its heading ends, and its columns' names."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from parmfmfe.formulas.numerals import UNSIGNED

_NUMBER = re.compile(rf"[+-]?(?:{UNSIGNED}(?:[+-][0-9]{{3}})?|nan|inf|infinity)", re.IGNORECASE)
_WORD = re.compile(r"""[^\s,;"']+""")
_NAME = re.compile(r'"[^"]*+"|\S++(?: ++[(\[][^)\]]{0,40}[)\]])?')
_COMMENT_MARKS = ("#", "%", "//", "--", "!")
# "#N/A" and "#DIV/0!" are a spreadsheet's errors, and "20 %" is not 20.
_LINE_MARK = r'[ \t]*+"?(?>(?:#(?!N/A|[A-Z/0]++[!?])|%|//|--|!)+)'
_COMMENT = re.compile(rf"^{_LINE_MARK}.*|(?<=[0-9.])[ \t]++(?:# |#[a-z]|% *+[^\W\d]|//|-- |!).*", re.MULTILINE)
_BROKEN_CELL = re.compile(r'"(?<![^,;\t\n]")[^"\n]*+\n[^"]*+"(?![^,;\t\n]).*')
# A comma that cannot mark decimals: it lacks a digit on one side, or another is in the same word.
_SEPARATING_COMMA = re.compile(r",(?:(?<![0-9],)|(?![0-9])|[^\s,]*+,)")
# How much is looked at to tell the form.
_SAMPLE_LINES, _SAMPLE_WIDTH, _HEADING_LINES = 60, 2000, 1000


def plain_lines(text: str) -> list[str]:
    """Return the lines without comments, and with each quoted cell on one line. They keep their numbers."""
    if '"' in text:
        text = _BROKEN_CELL.sub(lambda match: match[0].replace("\n", " ") + "\n" * match[0].count("\n"), text)
    return (_COMMENT.sub("", text) if any(mark in text for mark in _COMMENT_MARKS) else text).split("\n")


def split_rows(lines: Iterable[str], delimiter: str | None, quoted: bool) -> Iterator[list[str]]:
    """Split lines at a delimiter, or at white space for None. If `quoted`, quotation marks keep a cell whole."""
    if not quoted:
        return (line.split(delimiter) for line in lines)
    if delimiter is None:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True)


def sample_rows(lines: list[str]) -> list[str]:
    """Return some of the last lines that hold a number, few enough to leave out a heading."""
    starts = (line[:_SAMPLE_WIDTH] for line in reversed(lines) if line.strip())
    with_numbers = (line for line in islice(starts, _HEADING_LINES) if any(map(_NUMBER.fullmatch, _WORD.findall(line))))
    sample = list(islice(with_numbers, _SAMPLE_LINES))
    plain = list(filter(_is_all_numbers, sample))
    return plain if 2 * len(plain) >= len(sample) else sample[: len(sample) - len(sample) // 3]


def find_delimiter(sample: list[str]) -> str | None:
    """Return what separates the cells, or None for white space. A comma may yet prove to mark decimals."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    if 2 * sum(bool(re.search(r"[0-9.] *+;|; *+[-+.0-9]", line)) for line in bare) >= len(bare):
        return ";"
    if 2 * sum("\t" in line for line in bare) >= len(bare):
        padded = any(re.search(r",\t|(?:^|\t) *[-+.,0-9eEdD]++ +[-+.,0-9eEdD]++ *(?:\t|$)", line) for line in bare)
        if not padded:
            return "\t"
    return "," if any("," in line for line in bare) else None


def numeric_columns(sample: list[str], delimiter: str | None) -> set[int]:
    """Return the columns that hold a number in most rows."""
    counts = Counter(column for line in sample for column in _number_positions(line, delimiter))
    return {column for column, count in counts.items() if 2 * count > len(sample)}


def find_first_row(lines: list[str], delimiter: str | None, numeric: set[int]) -> int:
    """Return the first line with only numbers, or with numbers in the table's columns: titles hold numbers too."""
    doubtful = None
    filled = ((index, line[:_SAMPLE_WIDTH]) for index, line in enumerate(lines) if _WORD.search(line))
    for index, line in islice(filled, _HEADING_LINES):
        found = _number_positions(line, delimiter)
        if _is_all_numbers(line) or (numeric and found == numeric):
            return index if doubtful is None else doubtful
        # A row with one bad cell is still a row, unless the columns' names follow it.
        is_prose = delimiter is None and 2 * len(found) <= len(line.split())
        if is_prose or len(found & numeric) < max(1, len(numeric) - 1):
            doubtful = None
        elif doubtful is None:
            doubtful = index
    return doubtful or 0


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip().replace(",", ".")))


def gslib_names(lines: list[str]) -> list[str]:
    """Return the names in a GSLIB heading, which is any title, the number of columns, and a line for each."""
    count = re.match(r"\s*([1-9][0-9]?)(?:\s|$)", lines[1]) if len(lines) > 3 else None
    names = [line.strip() for line in lines[2 : 2 + int(count[1])]] if count else []
    is_heading = all(name[:1].isalpha() and not _NUMBER.fullmatch(name) for name in names)
    following = _WORD.findall("".join(lines[2 + len(names) : 3 + len(names)]))
    return names if is_heading and len(following) == len(names) and all(map(_NUMBER.fullmatch, following)) else []


def gslib_grid_size(lines: list[str]) -> tuple[int, ...] | None:
    """Return nx, ny and nz, if they follow a GSLIB heading's number of columns or make up its title."""
    for words in (lines[1].split()[1:4], lines[0].split()):
        if len(words) == 3 and all(re.fullmatch("[1-9][0-9]{0,8}", word) for word in words):
            return tuple(map(int, words))
    return None


def commas_separate(body: str, heading: list[str], count: int | None) -> bool:
    """Tell whether "1,5" is two numbers or one. count: how many numbers are wanted, or None if a column is."""
    bare = re.sub(r'"[^"\n]*"', "q", body) if '"' in body else body
    if "." in bare or _SEPARATING_COMMA.search(bare):
        return True
    words, rows = len(bare.split()), sum(map(bool, map(str.strip, bare.split("\n"))))
    if bare.count(",") != rows:
        return False
    if len(find_names(heading, ",", 2)) == 2 and ", " not in heading[-1]:
        return True
    if words != rows:
        return False
    if count is None:
        return bool(find_names(heading, ",", 2)) or not find_names(heading, None, 1)
    return 2 * words == count


def find_names(heading: list[str], delimiter: str | None, width: int, key: str = "") -> list[str]:
    """Return a line of the heading with a name for each column: the one with `key`, else the last but for units."""
    candidates = []
    for line in reversed(heading):
        line = re.sub(f"^{_LINE_MARK}", "", line).rstrip(f" \t{delimiter or ''}")
        if delimiter:
            names = next(split_rows([line], delimiter, '"' in line), [])
        else:
            names = [line] if width == 1 else _NAME.findall(line)
        names = [name.strip(" \t\"'") for name in names]
        named = any(name and name[0] not in "([-=" for name in names)
        if named and (len(names) == width or (delimiter and len(names) > width)):
            candidates.append(names)
    return max(candidates, key=lambda names: bool(key) and bare_name(key) in map(bare_name, names), default=[])


def bare_name(name: str) -> str:
    """Return a column's name in lower case, without a unit in brackets."""
    return re.split(r"[(\[]", name, maxsplit=1)[0].strip().casefold()


def _is_all_numbers(line: str) -> bool:
    return all(map(_NUMBER.fullmatch, _WORD.findall(line)))


def _number_positions(line: str, delimiter: str | None) -> set[int]:
    cells = next(split_rows([line], delimiter, '"' in line), [])
    # Any marks for decimals and thousands will do here.
    return {index for index, cell in enumerate(cells) if _NUMBER.fullmatch(re.sub(r"[.,'\s]", "", cell))}
