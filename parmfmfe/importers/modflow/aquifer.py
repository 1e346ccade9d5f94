"""The properties of the cells, and the options of the flow equation: NPF, STO and IC."""

import numpy as np

from parmfmfe.case.simulation import Formulation, Rewetting
from parmfmfe.errors import ParmfmfeError
from parmfmfe.importers.modflow.files import Files, InputFile
from parmfmfe.importers.modflow.grid import LayeredGrid
from parmfmfe.importers.modflow.loading import Loaded

_AVERAGES = ("logarithmic", "amt-lmk", "amt-hmk")
# A resistance this far below the others around a cell is as good as none.
NEGLIGIBLE = 1e-7


def read_formulation(files: Files) -> Formulation:
    options, storage = files.require("npf").options, files.find("sto")
    is_newton, averaging, rewetting = "newton" in files.model.options, "harmonic", None
    for name in ("variablecv", "perched", "rewet"):
        if is_newton and name in options:
            raise ParmfmfeError(
                f"{options[name].place}: MODFLOW does not allow {name.upper()} with NEWTON. Remove one."
            )
    if (line := options.get("alternative_cell_averaging")) and (averaging := line.keyword(1)) not in _AVERAGES:
        raise ParmfmfeError(f"{line.place}: the averaging is one of {', '.join(_AVERAGES).upper()}. Correct it.")
    if line := options.get("rewet"):
        given = {line.keyword(index): line.number(index + 1) for index in (1, 3, 5)}
        rewetting = Rewetting(given.get("wetfct", 1.0), max(int(given.get("iwetit", 1)), 1), bool(given.get("ihdwet")))
    stated = storage.options if storage else {}
    return Formulation(
        newton=is_newton,
        averaging=averaging,
        variable_cv="variablecv" in options,
        dewatered="variablecv" in options and options["variablecv"].keyword(1) == "dewatered",
        perched="perched" in options,
        highest_cell_saturation=is_newton and "highest_cell_saturation" in options,
        rewetting=rewetting,
        storage=(
            "confined only"
            if "ss_confined_only" in stated
            else "original"
            if "dev_original_specific_storage" in stated
            else "saturated"
        ),
    )


def _turns(angles: np.ndarray, first: int, second: int) -> np.ndarray:
    """Return the rotations, (cells, 3, 3), that take one axis towards another."""
    turns = np.tile(np.eye(3), (len(angles), 1, 1))
    turns[:, first, first] = turns[:, second, second] = np.cos(angles)
    turns[:, second, first], turns[:, first, second] = np.sin(angles), -np.sin(angles)
    return turns


def _principal_values(npf: InputFile, loaded: Loaded, grid: LayeredGrid) -> np.ndarray:
    """Return K, K22 and K33, (cells, 3), in the model's units."""
    values = [loaded.array(npf, "k", grid.size)]
    for name in ("k22", "k33"):
        is_ratio = f"{name}overk" in npf.options
        values.append(
            loaded.array(npf, name, grid.size, 1.0 if is_ratio else values[0]) * (values[0] if is_ratio else 1)
        )
    for name, each in zip(("K", "K22", "K33"), values, strict=True):
        grid.refuse(~((each > 0) & (each < np.inf)), npf.label, f"{name} is not positive. Correct it, or set IDOMAIN")
    return np.where(grid.is_active[:, None], np.stack(values, axis=1), 1.0)


def _limited_vertically(principal: np.ndarray, grid: LayeredGrid, thickness: np.ndarray) -> np.ndarray:
    """Lower a K33 such as 1e20, which only says that a layer has no resistance, to one that says the same."""
    below, halves = grid.below(), thickness / principal[:, 2]
    upper = np.flatnonzero(below >= 0)
    least = grid.areas / (thickness * principal[:, :2].max(axis=1))
    for cells, others in ((upper, below[upper]), (below[upper], upper)):
        least[cells] = np.minimum(least[cells], halves[others])
    return np.column_stack([principal[:, :2], thickness / np.maximum(halves, NEGLIGIBLE * least)])


def _conductivity(
    npf: InputFile, loaded: Loaded, grid: LayeredGrid, thickness: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Return the tensor along x, y and z, in the model's units: (cells, 9), or its diagonal if that is all.

    share: of each cell's thickness that conducts.
    """
    principal = _principal_values(npf, loaded, grid) * np.stack([share, share, 1 / share], axis=1)
    yaw, pitch, roll = (
        np.radians(loaded.array(npf, f"angle{axis}", grid.size, 0.0)) * grid.is_active for axis in (1, 2, 3)
    )
    if not pitch.any() and not roll.any():
        principal = _limited_vertically(principal, grid, thickness)
        if not ((yaw + grid.rotation != 0) & (principal[:, 0] != principal[:, 1])).any():
            return principal
    axes = _turns(yaw + grid.rotation, 0, 1) @ _turns(pitch, 0, 2) @ _turns(roll, 2, 1)
    return ((axes * principal[:, None]) @ axes.swapaxes(1, 2)).reshape(-1, 9)


def read_cells(files: Files, loaded: Loaded, grid: LayeredGrid, seconds: float) -> dict[str, np.ndarray]:
    """Return the mesh's cell data, in SI. A cell that is not active has values that are merely valid."""
    npf, storage, initial, size = files.require("npf"), files.find("sto"), files.require("ic"), grid.size
    thickness = np.where(grid.is_active, grid.top - grid.bottom, 1.0)
    start, kinds = grid.metres * loaded.array(initial, "strt", size), loaded.array(npf, "icelltype", size, 0)
    grid.refuse(~np.isfinite(start), initial.label, "STRT is not a number. Correct it")
    is_fixed = (kinds < 0) & ("thickstrt" in npf.options) & grid.is_active
    share = np.where(is_fixed, ((start - grid.bottom) / thickness).clip(max=1), 1.0)
    grid.refuse(share <= 0, initial.label, "STRT is not above the bottom, so THICKSTRT leaves no thickness. Raise it")
    data = {
        "top": grid.top,
        "bottom": grid.bottom,
        "area": grid.areas,
        "centre": grid.centres[:, :2],
        "start": start,
        "conductivity": grid.metres / seconds * _conductivity(npf, loaded, grid, thickness, share),
        "thickstrt_share": share,
        "convertible": (kinds != 0) & ~is_fixed,
        "wetdry": grid.metres * loaded.array(npf, "wetdry", size, None if "rewet" in npf.options else 0.0),
    }
    for key, name in (("storage_converts", "iconvert"), ("specific_storage", "ss"), ("specific_yield", "sy")):
        data[key] = loaded.array(storage, name, size, 0.0) if storage else np.zeros(size)
        if storage and name != "iconvert":
            grid.refuse(~(data[key] >= 0), storage.label, f"{name.upper()} is negative. Use 0 or more")
    data["storage_converts"] = data["storage_converts"] != 0
    data["specific_storage"] /= thickness if storage and "storagecoefficient" in storage.options else grid.metres
    blanks = {name: np.where(grid.is_active, np.transpose(values), 0.0).T for name, values in data.items()}
    return blanks | {"conductivity": data["conductivity"]}


def principal_diagonal(conductivity: np.ndarray) -> np.ndarray:
    """Return the diagonal, (cells, 3), of what `read_cells` holds as the conductivity."""
    return conductivity if conductivity.shape[1] == 3 else conductivity[:, ::4]
