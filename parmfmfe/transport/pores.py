"""The pore space of the owned cells."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.rock import Rock


def pore_density(rock: Rock, reference: np.ndarray) -> np.ndarray:
    """Return the pore volume per volume of the reference cell at (points, d): (owned, points). Collective.

    A porosity that is missing, or not from 0 to 1, is refused.
    """
    mesh = rock.mesh
    rock.require(rock.porosity, "porosity")
    density = np.empty((mesh.owned, len(reference)))
    with mesh.comm.together():
        for chunk in chunks(mesh.owned, len(reference)):
            porosity = rock.fields.sample_pieces(rock.porosity, chunk, reference)[..., 0]
            # A formula may miss 0 or 1 by its round-off.
            is_wrong = np.abs(porosity - 0.5) > 0.5 + 1e-12
            if rock.has_own_porosity:
                is_wrong &= rock.porosity.choice[chunk, None] > 0  # A deck's multipliers may take its own over 1.
            if len(wrong := np.argwhere(is_wrong)):
                cell = chunk.start + wrong[0, 0]
                raise ParmfmfeError(
                    f"{rock.porosity.pieces[rock.porosity.choice[cell]].place}: the porosity is "
                    f"{porosity[tuple(wrong[0])]:.6g} in {mesh.describe_cell(cell)}. Give a fraction from 0 to 1."
                )
            density[chunk] = np.maximum(porosity, 0) * rock.cell_map(chunk, reference).volume
    return density
