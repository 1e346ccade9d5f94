"""Leaving out the cells whose permeability is zero, and saying what goes with them."""

from dataclasses import replace

import numpy as np

from parmfmfe.case.model import Case, Formula
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.box import SIDES
from parmfmfe.mesh.distributed import Mesh, keep_cells
from parmfmfe.mesh.topology import FaceKind, Topology
from parmfmfe.model.inner_faces import find_inner_faces
from parmfmfe.model.outer_faces import find_outer_faces, in_bounding_plane
from parmfmfe.model.regions import find_name
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress


def without_dead_cells(rock: Rock, topology: Topology, case: Case, progress: Progress) -> Mesh:
    """Return the mesh of the cells that carry flow, which is the rock's own mesh if all do. Collective."""
    mesh, is_dead = rock.mesh, rock.largest == 0
    count = mesh.comm.sum(int(is_dead[: mesh.owned].sum()))
    if not count:
        return mesh
    if count == mesh.global_count:
        raise ParmfmfeError(f"{case.label}: the {rock.word} is zero in every cell. Give some a positive one.")
    progress.note(f"The {rock.word} is zero in {count:,} of the cells. They carry no flow, and are left out.")
    _warn_of_lost_conditions(rock, topology, case, is_dead, progress)
    return keep_cells(_with_named_sides(mesh, topology, case), topology, ~is_dead)


def _with_named_sides(mesh: Mesh, topology: Topology, case: Case) -> Mesh:
    """Make groups of the sides of the bounding box that the case names, or they would move with the box. Collective."""
    sides, groups = SIDES[: 2 * mesh.dimension], dict(mesh.catalogue.boundaries)
    cells, faces = np.nonzero(topology.kinds == FaceKind.OUTER)
    tags = mesh.cells.face_tags.copy()
    for boundary in case.boundaries:
        if find_name(boundary.name, groups) is None and (side := find_name(boundary.name, sides)):
            chosen = in_bounding_plane(mesh, cells, faces, sides.index(side))
            places = cells[chosen], faces[chosen]
            # A tag stands for a set of names, so each of the side's tags gets a twin that has this name too.
            shift = 1 + max(
                [mesh.comm.max(int(tags.max(initial=0))), *(max(each, default=0) for each in groups.values())]
            )
            twins = sorted(set().union(*mesh.comm.allgather(np.unique(tags[places]).tolist())))
            tags[places] += shift
            groups = {name: (*own, *(tag + shift for tag in twins if tag in own)) for name, own in groups.items()}
            groups[boundary.name] = tuple(tag + shift for tag in twins)
    return replace(
        mesh, cells=replace(mesh.cells, face_tags=tags), catalogue=replace(mesh.catalogue, boundaries=groups)
    )


def _warn_of_lost_conditions(
    rock: Rock, topology: Topology, case: Case, is_dead: np.ndarray, progress: Progress
) -> None:
    comm = rock.mesh.comm
    inner = find_inner_faces(rock.fields, topology, case)
    outer = find_outer_faces(rock.fields, inner.topology, case.boundaries, inner=inner)
    for boundary in case.boundaries:
        is_lost = is_dead[outer.cells[outer.named[boundary.name]]]
        is_zero = isinstance(boundary.flux, Formula) and boundary.flux.expression.constant == 0
        if not comm.any((~is_lost).any()):
            progress.warn(
                f'Boundary "{boundary.name}" lies wholly on cells of zero {rock.word}, so nothing crosses it.'
            )
        elif boundary.flux and not is_zero and comm.any(is_lost.any()):
            progress.warn(
                f'Boundary "{boundary.name}" lies partly on cells of zero {rock.word}. Its flux there is lost.'
            )
    with comm.together():
        cells, centre = np.flatnonzero(is_dead), np.full((1, rock.mesh.dimension), 0.5)
        time = case.time.end if case.time else 0.0
        has_source = len(cells) and rock.fields.sample_pieces(rock.source, cells, centre, time).any()
    if comm.any(has_source):
        progress.warn(f"Some cells of zero {rock.word} have a source, which is lost.")
