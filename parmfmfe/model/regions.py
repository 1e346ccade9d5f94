"""Which region's properties hold in each cell."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parmfmfe.case.model import Case, Region
from parmfmfe.chunks import chunks
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.fields import Fields, Piece, Piecewise
from parmfmfe.text import suggest


def find_name(name: str, names: Any) -> str | None:
    """Return the one of a mesh's `names` that is meant: the same, or the only one alike but for letter case."""
    alike = [other for other in names if other.casefold() == name.casefold().removeprefix("#")]
    return name if name in names else alike[0] if len(alike) == 1 else None


def _select(fields: Fields, region: Region) -> np.ndarray:
    """Mark the local cells of a region. With a `where`, a name of the mesh narrows it further. Collective."""
    mesh = fields.mesh
    groups = mesh.catalogue.regions
    name = find_name(region.name, groups)
    if name is None and region.where is None:
        hint = suggest(region.name, groups) if groups else " It has no named regions."
        raise ParmfmfeError(
            f'{region.place}: {mesh.catalogue.label} has no region "{region.name}".{hint} '
            "To pick cells by their position, add a `where`."
        )
    selected = np.ones(len(mesh.cells), bool) if name is None else np.isin(mesh.cells.tag, groups[name])
    if region.where is not None:
        test, centre = fields.bind(region.where), np.full((1, mesh.dimension), 0.5)
        with mesh.comm.together():
            for chunk in chunks(len(selected), 1):
                selected[chunk] &= fields.sample(test, chunk, centre, selects=True)[:, 0, 0] != 0
    return selected


class Regions:
    """The cells of each of a case's regions. Where regions overlap, the later one wins. Making it is collective."""

    def __init__(self, fields: Fields, case: Case) -> None:
        self.fields = fields
        self.case = case
        self.members = [np.flatnonzero(_select(fields, region)) for region in case.regions]
        self.notes: list[str] = []

    def require_cells(self) -> None:
        """Refuse a region that selects nothing. Collective."""
        for region, members in zip(self.case.regions, self.members, strict=True):
            if not self.fields.mesh.comm.any(len(members)):
                raise ParmfmfeError(
                    f"{region.place}: the region holds no cell. A `where` is tested at the centres of cells, "
                    "in metres: check it against the extent that `parmfmfe check` shows."
                )

    def piecewise(self, key: str, bind: Callable[[Any], Piece], default: Piece | None) -> Piecewise:
        """Return one key of [medium] and the regions. The choice is -1 where none gives it. Collective."""
        mesh = self.fields.mesh
        given = getattr(self.case.medium, key)
        base = default if given is None else bind(given)
        pieces = [] if base is None else [base]
        base_count = len(pieces)
        choice = np.full(len(mesh.cells), base_count - 1, np.int32)
        for region, members in zip(self.case.regions, self.members, strict=True):
            if (given := getattr(region.medium, key)) is not None:
                if mesh.comm.any((choice[members] >= base_count).any()):
                    self.notes.append(f'Region "{region.name}" overlaps an earlier one, and its {key} wins there.')
                choice[members] = len(pieces)
                pieces.append(bind(given))
        return Piecewise(tuple(pieces), choice)
