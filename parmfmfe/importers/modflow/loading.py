"""Loading a flow model's arrays and lists through FloPy."""

import importlib.util
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np

from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import PACKAGE_KINDS, Files, InputFile


@contextmanager
def through_flopy(label: str) -> Iterator[None]:
    """Keep FloPy quiet, and turn whatever it raises on a bad file into a message."""
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except (ParmfmfeError, MemoryError):
        raise
    except Exception as error:
        told = [*getattr(error, "messages", [])][:2] or [str(error) or type(error).__name__]
        package = getattr(error, "package", None)
        where = f"{label}, package {package}" if isinstance(package, str) and package else label
        detail = " ".join(" ".join(map(str, told)).split())[:400].rstrip(".")
        raise ParmfmfeError(f"{where}: FloPy cannot read the input: {detail}. Check that MODFLOW runs it.") from None


class Loaded:
    """A flow model as FloPy holds it."""

    def __init__(self, files: Files) -> None:
        if importlib.util.find_spec("flopy") is None:
            raise ParmfmfeError(
                'A MODFLOW model is read with FloPy, which is not installed. Run: pip install "parmfmfe[modflow]"'
            )
        wanted = [
            kind + form for kind in (*PACKAGE_KINDS, "ts", "tas") for form in ("", "a") if kind not in ("oc", "obs")
        ]
        with through_flopy(files.model.label):  # Importing FloPy turns warnings on, which this undoes.
            from flopy.mf6 import MFSimulation

            simulation = MFSimulation.load(sim_ws=files.model.folder, verbosity_level=0, load_only=wanted)
            self._model = simulation.get_model(files.model_name)

    def package(self, file: InputFile) -> Any:
        for package in self._model.packagelist:
            path = file.folder / package.filename.strip("'\"").replace("\\", "/")
            if package.package_type.startswith(file.kind) and path.resolve() == file.path.resolve():
                return package
        raise ParmfmfeError(f"{file.label}: FloPy did not load this package. Check that MODFLOW runs the model.")

    def data(self, file: InputFile, name: str) -> Any:
        """Return a number, list or array of a package, or None if it has none."""
        with through_flopy(file.label):
            item = getattr(self.package(file), name)
            return item.get_data(apply_mult=True)

    def array(self, file: InputFile, name: str, size: int, default: np.ndarray | float | None = None) -> np.ndarray:
        """Return an array of a GRIDDATA block, flat, with its factors applied. Without a default it is required."""
        values = self.data(file, name)
        if values is None:
            if default is None:
                raise ParmfmfeError(f"{file.label}: the array {name.upper()} is missing. Add it to GRIDDATA.")
            return np.broadcast_to(default, size).astype(float)
        with through_flopy(file.label):
            values = np.asarray(values, float).ravel()
        if len(values) != size:
            raise ParmfmfeError(f"{file.label}: {name.upper()} has {len(values):,} values, not {size:,}. Correct it.")
        return values
