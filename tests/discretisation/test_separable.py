"""The separable operator against the one with node blocks."""

import numpy as np
import pytest

from parmfmfe.discretisation.builder import OperatorBuilder
from parmfmfe.discretisation.operator import PressureOperator
from parmfmfe.discretisation.separable import SeparableOperator
from parmfmfe.discretisation.system import assemble_system
from parmfmfe.element.element import CellVectors
from tests.support.cases import LEFT_TO_RIGHT, as_meshio, problem_of, rough_grid, turned_cells


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize(("shape", "order"), [((9, 7), 1), ((9, 7), 3), ((5, 4, 3), 1), ((5, 4, 3), 2)])
def test_it_matches_the_node_blocks(any_comm, shape, order):
    random, d = np.random.default_rng(0), len(shape)
    case = {
        "order": order,
        "mesh": {"axes": [np.cumsum(random.uniform(0.5, 2, count + 1)).tolist() for count in shape]},
        "medium": {"permeability": ["1 + x^2", *(10 ** random.normal(size=np.prod(shape)) for _ in range(d - 1))]},
        "boundary": {"xmin": {"pressure": 1}, "ymax": {"pressure": 0, "conductance": 3}, "xmax": {"flux": 1}},
    }
    system = assemble_system(problem_of(case, any_comm))
    mesh, element, fast = system.problem.mesh, system.problem.element, system.operator
    assert isinstance(fast, SeparableOperator)
    assert "layout" not in vars(system.problem.grid)
    plain = PressureOperator(system.problem.layout, fast.inverses, mesh.halo)

    pressure = random.normal(size=(mesh.owned, element.pressure_count))
    load = CellVectors(np.arange(len(mesh.cells)), random.normal(size=(len(mesh.cells), *element.outward.shape)))
    assert_close(fast.velocity(pressure, load), plain.velocity(pressure, load))
    found, expected = np.empty((2, pressure.size))
    fast.apply(pressure.ravel(), found)
    plain.apply(pressure.ravel(), expected)
    assert_close(found, expected)

    cells, faces = np.nonzero(~system.problem.topology.is_shared(slice(mesh.owned)))
    on_faces = random.normal(size=(len(cells), len(element.face_weights)))
    normals = [
        each.loaded_at(cells, faces)(pressure.ravel(), on_faces, out)
        for each, out in ((fast, found), (plain, expected))
    ]
    assert_close(*normals)
    assert_close(found, expected)


TURNED = as_meshio(rough_grid((6, 6), roughness=0)[0], turned_cells((6, 6), np.random.default_rng(0)))
BOX = {"cells": [6, 6]}
COUPLED_FAR_OUT = [[1, "where(x + y > 1.5, 0.5, 0)"], ["where(x + y > 1.5, 0.5, 0)", 1]]


@pytest.mark.parametrize(
    "changes",
    [
        {"mesh": {"file": TURNED}},
        {"medium": {"permeability": "1 + x*y"}},
        {"medium": {"permeability": COUPLED_FAR_OUT}},
        {"boundary": {"xmin": {"pressure": 1, "conductance": "1 + y"}}},
    ],
)
def test_anything_else_gets_node_blocks_with_nothing_lost(monkeypatch, changes):
    case = {"order": 2, "mesh": BOX, "medium": {"permeability": 1}, "boundary": LEFT_TO_RIGHT} | changes
    operator = assemble_system(problem_of(case)).operator
    assert isinstance(operator, PressureOperator)
    monkeypatch.setattr(OperatorBuilder, "add_cells", lambda self, *given: self._node_blocks().add_cells(*given))
    assert_close(operator.inverses, assemble_system(problem_of(case)).operator.inverses)
