"""The tuned operator against plain twins."""

import numpy as np
import pytest
from scipy import linalg, sparse

from parmfmfe.discretisation import batching, layout
from parmfmfe.discretisation.assembled import assemble
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.system import assemble_system
from tests.support.cases import LEFT_TO_RIGHT, TENSORS, example, problem_of, rough_mesh
from tests.support.schur import plain_schur_complement


def system_of(table, comm=None):
    return assemble_system(problem_of(table, comm))


def as_matrix(rows, columns):
    return sparse.csr_matrix((rows.values, rows.columns, rows.starts), (len(rows.starts) - 1, columns))


def dense_operator(system):
    size = system.problem.mesh.owned * system.problem.element.pressure_count
    matrix = np.empty((size, size))
    for unit, column in zip(np.eye(size), matrix, strict=True):
        system.operator.apply(unit, column)
    return matrix


def rough_case(shape, order):
    medium = {"permeability": TENSORS[len(shape)]}
    return {"order": order, "mesh": {"file": rough_mesh(shape)}, "medium": medium, "boundary": LEFT_TO_RIGHT}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("shape", [(13, 9), (5, 4, 3)])
def test_kernel_matches_assembled_matrix(any_comm, monkeypatch, shape, order):
    monkeypatch.setattr(layout, "TILE_DOFS", 500)  # Many tiles, so that buffers are used again.
    system = system_of(rough_case(shape, order), any_comm)
    pressure = np.random.default_rng(any_comm.rank).normal(
        size=(system.problem.mesh.owned, system.problem.element.pressure_count)
    )
    found = np.empty(pressure.size)
    system.operator.apply(pressure.ravel(), found)
    local = system.problem.mesh.halo.extend(pressure).ravel()
    blocks = system.problem.layout, system.operator.inverses
    expected = plain_schur_complement(*blocks) @ local
    for each in (found, as_matrix(assemble(*blocks), len(local)) @ local):
        np.testing.assert_allclose(each, expected, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_velocity_satisfies_the_energy_identity(order):
    """p . S p = u . A u, with A summed here from the cells and no node block."""
    system = system_of(example("example1", "mesh.refine=0", f"order={order}"))
    pressure = np.random.default_rng(order).normal(size=(12, order**2))
    velocity, rule = system.operator.velocity(pressure), system.problem.element.lobatto
    energy = np.einsum(
        "can,cnab,cbn,n", velocity, system.problem.rock.resistance(slice(12), rule.points), velocity, rule.weights
    )
    assert pressure.ravel() @ dense_operator(system) @ pressure.ravel() == pytest.approx(energy, rel=1e-12)


@pytest.mark.parametrize(("shape", "order"), [((4, 3), 1), ((4, 3), 3), ((3, 2, 2), 2)])
def test_operator_is_symmetric_positive_definite(shape, order):
    matrix = dense_operator(system_of(rough_case(shape, order)))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-13 * matrix.max())
    assert linalg.eigvalsh(matrix)[0] > 1e-4 * matrix.max()


@pytest.mark.parametrize("mesh", [{"cells": [2, 2, 2], "refine": 3}, {"cells": [7, 130]}])
def test_batching_changes_nothing_but_the_gathering(any_comm, monkeypatch, mesh):
    case = {"mesh": mesh, "medium": {"permeability": "1 + x*y"}, "boundary": LEFT_TO_RIGHT}
    batched = system_of(case, any_comm)
    monkeypatch.setattr(batching, "MIN_SHARE_IN_LANE", 2)
    plain = system_of(case, any_comm)
    pressure = np.random.default_rng(0).normal(size=(plain.problem.mesh.owned, plain.problem.element.pressure_count))
    found, expected = (each.operator.velocity(pressure, forcing_at(each.problem).load) for each in (batched, plain))
    np.testing.assert_allclose(found, expected, atol=1e-12 * np.abs(expected).max())
    assert (
        any_comm.size > 1
        or batched.problem.layout.packs[:, layout.IS_CONTIGUOUS].mean()
        > 0.6
        > plain.problem.layout.packs[:, layout.IS_CONTIGUOUS].mean()
    )
