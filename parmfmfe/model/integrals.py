"""Fields against the pressure's basis functions: their integrals, and their values at the Gauss points."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.element import Element
from parmfmfe.element.quadrature import Rule, gauss
from parmfmfe.model.fields import Fields, Piecewise
from parmfmfe.model.rock import Rock


def integrate(
    rock: Rock, element: Element, field: Piecewise | None = None, time: float = 0.0, rule: Rule | None = None
) -> np.ndarray:
    """Integrate a field, or 1, against each pressure function of the owned cells: (owned, pressures). Collective."""
    rule = rule or gauss(element.order + 1, element.dimension)
    tests = element.pressure_basis(rule.points) * rule.weights[:, None]
    moments = np.zeros((rock.mesh.owned, element.pressure_count))
    with rock.mesh.comm.together():
        for chunk in () if field and field.is_zero else chunks(len(moments), len(rule.weights)):
            values = rock.cell_map(chunk, rule.points).volume
            if field:
                values *= rock.fields.sample_pieces(field, chunk, rule.points, time)[..., 0]
            moments[chunk] = values @ tests
    return moments


def interpolate(fields: Fields, element: Element, field: Piecewise) -> np.ndarray:
    """Return a field at t = 0 at the Gauss points of the owned cells: (owned, pressures). Collective."""
    points = element.gauss.points
    values = np.empty((fields.mesh.owned, len(points)))
    with fields.mesh.comm.together():
        for chunk in chunks(len(values), len(points)):
            values[chunk] = fields.sample_pieces(field, chunk, points)[..., 0]
    return values
