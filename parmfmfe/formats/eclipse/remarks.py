"""What the reader has to tell the user about one deck: notes, warnings and refusals."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parmfmfe.errors import ParmfmfeError


@dataclass(frozen=True)
class Remarks:
    """notes: what was done to the grid. warnings: what was not honoured, and may change the answer."""

    path: Path
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, message: str) -> ParmfmfeError:
        return ParmfmfeError(f"{self.path}: {sentence(message)}")

    def require(self, name: str, values: np.ndarray, valid: np.ndarray, rule: str) -> None:
        """Refuse the array `name` unless every cell is valid. values, valid: (nz, ny, nx)."""
        if valid.all():
            return
        index = int(np.argmin(valid))
        value = values.flat[index]
        found = "undefined or NaN" if np.isnan(value) else f"{value:g}"
        raise self.error(
            f"{name} is {found} in {cell_name(index, valid.shape)} "
            f"({counted(valid.size - np.count_nonzero(valid), 'such cell')}). {rule}"
        )


def cell_name(index: int, shape: tuple[int, ...]) -> str:
    """Name the cell with this i-fastest index in a grid of shape (nz, ny, nx), counting from 1 as decks do."""
    k, j, i = np.unravel_index(index, shape)
    return f"cell i={i + 1}, j={j + 1}, k={k + 1}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."
