"""A coupling and a preconditioner from outside the package, and assembling again on one problem."""

from dataclasses import replace

import numpy as np
import pytest

from parmfmfe.discretisation.couplings import COUPLINGS
from parmfmfe.discretisation.couplings.base import Inflows
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.numbering import Entries
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.progress import Progress
from parmfmfe.results.readings import boundary_fluxes, well_readings
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.preconditioners import choice, two_level
from parmfmfe.studies.run import run_case
from tests.support.cases import LEFT_TO_RIGHT, problem_of

# Five unit cells in a row, of which the middle one is dead.
BROKEN_ROW = {
    "order": 1,
    "mesh": {"cells": [5, 1], "size": [5, 1]},
    "medium": {"permeability": np.array([1.0, 1, 0, 1, 1])},
    "boundary": LEFT_TO_RIGHT,
}


class Tank:
    """Joins the two cells beside the dead one to a tank, each by a conductance of 1. The last rank holds the tank."""

    notes = ()

    def __init__(self, case, grid, rock):
        self.comm = grid.mesh.comm
        self.cells = np.flatnonzero(np.isin(grid.mesh.cells.origin[: grid.mesh.owned], [1, 3]))
        self.unknown_count = int(self.comm.rank == self.comm.size - 1)

    def links(self, labels):
        hub = self.comm.max(int(labels[self.cells].max(initial=0)))
        return np.stack([labels[self.cells], np.full(len(self.cells), hub)], axis=1)

    def anchors(self):
        return np.empty(0, int), np.empty(0)

    def controls(self, time, levels):
        return np.empty(0)

    def apply(self, pressure, own, result, own_result):
        self.add_residual(-self.flows(pressure, own, None), result, own_result)

    def sparse_entries(self, numbering, own_numbers):
        tank = np.full(len(self.cells), self.comm.sum(int(own_numbers.sum())))
        return Entries.between(numbering.first_pressures[self.cells], tank, np.ones(len(tank)))

    def flows(self, pressure, own, controls):
        return self.comm.sum(float(own.sum())) - pressure[self.cells, 0]

    def add_residual(self, flows, residual, own_residual):
        residual[self.cells, 0] += flows
        own_residual -= self.comm.sum(float(flows.sum()))

    def inflows(self, flows):
        return Inflows([], np.empty(0, int), np.empty(0, int), np.empty((0, 1)))


def test_a_coupling_brings_its_own_unknowns(any_comm, monkeypatch):
    monkeypatch.setitem(COUPLINGS, "tank", Tank)
    problem = problem_of(BROKEN_ROW, any_comm)
    summary = run_case(problem, Progress()).summary
    assert problem.parts.count == 1
    assert summary["boundary_flux"]["xmax"] == pytest.approx(1 / (1.5 + 1 + 1 + 1.5))  # Resistances in series.
    assert summary["solver"]["iterations"] <= 5


def test_the_first_preconditioner_that_suits_is_taken(any_comm, monkeypatch):
    def build(survey, given):
        return replace(two_level.build(survey, given), matrix="mine") if given.problem.element.order == 1 else None

    monkeypatch.setattr(choice, "PRECONDITIONERS", [build, *choice.PRECONDITIONERS])
    for order, matrix in ((1, "mine"), (2, "two-point")):
        problem = problem_of(BROKEN_ROW | {"order": order, "medium": {"permeability": 2}}, any_comm)
        summary = run_case(problem, Progress()).summary
        assert (summary["solver"]["matrix"], summary["boundary_flux"]["xmax"]) == (matrix, pytest.approx(0.4))


def test_assembling_again_keeps_the_preconditioner(any_comm, monkeypatch):
    well = {"w": {"at": [0.4, 0.6], "radius": 1e-3, "pressure": 3}}
    case = {"mesh": {"cells": [6, 5]}, "medium": {"permeability": "1 + x"}, "boundary": LEFT_TO_RIGHT, "well": well}
    problem = problem_of(case, any_comm)
    doubled = problem.rock.scaled(np.full(len(problem.mesh.cells), 2.0))
    with FlowSolver(problem, problem.case.solver, Progress()) as solver:
        before = solver.solve(forcing_at(problem))
        monkeypatch.setattr(choice, "PRECONDITIONERS", [])
        solver.assemble(problem.with_rock(doubled))
        after = solver.solve(forcing_at(solver.problem))
    assert boundary_fluxes(problem, after)["xmax"] == pytest.approx(2 * boundary_fluxes(problem, before)["xmax"])
    rates = [well_readings(problem, flow)["w"]["rate"] for flow in (before, after)]
    assert rates[1] == pytest.approx(2 * rates[0])


def test_faces_know_their_kind(any_comm):
    problem = problem_of(BROKEN_ROW, any_comm)
    along_x = {0: ("OUTER", "SHARED"), 1: ("SHARED", "WALL"), 3: ("WALL", "SHARED"), 4: ("SHARED", "OUTER")}
    for origin, kinds in zip(problem.mesh.cells.origin, problem.topology.kinds, strict=True):
        assert [FaceKind(kind).name for kind in kinds] == [*along_x[origin], "OUTER", "OUTER"]
