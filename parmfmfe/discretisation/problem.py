"""A case bound to a grid: all that stays the same when the system is assembled again."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from parmfmfe.case.model import Case, Datum, Well
from parmfmfe.discretisation.couplings import COUPLINGS
from parmfmfe.discretisation.couplings.base import Coupling
from parmfmfe.discretisation.couplings.exchanges import ExchangeCoupling
from parmfmfe.discretisation.couplings.traces import TraceCoupling, couple_traces
from parmfmfe.discretisation.couplings.wells import WellCoupling
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.layout import Layout
from parmfmfe.discretisation.numbering import Numbering
from parmfmfe.discretisation.water_table import WaterTable
from parmfmfe.element.element import Element
from parmfmfe.element.geometry import positions
from parmfmfe.element.quadrature import Rules, choose_rules
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.mesh.topology import Topology
from parmfmfe.model.barriers import Barriers
from parmfmfe.model.boundaries import Boundaries, bind_conditions
from parmfmfe.model.exact import Exact, derive_exact
from parmfmfe.model.fields import Piecewise
from parmfmfe.model.inner_faces import find_inner_faces
from parmfmfe.model.integrals import integrate, interpolate
from parmfmfe.model.levels import Levels, find_levels
from parmfmfe.model.outer_faces import OuterFaces, find_outer_faces
from parmfmfe.model.parts import Parts, find_parts
from parmfmfe.model.rock import Rock
from parmfmfe.parallel.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Problem:
    """The discrete flow problem on one rank. It holds no matrix.

    source: the rock's own, with what an exact pressure implies elsewhere.
    initial: the pressure at t = 0 of a transient case, unless that starts from its steady flow.
    couplings: those that the case has, by their names in `COUPLINGS`, and "traces".
    relative: (local cells, d, nodes), factors on the conductance of each velocity DOF, as in Picard's iteration.
    """

    case: Case
    mesh: Mesh
    element: Element
    topology: Topology
    grid: Grid
    rules: Rules
    rock: Rock
    exact: Exact | None
    source: Piecewise
    initial: Piecewise | None
    outer: OuterFaces
    boundaries: Boundaries
    barriers: Barriers
    couplings: dict[str, Coupling]
    numbering: Numbering
    parts: Parts
    levels: Levels
    water_table: WaterTable | None = None
    relative: np.ndarray | None = None

    @property
    def comm(self) -> Communicator:
        return self.mesh.comm

    @property
    def layout(self) -> Layout:
        return self.grid.layout

    @property
    def wells(self) -> WellCoupling | None:
        return cast(WellCoupling | None, self.couplings.get("wells"))

    @property
    def traces(self) -> TraceCoupling | None:
        return cast(TraceCoupling | None, self.couplings.get("traces"))

    @property
    def exchanges(self) -> ExchangeCoupling | None:
        return cast(ExchangeCoupling | None, self.couplings.get("exchanges"))

    def with_rock(self, rock: Rock) -> "Problem":
        """Return the same problem in rock of another permeability, which shares this one's `fields`. Collective."""
        return replace(self, rock=rock, couplings={name: each.with_rock(rock) for name, each in self.couplings.items()})

    def hydrostatic(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return what turns the solver's unknown into the pressure at reference points: (cells, points or 1)."""
        offsets = self.levels.of_cells(cells)[:, None]
        if self.rock.weight.any():
            return offsets + positions(self.mesh.cells.corners[cells], reference) @ self.rock.weight
        return offsets


def bind_problem(case: Case, grid: Grid, rock: Rock, allow_empty: bool = False) -> Problem:
    """Find the faces, cells and pressure levels that a case's conditions and couplings have on a grid. Collective.

    allow_empty: accept a boundary with no face, as when its cells were left out.
    """
    mesh, element, fields = grid.mesh, grid.element, rock.fields
    rules = choose_rules(case.quadrature, element.order, element.dimension)
    exact = None if case.exact is None else derive_exact(rock, case.exact)
    given = (case.time.initial or case.exact) if case.time else None
    initial = None if given is None or isinstance(given, str) else fields.everywhere(fields.bind(given))
    inner = find_inner_faces(fields, grid.topology, case, allow_empty)
    grid = grid if inner.topology is grid.topology else Grid(mesh, element, inner.topology)
    barriers = Barriers(inner.shared, inner.overlaps)
    outer = find_outer_faces(fields, grid.topology, case.boundaries, allow_empty, inner)
    conditions = bind_conditions(fields, outer, case.boundaries, exact.pressure if exact else None)
    boundaries = Boundaries(fields, element, rules.boundary, outer, conditions, rock.thickness, rock.weight)
    couplings = {name: each for name, couple in COUPLINGS.items() if (each := couple(case, grid, rock)) is not None}
    if (traces := couple_traces(grid, rock, barriers)) is not None:
        couplings["traces"] = traces
    parts = find_parts(mesh, grid.topology, [each.links for each in couplings.values()])

    def reference_pressure() -> np.ndarray | float:
        if case.datum and not initial:
            return _at_rest(case.datum, rock, element)
        if initial:
            return interpolate(fields, element, initial)
        return integrate(rock, element, fields.everywhere(exact.pressure)) / integrate(rock, element) if exact else 0.0

    levels = find_levels(rock, element, parts, *_anchors(boundaries, couplings), reference_pressure)
    return Problem(
        case=case,
        mesh=mesh,
        element=element,
        topology=grid.topology,
        grid=grid,
        rules=rules,
        rock=rock,
        exact=exact,
        source=exact.source if exact else rock.source,
        initial=initial,
        outer=outer,
        boundaries=boundaries,
        barriers=barriers,
        couplings=couplings,
        numbering=Numbering(mesh, element.pressure_count, {name: c.unknown_count for name, c in couplings.items()}),
        parts=parts,
        levels=levels,
        water_table=WaterTable(grid, rock, boundaries, levels, traces, case.solver.weighting)
        if case.has_water_table
        else None,
    )


def with_wells(problem: Problem, wells: tuple[Well, ...]) -> Problem:
    """Return the problem of a simulator's model with other controls on its wells. Collective."""
    datum, rock, element = problem.case.datum, problem.rock, problem.element
    assert problem.wells is not None and datum is not None
    couplings = problem.couplings | {"wells": type(problem.wells)(wells, problem.wells.grid, rock)}
    numbering = Numbering(
        problem.mesh, element.pressure_count, {name: c.unknown_count for name, c in couplings.items()}
    )
    anchors = _anchors(problem.boundaries, couplings)
    levels = find_levels(rock, element, problem.parts, *anchors, lambda: _at_rest(datum, rock, element))
    return replace(
        problem, case=replace(problem.case, wells=wells), couplings=couplings, numbering=numbering, levels=levels
    )


def _at_rest(datum: Datum, rock: Rock, element: Element) -> np.ndarray:
    """Return the hydrostatic pressure through a datum, (owned, pressures)."""
    points = positions(rock.mesh.cells.corners[: rock.mesh.owned], element.gauss.points)
    return datum.pressure + (points - datum.point) @ rock.weight


def _anchors(
    boundaries: Boundaries, couplings: dict[str, Coupling]
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Return the `anchors` and the `prescribed` potentials that `find_levels` takes."""
    held = [each.anchors() for each in couplings.values()]
    with boundaries.fields.mesh.comm.together():
        faces = [each.cells[np.isfinite(each.values).any(axis=1)] for each in boundaries.resistances()]
        prescribed = [(each.cells, each.values) for each in boundaries.potentials(0.0)]
    anchors = np.concatenate([np.empty(0, np.int64), *faces, *(cells for cells, _ in held)])
    return anchors, prescribed + [(cells, potentials[:, None]) for cells, potentials in held]
