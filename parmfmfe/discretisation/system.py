"""The discrete flow problem on one rank: its operator, wells and pressure levels, and what drives it."""

from dataclasses import dataclass, replace

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.couplings.wells import Wells
from parmfmfe.discretisation.grid import Grid
from parmfmfe.discretisation.operator import PressureOperator
from parmfmfe.element.element import CellVectors
from parmfmfe.element.geometry import positions
from parmfmfe.element.quadrature import Rule, choose_rules, gauss
from parmfmfe.model.boundaries import Boundaries, FaceValues
from parmfmfe.model.exact import derive_exact
from parmfmfe.model.fields import Piecewise
from parmfmfe.model.outer_faces import find_outer_faces
from parmfmfe.model.parts import find_parts
from parmfmfe.model.rock import Rock
from parmfmfe.model.wells.completion import complete_wells
from parmfmfe.solvers.preconditioners.subgrid import SubgridBuilder

# Prescribed potentials that differ by less than this share of their terms are the same but for round-off.
LEVEL = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Forcing:
    """What drives the flow at one time.

    source: (owned, pressures), integrated against each pressure function.
    load, prescribed: see `Boundaries.loads`.
    well_controls: (wells,), a rate, or a potential less its reference.
    """

    time: float
    source: np.ndarray
    load: CellVectors
    prescribed: CellVectors
    well_controls: np.ndarray


class DarcySystem:
    """The system of a case on a grid. Making it is collective, and so is every method.

    Its unknown "pressure" is p - weight . x - levels[part]: a fluid at rest is then exactly zero, and
    a drop of 1 Pa on 3e7 Pa keeps its digits.

    anchored: (parts,), whether a boundary or a well fixes the part's pressure.
    levels: (parts,), midway between a part's prescribed potentials. Without any, such that an unknown of mean
        zero gives a pressure of mean zero, or of the exact pressure's mean.
    allow_empty: accept a boundary with no face, as when its cells were left out.
    """

    def __init__(self, grid: Grid, rock: Rock, allow_empty: bool = False) -> None:
        case, mesh, element = rock.case, grid.mesh, grid.element
        self.grid, self.mesh, self.element, self.comm, self.rock = grid, mesh, element, mesh.comm, rock
        self.rules = choose_rules(case.quadrature, element.order, element.dimension)
        self.exact = None if case.exact is None else derive_exact(rock, case.exact)
        self.source = self.exact.source if self.exact else rock.source
        self.outer = find_outer_faces(rock.fields, grid.topology, case.boundaries, allow_empty)
        elsewhere = self.exact.pressure if self.exact else None
        self.boundaries = Boundaries(rock, element, self.rules.boundary, self.outer, elsewhere)
        links = complete_wells(rock, element, grid.topology)
        self.wells = Wells(mesh.comm, case.wells, links)
        well_cells = np.stack([links.well[links.connection], links.cell], axis=1)
        self.parts = find_parts(mesh, grid.topology, len(case.wells), well_cells)

        blocks = BlockBuilder(grid.layout)
        self.subgrid = SubgridBuilder(element, len(mesh.cells))
        anchored = np.zeros(self.parts.count, np.int64)
        anchored[self.parts.of_well[~self.wells.on_rate]] = 1
        with self.comm.together():
            seated = np.argsort(grid.layout.seats)  # In this order, cells fill the blocks' cache lines together.
            for chunk in chunks(len(seated), element.node_count):
                resistance = rock.resistance(seated[chunk], element.lobatto.points)
                blocks.add_cells(seated[chunk], resistance)
                self.subgrid.add_cells(seated[chunk], resistance)
            for faces in self.boundaries.resistances():
                blocks.add_faces(faces.cells, faces.face, faces.values)
                self.subgrid.add_faces(faces.cells, faces.face, faces.values)
                anchored[self.parts.of_cell[faces.cells[np.isfinite(faces.values).any(axis=1)]]] = 1
        self.operator = PressureOperator(grid.layout, blocks.invert(), mesh.halo)
        self.anchored = self.comm.max(anchored) > 0
        self._find_levels()

    def integrate(self, field: Piecewise | None = None, time: float = 0.0, rule: Rule | None = None) -> np.ndarray:
        """Integrate a field, or 1, against each pressure function of the owned cells: (owned, pressures)."""
        rule = rule or gauss(self.element.order + 1, self.element.dimension)
        tests = self.element.pressure_basis(rule.points) * rule.weights[:, None]
        moments = np.zeros((self.mesh.owned, self.element.pressure_count))
        with self.comm.together():
            for chunk in () if field and field.is_zero else chunks(len(moments), len(rule.weights)):
                values = self.rock.cell_map(chunk, rule.points).volume
                if field:
                    values *= self.rock.fields.sample_pieces(field, chunk, rule.points, time)[..., 0]
                moments[chunk] = values @ tests
        return moments

    def outflows(self, velocity: np.ndarray) -> np.ndarray:
        """Return the flow out through the `outer` faces of owned cells, which come first. Not collective."""
        cells, faces = (
            each[: np.searchsorted(self.outer.cells, self.mesh.owned)] for each in (self.outer.cells, self.outer.faces)
        )
        normal = velocity[cells[:, None], faces[:, None] // 2, self.element.face_nodes[faces]]
        return (2 * (faces % 2) - 1) * (normal @ self.element.face_weights)

    def hydrostatic(self, cells: np.ndarray | slice, reference: np.ndarray) -> np.ndarray:
        """Return what turns the unknown into the pressure at reference points, (cells, points or 1). Not collective."""
        offsets = self.levels[self.parts.of_cell[cells], None]
        if self.rock.weight.any():
            return offsets + positions(self.mesh.cells.corners[cells], reference) @ self.rock.weight
        return offsets

    def well_hydrostatic(self) -> np.ndarray:
        """Return the same for each well's datum. Not collective."""
        return self.levels[self.parts.of_well] + self.wells.connections.datum @ self.rock.weight

    def _potentials(self, time: float) -> tuple[list[FaceValues], np.ndarray]:
        """Return the prescribed potentials on faces, and the wells' rates or potentials."""
        with self.comm.together():
            faces = self.boundaries.potentials(time)
        heights = self.wells.connections.datum @ self.rock.weight
        return faces, self.wells.controls(time) - np.where(self.wells.on_rate, 0, heights)

    def _find_levels(self) -> None:
        parts, on_pressure = self.parts, ~self.wells.on_rate
        faces, controls = self._potentials(0.0)
        known = [(parts.of_cell[each.cells], each.values) for each in faces]
        known.append((parts.of_well[on_pressure], controls[on_pressure, None]))
        extremes = np.full((2, parts.count), -np.inf)
        for part, values in known:
            np.maximum.at(extremes[0], part, values.max(axis=1))
            np.maximum.at(extremes[1], part, -values.min(axis=1))
        high, minus_low = np.where(self.anchored, self.comm.max(extremes), 0.0)
        self.levels = (high - minus_low) / 2

        corners = self.mesh.cells.corners
        reach = np.maximum(corners.max(initial=0), -corners.min(initial=0)) if self.rock.weight.any() else 0.0
        noise = LEVEL * (np.abs(self.levels) + self.comm.max(float(reach)) * np.abs(self.rock.weight).sum())
        # Where all of a part's data is level but for round-off, the round-off must not drive a flow.
        self._noise = np.where(high + minus_low <= 2 * noise, noise, 0.0)

        if not self.anchored.all():
            volumes = self.integrate()
            heights = positions(corners[: self.mesh.owned], self.element.gauss.points) @ self.rock.weight
            wanted = self.integrate(self.rock.fields.everywhere(self.exact.pressure)) if self.exact else 0.0
            means = parts.total((wanted - heights * volumes).sum(axis=1)) / parts.total(volumes.sum(axis=1))
            self.levels = np.where(self.anchored, self.levels, means)

    def _above_level(self, values: np.ndarray, part: np.ndarray) -> np.ndarray:
        difference = values - self.levels[part]
        return np.where(np.abs(difference) <= self._noise[part], 0.0, difference)

    def forcing(self, time: float = 0.0, earlier: Forcing | None = None) -> Forcing:
        """Return the forcing at a time. What does not depend on time is taken from an `earlier` one."""
        if earlier is None or self.source.depends_on_time:
            source = self.integrate(self.source, time, self.rules.source)
        else:
            source = earlier.source
        faces, controls = self._potentials(time)
        controls = np.where(self.wells.on_rate, controls, self._above_level(controls, self.parts.of_well))
        if earlier is not None and not self.boundaries.depends_on_time:
            return Forcing(time, source, earlier.load, earlier.prescribed, controls)
        parts = self.parts.of_cell
        faces = [replace(each, values=self._above_level(each.values, parts[each.cells, None])) for each in faces]
        with self.comm.together():
            load, prescribed = self.boundaries.loads(faces, time)
        return Forcing(time, source, load, prescribed, controls)
