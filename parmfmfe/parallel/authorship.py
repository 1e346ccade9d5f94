"""Telling the files that parmfmfe wrote, which it may replace, from a user's own of the same name.

Most of our files say so within themselves, and have since the first release. For a format that has no room for that,
the folder keeps a hidden ledger of checksums.
"""

import json
import os
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from parmfmfe.errors import ParmfmfeError

LEDGER = ".parmfmfe-files.json"
_LEDGER_VERSION = 1
_SAMPLE = 2**22
_HDF5 = b"\x89HDF"
_SIGNATURES = re.compile(
    rb'\{\s*"format_version": \d+,\s*"(case|rows|runs)": '  # The JSON of each command.
    rb"|step,time,[^\n]*,total_volume\.storage,"
    rb"|# The case as parmfmfe ran it\."
    rb"|-- parmfmfe "  # Eclipse keywords.
    rb'|\{\s*"generator": "parmfmfe '  # GeoJSON.
)
_PICTURE = "parmfmfe plot: {}"


def picture_signature(name: str) -> str:
    """Return the Software entry of a PNG file. It holds the file's name, so a renamed copy is the user's."""
    return _PICTURE.format(name)


def checksum(path: Path) -> str:
    """Return a file's size and the CRC of its contents: of their two ends, if it is large."""
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        head = file.read(_SAMPLE)
        file.seek(max(len(head), size - _SAMPLE))
        return f"{size}-{zlib.crc32(file.read(), zlib.crc32(head)):08x}"


def _is_our_hdf5(path: Path, head: bytes) -> bool:
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            kind = file.get("parmfmfe", file).attrs.get("format", "")
            kind = kind.decode() if isinstance(kind, bytes) else str(kind)
            # Other programs may write our mesh format too, but leave out its optional checksums.
            return kind.startswith("parmfmfe ") and (kind != "parmfmfe mesh" or "checksums" in file)
    except (OSError, RuntimeError, LookupError, ValueError):  # One of ours that is damaged may be replaced too.
        return re.search(rb"parmfmfe (checkpoint|solution|paths|mesh|upscaled)", head) is not None


def is_signed(path: Path) -> bool:
    """Tell whether a file says that parmfmfe wrote it."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE)
    if head.startswith(_HDF5):
        return _is_our_hdf5(path, head)
    return bool(_SIGNATURES.match(head)) or picture_signature(path.name).encode() in head[:256]


def _read_ledger(folder: Path) -> dict[str, list[str]]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return {name: list(sums) for name, sums in dict(json.loads((folder / LEDGER).read_bytes())["files"]).items()}
    return {}


def is_foreign(path: Path) -> bool:
    """Tell whether writing a file at `path` would destroy something that parmfmfe did not write."""
    if not os.path.lexists(path):
        return False
    with suppress(OSError):
        if path.is_file():
            is_ours = is_signed(path) or checksum(path) in _read_ledger(path.parent).get(path.name, ())
            return not is_ours and path.stat().st_size > 0
    return True


def require_replaceable(paths: Iterable[Path]) -> None:
    """Refuse to write over a folder, or over a file that parmfmfe did not write."""
    for path in filter(is_foreign, paths):
        cause = "a folder has that name" if path.is_dir() else "parmfmfe did not write the file of that name"
        raise ParmfmfeError(f"{path}: cannot write there: {cause}. Move or delete it, or write to another place.")


def record_unsigned(stage: Path, names: Iterable[str]) -> None:
    """Enter the staged files that have no signature in the ledger of the folder that they are about to move to."""
    folder = stage.parent
    unsigned = [name for name in names if not is_signed(stage / name)]
    if not unsigned:
        return
    files = {name: sums for name, sums in _read_ledger(folder).items() if (folder / name).exists()}
    for name in unsigned:
        # The file that is there stays ours, in case the run is killed before it is replaced.
        files[name] = [checksum(path) for path in (stage / name, folder / name) if path.exists()]
    (stage / LEDGER).write_text(json.dumps({"format_version": _LEDGER_VERSION, "files": files}, indent=2))
    os.replace(stage / LEDGER, folder / LEDGER)
