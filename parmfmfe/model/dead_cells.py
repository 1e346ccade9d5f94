"""Leaving out the cells whose permeability is zero, and saying what goes with them."""

import numpy as np

from parmfmfe.case.model import Case, Formula
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import Mesh, keep_cells
from parmfmfe.mesh.topology import Topology
from parmfmfe.model.inner_faces import find_inner_faces
from parmfmfe.model.outer_faces import find_outer_faces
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
    return keep_cells(mesh, topology, ~is_dead)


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
