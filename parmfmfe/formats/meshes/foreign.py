"""Calling third-party file readers, so that a bad file gives a message instead of a traceback or an exit."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any
from xml.etree import ElementTree

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.hdf5 import require_filters
from parmfmfe.formats.meshes.contents import DamagedMeshError, damaged

_MOST_COMPRESSION = 10_000


@contextmanager
def foreign_reader(format_name: str) -> Iterator[io.StringIO]:
    """Turn a library's failure or exit on a bad file into our error, and yield what it would have printed."""
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield printed
    except (ParmfmfeError, ImportError):
        raise
    except (Exception, SystemExit) as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")[:200]
    else:
        return
    # Raised out here, so that the library's frames and their mapped arrays are let go first.
    raise DamagedMeshError(
        f"it cannot be read as a {format_name} file ({detail}). Either it is incomplete, or it uses a part of that "
        "format which is not supported: export the mesh again, or in another format"
    )


def read_dataset(dataset: Any, selection: slice | tuple[()] = ()) -> np.ndarray:
    """Read an HDF5 dataset, unless it claims a size that its file cannot hold."""
    if dataset.size * dataset.dtype.itemsize > _MOST_COMPRESSION * dataset.file.id.get_filesize():
        raise damaged(f"{dataset.name} announces {dataset.size} values that it does not hold")
    require_filters(dataset)
    return np.asarray(dataset[selection])


def parse_xml(text: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is not valid ({error})") from None


def decode_name(stored: str | bytes | np.ndarray) -> str:
    """Return a name from a field of fixed width, padded with blanks or ended by a zero."""
    if isinstance(stored, str):
        return stored.strip()
    raw = (stored.tobytes() if isinstance(stored, np.ndarray) else bytes(stored)).split(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()
