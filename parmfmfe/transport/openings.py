"""One name for each outer face, by which water is said to come or go."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.discretisation.problem import Problem
from parmfmfe.mesh.box import SIDES
from parmfmfe.model.outer_faces import in_bounding_plane

NAMELESS = "boundary"


@dataclass(frozen=True, eq=False)
class Openings:
    """names: the same on all ranks. of_face: (owned, 2d), the position of each face's name, or -1 for an inner face."""

    names: list[str]
    of_face: np.ndarray


def name_openings(problem: Problem) -> Openings:
    """Of a face's names prefer that of its condition, then the case's, the mesh's, and a side's. Collective."""
    mesh, outer = problem.mesh, problem.outer
    boundaries = sorted(problem.case.boundaries, key=lambda each: each.pressure is None and each.flux is None)
    members = {each.name: outer.named[each.name] for each in boundaries} | outer.named
    for number, side in enumerate(SIDES[: 2 * mesh.dimension]):
        members.setdefault(side, np.flatnonzero(in_bounding_plane(mesh, outer.cells, outer.faces, number)))
    members.setdefault(NAMELESS, np.empty(0, np.int64))

    chosen = np.full(len(outer.cells), list(members).index(NAMELESS))
    for number, faces in reversed(list(enumerate(members.values()))):
        chosen[faces] = number
    of_face = np.full((len(mesh.cells), 2 * mesh.dimension), -1, np.int32)
    of_face[outer.cells, outer.faces] = chosen
    return Openings(list(members), of_face[: mesh.owned])
