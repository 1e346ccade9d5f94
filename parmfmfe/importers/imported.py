"""What an importer returns."""

from dataclasses import dataclass, field
from typing import Any

from parmfmfe.mesh.whole import WholeMesh


@dataclass(frozen=True, eq=False)
class Imported:
    """A model, as a mesh and the parts of a case.

    mesh: with the model's notes and warnings. A value for each cell goes in its `cell_data`, for a `MeshValues`
        field to name, since that is spread over the ranks.
    parts: values for fields of `Case`, by their names. Every rank gets a copy.
    settled: the same, for fields that already hold what the case itself gives.
    """

    mesh: WholeMesh
    parts: dict[str, Any]
    settled: dict[str, Any] = field(default_factory=dict)
