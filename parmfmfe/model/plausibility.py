"""Input that is valid, but cannot be what was meant: markers for missing data, and formulas that no sample sees."""

from dataclasses import replace

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.quadrature import Rule, gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.boundaries import Boundaries
from parmfmfe.model.fields import AXES, Fields, Piece, Piecewise
from parmfmfe.model.rock import Rock

# Values from here up stand for "no data", as 1e30 and 1e33 do, in SI from any usual unit.
MARKER = 1e20
# In mD, the same marker is far smaller in SI. It is then known by its contrast too.
PERMEABILITY_MARKER, MARKER_CONTRAST = 1e14, 1e20
# A source is checked against a finer rule of up to this many points in all, and may differ from it by this share.
FINER_POINTS, MISSED_SHARE = 400_000, 0.1


def _refuse_marker(fields: Fields, field: Piecewise, values: np.ndarray, is_marker: np.ndarray, name: str) -> None:
    with fields.mesh.comm.together():
        for cell in np.flatnonzero(is_marker)[:1]:
            raise ParmfmfeError(
                f"{field.pieces[field.choice[cell]].place}: the {name} is {values[cell]:.3g} in SI in "
                f"{fields.mesh.describe_cell(cell)}, which looks like a marker for missing data. Give the cell a real "
                "value, or leave it out with a permeability or conductivity of 0."
            )


def _is_array(piece: Piece) -> bool:
    return any(name.startswith("array") for each in piece.expressions for name in each.variables)


def refuse_markers(rock: Rock, **others: Piecewise | None) -> None:
    """Refuse a marker in an active cell: in the permeability, or in an array of the named fields. Collective."""
    fields, mesh, largest = rock.fields, rock.mesh, rock.largest
    least = mesh.comm.min(float(largest.min(initial=np.inf, where=largest > 0)))
    is_marker = largest >= max(PERMEABILITY_MARKER, min(least * MARKER_CONTRAST, 1e29 if least < 1e29 else np.inf))
    _refuse_marker(fields, rock.permeability, largest, is_marker, rock.word)
    for name, field in others.items():
        for number, piece in enumerate(field.pieces) if field else ():
            if field and _is_array(piece):
                cells, values = np.flatnonzero(field.choice == number), np.zeros(len(largest))
                with mesh.comm.together():
                    values[cells] = fields.sample(piece, cells, np.full((1, mesh.dimension), 0.5))[:, 0, 0]
                _refuse_marker(fields, field, values, np.abs(values) >= MARKER, name.replace("_", " "))


def varies_in_cells(fields: Fields, piece: Piece) -> bool:
    return fields.uses_functions(piece) or any(each.variables & set(AXES) for each in piece.expressions)


def _gross(rock: Rock, piece: Piece, cells: np.ndarray, rule: Rule, time: float) -> float:
    """Return the integral of a field's size over some owned cells. Collective."""
    total = 0.0
    with rock.mesh.comm.together():
        for chunk in chunks(len(cells), len(rule.weights)):
            sizes = np.abs(rock.fields.sample(piece, cells[chunk], rule.points, time)[..., 0])
            total += float((sizes * rock.cell_map(cells[chunk], rule.points).volume).sum(axis=0) @ rule.weights)
    return rock.mesh.comm.sum(total)


def missed_sources(rock: Rock, rule: Rule, end: float) -> list[str]:
    """Return a warning for each formula for the source that varies on a finer scale than `rule` samples. Collective."""
    mesh, warnings = rock.mesh, []
    advice = "It varies within the cells: refine the mesh there, or make a small source a well."
    for number, piece in enumerate(rock.source.pieces):
        cells = np.flatnonzero(rock.source.choice[: mesh.owned] == number)
        if not varies_in_cells(rock.fields, piece) or not (count := mesh.comm.sum(len(cells))):
            continue
        is_steady = "t" not in piece.expressions[0].variables
        points = min(int((FINER_POINTS / count) ** (1 / mesh.dimension)), 16)
        for time in [0.0] if is_steady else [0.0, 0.37 * end, end]:
            finer = None
            sampled = _gross(rock, piece, cells, rule, time)
            if points > len(rule.line):
                finer = _gross(rock, piece, cells, gauss(points, mesh.dimension), time)
            if sampled == 0 and (is_steady or finer):
                warnings.append(f"{piece.place}: the source is zero at every point at which it is sampled. {advice}")
            elif finer is not None and abs(sampled - finer) > MISSED_SHARE * max(sampled, finer):
                warnings.append(
                    f"{piece.place}: the source adds up to {sampled:.3g} as it is sampled, but to {finer:.3g} with "
                    f"more points. {advice}"
                )
            else:
                continue
            break
    return warnings


def missed_fluxes(boundaries: Boundaries) -> list[str]:
    """Return a warning for each formula for a steady flux that is zero at every point of its faces. Collective."""
    comm, warnings = boundaries.fields.mesh.comm, []
    for condition in boundaries.conditions:
        piece = condition.flux
        if piece and varies_in_cells(boundaries.fields, piece) and "t" not in piece.expressions[0].variables:
            with comm.together():
                is_seen = replace(boundaries, conditions=[condition]).prescribed_velocity(0.0).values.any()
            if not comm.any(is_seen):
                warnings.append(
                    f"{piece.place}: the flux is zero at every point at which it is sampled. If it varies within the "
                    "faces, refine the mesh there."
                )
    return warnings
