"""The numbers that a run reports, and for each the forcing of the dual flow that weighs its error."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.budget import find_budget
from parmfmfe.discretisation.forcing import Forcing
from parmfmfe.discretisation.problem import Problem
from parmfmfe.element.element import CellVectors
from parmfmfe.model.boundaries import FaceValues
from parmfmfe.results.readings import Probes, boundary_fluxes, well_readings
from parmfmfe.results.solution import Solution


def reported_numbers(solution: Solution, probes: Probes) -> tuple[np.ndarray, np.ndarray, float]:
    """Return all flows and all pressures that the summary reports, and the range of the potential. Collective."""
    problem, flow, word = solution.problem, solution.flow, solution.problem.case.pressure_word
    wells, budget = well_readings(problem, flow).values(), find_budget(problem, solution.conductances.along_axes, flow)
    flows = [*boundary_fluxes(problem, flow).values(), *(each["rate"] for each in wells)]
    flows += [each["in"] - each["out"] for each in budget.values()]
    pressures = [each[word] for each in (*wells, *probes.read(solution).values())]

    potentials = [flow.pressure @ problem.element.gauss.weights]
    potentials += [
        each.values - problem.levels.of_cells(each.cells)[:, None] for each in problem.boundaries.potentials(flow.time)
    ]
    if problem.wells:
        links = problem.wells.connections
        drawdowns = np.divide(flow.coupled["wells"], links.index, out=np.zeros(len(links.index)), where=links.index > 0)
        potentials.append(potentials[0][links.cell] + drawdowns[links.connection])
    ends = np.max([[each.max(initial=-np.inf), -each.min(initial=np.inf)] for each in potentials], axis=0)
    return np.array(flows), np.array(pressures), float(problem.comm.max(ends).sum())


@dataclass(frozen=True)
class Goal:
    """kind: "boundary", "well" or "probe". number: which one. is_flow: whether it is a flow, or else a pressure."""

    kind: str
    number: int
    is_flow: bool


class Goals:
    """The reported numbers of a linear problem that are not prescribed. All is collective."""

    def __init__(self, problem: Problem, probes: Probes, time: float) -> None:
        self.problem, self.probes, comm, outer = problem, probes, problem.comm, problem.outer
        self._held = problem.boundaries.potentials(time)
        is_held = np.zeros(problem.topology.kinds.shape, bool)
        for each in self._held:
            is_held[each.cells, each.face] = True
        members = [faces[is_held[outer.cells[faces], outer.faces[faces]]] for faces in outer.named.values()]
        counts = comm.sum(np.array([len(faces) for faces in members], np.int64))
        self._faces = [faces for faces, count in zip(members, counts, strict=True) if count]
        self.all = [Goal("boundary", number, True) for number in range(len(self._faces))]
        on_rate = problem.wells.on_rate if problem.wells else ()
        self.all += [Goal("well", number, not is_on_rate) for number, is_on_rate in enumerate(on_rate)]
        self.all += [Goal("probe", number, False) for number in range(len(problem.case.output.probes))]

    def is_one_through_flow(self, forcing: Forcing) -> bool:
        """Tell whether the flow is its own dual: two even pressures drive it, and no other number is reported."""
        problem = self.problem
        if [goal.is_flow for goal in self.all] != [True, True] or problem.rock.weight.any():
            return False
        values = np.unique(np.concatenate([[], *(each.values.ravel() for each in self._held)]))[:3]
        held = len(set().union(*problem.comm.allgather(values.tolist())))
        is_driven = problem.comm.any(forcing.source.any() or forcing.prescribed.values.any())
        return held == len(self._faces) and not is_driven

    def forcing(self, weights: dict[Goal, float], like: Forcing) -> Forcing:
        """Return the forcing whose flow is the dual of a weighted sum of the goals."""
        problem, located = self.problem, self.probes.located
        source, controls = (
            np.zeros(like.source.shape),
            {name: np.zeros(each.shape) for name, each in like.controls.items()},
        )
        on_faces = np.zeros(problem.topology.kinds.shape)
        for goal, weight in weights.items():
            if goal.kind == "boundary":
                faces = self._faces[goal.number]
                on_faces[problem.outer.cells[faces], problem.outer.faces[faces]] += weight
            elif goal.kind == "well":
                controls["wells"][goal.number] += weight
            elif located is not None and (is_here := located.rows == goal.number).any():
                source[located.cells[is_here]] += weight * problem.element.pressure_basis(located.reference[is_here])
        held = [
            FaceValues(each.cells, each.face, on_faces[each.cells, each.face, None] + 0 * each.values)
            for each in self._held
        ]
        nothing = CellVectors(like.prescribed.cells[:0], like.prescribed.values[:0])
        return Forcing(like.time, source, problem.boundaries.load(problem.rock, held, nothing), nothing, controls)
