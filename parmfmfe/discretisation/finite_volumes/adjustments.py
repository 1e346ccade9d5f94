"""What MODFLOW's rules change in multipoint flux, as factors on the conductance of each velocity DOF."""

import numpy as np

from parmfmfe.discretisation.finite_volumes.conduction import saturation
from parmfmfe.discretisation.finite_volumes.equations import CellEquations, Stresses
from parmfmfe.mesh.topology import FaceKind

# The conductance between two CHD cells, and the resistance within one, are lowered to these shares.
SEALED, OPENED = 1e-10, 1e-4
# VARIABLECV shortens a cell to this share of its thickness at most.
_SHORTEST = 1e-3


def _added_resistances(
    equations: CellEquations, head: np.ndarray, stresses: Stresses, shares: np.ndarray
) -> np.ndarray:
    """Return the resistance of each link that lies in neither cell nor the mesh's table, (links,).

    head: (local cells,). shares: (local cells,), of each cell's thickness through which water falls.
    """
    links, formulation, plain = equations.links, equations.simulation.formulation, equations.conduction(None)
    added, vertical = np.zeros(len(links.width)), slice(links.sideways, None)
    if equations.problem.mesh.connections is None:
        added += 1 / np.maximum(stresses.conduction.saturated, SEALED * plain.saturated) - 1 / plain.saturated
    if formulation.variable_cv or formulation.perched:
        found, drops = plain.flows(head, None), np.subtract(*head[links.cells[:, vertical]])
        is_perched = (found.slopes[1, vertical] == 0) & (drops > 0)
        flows = np.maximum(found.flows[vertical], SEALED * plain.saturated[vertical] * drops)
        whole = np.divide(drops, flows, out=1 / found.slopes[0, vertical], where=is_perched)
        added[vertical] += whole - (plain.halves()[:, vertical] * shares[links.cells[:, vertical]]).sum(axis=0)
    return added.clip(min=0)


def relative_conductances(equations: CellEquations, head: np.ndarray, stresses: Stresses) -> np.ndarray:
    """Return the factors, (local cells, 3, nodes), at the cells' mean heads, (owned,). Collective.

    No water flows between CHD cells. Above order 1 their heads reach to their faces, so those have no resistance.
    """
    problem, links, layers, owned = equations.problem, equations.links, equations.layers, equations.owned
    element, head = problem.element, equations.extend(head)
    shares = np.ones(len(head))
    if equations.simulation.formulation.variable_cv:
        wet = saturation((head - layers.bottom) / (layers.top - layers.bottom), False)[0]
        shares = np.where(layers.is_convertible, np.maximum(wet, _SHORTEST), 1.0)
    # Each face's own resistance, over that of its nodes in the saturated cell.
    on_faces = np.ones((len(head), 6))
    on_faces[:, 4:] = shares[:, None]
    is_held = stresses.is_held
    on_faces[is_held] *= OPENED if element.order > 1 else 1.0
    # Traces have taken a part of the resistance of their faces, which must stay.
    on_faces[problem.topology.kinds == FaceKind.OVERLAPPING] = 1.0
    node_weight = 1 / (element.order * (element.order + 1))
    added = _added_resistances(equations, head, stresses, shares) / (
        4 * node_weight * equations.conduction(None).halves()
    )
    added[:, is_held[links.cells].all(axis=0) & (links.overlap < 0)] = 1 / SEALED
    is_whole = np.broadcast_to(links.overlap < 0, added.shape) | (links.faces >= 4)
    np.add.at(on_faces, (links.cells[is_whole], links.faces[is_whole]), added[is_whole])
    resistances = np.ones((owned, 3, element.node_count))
    resistances[:, 2] = shares[:owned, None]
    resistances = np.where(element.dof_face >= 0, on_faces[:owned, element.dof_face], resistances)
    return equations.extend(1 / resistances)
