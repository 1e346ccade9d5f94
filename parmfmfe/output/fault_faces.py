"""The faces that pictures draw as faults."""

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.mesh.connections import look_up
from parmfmfe.mesh.patches import Contact
from parmfmfe.mesh.topology import FaceKind


def fault_faces(problem: Problem) -> dict[str, np.ndarray]:
    """Return the cell data `fault_faces`, or nothing if the mesh has none. Collective.

    Bit f of a cell's number is set if its face f lies on a fault, a wall or a barrier.
    """
    mesh, barriers = problem.mesh, problem.barriers
    is_fault = problem.topology.kinds == FaceKind.WALL
    if (patches := mesh.patches) is not None:
        patches = patches.take(np.isin(patches.contact, (Contact.FAULT, Contact.SEALED)))
        order = np.argsort(numbers := mesh.cells.number[: mesh.owned])
        is_fault[order[np.searchsorted(numbers, patches.cell, sorter=order)], patches.face] = True
    for joints in (barriers.shared, barriers.overlaps) if barriers else ():
        resists = (joints.barrier > 0) | (joints.multiplier < 1)
        is_fault[joints.cells[resists], joints.faces[resists]] = True
    if problem.case.scheme == "two-point" and mesh.connections is not None:
        # Its multipliers are in its transmissibilities, and make no barriers.
        owned, origin = slice(mesh.owned), mesh.cells.origin
        cells, faces = np.nonzero(problem.topology.is_shared(owned))
        pairs = look_up(
            mesh.comm, mesh.connections, origin[cells], origin[problem.topology.cells_across(owned)[cells, faces]]
        )
        is_fault[cells, faces] |= pairs.barrier > 0
    bits = np.packbits(is_fault[: mesh.owned], axis=1, bitorder="little")[:, 0]
    return {"fault_faces": bits} if mesh.comm.any(bits.any()) else {}
