"""What a transient run starts from: the rock's capacity to store fluid, and the pressure at t = 0.

Both live at the Gauss points, where the pressure is stored, so the storage term is diagonal.
"""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.discretisation.forcing import forcing_at
from parmfmfe.discretisation.problem import Problem
from parmfmfe.discretisation.storage import drainable_capacity
from parmfmfe.element.quadrature import gauss
from parmfmfe.errors import ParmfmfeError
from parmfmfe.model.integrals import integrate, interpolate
from parmfmfe.model.levels import LEVEL
from parmfmfe.results.bounds import widened
from parmfmfe.results.solution import Solution
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.transient.stepping import State


def find_capacity(problem: Problem) -> np.ndarray:
    """Return the volume that a unit rise of each pressure stores, (owned, pressures). Collective."""
    rock = problem.rock
    given = rock.regions.piecewise("storage", rock.fields.bind, rock.no_source) if problem.water_table else rock.storage
    rock.require(given, "storage")
    storage = interpolate(rock.fields, problem.element, given)
    with problem.comm.together():
        if (storage < 0).any():
            cell = int(storage.min(axis=1).argmin())
            raise ParmfmfeError(
                f"{given.pieces[given.choice[cell]].place}: the storage is negative, "
                f"{storage.min():.6g} in SI, in {problem.mesh.describe_cell(cell)}. Use 0 or more."
            )
    return storage * integrate(rock, problem.element) + (drainable_capacity(problem) if problem.water_table else 0.0)


def initial_state(solver: FlowSolver, given: np.ndarray | None) -> State:
    """Return the state at t = 0: the `given` pressure, (owned, pressures), or else the steady flow. Collective."""
    problem = solver.problem
    points = gauss(problem.element.order + 2, problem.mesh.dimension).points
    pieces = list(chunks(problem.mesh.owned, len(points)))
    if given is None:
        steady = Solution(problem, solver.system.conductances, solver.solve(forcing_at(problem)))
        unknown, pressures = steady.flow.pressure, (steady.pressure(chunk, points) for chunk in pieces)
    else:
        unknown = given - problem.hydrostatic(slice(problem.mesh.owned), problem.element.gauss.points)
        field = problem.initial
        assert field is not None
        # A pressure that is hydrostatic but for round-off must not drive a flow.
        size = problem.comm.max(float(np.abs(given).max(initial=0.0)))
        unknown[np.abs(unknown) <= LEVEL * size] = 0.0
        pressures = (problem.rock.fields.sample_pieces(field, chunk, points)[..., 0] for chunk in pieces)
    samples = (each - problem.hydrostatic(chunk, points) for chunk, each in zip(pieces, pressures, strict=True))
    return State.initial(unknown, widened(problem, samples))
