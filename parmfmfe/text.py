"""Text files and file names as people save and type them."""

import codecs
import difflib
import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from parmfmfe.errors import ParmfmfeError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Which of every four bytes are zero when a wide encoding holds Latin letters and digits.
_ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_LISTED_CHOICES = 20
_recordings: list[list[Path]] = []


def read_text(path: Path) -> str:
    """Return a file's text with "\\n" for every line end, whatever its encoding.

    Bytes that are not Unicode are read as Windows-1252, which leaves numbers and keywords right in any code page.
    """
    require_file(path)
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise ParmfmfeError(f"{path}: cannot read the file: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise ParmfmfeError(
            f"{path}: the {error.encoding.upper()} text is damaged or cut short at byte {error.start}. Save it again."
        ) from None
    # DOS editors end a file with Ctrl-Z, and joining files leaves byte-order marks inside.
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ParmfmfeError(f"{path}: the file holds binary data where text is expected. Save it as plain text.")
    if not text or text.isspace():
        raise ParmfmfeError(f"{path}: the file is empty.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_start(path: Path, count: int) -> bytes:
    """Return a file's first `count` bytes, by which to tell its format."""
    require_file(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise ParmfmfeError(f"{path}: cannot read the file: {error.strerror}.") from None


@contextmanager
def recording_files() -> Iterator[list[Path]]:
    """Yield a list that collects the files which readers ask for within the block."""
    files: list[Path] = []
    _recordings.append(files)
    try:
        yield files
    finally:
        _recordings.pop()


def require_file(path: Path) -> None:
    """Refuse a path that is missing, a folder or a device, naming a similar file if there is one."""
    if os.path.isdir(path):
        raise ParmfmfeError(f"{path}: this is a folder. Name a file in it.")
    if not os.path.exists(path):
        similar = difflib.get_close_matches(path.name, _names_in(path.parent), n=1, cutoff=0.75)
        hint = f' Did you mean "{similar[0]}"?' if similar else ""
        raise ParmfmfeError(f"{path}: there is no such file.{hint}")
    if not os.path.isfile(path):
        raise ParmfmfeError(f"{path}: this is a device or a pipe. Save the data in an ordinary file.")
    for files in _recordings:
        if path.absolute() not in files:
            files.append(path.absolute())


def resolve_path(name: str, folder: Path) -> Path:
    """Return the path that `name` means from `folder`. It need not exist.

    A name written on another system may have backslashes, accents composed otherwise, or another letter case.
    """
    if "\0" in name:
        raise ParmfmfeError(f"The file name {name!r} holds a null character. Remove it.")
    literal = folder / os.path.expanduser(name)
    if os.path.exists(literal):
        return literal
    wanted = Path(os.path.expanduser(name.strip().replace("\\", "/")))
    found = folder
    for part in wanted.parts:
        found = found / _entry_named(part, found)
    return found


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a space before it, that names the choice nearest to `word` or else lists them."""
    names = list(choices)
    by_folded = {_fold(name): name for name in names}
    nearest = difflib.get_close_matches(_fold(word[:200]), by_folded, n=1)
    if nearest:
        return f' Did you mean "{by_folded[nearest[0]]}"?'
    return _listed(names) if names else ""


def choose(path: Path, kind: str, key: str | None, names: list[str]) -> str:
    """Return the name in a file that `key` means, in any letter case. A file with one name needs no key."""
    if not names:
        raise ParmfmfeError(f"{path}: the file has no {kind} with values in it.")
    if key is None and len(names) > 1:
        raise ParmfmfeError(f'{path} has {len(names)} {kind}s. Choose one with "key".{_listed(names)}')
    if key is None:
        return names[0]
    matches = [name for name in names if name == key] or [name for name in names if _fold(name) == _fold(key.strip())]
    if not matches:
        raise ParmfmfeError(f"{path} has no {kind} {excerpt(key)}.{suggest(key, names)}")
    if len(matches) > 1:
        raise ParmfmfeError(f"{path} has {len(matches)} {kind}s that {excerpt(key)} could mean. Rename or remove one.")
    return matches[0]


def excerpt(text: str, length: int = 60) -> str:
    """Return a user's text in quotes, on one line and short enough for a message."""
    shown = "".join(character if character.isprintable() else " " for character in text[:length])
    return f'"{shown}..."' if len(text) > length else f'"{shown}"'


def _listed(names: list[str]) -> str:
    more = f", and {len(names) - _LISTED_CHOICES} more" if len(names) > _LISTED_CHOICES else ""
    return f" The choices are: {', '.join(names[:_LISTED_CHOICES])}{more}."


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    for pattern, encoding in _ZERO_PATTERNS.items():
        if zeros == pattern:
            return data.decode(encoding)
    data = data.removeprefix(codecs.BOM_UTF8)
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def _entry_named(name: str, folder: Path) -> str:
    """Return the one entry of `folder` that is `name` but for accents' composition or letter case, else `name`."""
    if os.path.exists(folder / name):
        return name
    matches = sorted(entry for entry in _names_in(folder) if _fold(entry) == _fold(name))
    same_case = [entry for entry in matches if _compose(entry) == _compose(name)]
    matches = same_case or matches
    if len(matches) > 1:
        raise ParmfmfeError(
            f'{folder / name}: there is no such file, and it could mean "{matches[0]}" or "{matches[1]}". '
            "Write the name in its exact letter case."
        )
    return matches[0] if matches else name


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (OSError, ValueError):
        return []


def _compose(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _fold(name: str) -> str:
    return _compose(name).casefold()


def percent(share: float) -> str:
    """Show a share to two digits, and never as over 100%."""
    return f"{100 * share:.2g}%" if share < 0.995 else "100%"
