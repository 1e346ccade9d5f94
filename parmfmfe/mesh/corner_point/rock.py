"""Permeability and porosity of the mesh's cells, from the deck's arrays."""

import numpy as np

from parmfmfe.formats.eclipse.keywords import PERMEABILITIES
from parmfmfe.formats.eclipse.remarks import Remarks, counted
from parmfmfe.limits import BARRIER_SHARE

MILLIDARCY = 9.869233e-16


def _checked_array(
    arrays: dict[str, np.ndarray], name: str, used: np.ndarray, remarks: Remarks, highest: float = 1e100
) -> np.ndarray:
    """Return an array as (nz * ny * nx,), once its values in the used cells (nz, ny, nx) are known to be sound."""
    values = arrays[name]
    bounds = "from 0 to 1" if highest == 1 else "that is finite and not negative"
    rule = f"Give every active cell a value {bounds}, or make the cell inactive with ACTNUM."
    remarks.require(name, values, ((values >= 0) & (values <= highest)) | ~used, rule)
    return np.where(used, values, 0.0).ravel()


def _net_share(arrays: dict[str, np.ndarray], used: np.ndarray, remarks: Remarks) -> np.ndarray | float:
    return _checked_array(arrays, "NTG", used, remarks) if "NTG" in arrays else 1.0


def porosities(arrays: dict[str, np.ndarray], used: np.ndarray, remarks: Remarks) -> np.ndarray | None:
    """Return PORO times NTG as (nz * ny * nx,), or None if the deck has no PORO. used: (nz, ny, nx)."""
    if "PORO" not in arrays:
        return None
    values = _checked_array(arrays, "PORO", used, remarks, highest=1) * _net_share(arrays, used, remarks)
    if closed := np.count_nonzero(used.ravel() & (values == 0)):
        remarks.warnings.append(
            f"PORO or NTG is zero in {counted(closed, 'active cell')}. A simulator would drop such cells; here they "
            "conduct as their permeability says. To drop them, set their ACTNUM to 0."
        )
    return values


def closed_directions(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Return (nz * ny * nx, 3): where the permeability along i, j or k is zero."""
    return np.stack([arrays.get(name, arrays["PERMX"]).ravel() == 0 for name in PERMEABILITIES], axis=1)


def vertical_permeabilities(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Return (nz * ny * nx,) in m^2, for inactive cells too, with 0 where there is no sound value."""
    values = arrays.get("PERMZ", arrays["PERMX"]).ravel()
    return MILLIDARCY * np.where((values > 0) & (values < 1e100), values, 0.0)


def principal_permeabilities(
    arrays: dict[str, np.ndarray], used: np.ndarray, remarks: Remarks, as_model: bool
) -> np.ndarray | None:
    """Return (nz * ny * nx, 3) in m^2 along i, j and k, or None if the deck has none. used: (nz, ny, nx)."""
    missing = [name for name in PERMEABILITIES if name not in arrays]
    if len(missing) == 3:
        return None
    if "PERMX" in missing:
        raise remarks.error("PERMX is missing, though PERMY or PERMZ is there. Give PERMX too")
    remarks.notes.extend(f"{name} is missing, so it equals PERMX." for name in missing)
    net = _net_share(arrays, used, remarks)
    along_i, along_j, along_k = (
        _checked_array(arrays, "PERMX" if name in missing else name, used, remarks) for name in PERMEABILITIES
    )
    values = np.stack([net * along_i, net * along_j, along_k], axis=1)
    largest = values.max(axis=1, keepdims=True)
    barrier = (values == 0) & (largest > 0)
    if barrier.any():
        names = " or ".join(name for name, zero in zip(PERMEABILITIES, barrier.any(axis=0), strict=True) if zero)
        raised = f"and was raised to {BARRIER_SHARE:g} of the cell's largest permeability"
        effect = "which closes their faces on that axis" if as_model else raised
        remarks.notes.append(f"{names} is zero in {counted(barrier.any(axis=1).sum(), 'cell')}, {effect}.")
    return MILLIDARCY * np.where(barrier, BARRIER_SHARE * largest, values)
