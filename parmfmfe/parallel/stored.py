"""Opening the HDF5 files that parmfmfe wrote, each of which names its format and that format's version."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from parmfmfe.errors import ParmfmfeError
from parmfmfe.text import require_file


def read_attributes(group: Any) -> dict[str, Any]:
    """Return the attributes of an HDF5 group or dataset as a dict."""
    return {name: item.decode() if isinstance(item, bytes) else item for name, item in group.attrs.items()}


@contextmanager
def open_stored(path: Path, kind: str, version: int, remedy: str, group: str = "/") -> Iterator[Any]:
    """Open one of our HDF5 files for reading, after checking its format's name and version.

    group: holds the attributes that must name the format `kind`, in `version` or an older one.
    Errors that a damaged file raises inside the block, and any ValueError, become a message that ends in `remedy`.
    """
    import h5py

    require_file(path)
    try:
        # Locks fail on some network file systems, and these files never change in place.
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            attributes = read_attributes(file[group]) if group in file else {}
            if attributes.get("format") != kind:
                raise ParmfmfeError(f"{path}: this is not a {kind} file. {remedy}")
            if attributes["format_version"] > version:
                raise ParmfmfeError(
                    f"{path}: the file has format version {attributes['format_version']}, and this parmfmfe reads up "
                    f"to version {version}. Upgrade parmfmfe."
                )
            yield file
    except PermissionError as error:
        raise ParmfmfeError(f"{path}: cannot read the file: {os.strerror(error.errno or 0)}.") from None
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, OverflowError) as error:
        detail = str(error.args[-1] if error.args else error).partition("\n")[0]
        raise ParmfmfeError(f"{path}: the file is damaged or cut short ({detail}). {remedy}") from None
