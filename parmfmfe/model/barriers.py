"""Thin barriers on inner faces, and multipliers: the resistance that they add to shared faces and to overlaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.element import Element
from parmfmfe.element.geometry import area_elements, jacobians
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.model.inner_faces import Joints
from parmfmfe.model.rock import Rock


@dataclass(frozen=True, eq=False)
class Barriers:
    """shared: the shared faces of local cells that have one, seen from either side. overlaps: all that carry flow.

    No method is collective.
    """

    shared: Joints
    overlaps: Joints

    def resistances(self, rock: Rock, element: Element) -> Iterator[FaceValues]:
        """Yield what shared faces add to their nodes' resistance. Each side brings half of a barrier's."""
        for face, nodes in enumerate(element.face_nodes):
            rows = np.flatnonzero(self.shared.faces[:, 0] == face)
            for chunk in chunks(len(rows), len(nodes)):
                joints = self.shared.take(rows[chunk])
                cells = joints.cells[:, 0]
                areas = area_elements(jacobians(rock.mesh.cells.corners[cells], element.lobatto.points[nodes]), face)
                values = _per_area(rock, joints)[:, None] / (2 * areas) + _by_multiplier(rock, joints, 0)[:, None]
                yield FaceValues(cells, face, values)

    def on_overlaps(self, rock: Rock) -> tuple[np.ndarray, np.ndarray]:
        """Return the resistance on either side, (pairs, 2), and per area between, for `overlap_matrices`."""
        sides = np.stack([_by_multiplier(rock, self.overlaps, side) for side in (0, 1)], axis=1)
        return sides, _per_area(rock, self.overlaps)


def _per_area(rock: Rock, joints: Joints) -> np.ndarray:
    return joints.barrier * (rock.viscosity / rock.thickness)


def _by_multiplier(rock: Rock, joints: Joints, side: int) -> np.ndarray:
    """Return what makes half of the unrefined cell on one side resist 1 / multiplier times as much as its rock does.

    The rock has been eased already by the largest multiplier over 1 on the face.
    """
    cells, faces = joints.cells[:, side], joints.faces[:, side]
    eased = 1.0 if rock.easing is None else rock.easing.at_faces(cells, faces)
    shares, extent = 1 / joints.multiplier - eased, rock.mesh.cells.extent
    if extent is not None:
        shares /= extent[cells, 1, faces // 2] - extent[cells, 0, faces // 2]
    rows = np.flatnonzero(shares)
    for chunk in chunks(len(rows), 8):
        members = rows[chunk]
        shares[members] *= rock.half_resistances(cells[members])[np.arange(len(members)), faces[members]]
    return shares
