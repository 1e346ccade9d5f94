"""The true error of a velocity in the K^-1 norm, against an exact solution or a solve of higher order."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.matrices import solve_lower, squared_lengths
from parmfmfe.element.quadrature import gauss


def energy_error(solution, better=None, rule=None):
    """Return the relative error. `better` is a solution on the same mesh; without it the case's [exact] serves."""
    problem, rock = solution.problem, solution.problem.rock
    rule = rule or gauss((better or solution).problem.element.order + 3, problem.mesh.dimension)
    sums = np.zeros(2)
    for chunk in chunks(problem.mesh.owned, len(rule.weights)):
        if better:
            wanted = better.velocity(chunk, rule.points)
        else:
            wanted = rock.fields.sample_pieces(problem.exact.solution, chunk, rule.points)[..., 2:]
        factor, volumes = rock.mobility_factor(chunk, rule.points), rock.cell_map(chunk, rule.points).volume
        for row, velocity in enumerate((solution.velocity(chunk, rule.points) - wanted, wanted)):
            sums[row] += (
                squared_lengths(solve_lower(factor, velocity[..., None])[..., 0]) * volumes @ rule.weights
            ).sum()
    error, size = problem.comm.sum(sums)
    return np.sqrt(error / size)
