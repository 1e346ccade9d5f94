"""What follows from an exact pressure: its velocity and divergence, and the source that produces it."""

from dataclasses import dataclass

import numpy as np

from parmfmfe.case.model import Formula
from parmfmfe.errors import ParmfmfeError
from parmfmfe.formulas.expression import Expression, derivative, number
from parmfmfe.model.fields import AXES, Piece, Piecewise
from parmfmfe.model.rock import Rock


@dataclass(frozen=True, eq=False)
class Exact:
    """pressure: one component. solution: the pressure, the divergence, then the velocity.

    source: the rock's own where the case gives one, and elsewhere storage dp/dt + div u.
    """

    pressure: Piece
    solution: Piecewise
    source: Piecewise


def _total(terms: list[Expression]) -> Expression:
    return sum(terms, number(0))


def derive_exact(rock: Rock, formula: Formula) -> Exact:
    """Differentiate the exact pressure symbolically, once for each piece of the permeability. Collective."""
    d = rock.mesh.dimension
    pressure = rock.fields.bind(formula)
    (p,) = pressure.expressions
    force = [(float(rock.weight[j]) - derivative(p, AXES[j])) / rock.viscosity for j in range(d)]
    solutions = []
    for piece in rock.permeability.pieces:
        if rock.fields.uses_functions(piece):
            raise ParmfmfeError(
                f"{piece.place}: [exact] needs the derivatives of this field, and a Python function has none "
                "that we can find. Write it as a formula."
            )
        velocity = [_total([piece.expressions[d * i + j] * force[j] for j in range(d)]) for i in range(d)]
        divergence = _total([derivative(component, axis) for component, axis in zip(velocity, AXES, strict=False)])
        solutions.append(Piece((p, divergence, *velocity), formula.place))

    storages = [piece.expressions[0] for piece in rock.storage.pieces] + [number(0)]  # The last serves choice -1.
    rate = derivative(p, "t")
    derived = [
        Piece((solution.expressions[1] + storage * rate,), formula.place)
        for solution in solutions
        for storage in (storages if rate.constant != 0 else storages[-1:])
    ]
    each = len(derived) // len(solutions)
    choice = len(rock.source.pieces) + rock.permeability.choice * each + rock.storage.choice % each
    is_given = np.array([piece is not rock.no_source for piece in rock.source.pieces])[rock.source.choice]
    source = Piecewise((*rock.source.pieces, *derived), np.where(is_given, rock.source.choice, choice))
    return Exact(pressure, Piecewise(tuple(solutions), rock.permeability.choice), source)
