"""Leaving out the cells whose permeability is zero, and saying what goes with them."""

import numpy as np

from parmfmfe.case.model import Formula
from parmfmfe.discretisation.grid import Grid, make_grid
from parmfmfe.errors import ParmfmfeError
from parmfmfe.mesh.distributed import keep_cells
from parmfmfe.model.outer_faces import find_outer_faces
from parmfmfe.model.rock import Rock
from parmfmfe.progress import Progress


def without_dead_cells(grid: Grid, rock: Rock, progress: Progress) -> Grid:
    """Return the grid of the cells that carry flow, which is `grid` itself if all do. Collective."""
    mesh, is_dead = grid.mesh, rock.largest == 0
    count = mesh.comm.sum(int(is_dead[: mesh.owned].sum()))
    if not count:
        return grid
    if count == mesh.global_count:
        raise ParmfmfeError(f"{rock.case.label}: the {rock.word} is zero in every cell. Give some a positive one.")
    progress.note(f"The {rock.word} is zero in {count:,} of the cells. They carry no flow, and are left out.")
    _warn_of_lost_conditions(grid, rock, is_dead, progress)
    return make_grid(keep_cells(mesh, grid.topology.neighbours, ~is_dead), grid.element.order)


def _warn_of_lost_conditions(grid: Grid, rock: Rock, is_dead: np.ndarray, progress: Progress) -> None:
    comm, case = grid.mesh.comm, rock.case
    outer = find_outer_faces(rock.fields, grid.topology, case.boundaries)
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
        cells, centre = np.flatnonzero(is_dead), np.full((1, grid.mesh.dimension), 0.5)
        time = case.time.end if case.time else 0.0
        has_source = len(cells) and rock.fields.sample_pieces(rock.source, cells, centre, time).any()
    if comm.any(has_source):
        progress.warn(f"Some cells of zero {rock.word} have a source, which is lost.")
