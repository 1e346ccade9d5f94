"""Eclipse's files of named arrays, such as EGRID and INIT: Fortran records, or the same written out as text."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.eclipse.records import FORTRAN
from parmfmfe.text import read_start

_NUMERIC = {"INTE": "i4", "REAL": "f4", "DOUB": "f8", "LOGI": "i4"}
_HEADER_BYTES = 16
_TEXT_HEADER = re.compile(r"^ *'([^'\n]{1,8})' +([0-9]{1,12}) +'([A-Z0-9]{4})' *\r?$", re.MULTILINE)


def read_arrays(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each array's name and its values, (values,), which are floats or else strings."""
    data = read_start(path, -1)
    if not data:
        raise ParmfmfeError(f"{path}: the file is empty. Export it again.")
    if data[:4] in (struct.pack(f"{order}i", _HEADER_BYTES) for order in "<>"):
        return _unformatted(path, data, ">" if data[0] == 0 else "<")
    if _TEXT_HEADER.match(data[:200].decode("latin-1")):
        return _formatted(path, data.decode("latin-1"))
    raise ParmfmfeError(f"{path}, byte 0: this is not a file of Eclipse arrays. Is it text, for INCLUDE, or zipped?")


def _damaged(path: Path, place: str, cause: str) -> ParmfmfeError:
    return ParmfmfeError(f"{path}, {place}: {cause}. The file is truncated or damaged: copy or export it again.")


def _unformatted(path: Path, data: bytes, order: str) -> Iterator[tuple[str, np.ndarray]]:
    view, position = memoryview(data), 0

    def block(subject: str) -> memoryview:
        """Read one record, which has its length before and after it."""
        nonlocal position
        start = position + 4
        end = start + int.from_bytes(view[position:start], "big" if order == ">" else "little")
        if end + 4 > len(data):
            raise _damaged(path, f"byte {position}", f"the file ends within {subject}")
        if view[position:start] != view[end : end + 4]:
            raise _damaged(path, f"byte {position}", f"the two lengths of a record in {subject} differ")
        position = end + 4
        return view[start:end]

    while position < len(data):
        place, header = f"byte {position}", block("the header of an array")
        if len(header) != _HEADER_BYTES:
            raise _damaged(path, place, "the header of an array should stand here")
        raw_name, count, raw_kind = struct.unpack(f"{order}8si4s", header)
        name, kind = raw_name.decode("latin-1").strip().upper(), raw_kind.decode("latin-1")
        dtype = _dtype(kind, order)
        if dtype is None or count < 0 or not name.isprintable():
            raise _damaged(path, place, f"an array has the type {kind!r} and the length {count}")
        blocks, left = [], count * dtype.itemsize
        while left > 0:
            blocks.append(block(name))
            left -= len(blocks[-1])
        if left:
            raise _damaged(path, place, f"{name} holds more than its {count} values")
        values = np.frombuffer(b"".join(blocks), dtype)
        with np.errstate(invalid="ignore"):
            values = values.astype(float) if kind in _NUMERIC else np.char.strip(np.char.decode(values, "latin-1"))
        yield name, values


def _dtype(kind: str, order: str) -> np.dtype | None:
    if kind in _NUMERIC:
        return np.dtype(order + _NUMERIC[kind])
    if kind in ("CHAR", "MESS"):
        return np.dtype("S8")
    return np.dtype(f"S{int(kind[1:])}") if re.fullmatch(r"C(?!000)[0-9]{3}", kind) else None


def _formatted(path: Path, text: str) -> Iterator[tuple[str, np.ndarray]]:
    headers = list(_TEXT_HEADER.finditer(text))
    for header, end in zip(headers, [*(each.start() for each in headers[1:]), len(text)], strict=True):
        name, count, kind, body = header[1].strip().upper(), int(header[2]), header[3], text[header.end() : end]
        try:
            if kind == "LOGI":
                values = np.array([word == "T" for word in body.split()], float)
            elif kind in _NUMERIC:
                values = np.array(body.translate(FORTRAN).split(), float)
            else:
                values = np.array([word.strip() for word in re.findall(r"'([^']*)'", body)], str)
        except ValueError:
            values = None
        if values is None or len(values) != count:
            line = text.count("\n", 0, header.start()) + 1
            raise _damaged(path, f"line {line}", f"{name} should have {count} values of the type {kind}")
        yield name, values
