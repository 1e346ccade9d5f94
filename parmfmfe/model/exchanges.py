"""Recharge, rivers, drains and evapotranspiration, bound to cells.

All follow one law at each Gauss point: inflow = rate + conductance (stage - clip(head, low, high)). Its five terms are
an array (5, cells, pressures), in that order, with the rate and the conductance integrated over the point's share.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Case, Exchange, ExchangeList, Outline
from parmfmfe.element.element import Element
from parmfmfe.element.geometry import reference_coordinates
from parmfmfe.element.quadrature import gauss, lattice
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import matching_pairs
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.columns import Columns, top_faces, upward_areas
from parmfmfe.model.lines import reaches_in, require_met
from parmfmfe.model.rock import Rock

RATE, CONDUCTANCE, STAGE, LOW, HIGH = range(5)
# For each kind, the keys that may say in which cell of a column it acts. Without one it takes the highest.
_ELEVATIONS = {"river": ("bottom", "stage"), "drain": ("elevation",)}


@dataclass(frozen=True, eq=False)
class BoundExchange:
    """cells: (n,), owned, which may repeat. shares: (n, pressures), each point's area, or its part of a list's row.

    terms: gives the law's terms at a time, and is not collective.
    """

    cells: np.ndarray
    shares: np.ndarray
    terms: Callable[[float], np.ndarray]


def is_plan_view(case: Case, dimension: int) -> bool:
    """Tell whether a model is 2D and seen from above. With a water table or gravity it is a vertical section."""
    return dimension == 2 and not case.has_water_table and not any(case.fluid.gravity or ())


def bind_list(given: ExchangeList, rock: Rock, element: Element) -> BoundExchange:
    """Spread each row of a list over the volume of its unrefined cell. Collective."""
    mesh, order = rock.mesh, np.argsort(given.origin, kind="stable")
    cells, rows = matching_pairs(given.origin[order], mesh.cells.origin[: mesh.owned])
    rows = order[rows]
    volumes = rock.cell_map(cells, element.gauss.points).volume * element.gauss.weights
    totals = mesh.comm.sum(np.bincount(rows, volumes.sum(axis=1), len(order)).astype(float))
    shares = volumes / totals[rows, None]

    def terms(time: float) -> np.ndarray:
        values = np.asarray(given.at(time), float)[:, rows, None].repeat(element.pressure_count, axis=2)
        values[:STAGE] *= shares
        return values

    return BoundExchange(cells, shares, terms)


def bind_table(
    given: Exchange, rock: Rock, element: Element, topology: Topology, columns: Columns | None
) -> BoundExchange:
    """Find the cells and the areas of one table of a case. columns: None in a plan view. Collective."""
    mesh, fields, centre = rock.mesh, rock.fields, np.full((1, element.dimension), 0.5)
    pieces = {key: fields.bind(field) for key, field in given.values.items()}
    cells = np.arange(mesh.owned)
    if given.where is not None:
        test = fields.bind(given.where)
        with mesh.comm.together():
            cells = np.flatnonzero(fields.sample(test, cells, centre, selects=True)[:, 0, 0])
    if given.lines:
        if columns and mesh.dimension == 2:
            raise ParmfmfeError(
                f"{given.place}: a `line` lies in plan, but a 2D model with a water table is a vertical section. "
                "Pick the cells with a `where`, or give the model a layer, with `surfaces` under [mesh]."
            )
        cells, areas = _bed_areas(given, rock, element, topology, cells)
    if columns:
        key = next((key for key in _ELEVATIONS.get(given.kind, ()) if key in pieces), None)
        with mesh.comm.together():
            elevation = fields.sample(pieces[key], cells, centre)[:, 0, 0] if key else None
        chosen = columns.choose(cells, elevation)
        cells = cells[chosen]
        areas = areas[chosen] if given.lines else _plan_areas(rock, element, cells, columns.exposed[cells])
    elif not given.lines:
        areas = rock.cell_map(cells, element.gauss.points).volume * element.gauss.weights / rock.thickness
    if not mesh.comm.any(len(cells)):
        raise ParmfmfeError(
            f"{given.place}: the {given.kind} holds no cell. A `where` is tested at the centres of cells, in metres: "
            "check it against the extent that `parmfmfe check` shows. For one narrower than the cells, give a `line`."
        )

    def terms(time: float) -> np.ndarray:
        values = {key: fields.sample(piece, cells, element.gauss.points, time)[..., 0] for key, piece in pieces.items()}
        for key, is_bad, fault in _faults(given.kind, values):
            if is_bad.any():
                cell, when = cells[is_bad.any(axis=1).argmax()], f" at t = {time:g}" if time else ""
                raise ParmfmfeError(f"{pieces[key].place}: in {mesh.describe_cell(cell)}{when}, {fault}.")
        found = np.stack(np.broadcast_arrays(areas, *_law(given.kind, values))[1:])
        found[:STAGE] *= areas
        return found

    return BoundExchange(cells, areas, terms)


def _law(kind: str, values: dict[str, np.ndarray]) -> tuple[np.ndarray | float, ...]:
    """Return the five terms, per area."""
    match kind:
        case "recharge":
            return values["rate"], 0.0, 0.0, -np.inf, np.inf
        case "river":
            return 0.0, values["conductance"], values["stage"], values.get("bottom", -np.inf), np.inf
        case "drain":
            return 0.0, values["conductance"], values["elevation"], values["elevation"], np.inf
    extinction = values["surface"] - values["depth"]
    return 0.0, values["rate"] / values["depth"], extinction, extinction, values["surface"]


def _faults(kind: str, values: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray, str]]:
    """Return the checks of a table's values: a key, where it is wrong, and the cause with its fix."""
    found = []
    if "conductance" in values:
        found.append(("conductance", values["conductance"] < 0, "the conductance is negative. Use 0 or more"))
    if "bottom" in values:
        is_above = values["bottom"] - values["stage"] > 1e-12 * np.abs(values["stage"])
        found.append(("bottom", is_above, "the bottom is above the stage. Lower it, or raise the stage"))
    if kind == "evapotranspiration":
        found.append(("rate", values["rate"] < 0, "the rate is negative. Give the loss as a positive number"))
        found.append(("depth", values["depth"] <= 0, "the depth is not above zero. Give a positive one"))
    return found


def _plan_areas(rock: Rock, element: Element, cells: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Share out each cell's area in plan among its Gauss points."""
    corners = rock.mesh.cells.corners[cells]
    areas = upward_areas(corners, element.gauss.points)[np.arange(len(cells)), :, top_faces(corners) // 2]
    areas = np.abs(areas) * element.gauss.weights
    return areas * (rock.thickness * totals / areas.sum(axis=1))[:, None]


def _bed_areas(
    given: Exchange, rock: Rock, element: Element, topology: Topology, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return those of some cells that a line crosses, and the area of its bed near each of their Gauss points."""
    mesh, outline, k, d = rock.mesh, Outline(given.lines, given.place), element.order, element.dimension
    is_inner = np.isin(topology.kinds[cells], (FaceKind.SHARED, FaceKind.OVERLAPPING))
    reaches = reaches_in(mesh, cells, is_inner, outline)
    require_met(mesh, outline, len(reaches.cells) > 0)
    crossed, rows = np.unique(cells[reaches.cells], return_inverse=True)
    corners, areas = mesh.cells.corners[crossed[rows]], np.zeros((len(crossed), element.pressure_count))
    steps, along = lattice(np.arange(k), d), gauss(2 * k, 1)
    for share, weight in zip(along.line, along.weights, strict=True):
        points = corners.mean(axis=1)
        points[:, :2] = reaches.ends[:, 0] + share * (reaches.ends[:, 1] - reaches.ends[:, 0])
        reference = np.nan_to_num(reference_coordinates(_flattened(corners), points), nan=0.5)
        # Hat functions keep every share positive, so that a drain gives water nowhere.
        hats = np.stack([np.interp(reference, element.gauss.line, unit) for unit in np.eye(k)], axis=2)
        if d == 3:
            hats[np.arange(len(rows)), top_faces(corners) // 2] = gauss(k, 1).weights
        shares = hats[:, np.arange(d), steps].prod(axis=2)
        np.add.at(areas, rows, given.width * weight * reaches.lengths[:, None] * shares)
    return crossed, areas


def _flattened(corners: np.ndarray) -> np.ndarray:
    """Return hexahedra with level tops and bottoms about their centres, so that a dip hides no point of their plan."""
    if corners.shape[-1] == 2:
        return corners
    level = corners.copy()
    sides = np.arange(8) >> (top_faces(corners)[:, None] // 2) & 1
    level[..., 2] = corners[..., 2].mean(axis=1, keepdims=True) + sides - 0.5
    return level
