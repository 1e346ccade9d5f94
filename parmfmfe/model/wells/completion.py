"""Which cells each well is open to, and with which index.

Each straight piece of a well is a connection. Near it the flow is plane and radial, so its index is
angle * mobility * length / (ln(equivalent radius / bore radius) + skin), all measured in the plane across it.
"""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.case.model import Well
from parmfmfe.element.element import Element
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import describe_point
from parmfmfe.mesh.locate import cell_boxes, mesh_box
from parmfmfe.mesh.topology import Topology
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.lines import Lines
from parmfmfe.model.wells.paths import Contacts, Pieces, cut_wells, find_contacts
from parmfmfe.model.wells.sections import Surroundings, look_along
from parmfmfe.model.wells.stairs import stair_factors

# A path that has more than this share of its length outside the rock gets a note.
NOTED_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Connections:
    """Where wells are open to the rock. A connection takes one cell, or several as one larger cell.

    Known to every rank:
    notes: what the user should know of the completions.
    well: (connections,), which of the case's wells.
    index: (connections,), the rate per pressure difference, with the viscosity divided in.
    datum: (wells, d), the point at which a well's pressure is given and reported.
    lines: the connections as line sources, if their geometry is known.

    This rank's share, an entry for each owned cell of each connection:
    connection, cell: (entries,).
    weights: (entries, pressures). Over all ranks, a connection's weights add up to 1 and give its mean pressure.
    """

    well: np.ndarray
    index: np.ndarray
    datum: np.ndarray
    connection: np.ndarray
    cell: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...] = ()
    lines: Lines | None = None


def complete_wells(wells: tuple[Well, ...], rock: Rock, element: Element, topology: Topology) -> Connections:
    """Connect some wells to the cells. Collective."""
    mesh = rock.mesh
    pieces = cut_wells(mesh, wells, rock.thickness)
    pieces, contacts, notes = _keep_open(wells, rock, topology, pieces, find_contacts(mesh, topology, pieces))
    with mesh.comm.together():
        sections = look_along(rock, pieces, contacts)
    rule = gauss(element.order + 1, mesh.dimension)
    volumes = rock.cell_map(contacts.cell, rule.points).volume * rule.weights
    volumes /= volumes.sum(axis=1, keepdims=True)
    around = Surroundings(mesh, pieces, contacts, sections)

    equivalent = around.equivalent_radii(element.order, rule, volumes)
    equivalent *= stair_factors(around, element.order, equivalent)
    radii, skins = np.array([(well.radius, well.skin) for well in wells])[pieces.well].T
    # Stretching makes the bore an ellipse, which acts as a circle of its mean semi-axis.
    widest = equivalent / (np.trace(around.maps, axis1=1, axis2=2) / 2)
    resistance = np.log(widest / radii) + skins
    _require_room(wells, pieces, widest, resistance)

    # Radial flow divides between the cells around a well as their angles times their mobilities.
    mobility, angles = np.sqrt(np.linalg.det(sections.mobility)), sections.angles()
    across = around.total(angles * mobility) / around.total(angles)
    index = around.angle * across * pieces.length / resistance
    shares = mobility / around.total(mobility)[contacts.piece]
    weights = shares[:, None] * (volumes @ element.pressure_basis(rule.points))
    along = (np.einsum("ci,cij->cj", pieces.direction[contacts.piece], sections.factor) ** 2).sum(axis=1)
    lines = Lines(
        pieces=pieces,
        to_plane=around.maps @ pieces.planes(),
        walls=around.walls,
        angle=around.angle,
        mobility=across,
        bore=radii * equivalent / widest,
        equivalent=equivalent,
        resistance=resistance,
        stretch=np.sqrt(around.mean(along) / across) if mesh.dimension == 3 else np.ones(len(index)),
    )
    return Connections(pieces.well, index, _datums(wells, pieces), contacts.piece, contacts.cell, weights, notes, lines)


def _keep_open(
    wells: tuple[Well, ...], rock: Rock, topology: Topology, pieces: Pieces, contacts: Contacts
) -> tuple[Pieces, Contacts, tuple[str, ...]]:
    """Drop the pieces that touch no cell, with notes on them, and refuse a well that has no others. Collective."""
    mesh = rock.mesh
    is_open = mesh.comm.sum(np.bincount(contacts.piece, minlength=len(pieces.well))) > 0
    whole, inside = (np.bincount(pieces.well, pieces.length * counted, len(wells)) for counted in (1, is_open))
    notes = []
    for well, length, open_length in zip(wells, whole, inside, strict=True):
        if open_length == 0 and well.has_screen:
            _refuse_screen(well, rock, topology)
        if open_length == 0:
            least, most = mesh_box(mesh, *cell_boxes(mesh.cells.corners))
            ends = [describe_point(point) for point in well.path or [well.at or ()]]
            where = f"from {ends[0]} to {ends[-1]}" if well.path else f"at {ends[0]}"
            raise ParmfmfeError(
                f"{well.place}: the well {where} lies outside the mesh, or only in cells that are inactive or have no "
                f"{rock.word}. The cells that carry flow span {describe_point(least)} to {describe_point(most)}. "
                "Move the well, or check its units."
            )
        if well.path and open_length < (1 - NOTED_SHARE) * length:
            notes.append(f"Well {well.name} meets cells along {open_length:.6g} of its length of {length:.6g}.")
    opened = Pieces(pieces.well[is_open], pieces.middle[is_open], pieces.direction[is_open], pieces.length[is_open])
    return opened, replace(contacts, piece=(np.cumsum(is_open) - 1)[contacts.piece]), tuple(notes)


def _refuse_screen(well: Well, rock: Rock, topology: Topology) -> None:
    """Say where the aquifer is at a screen that misses it. Return if there is none at any depth. Collective."""
    assert well.path is not None
    (x, y, top), (_, _, bottom) = well.path
    column = cut_wells(rock.mesh, (replace(well, at=(x, y), path=None),), rock.thickness)
    met = find_contacts(rock.mesh, topology, column).piece
    if rock.mesh.comm.any(len(met)):
        ends = column.middle[met, 2] + np.outer([-0.5, 0.5], column.length[met])
        lowest, highest = rock.mesh.comm.min(ends.min(initial=np.inf)), rock.mesh.comm.max(ends.max(initial=-np.inf))
        raise ParmfmfeError(
            f"{well.place}: the screen, from {top:g} to {bottom:g}, lies outside the aquifer. At "
            f"{describe_point((x, y))} the cells that carry flow reach from {highest:.6g} to {lowest:.6g}. Give the "
            "screen's ends as elevations in metres, not as depths."
        )


def _require_room(wells: tuple[Well, ...], pieces: Pieces, widest: np.ndarray, resistance: np.ndarray) -> None:
    """Refuse a bore whose pressure would lie on the wrong side of its cell's."""
    worst = int(resistance.argmin())
    if resistance[worst] <= 0:
        well = wells[pieces.well[worst]]
        raise ParmfmfeError(
            f"{well.place}: the bore is too large for its cell at {describe_point(pieces.middle[worst])}: with radius "
            f"{well.radius:g} and skin {well.skin:g}, ln({widest[worst]:.4g} / radius) + skin is not above 0. "
            f"Check the radius and its unit, or make the cells at the well over {np.exp(-resistance[worst]):.3g} "
            "times as wide. A bore that the mesh resolves is a boundary, not a well."
        )


def _datums(wells: tuple[Well, ...], pieces: Pieces) -> np.ndarray:
    """Return the first point of each path, or else the top of the well's highest cell."""
    first = np.searchsorted(pieces.well, np.arange(len(wells)))
    tops = pieces.middle[first] - pieces.direction[first] * pieces.length[first, None] / 2
    return np.array([well.path[0] if well.path else top for well, top in zip(wells, tops, strict=True)])
