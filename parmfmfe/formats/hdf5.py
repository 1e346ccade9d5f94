"""Open the HDF5 files that other programs wrote."""

from pathlib import Path
from typing import Any

from parmfmfe.errors import ParmfmfeError


def open_hdf5(path: Path) -> Any:
    """Return an h5py file for reading, even if this process or another has it open.

    Reading needs no lock, and some file systems have none. But HDF5 shares a file that the process has open already,
    and then insists on the settings that it was opened with.
    """
    import h5py

    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def require_filters(dataset: Any) -> None:
    """Refuse a dataset that is compressed in a way that this HDF5 library cannot undo."""
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ParmfmfeError(
                f"{dataset.name} is compressed with the HDF5 filter {name.decode(errors='replace')[:40] or code}, "
                "which is not installed. Save it with gzip, or without compression."
            )
