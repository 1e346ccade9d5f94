"""The layout, block and operator kernels against the mixed system in its plainest form: dense matrices A and B."""

import numpy as np
import pytest

from parmfmfe.discretisation import layout
from parmfmfe.discretisation.blocks import BlockBuilder
from parmfmfe.discretisation.operator import PressureOperator
from parmfmfe.element.element import make_element
from parmfmfe.mesh.topology import find_topology, number_nodes
from parmfmfe.parallel.communicator import Communicator
from parmfmfe.parallel.halo import Halo
from tests.support.cases import turned_cells


def restriction(element, topology):
    """Return the matrix from global velocity DOFs to those of each cell, (cells, d, nodes, global DOFs)."""
    nodes, numbers, entries = number_nodes(topology, element.order)[0], {}, []
    for cell, axis, node in np.ndindex(len(nodes), *element.outward.shape):
        face = element.dof_face[axis, node]
        sides = frozenset([2 * element.dimension * cell + face, topology.neighbours[cell, face]])
        key = (sides, nodes[cell, node]) if face >= 0 else (cell, axis, node)
        sign = element.outward[axis, node] * (-1 if key in numbers else 1)  # What leaves one cell enters the other.
        entries.append((cell, axis, node, numbers.setdefault(key, len(numbers)), sign))
    matrix = np.zeros((len(nodes), *element.outward.shape, len(numbers)))
    for *place, sign in entries:
        matrix[*place] = sign
    return matrix


@pytest.mark.parametrize(("shape", "order"), [((6, 5), 1), ((5, 4), 3), ((3, 3, 3), 1), ((3, 2, 2), 2)])
def test_kernels_match_the_dense_schur_complement(monkeypatch, shape, order):
    monkeypatch.setattr(layout, "TILE_DOFS", 100)
    random, element = np.random.default_rng(order), make_element(order, len(shape))
    topology = find_topology(turned_cells(shape, random))
    count = len(topology.kinds)
    roots = random.normal(size=(count, element.node_count, len(shape), len(shape)))
    resistance = roots @ roots.swapaxes(2, 3) + np.eye(len(shape))
    pressure = random.normal(size=(count, element.pressure_count))

    local = restriction(element, topology)
    weighted = np.einsum("n,cnab,cbnj->canj", element.lobatto.weights, resistance, local)
    mass = np.tensordot(local, weighted, [(0, 1, 2)] * 2)
    divergence = np.vstack(element.divergence_matrix() @ local.reshape(count, -1, len(mass)))
    velocity = np.linalg.solve(mass, divergence.T @ pressure.ravel())

    plan = layout.plan_layout(element, topology, random.permutation(count))
    blocks = BlockBuilder(plan)
    blocks.add_cells(np.arange(count), resistance)
    no_ghosts = Halo(Communicator(), np.empty(0, np.int64), np.zeros(2, np.int64), np.zeros(2, np.int64))
    operator, found = PressureOperator(plan, blocks.invert(), no_ghosts), np.empty(pressure.size)
    operator.apply(pressure.ravel(), found)
    np.testing.assert_allclose(found, divergence @ velocity, atol=1e-11 * np.abs(found).max())
    np.testing.assert_allclose(operator.velocity(pressure), local @ velocity, atol=1e-11 * np.abs(velocity).max())
