"""Which numbers of the summary have a gradient, and the partial derivatives of a weighted sum of them."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from parmfmfe.discretisation.flow import coupled_inflows
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.polynomials import legendre_basis
from parmfmfe.errors import ParmfmfeError
from parmfmfe.results.bounds import BoundedSolution
from parmfmfe.results.readings import Probes
from parmfmfe.results.solution import Solution
from parmfmfe.text import suggest


class Objective:
    """The partial derivatives of a weighted sum of outputs. Making it is collective.

    pressure: (owned, pressures). velocity, darcy: (owned, d, nodes), by the velocity and by the saturated one.
    rock: (owned,), by the logarithm of each cell's permeability, with all of these held.
    inflows: for each coupling, by the rate of each row of its `Inflows`. bores: (wells,), by the wells' pressures.
    probes: (this rank's probes,), their weights.
    """

    def __init__(self, solution: Solution, probes: Probes, weights: Mapping[str, float]) -> None:
        self.solution, self.problem, flow = solution, solution.problem, solution.flow
        self.pressure, self.rock = np.zeros(flow.pressure.shape), np.zeros(len(flow.pressure))
        self.velocity, self.darcy = np.zeros(flow.velocity.shape), np.zeros(flow.velocity.shape)
        self._inflows = coupled_inflows(self.problem, flow)
        self.inflows = {name: np.zeros(len(each.cell)) for name, each in self._inflows.items()}
        self.bores, self._probes = np.zeros(len(self.problem.case.wells)), np.zeros(len(probes.case.output.probes))
        self._outflows = self.problem.outer.outflows(self.problem.element, flow.velocity)
        outputs = _outputs(self.problem)
        for path, weight in weights.items():
            outputs[path](self, weight)
        self.probes = self._probes[probes.located.rows] if probes.located else np.empty(0)
        if self._probes.any():
            self._add_probes(probes)

    def add_probe(self, weight: float, number: int) -> None:
        self._probes[number] += weight

    def add_bore(self, weight: float, number: int) -> None:
        self.bores[number] += weight

    def add_faces(self, weight: float, name: str, sign: int = 0) -> None:
        """Add a boundary's outflow; or with a sign, only what enters (1) or leaves (-1), as a positive number."""
        outer, element = self.problem.outer, self.problem.element
        members = outer.named[name][outer.named[name] < len(self._outflows)]
        weights = weight * (-sign * (-sign * self._outflows[members] > 0) if sign else np.ones(len(members)))
        cells, faces = outer.cells[members, None], outer.faces[members, None]
        values = weights[:, None] * (2 * (faces % 2) - 1) * element.face_weights
        self.velocity[cells, faces // 2, element.face_nodes[faces[:, 0]]] += values

    def add_inflow(self, weight: float, kind: str, name: str, sign: int = 0) -> None:
        """Add the inflow of a well, a river or the like; or with a sign, only what enters (1) or leaves (-1)."""
        for coupling, each in self._inflows.items():
            kinds = each.kinds or [coupling.removesuffix("s")] * len(each.names)
            rows = np.isin(
                each.item, [n for n, key in enumerate(zip(kinds, each.names, strict=True)) if key == (kind, name)]
            )
            self.inflows[coupling] += weight * rows * (sign * (sign * each.rates.sum(axis=1) > 0) if sign else 1)

    def _add_probes(self, probes: Probes) -> None:
        """The postprocessed pressure is linear in its cell's DOFs, so read it off for each of them in turn."""
        solution, flow, located = self.solution, self.solution.flow, probes.located
        assert located is not None and probes.radial is not None
        cells, reference = located.cells, located.reference[:, None]
        if isinstance(solution, BoundedSolution):  # A reading that was cut off does not move.
            whole = Solution.pressure(solution, cells, reference) + probes.radial.of(flow)[:, :1]
            self.probes *= (solution.limit(whole, cells, reference) == whole)[:, 0]
        unit = replace(
            flow, pressure=np.zeros(flow.pressure.shape), velocity=np.zeros(flow.velocity.shape), saturated=None
        )
        basis = legendre_basis(self.problem.element.order, located.reference) * self.probes[:, None]
        for values, derivative in ((unit.pressure, self.pressure), (unit.velocity, self.darcy)):
            for dof in np.ndindex(values.shape[1:]) if len(cells) else ():
                values[cells, *dof] = 1
                modes = Solution(self.problem, solution.conductances, unit).pressure_modes(cells)
                np.add.at(derivative[:, *dof], cells, (modes * basis).sum(axis=1))
                values[cells, *dof] = 0
        cells = np.unique(cells)
        darcy = (flow.velocity if flow.saturated is None else flow.saturated)[cells]
        if self.problem.case.simulation:  # A cell that is held at its head is read as level.
            self.darcy[cells] *= darcy.any(axis=(1, 2), keepdims=True)
        self.rock[cells] -= (self.darcy[cells] * darcy).sum(axis=(1, 2))  # The slope is the velocity over K.


def _outputs(problem: Problem) -> dict[str, Callable[[Objective, float], None]]:
    """Return what adds each output to an objective, by its path in the summary."""
    case, word = problem.case, problem.case.pressure_word
    outputs: dict[str, Callable[[Objective, float], None]] = {}
    for number, name in enumerate(case.output.probes):
        outputs[f"probes.{name}.{word}"] = partial(Objective.add_probe, number=number)
    for number, well in enumerate(case.wells):
        outputs[f"wells.{well.name}.{word}"] = partial(Objective.add_bore, number=number)
        outputs[f"wells.{well.name}.rate"] = partial(Objective.add_inflow, kind="well", name=well.name)
    for name in problem.outer.named:
        outputs[f"boundary_flux.{name}"] = partial(Objective.add_faces, name=name)
    lines = [("boundary", each.name) for each in case.boundaries if each.pressure or each.flux]
    lines += [("well", each.name) for each in case.wells] + [(each.kind, each.name) for each in case.exchanges]
    uses = Counter(name for _, name in lines)
    held = case.simulation.constant_heads if case.simulation else ()  # Their lines are split by face, not by row.
    for kind, name in (line for line in lines if line[1] not in held):
        add = partial(Objective.add_faces) if kind == "boundary" else partial(Objective.add_inflow, kind=kind)
        for key, sign in (("in", 1), ("out", -1)):
            outputs[f"budget.{name if uses[name] == 1 else f'{kind}.{name}'}.{key}"] = partial(
                add, name=name, sign=sign
            )
    return outputs


def check_outputs(problem: Problem, paths: Iterable[str], place: str) -> None:
    """Refuse a gradient that cannot be had, with the reason."""
    case = problem.case
    if case.time:
        raise ParmfmfeError(
            f"{place}: a gradient needs steady flow. That of a transient case would take every step again backwards, "
            "and the steps are not kept. Remove [time]."
        )
    if case.model and case.scheme == "two-point":
        raise ParmfmfeError(
            f"{place}: under two-point flux the transmissibilities of {case.model.path.name} are the simulator's own, "
            "and have no gradient. Use multipoint flux, at order 1 if need be."
        )
    if case.exact:
        raise ParmfmfeError(f"{place}: [exact] derives the source from the rock, so there is no gradient. Remove it.")
    if case.simulation and (case.simulation.formulation.variable_cv or case.simulation.formulation.perched):
        raise ParmfmfeError(f"{place}: VARIABLECV and PERCHED have no gradient. Use NEWTON in their place.")
    known = _outputs(problem)
    for path in paths:
        if path not in known:
            raise ParmfmfeError(
                f'{place}: "{path}" has no gradient, or is not in the summary.{suggest(str(path), known)} Gradients '
                f"are of probes' and wells' {case.pressure_word}s, wells' rates, `boundary_flux` and `budget`."
            )
