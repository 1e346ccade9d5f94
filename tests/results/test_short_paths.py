"""The postprocessing of bricks, and the compiled error norms, against their plain forms."""

from dataclasses import replace

import numpy as np
import pytest

from parmfmfe.progress import Progress
from parmfmfe.results.errors import error_norms
from parmfmfe.results.solution import Solution
from parmfmfe.studies.steady import solve_flow
from tests.support.cases import LEFT_TO_RIGHT, TENSORS, problem_of, rough_mesh


@pytest.mark.parametrize("quadrature", ["accurate", "published"])
@pytest.mark.parametrize(("shape", "order"), [((7, 5), 1), ((7, 5), 3), ((4, 3, 3), 2)])
def test_bricks_are_postprocessed_as_any_cell_is(shape, order, quadrature):
    random = np.random.default_rng(order)
    mesh = {"axes": [np.cumsum(random.uniform(0.5, 2, count + 1)).tolist() for count in shape]}
    medium = {"permeability": list(10 ** random.uniform(-2, 2, (len(shape), np.prod(shape))))}
    case = {"order": order, "quadrature": quadrature, "mesh": mesh, "medium": medium, "boundary": LEFT_TO_RIGHT}
    fast = solve_flow(problem_of(case), Progress())
    assert fast.conductances.is_uniform.all()
    assert len(fast.cells_by_rule()) == 2
    plain = Solution(fast.problem, replace(fast.conductances, is_uniform=~fast.conductances.is_uniform), fast.flow)
    np.testing.assert_allclose(fast.pressure_modes(), plain.pressure_modes(), atol=1e-12)


@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
def test_error_norms_match_plain_quadrature(shape):
    case = {"mesh": {"file": rough_mesh(shape)}, "medium": {"permeability": TENSORS[len(shape)]}}
    solution = solve_flow(problem_of(case | {"order": 2, "exact": {"pressure": "exp(x * y)"}}), Progress())
    problem, cells, flow = solution.problem, slice(None), solution.flow
    element, rule = problem.element, problem.rules.error
    volumes, basis = problem.rock.cell_map(cells, rule.points).volume, element.pressure_basis(rule.points).T
    exact = problem.rock.fields.sample_pieces(problem.exact.solution, cells, rule.points)
    divergence = flow.velocity.reshape(len(volumes), -1) @ element.divergence_matrix().T / element.gauss.weights
    pairs = {
        "velocity": (solution.velocity(cells, rule.points).transpose(2, 0, 1), exact[..., 2:].transpose(2, 0, 1)),
        "divergence": (divergence @ basis / volumes, exact[..., 1]),
        "pressure": (flow.pressure @ basis + problem.hydrostatic(cells, rule.points), exact[..., 0]),
        "pressure_postprocessed": (solution.pressure(cells, rule.points), exact[..., 0]),
    }
    norms = error_norms(solution)
    for name, (found, wanted) in pairs.items():
        error, size = ((values**2 * volumes * rule.weights).sum() for values in (found - wanted, wanted))
        assert norms[name] == pytest.approx(np.sqrt(error / size), rel=1e-9)
