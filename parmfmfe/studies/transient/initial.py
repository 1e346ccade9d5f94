"""What a transient run starts from: the rock's capacity to store fluid, and the pressure at t = 0.

Both live at the Gauss points, where the pressure is stored, so the storage term is diagonal.
"""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.system import LEVEL, DarcySystem
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.fields import Piecewise
from parmfmfe.progress import Progress
from parmfmfe.studies.steady import solve_flow
from parmfmfe.studies.transient.bounds import widened
from parmfmfe.studies.transient.stepping import State


def _at_gauss_points(system: DarcySystem, field: Piecewise) -> np.ndarray:
    points = system.element.gauss.points
    values = np.empty((system.mesh.owned, len(points)))
    with system.comm.together():
        for chunk in chunks(len(values), len(points)):
            values[chunk] = system.rock.fields.sample_pieces(field, chunk, points)[..., 0]
    return values


def find_capacity(system: DarcySystem) -> np.ndarray:
    """Return the volume that a unit rise of each pressure stores, (owned, pressures). Collective."""
    rock = system.rock
    rock.require(rock.storage, "storage")
    storage = _at_gauss_points(system, rock.storage)
    with system.comm.together():
        if (storage < 0).any():
            cell = int(storage.min(axis=1).argmin())
            raise ParmfmfeError(
                f"{rock.storage.pieces[rock.storage.choice[cell]].place}: the storage is negative, "
                f"{storage.min():.6g} in SI, in {system.mesh.describe_cell(cell)}. Use 0 or more."
            )
    return storage * system.integrate()


def _given_field(system: DarcySystem) -> Piecewise | None:
    case, fields = system.rock.case, system.rock.fields
    assert case.time is not None
    field = case.time.initial or case.exact
    return None if field is None or isinstance(field, str) else fields.everywhere(fields.bind(field))


def given_pressure(system: DarcySystem) -> np.ndarray | None:
    """Return the case's own pressure at t = 0, (owned, pressures), or None for "steady". Collective."""
    field = _given_field(system)
    return None if field is None else _at_gauss_points(system, field)


def centre_levels(system: DarcySystem, given: np.ndarray) -> None:
    """Move the level of each part that nothing anchors to the mean of the given pressure. Collective.

    A small drawdown then keeps its digits, and a part without storage keeps its mean pressure.
    """
    if not system.anchored.all():
        parts, volumes = system.parts, system.integrate()
        for _ in range(2):  # The second pass takes out the round-off of the first.
            means = parts.total((_unknown(system, given) * volumes).sum(axis=1)) / parts.total(volumes.sum(axis=1))
            system.levels = system.levels + np.where(system.anchored, 0.0, means)


def _unknown(system: DarcySystem, pressure: np.ndarray) -> np.ndarray:
    return pressure - system.hydrostatic(slice(0, system.mesh.owned), system.element.gauss.points)


def initial_state(system: DarcySystem, given: np.ndarray | None, progress: Progress) -> State:
    """Return the state at t = 0. Collective."""
    points = gauss(system.element.order + 2, system.mesh.dimension).points
    pieces = list(chunks(system.mesh.owned, len(points)))
    if given is None:
        steady = solve_flow(system, progress)
        unknown, pressures = steady.flow.pressure, (steady.pressure(chunk, points) for chunk in pieces)
    else:
        unknown, field = _unknown(system, given), _given_field(system)
        assert field is not None
        # A pressure that is hydrostatic but for round-off must not drive a flow.
        size = system.comm.max(float(np.abs(given).max(initial=0.0)))
        unknown[np.abs(unknown) <= LEVEL * size] = 0.0
        pressures = (system.rock.fields.sample_pieces(field, chunk, points)[..., 0] for chunk in pieces)
    samples = (each - system.hydrostatic(chunk, points) for chunk, each in zip(pieces, pressures, strict=True))
    return State.initial(unknown, widened(system, samples))
