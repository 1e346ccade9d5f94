"""Open a field's file as an array, in the format that its first bytes show."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from parmfmfe.errors import ParmfmfeError
from parmfmfe.formats.hdf5 import open_hdf5, require_filters
from parmfmfe.formats.tables.field_data import FieldData
from parmfmfe.formats.tables.layout import Layout
from parmfmfe.formats.tables.text_values import read_text_values
from parmfmfe.text import choose, read_start

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x89HDF": "HDF5",
    b"MATLAB 7.3": "HDF5",
}
_SUFFIXES = {".npy": "npy", ".npz": "npz", ".h5": "HDF5", ".hdf5": "HDF5"}
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which could run code. Save it with numpy.save",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet. Save it as CSV",
    (b"\x1f\x8b",): "compressed with gzip. Unpack it",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "a classic netCDF file. Convert it with: nccopy -k nc4 OLD.nc NEW.nc",
    (b"MATLAB 5",): "a MATLAB file. Save it as text, or with -v7.3",
}


@contextmanager
def open_array(path: Path, key: str | None, layout: Layout) -> Iterator[FieldData]:
    """Yield a file's field. Of npy and HDF5 files, only what is sliced from its array is read."""
    kind = _find_format(path)
    if kind == "text":
        yield read_text_values(path, key, layout)
        return
    try:
        if kind == "npy":
            yield FieldData(_map_npy(path, key, layout))
        elif kind == "npz":
            yield FieldData(_load_npz(path, key, layout))
        else:
            with open_hdf5(path) as store:
                yield _with_attributes(path, _find_dataset(path, store, key))
    except (ParmfmfeError, MemoryError):
        raise
    except Exception as error:  # A damaged file makes these libraries raise nearly anything.
        raise ParmfmfeError(
            f"{path}: this {kind} file is damaged or cut short ({str(error)[:160]}). Copy or save it again."
        ) from None


def _find_format(path: Path) -> str:
    head = read_start(path, 16)
    for signatures, advice in _REFUSED.items():
        if head.startswith(signatures):
            raise ParmfmfeError(f"{path}: this is {advice}.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    kind = _SUFFIXES.get(path.suffix.lower(), "text") if head else "text"
    if kind in ("npy", "npz"):
        raise ParmfmfeError(f"{path}: this does not start as an {kind} file does. Save it again with NumPy.")
    return kind


def _check_header(file: IO[bytes], size: int, label: str, layout: Layout) -> None:
    """Refuse npy data of `size` bytes that does not fit the mesh, before anything is allocated for it."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    layout.width_of(shape, dtype, label)
    held = (size - file.tell()) // dtype.itemsize
    if held < math.prod(shape):
        raise ParmfmfeError(f"{label} is cut short, after {held} of {math.prod(shape)} values. Copy or save it again.")
    file.seek(0)


def _map_npy(path: Path, key: str | None, layout: Layout) -> np.ndarray:
    if key is not None:
        raise ParmfmfeError(f'{path}: an npy file holds one array, which has no name. Remove "key".')
    with path.open("rb") as file:
        _check_header(file, path.stat().st_size, str(path), layout)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _load_npz(path: Path, key: str | None, layout: Layout) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ParmfmfeError(f"{path}: this archive holds no NumPy array. If it is a spreadsheet, save it as CSV.")
        name = choose(path, "array", key, names)
        member = archive.getinfo(f"{name}.npy")
        with archive.open(member) as file:
            _check_header(file, member.file_size, f'"{name}" in {path}', layout)
            return npy.read_array(file, allow_pickle=False)


def _with_attributes(path: Path, dataset: Any) -> FieldData:
    """Honour what a dataset states in netCDF's conventions: its packing, its markers of missing data and its unit."""
    require_filters(dataset)

    def numbers(*names: str) -> list[float]:
        arrays = (np.ravel(dataset.attrs[name]) for name in names if name in dataset.attrs)
        return [value for array in arrays if array.dtype.kind in "iuf" for value in array.tolist()]

    unit = np.ravel(dataset.attrs.get("units", dataset.attrs.get("unit", "")))[0]
    data = FieldData(dataset, unit=unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit))
    data.factor, data.offset = [*numbers("scale_factor"), 1.0][0], [*numbers("add_offset"), 0.0][0]
    data.markers = tuple(numbers("_FillValue", "missing_value"))
    if (data.factor, data.offset) != (1, 0):
        data.notes.append(f"{path}: the scale_factor, {data.factor:g}, and add_offset, {data.offset:g}, were applied.")
    for scale in (scales[0] for scales in dataset.dims if len(scales)):
        if scale.ndim == 1 and len(scale) > 1 and scale.dtype.kind in "iuf" and scale[-1] < scale[0]:
            data.warnings.append(
                f"{path}: the coordinate {scale.name} decreases, but the values are taken in their order, and a box's "
                "coordinates increase. Sort the array by it."
            )
    return data


def _find_dataset(path: Path, store: Any, key: str | None) -> Any:
    import h5py

    if key and isinstance(store.get(key), h5py.Dataset) and store[key].shape:
        return store[key]
    names: list[str] = []
    store.visit(names.append)
    names = [name for name in names if isinstance(store[name], h5py.Dataset) and store[name].shape]
    return store[choose(path, "dataset", key and key.lstrip("/"), names)]
