"""The files of compiled kernels: where they are kept, and telling a sound one from a stale or damaged one."""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# Several installs may share a folder, so each has its own within it.
_SUBFOLDER = f"parmfmfe-{zlib.crc32(os.fsencode(PACKAGE)):08x}"


def temporary_folder() -> Path:
    return Path(tempfile.gettempdir()) / f"parmfmfe-kernels-{os.getuid()}"


def _folders() -> Iterator[Path]:
    """Yield the folders that may hold the cache, best first. They are those that numba would choose, and one more."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _SUBFOLDER)
    yield PACKAGE / "kernels" / "__pycache__"
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(home, "numba", _SUBFOLDER)
    with suppress(OSError):
        temporary_folder().mkdir(mode=0o700, exist_ok=True)
        if temporary_folder().lstat().st_uid == os.getuid():  # The cache holds code, so it must be nobody else's.
            yield temporary_folder()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


def writable_folder() -> Path | None:
    """Return the folder in which kernels are saved."""
    return next(filter(_is_writable, _folders()), None)


def _checksum(version: int, contents: bytes) -> bytes:
    return zlib.crc32(contents, version).to_bytes(4, "little")


def read_entry(name: str, version: int) -> bytes | None:
    """Return what was saved under a name and a 32-bit version, in the writable folder or a read-only one before it."""
    for folder in _folders():
        with suppress(OSError):
            saved = (folder / name).read_bytes()
            if saved[:4] == _checksum(version, saved[4:]):
                return saved[4:]
        if _is_writable(folder):
            break
    return None


def write_entry(name: str, version: int, contents: bytes) -> None:
    """Save an entry in one step, so that jobs need no lock. If the disk is full, the next run compiles again."""
    if folder := writable_folder():
        partial = folder / f"{name}.{os.urandom(8).hex()}"
        try:
            partial.write_bytes(_checksum(version, contents) + contents)
            partial.replace(folder / name)
        except OSError:
            with suppress(OSError):
                partial.unlink()
