"""A case after parsing: every key checked, every quantity in SI."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from parmfmfe.formulas.expression import Expression
from parmfmfe.formulas.units import Quantity

if TYPE_CHECKING:
    from parmfmfe.case.simulation import Simulation

Point = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Formula:
    """A constant, or a formula in x, y, z and t, with its unit multiplied in.

    place: where the user wrote it, such as "dam.toml, line 7, medium.permeability". Messages start with it.
    """

    expression: Expression
    place: str


@dataclass(frozen=True, eq=False)
class FileValues:
    """One value for each unrefined cell, or a raster, in a file. `scale` takes the values to SI.

    quantity: what they measure. length: the size of the mesh's `unit`, if any, which coordinates in the file share.
    """

    path: Path
    key: str | None
    scale: float
    place: str
    quantity: Quantity | None = None
    length: float | None = None


@dataclass(frozen=True, eq=False)
class ArrayValues:
    """One value for each unrefined cell, in a NumPy array given from Python."""

    values: Any
    scale: float
    place: str


@dataclass(frozen=True, eq=False)
class MeshValues:
    """An array of the mesh's own cell data."""

    name: str
    scale: float
    place: str


@dataclass(frozen=True, eq=False)
class Function:
    """A Python function from points, (points, dimension), to values."""

    function: Callable[..., Any]
    place: str


Field = Formula | FileValues | ArrayValues | MeshValues | Function


@dataclass(frozen=True, eq=False)
class Outline:
    """One or more polylines in plan, in metres."""

    lines: tuple[tuple[tuple[float, float], ...], ...]
    place: str

    @property
    def segments(self) -> Any:
        """The straight pieces that have a length, as a (segments, 2 ends, 2) array."""
        import numpy as np

        pairs = [(start, end) for line in self.lines for start, end in pairwise(line) if start != end]
        return np.array(pairs, float).reshape(-1, 2, 2)


@dataclass(frozen=True, eq=False)
class Tensor:
    """A permeability or conductivity: 1 field, d fields (the diagonal) or d x d fields (row by row).

    A single field that is not a formula may itself hold d or d x d numbers for each cell or point.
    """

    entries: tuple[Field, ...]
    place: str


@dataclass(frozen=True, eq=False)
class Box:
    """A logically rectangular mesh. An axis is its vertex coordinates, or (first, last, cells) if even."""

    axes: tuple[tuple[float, ...] | EvenAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells if isinstance(axis, EvenAxis) else len(axis) - 1 for axis in self.axes)


@dataclass(frozen=True)
class EvenAxis:
    first: float
    last: float
    cells: int


@dataclass(frozen=True)
class ModelFile:
    """A simulator's model. kind: the package in `importers` that reads it. date: when to take its wells."""

    path: Path
    kind: str
    date: datetime | None
    place: str


@dataclass(frozen=True, eq=False)
class Layering:
    """The layers to make under a 2D mesh.

    surfaces: elevations, top first. counts: the cells between each pair of them.
    pinches: a surface that rises above the one before it is lowered to that, rather than refused.
    """

    surfaces: tuple[Formula | FileValues | Function, ...]
    counts: tuple[int, ...]
    pinches: bool
    place: str


@dataclass(frozen=True, eq=False)
class MeshSettings:
    """[mesh]. The source is a box, a file, a meshio.Mesh given from Python, or a model's mesh once it is imported.

    unit: metres in the file's unit of length, or None if the case states none. A box is already in SI.
    faults: None where the case leaves it to the kind of mesh. periodic: axes.
    """

    source: Any
    unit: float | None
    map: tuple[Formula, ...] | None
    refine: int
    thickness: float | None
    faults: Literal["open", "sealed", "refused"] | None
    permeability_axes: Literal["layers", "global"]
    place: str
    periodic: tuple[int, ...] = ()
    layering: Layering | None = None


@dataclass(frozen=True)
class Fluid:
    """[fluid]. `viscosity` is None where the case gives none, which means 1 unless the rock has a unit."""

    viscosity: float | None
    density: float | None
    gravity: Point | None
    place: str


@dataclass(frozen=True, eq=False)
class Medium:
    """[medium], or the same keys in a region. None is a key that was not given."""

    permeability: Tensor | None
    source: Field | None
    porosity: Field | None
    storage: Field | None
    water_table: Field | None = None
    specific_yield: Field | None = None


@dataclass(frozen=True, eq=False)
class ConvertibleStorage:
    """A model's own rules for storage under a water table.

    where: not zero in the cells that have a specific yield. By default they are those with a water table.
    confined_only: a cell that is not full has no elastic storage.
    """

    where: Field | None = None
    confined_only: bool = False


@dataclass(frozen=True, eq=False)
class Exchange:
    """[recharge.NAME], [river.NAME], [drain.NAME] or [evapotranspiration.NAME], which is its `kind`.

    lines, width: of a bed in plan, if it has one. values: its other keys.
    """

    kind: str
    name: str
    where: Formula | Function | None
    lines: tuple[Any, ...]
    width: float
    values: Mapping[str, Field]
    place: str


@dataclass(frozen=True, eq=False)
class ExchangeList:
    """A model's list of inflows to cells: rate + conductance (stage - clip(head, low, high)).

    origin: (rows,), each row's unrefined cell. at: gives those five terms at a time, (5, rows), in SI.
    """

    name: str
    origin: Any
    at: Callable[[float], Any]
    place: str
    kind: str = "package"


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    where: Formula | Function | None
    medium: Medium
    place: str


@dataclass(frozen=True, eq=False)
class Boundary:
    """A boundary condition in the general linear form, into which `case.conditions` reads every kind.

    A pressure alone is a Dirichlet condition, and a flux alone a Neumann condition. A pressure with a conductance is a
    Robin condition, u.n = conductance (p - pressure). With none of them the boundary is closed, and only named.
    """

    name: str
    where: Formula | Function | None
    pressure: Field | None
    flux: Field | None
    conductance: Field | None
    place: str
    line: Outline | None = None


@dataclass(frozen=True, eq=False)
class Interface:
    """Faces between cells, with either a conductance, u.n = conductance x the jump, or a multiplier. 0 seals them."""

    name: str
    where: Formula | Function | None
    line: Outline | None
    conductance: Field | None
    multiplier: float
    place: str


@dataclass(frozen=True)
class Completion:
    """A well's connection to one cell of a simulator's grid.

    origin: the cell's row in a field. axis: the cell's axis along which the well runs.
    factor: the connection factor in m^3, without the viscosity, as it holds under two-point flux.
    conductance: the cell's own 2 pi K h across the well, in m^3.
    widths: the cell's sides across the well, stretched so that the rock is isotropic.
    permeability: the model's own across the well, as `element.layers.mean_across` gives it. In other rock the
        conductance changes with it, and so does the factor if that `is_from_rock`.
    """

    origin: int
    axis: int
    factor: float
    conductance: float
    widths: tuple[float, float]
    permeability: float
    is_from_rock: bool


@dataclass(frozen=True)
class Limits:
    """A simulator's control of a well: it flows at `rate` unless that would take it past `pressure`.

    sign: 1 for an injector and -1 for a producer. rate: not negative, and infinite if there is no limit.
    """

    sign: int
    rate: float
    pressure: float


@dataclass(frozen=True, eq=False)
class Well:
    """Exactly one of `at`, `path` and `completions`, and of `rate` and `pressure`, which may depend on t alone.

    datum: with completions, the point at which the pressure is given and reported.
    has_screen: the path stands for `at` with a `screen`.
    limits: if given, the well may change between a rate and a pressure in order to keep within them.
    """

    name: str
    at: Point | None
    path: tuple[Point, ...] | None
    radius: float
    skin: float
    rate: Formula | None
    pressure: Formula | None
    place: str
    completions: tuple[Completion, ...] = ()
    datum: Point | None = None
    limits: Limits | None = None
    has_screen: bool = False

    @property
    def has_position(self) -> bool:
        """False for a table that only changes the control of a model's well, until the model is imported."""
        return bool(self.at or self.path or self.completions)


@dataclass(frozen=True)
class Datum:
    """A model's initial state: the fluid is at rest, and has this pressure at this point."""

    pressure: float
    point: Point


@dataclass(frozen=True, eq=False)
class Time:
    """[time]. `initial` is None where the case gives none, and the exact pressure at t = 0 serves.

    ends: the time at which each step ends, if `growth` does not give them.
    written: the steps, from 1, whose fields are written, if `every` under [output] does not give them.
    reports: the steps that end at a time in `report`. Their fields are written in any case.
    """

    end: float
    steps: int
    growth: float
    checkpoint_every: int | None
    initial: Field | Literal["steady"] | None
    place: str
    ends: tuple[float, ...] = ()
    written: frozenset[int] = frozenset()
    reports: frozenset[int] = frozenset()

    def step_end(self, step: int) -> float:
        """Return the time at which a step ends. The first is step 1."""
        if step == self.steps:
            return self.end
        if self.ends:
            return self.ends[step - 1] if step else 0.0
        if self.growth == 1:
            return self.end * step / self.steps
        logarithm = math.log(self.growth)
        return self.end * math.expm1(step * logarithm) / math.expm1(self.steps * logarithm)


@dataclass(frozen=True)
class Transport:
    """[transport]. `direction` is that of the particles; the time of flight is found both ways.

    capture_zones: the wells around which further particles are released.
    """

    time_of_flight: bool
    particles: tuple[Point, ...]
    direction: Literal["forward", "backward"]
    max_time: float | None
    place: str
    capture_zones: tuple[str, ...] = ()


@dataclass(frozen=True)
class SolverSettings:
    tolerance: float
    max_iterations: int
    preconditioner: Literal["auto", "gamg", "hypre"]
    place: str
    max_newton_steps: int = 200
    weighting: Literal["central", "upstream", "harmonic"] = "central"


@dataclass(frozen=True, eq=False)
class Output:
    """[output]. `every` is the number of time steps between written fields."""

    fields: bool
    every: int
    probes: Mapping[str, Point]
    place: str
    drawdown: bool = False
    sensitivity: tuple[str, ...] = ()


@dataclass(frozen=True)
class Unit:
    """A unit as the user spelt it, and its size in SI."""

    name: str
    scale: float


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that defines one run.

    model: the simulator's model that the case starts from. `importers.merge.import_model` fills its parts in.
    accuracy: the share to which the reported numbers are to be right, by refining to at most `max_cells`.
    label: the case's file as the user named it, for messages.
    groundwater: the case speaks of conductivity and head, which are held as permeability and pressure.
    units: the first unit that the case uses for each of length, time, pressure, permeability, rate and
        velocity; reports use them. Empty for a case in plain numbers.
    table: the case as it was run, with overrides applied and paths absolute, ready to be written as TOML.
    warnings: on what is valid, but may not be what was meant.
    """

    name: str
    label: str
    order: int
    quadrature: Literal["accurate", "published"]
    groundwater: bool
    mesh: MeshSettings
    fluid: Fluid
    medium: Medium
    regions: tuple[Region, ...]
    boundaries: tuple[Boundary, ...]
    wells: tuple[Well, ...]
    exact: Formula | None
    time: Time | None
    transport: Transport | None
    solver: SolverSettings
    output: Output
    units: Mapping[str, Unit]
    table: Mapping[str, Any]
    interfaces: tuple[Interface, ...] = ()
    scheme: Literal["multipoint", "two-point"] = "multipoint"
    model: ModelFile | None = None
    datum: Datum | None = None
    simulation: Simulation | None = None
    exchanges: tuple[Exchange | ExchangeList, ...] = ()
    convertible_storage: ConvertibleStorage = ConvertibleStorage()
    accuracy: float | None = None
    max_cells: int | None = None
    warnings: tuple[str, ...] = ()

    @property
    def has_water_table(self) -> bool:
        switches = [medium.water_table for medium in (self.medium, *(region.medium for region in self.regions))]
        return any(each.expression.constant if isinstance(each, Formula) else each for each in switches)

    @property
    def pressure_word(self) -> str:
        """What the case and its results call the pressure."""
        return "head" if self.groundwater else "pressure"
