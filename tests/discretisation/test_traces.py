"""Flow across faces that do not match: exactness, rates of convergence, and a faulted model with a known flow."""

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from parmfmfe.case.load import load_case
from parmfmfe.discretisation.grid import make_grid
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.discretisation.trace_entries import exact_entries
from parmfmfe.element.geometry import corner_points
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import distribute
from parmfmfe.mesh.subdivision import Boxes, subdivide
from parmfmfe.mesh.topology import FaceKind
from parmfmfe.progress import Progress
from parmfmfe.studies.meshing import unrefined_mesh
from parmfmfe.studies.preparation import build_problem
from parmfmfe.studies.run import run_case
from tests.support.cases import LEFT_TO_RIGHT, LINEAR, TENSORS, as_meshio, problem_of, rough_grid, turned_cells
from tests.support.decks import corner_depths, corner_point
from tests.support.faulted import block, halves, together, two_blocks
from tests.support.transport import solve


def linear_case(dimension, order, **mesh):
    return {
        "order": order,
        "mesh": mesh,
        "medium": {"permeability": TENSORS[dimension]},
        "exact": {"pressure": LINEAR[dimension]},
        "solver": {"tolerance": 1e-12},
    }


def assert_exact(summary):
    assert summary["errors"]["velocity"] < 1e-8
    assert summary["errors"]["pressure_gauss"] < 1e-8


@pytest.mark.parametrize(("dimension", "order"), [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_a_linear_pressure_crosses_a_plane_between_unrelated_meshes(any_comm, dimension, order):
    points, cells = together(
        block([1, *[2] * (dimension - 1)], 0, [0.5, 1, 1][:dimension], 0.2),
        block([1, *[3] * (dimension - 1)], [0.5, 0, 0][:dimension], [1] * dimension, 0.2, seed=1),
    )
    points[:, 0] += 0.3 * points[:, 1]
    outcome = solve(any_comm, linear_case(dimension, order, file=as_meshio(points, cells), faults="open"))
    assert outcome.solution.problem.traces is not None
    assert_exact(outcome.summary)


@pytest.mark.parametrize("dimension", [2, 3])
def test_hanging_nodes_are_open_by_default_and_can_be_refined(any_comm, dimension):
    mesh = halves(dimension, ratio=(1, 2), merged=True)
    assert_exact(solve(any_comm, linear_case(dimension, 2, file=mesh, refine=1)).summary)


def test_tetrahedra_meshed_apart_keep_a_linear_pressure(comm):
    parts = []
    for side in (0, 1):
        points = np.vstack([corner_points(3), [[1 - side, 0.3 + 0.3 * side, 0.45], [0.5, 0.5, 0.4]]])
        cells = Delaunay(points).simplices
        parts.append(
            (
                points + np.array([side, 0, 0]),
                cells[np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-9],
            )
        )
    points, cells = together(*parts)
    assert_exact(solve(comm, linear_case(3, 2, file=meshio.Mesh(points, [("tetra", cells)]), faults="open")).summary)


def test_rings_meshed_apart_conduct_as_one(comm):
    """The two polygons that stand for their circle leave gaps, and overlap."""
    polar, cells = together(block([3, 8], [1, 0], [2, 1.5]), block([3, 12], [2, 0], [3, 1.5]))
    points = polar[:, :1] * np.stack([np.cos(polar[:, 1]), np.sin(polar[:, 1])], axis=1)
    table = {
        "mesh": {"file": as_meshio(points, cells), "faults": "open"},
        "medium": {"permeability": 1},
        "boundary": {
            "in": {"where": "x^2 + y^2 < 1", "pressure": 1},
            "out": {"where": "x^2 + y^2 > 8.7", "pressure": 0},
        },
    }
    assert solve(comm, table).summary["boundary_flux"]["out"] == pytest.approx(1.5 / np.log(3), rel=1e-3)


def test_parts_meshed_apart_wait_for_a_choice(comm):
    with pytest.raises(ParmfmfeError, match=r'do not match.*faults = "open".*"sealed"'):
        problem_of(linear_case(2, 2, file=halves(2)), comm)
    with pytest.raises(ParmfmfeError, match="hanging node"):
        problem_of(linear_case(2, 2, file=halves(2, ratio=(1, 2), merged=True), faults="refused"), comm)
    assert problem_of(linear_case(2, 2, file=halves(2), faults="sealed"), comm).parts.count == 2


@pytest.mark.parametrize(("dimension", "order"), [(2, 3), (3, 2)])
def test_any_local_refinement_keeps_a_linear_pressure(any_comm, dimension, order):
    random = np.random.default_rng(3)
    points = rough_grid([2] * dimension, roughness=0.2 * (dimension == 2))[0]
    case = load_case(linear_case(dimension, order, file=as_meshio(points, turned_cells([2] * dimension, random))))
    coarse = unrefined_mesh(any_comm, case.mesh, Progress())
    boxes = Boxes.whole(coarse)
    for _ in range(3):
        boxes = boxes.split(random.random(boxes.level.shape) < 0.3)[0]
    for _ in range(10):  # Far beyond any 2:1 rule.
        boxes = boxes.split(np.repeat(((boxes.root == 0) & ~boxes.index.any(axis=1))[:, None], dimension, 1))[0]
    mesh = distribute(any_comm, subdivide(any_comm, coarse, boxes))
    problem = build_problem(make_grid(mesh, order), case, Progress())
    # The exact pressure holds on any wall, so that a lost overlap would show only here.
    assert not (problem.topology.kinds == FaceKind.WALL).any()
    assert_exact(run_case(problem, Progress()).summary)


def test_a_linear_pressure_crosses_a_scissor_fault(any_comm, common_path):
    x, y = np.arange(3.0), np.arange(3.0)[:, None]
    depths = corner_depths(np.arange(4.0)[:, None, None] + 0 * x + 0 * y)
    depths[1:-1, :, 2:] += 0.4 * np.array([-1, 0.2, 0.2, 1])[:, None]
    path = common_path / "scissors.grdecl"
    if any_comm.rank == 0:
        path.write_text(corner_point(x, y, depths))
    any_comm.barrier()
    assert_exact(solve(any_comm, linear_case(3, 3, file=str(path))).summary)


@pytest.mark.parametrize(("order", "rates"), [(2, (1.5, 1.9, 2.5)), (3, (2.4, 2.9, 3.3))])
def test_a_smooth_solution_converges(comm, order, rates):
    errors = []
    for count in (2, 4):
        table = linear_case(2, order, file=halves(2, count), faults="open")
        found = solve(comm, table | {"exact": {"pressure": "sin(3*x) * cos(2*y)"}}).summary["errors"]
        errors.append([found[key] for key in ("velocity", "pressure", "pressure_postprocessed")])
    assert (np.log2(np.divide(*errors)) > rates).all()


@pytest.mark.parametrize(("order", "flow"), [(1, 5.32612), (2, 5.71862), (3, 5.89925), (4, 5.95124)])
def test_two_blocks_agree_with_a_separate_implementation(any_comm, order, flow):
    summary = solve(any_comm, two_blocks(order)).summary
    assert summary["boundary_flux"]["xmax"] == pytest.approx(flow, abs=1e-5)
    assert summary["solver"]["iterations"] < 60


def test_the_system_is_symmetric_positive_definite():
    problem = problem_of(linear_case(3, 2, file=halves(3, ratio=(1, 2), roughness=0.2), faults="open"))
    system, matrix = assemble_system(problem), np.empty((problem.numbering.size,) * 2)
    for unit, row in zip(np.eye(len(matrix)), matrix, strict=True):
        system.apply(unit, row)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12 * matrix.max())
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_a_periodic_domain_wraps_around(any_comm):
    table = {
        "order": 4,
        "mesh": {"cells": [6, 2], "periodic": ["x"]},
        "medium": {"permeability": TENSORS[2]},
        "exact": {"pressure": "sin(2*pi*x) + y"},
    }
    outcome = solve(any_comm, table)
    assert not len(outcome.solution.problem.outer.named["xmin"])
    assert outcome.summary["errors"]["velocity"] < 1e-3
    with pytest.raises(ParmfmfeError, match="periodic, and so has no condition"):
        problem_of(table | {"boundary": LEFT_TO_RIGHT}, any_comm)


@pytest.mark.parametrize(("dimension", "order"), [(2, 3), (3, 2)])
def test_the_exact_entries_are_what_traces_add_to_the_operator(any_comm, dimension, order):
    mesh = halves(dimension, ratio=(1, 2), merged=True)
    problem = problem_of(linear_case(dimension, order, file=mesh, refine=1), any_comm)
    system, numbering = assemble_system(problem), problem.numbering
    entries = exact_entries(problem.traces, numbering, problem.layout, system.operator.inverses)
    first, last = numbering.starts[any_comm.rank : any_comm.rank + 2]
    vector = np.random.default_rng(0).normal(size=numbering.starts[-1])
    expected, found = np.zeros((2, numbering.size))
    system.apply(vector[first:last], expected)
    system.operator.apply(numbering.pressures(vector[first:last]).ravel(), numbering.pressures(found).reshape(-1))
    np.add.at(found, entries.rows - first, entries.values * vector[entries.columns])
    np.testing.assert_allclose(found, expected, atol=1e-10)
