"""The part of a result to show: a layer, a window in plan, and a time."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Unit
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.plots.fields import Fields
from parmfmfe.plots.views import View, choose_views, layer_view


@dataclass(frozen=True)
class Selection:
    """In SI. layer: counted from 1 at the top. window: the least x and y, then the greatest. None: all, or last."""

    layer: int | None = None
    window: tuple[float, ...] | None = None
    time: float | None = None

    def cells(self, fields: Fields) -> np.ndarray | None:
        """Return the cells of the layer, if one is chosen of a 3D mesh."""
        if self.layer is None or (fields.dimension, self.layer) == (2, 1):
            return None
        layers = layers_of(fields)
        if layers is None:
            raise ParmfmfeError(
                f"--layer {self.layer}: {fields.path} has no layers. A 3D box, a mesh from `surfaces` and a "
                "simulator's grid have them, unless an earlier release solved the case. Leave out --layer."
            )
        if self.layer not in layers:
            raise ParmfmfeError(
                f"--layer {self.layer}: no cell is in that layer. They run from {layers.min()} to {layers.max()}."
            )
        return np.flatnonzero(layers == self.layer)

    def views(self, fields: Fields, focus: np.ndarray | None, length: Unit) -> list[View]:
        """Return the panels that show this part. focus: as for `choose_views`."""
        cells, (lower, upper) = self.cells(fields), self.bounds(fields)
        if cells is None:
            return choose_views(fields.corners, focus, length, (lower, upper) if self.window else None)
        return [layer_view(fields.corners, cells, f"Layer {self.layer}", lower[:2], upper[:2])]

    def bounds(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper corners of the mesh's bounding box, cut to the window."""
        lower, upper = fields.corners.min(axis=(0, 1)), fields.corners.max(axis=(0, 1))
        if self.window:
            whole = f"{describe_point(lower[:2])} to {describe_point(upper[:2])}"
            lower[:2], upper[:2] = np.maximum(lower[:2], self.window[:2]), np.minimum(upper[:2], self.window[2:])
            if (lower >= upper).any():
                raise ParmfmfeError(
                    f"--window holds nothing of the mesh, which spans {whole}. Give XMIN YMIN XMAX YMAX, in metres."
                )
        return lower, upper


def layers_of(fields: Fields) -> np.ndarray | None:
    """Return each cell's layer, if the result has layers."""
    return fields.of_cells("layer")[:, 0].astype(int) if "layer" in fields.names else None
