"""The tensors of coarse blocks, as a field file and as Eclipse keywords."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parmfmfe.formats.eclipse.keywords import PERMEABILITIES
from parmfmfe.limits import BARRIER_SHARE
from parmfmfe.mesh.corner_point.rock import MILLIDARCY
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.shared_hdf5 import shared_file

FORMAT = "parmfmfe upscaled field"
FORMAT_VERSION = 1
# An eigenvalue below this share of the largest is zero but for round-off.
SINGULAR = 1e-13
# Viscosity over density and gravity, in m s, for water of 1 cP and 1000 kg/m^3: it turns a conductivity into m^2.
WATER = 1e-3 / (1000 * 9.80665)
_VALUES_IN_A_LINE = 6


def _positive_definite(tensors: np.ndarray) -> np.ndarray:
    """Raise each direction that does not conduct, as the solver does in a barrier. A tensor of zeros stays."""
    values, vectors = np.linalg.eigh(tensors)
    largest = values[:, -1:]
    raised = np.where(values <= SINGULAR * largest, BARRIER_SHARE * largest - values, 0.0)
    tensors = tensors + np.einsum("bia,bja,ba->bij", vectors, vectors, raised)
    return (tensors + tensors.swapaxes(1, 2)) / 2


def write_field(comm: Communicator, path: Path, name: str, counts: Sequence[int], tensors: np.ndarray) -> None:
    """Write (blocks, d, d) tensors, in SI, as the only dataset of an HDF5 file. Collective."""
    with shared_file(comm, path) as file:
        file.set_attributes("/", {"format": FORMAT, "format_version": FORMAT_VERSION, "blocks": np.array(counts)})
        file.write_small(name, _positive_definite(tensors))


def eclipse_keywords(counts: Sequence[int], along_axes: np.ndarray, is_conductivity: bool) -> str:
    """Return PERMX, PERMY and in 3D PERMZ, from (blocks, d) values in SI."""
    lines = [
        f"-- {FORMAT}, format version {FORMAT_VERSION}",
        f"-- {' x '.join(map(str, counts))} blocks, i fastest. The diagonal of each tensor in its block's axes, in mD.",
    ]
    if is_conductivity:
        lines.append("-- From conductivities, for water of 1 cP and 1000 kg/m^3.")
    scale = (WATER if is_conductivity else 1.0) / MILLIDARCY
    for keyword, values in zip(PERMEABILITIES, scale * along_axes.T, strict=False):
        words = [f"{value:.10g}" for value in values]
        rows = (" ".join(words[start : start + _VALUES_IN_A_LINE]) for start in range(0, len(words), _VALUES_IN_A_LINE))
        lines += ["", keyword, *rows, "/"]
    return "\n".join(lines) + "\n"
