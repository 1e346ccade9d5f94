"""Wells as line sources: what is needed to tell the flow beside one, which the mesh cannot hold."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.mesh.locate import locate
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.paths import Pieces


@dataclass(frozen=True, eq=False)
class Lines:
    """The straight pieces of the wells, known to every rank. Piece n is connection n.

    to_plane: (pieces, 2, d), from space to the plane across a piece, stretched until the rock is isotropic.
    walls: (pieces, 2, 2), vectors in that plane along the closed faces on which the piece lies, or zeros.
    The others are (pieces,):
    angle: over which the bore meets rock. mobility: in the plane. bore, equivalent: the two radii there.
    resistance: ln(equivalent / bore) + skin. stretch: the root of the mobility along the piece over that across it.
    """

    pieces: Pieces
    to_plane: np.ndarray
    walls: np.ndarray
    angle: np.ndarray
    mobility: np.ndarray
    bore: np.ndarray
    equivalent: np.ndarray
    resistance: np.ndarray
    stretch: np.ndarray

    def nearest_points(self, piece: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return for each of some pieces its point nearest to one of the (n, d) points."""
        middle, direction, half = self.pieces.middle[piece], self.pieces.direction[piece], self.pieces.length[piece] / 2
        return middle + direction * np.clip(((points - middle) * direction).sum(axis=1), -half, half)[:, None]

    def felt_at_ends(self) -> np.ndarray:
        """Return the length over which each piece's cells blur the flow, faded to its well's two ends: (pieces, 2)."""
        well, length = self.pieces.well, self.pieces.length
        passed = np.r_[0, np.cumsum(length)]
        first, last = (passed[np.searchsorted(well, well, side)] for side in ("left", "right"))
        reach = (np.exp(np.euler_gamma) / 2 * self.equivalent * self.stretch)[:, None]
        return reach * np.exp(-np.stack([passed[:-1] - first, last - passed[1:]], axis=1) / reach)


def _conductivities(rock: Rock, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the mobility along a direction at each point, or 0 outside the rock. Collective."""
    mesh = rock.mesh
    located, values = locate(mesh, points), np.zeros(len(points))
    with mesh.comm.together():
        factor = rock.mobility_factor(located.cells, np.full((1, 3), 0.5))[:, 0]
        values[located.rows] = (np.einsum("ci,cij->cj", directions[located.rows], factor) ** 2).sum(axis=1)
    return mesh.comm.sum(values)


def end_errors(rock: Rock, lines: Lines, screened: np.ndarray) -> np.ndarray:
    """Return the share by which the drawdown of some wells is likely too large, for want of flow to their ends.

    The well index takes the flow to be plane between the bore and the equivalent radius r. For a rate that varies along
    the well with the wave number m, that overstates the resistance by ln(1 + (0.89 m r)^2) / 2. In space this is
    the kernel exp(-s / (0.89 r)) / (2 s), integrated here between the screen and the rock beyond each of its ends.

    screened: the numbers of wells in 3D. Collective.
    """
    pieces = lines.pieces
    ends = np.stack([np.searchsorted(pieces.well, screened), np.searchsorted(pieces.well, screened, "right") - 1], 1)
    outward = pieces.direction[ends] * np.array([-1, 1])[:, None]
    tips = pieces.middle[ends] + outward * pieces.length[ends, None] / 2
    reach = np.maximum.reduceat(lines.felt_at_ends(), ends[:, 0])
    bounds = np.r_[0, np.geomspace(0.01, 4, 12)]
    beyond = reach[..., None] * (bounds[1:] + bounds[:-1]) / 2

    # Rock that ends at a closed face counts twice, with its mirror image.
    points = tips[:, :, None] + outward[:, :, None] * beyond[..., None] / 2
    along = _conductivities(rock, points.reshape(-1, 3), outward.reshape(-1, 3).repeat(12, axis=0))
    along = along.reshape(beyond.shape) / (lines.mobility * lines.stretch**2)[ends][..., None]
    is_open = np.minimum.accumulate(np.sqrt(along).clip(max=1), axis=2)

    length = np.bincount(pieces.well, pieces.length)[screened, None]
    mirrored = length * (2 - is_open[:, ::-1, 6])
    distances = np.geomspace(beyond, beyond + mirrored[..., None], 33)
    decay = np.exp(-np.sqrt(distances[1:] * distances[:-1]) / reach[..., None])
    kernel = decay.mean(axis=0) * np.log(distances[-1] / distances[0]) / 2
    excess = (is_open * kernel * reach[..., None] * np.diff(bounds)).sum(axis=(1, 2)) / length[:, 0]
    # The rock beyond the equivalent radius adds at least about 1 to the resistance.
    whole = np.bincount(pieces.well, pieces.length * lines.resistance)[screened] / length[:, 0] + 1
    return excess / np.maximum(whole - excess, excess)
