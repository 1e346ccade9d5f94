"""Wells that a simulator's model completes cell by cell, each connection with its own factor.

Such a factor holds where the cell's pressure is that at Peaceman's radius. At a higher order, or in a refined cell, the
mean pressure is that at a larger radius, and the radial flow between the two adds ln(their ratio) / (2 pi K h).
"""

import numpy as np

from parmfmfe.case.model import Well
from parmfmfe.element.element import Element
from parmfmfe.element.layers import mean_across
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.topology import Topology
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.completion import Connections, complete_wells
from parmfmfe.model.wells.radius import MEAN_DISTANCE, PEACEMAN, SECOND_ORDER_DISTANCE


def connect_wells(wells: tuple[Well, ...], rock: Rock, element: Element, topology: Topology) -> Connections:
    """Connect wells of both kinds: those with completions, and those with a position alone. Collective."""
    completed = np.flatnonzero([bool(well.completions) for well in wells])
    placed = np.setdiff1d(np.arange(len(wells)), completed)
    if not len(completed):
        return complete_wells(wells, rock, element, topology)
    first = _connect_completions(tuple(wells[number] for number in completed), rock, element)
    if not len(placed):
        return first
    second = complete_wells(tuple(wells[number] for number in placed), rock, element, topology)
    return Connections(
        well=np.concatenate([completed[first.well], placed[second.well]]),
        index=np.concatenate([first.index, second.index]),
        datum=np.concatenate([first.datum, second.datum])[np.argsort(np.concatenate([completed, placed]))],
        connection=np.concatenate([first.connection, len(first.well) + second.connection]),
        cell=np.concatenate([first.cell, second.cell]),
        weights=np.concatenate([first.weights, second.weights]),
        notes=second.notes,
    )


def _connect_completions(wells: tuple[Well, ...], rock: Rock, element: Element) -> Connections:
    mesh, comm = rock.mesh, rock.mesh.comm
    listed = [(number, each) for number, well in enumerate(wells) for each in well.completions]
    well, origins = np.array([(number, each.origin) for number, each in listed]).T
    factors, conductances, *widths = np.array([(each.factor, each.conductance, *each.widths) for _, each in listed]).T
    order = np.argsort(origins, kind="stable")
    cell, position = matching_pairs(origins[order], mesh.cells.origin[: mesh.owned])
    connection = order[position]

    rule = gauss(element.order + 1, mesh.dimension)
    weights = (rock.cell_map(cell, rule.points).volume * rule.weights) @ element.pressure_basis(rule.points)
    weights /= comm.sum(np.bincount(connection, weights.sum(axis=1), len(well)).astype(float))[connection, None]
    # The mean share of a completed cell's section, across the well, that one of the cells cut from it takes.
    sizes = np.ones((len(cell), 3)) if mesh.cells.extent is None else np.diff(mesh.cells.extent[cell], axis=1)[:, 0]
    axes = np.array([each.axis for _, each in listed])[connection]
    along = sizes[np.arange(len(cell)), axes]
    shares = weights.sum(axis=1) * sizes.prod(axis=1) / along
    sections = comm.sum(np.bincount(connection, shares, len(well)).astype(float))
    is_open = sections > 0
    for number in np.flatnonzero(np.bincount(well, is_open) == 0)[:1]:
        raise ParmfmfeError(f"{wells[number].place}: the well is open only to cells of no {rock.word}. Give them one.")

    with comm.together():
        tensors = rock.permeability_at(cell, np.full((1, 3), 0.5))[:, 0]
    across = weights.sum(axis=1) * mean_across(mesh.cells.corners[cell], tensors, axes)
    changes = comm.sum(np.bincount(connection, across, len(well)).astype(float))
    changes = np.where(is_open, changes / [each.permeability for _, each in listed], 1.0)
    factors *= np.where([each.is_from_rock for _, each in listed], changes, 1.0)
    conductances *= changes
    extra = _radius_gain(element.order, np.array(widths), sections.clip(max=1).round(12))
    index = 1 / (rock.viscosity * (1 / factors + extra / conductances))
    datum = np.array([each.datum for each in wells])
    return Connections(well[is_open], index[is_open], datum, (np.cumsum(is_open) - 1)[connection], cell, weights)


def _radius_gain(order: int, widths: np.ndarray, sections: np.ndarray) -> np.ndarray:
    """Return ln(the radius of a cell's mean pressure / Peaceman's).

    widths: (2, n). sections: (n,), 1 for a whole cell. The grid's own error falls with them as it is refined.
    """
    gain = np.log(MEAN_DISTANCE * widths.sum(axis=0) / (PEACEMAN * np.hypot(*widths)))
    if order == 1:
        return gain * (1 - sections)
    return gain + (order == 2) * np.log(SECOND_ORDER_DISTANCE / MEAN_DISTANCE) * sections**2
