"""The paper's five error norms, against an exact pressure."""

from typing import Annotated, NamedTuple

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.quadrature import Rule
from parmfmfe.kernels.cache import kernel
from parmfmfe.mesh import measures
from parmfmfe.mesh.measures import cell_edges, cross, dot, tangent
from parmfmfe.results.solution import Solution

NAMES = ("velocity", "divergence", "pressure", "pressure_gauss", "pressure_postprocessed")
# An exact field that is smaller than this share of its own terms is zero but for round-off.
CANCELLED = 1e-12
_VELOCITY, _DIVERGENCE, _PRESSURE, _PRESSURE_GAUSS, _POSTPROCESSED, _VOLUME = range(6)


class Samples(NamedTuple):
    """Fields at the quadrature points of some cells, each (cells, points), after any components.

    velocity, divergence: before the Piola map. exact: the pressure, the divergence, then the velocity.
    """

    velocity: Annotated[np.ndarray, "f8[:, :, ::1]"]
    divergence: Annotated[np.ndarray, "f8[:, ::1]"]
    pressure: Annotated[np.ndarray, "f8[:, ::1]"]
    postprocessed: Annotated[np.ndarray, "f8[:, ::1]"]
    exact: Annotated[np.ndarray, "f8[:, :, ::1]"]


@kernel("void(Array(f8, 3, 'C', readonly=True), f8[:, :], f8[::1], f8, Samples, f8[:, ::1])", sources=(measures,))
def error_kernel(
    corners: np.ndarray, points: np.ndarray, weights: np.ndarray, thickness: float, samples: Samples, sums: np.ndarray
) -> None:
    """Add to a row of `sums` for each field its squared error, and the square of its exact value, over some cells."""
    velocity, divergence, pressure, postprocessed, exact = samples
    d = corners.shape[2]
    for cell in range(len(corners)):
        x, y, z = cell_edges(corners, cell, d)
        for point in range(len(weights)):
            r, s, t = points[point, 0], points[point, 1], points[point, 2] if d == 3 else 0.0
            u, v, w = tangent(x, s, t), tangent(y, r, t), tangent(z, r, s)
            volume = thickness * abs(dot(u, cross(v, w)))
            inverse, weight, wanted = 1 / volume, volume * weights[point], exact[:, cell, point]
            reference = velocity[0, cell, point], velocity[1, cell, point], velocity[2, cell, point] if d == 3 else 0.0
            error = square = 0.0
            for axis in range(3):
                if axis < d:
                    error += (inverse * dot((u[axis], v[axis], w[axis]), reference) - wanted[2 + axis]) ** 2
                    square += wanted[2 + axis] ** 2
            sums[_VELOCITY, 0] += weight * error
            sums[_VELOCITY, 1] += weight * square
            sums[_DIVERGENCE, 0] += weight * (inverse * divergence[cell, point] - wanted[1]) ** 2
            sums[_DIVERGENCE, 1] += weight * wanted[1] ** 2
            sums[_PRESSURE, 0] += weight * (pressure[cell, point] - wanted[0]) ** 2
            sums[_PRESSURE, 1] += weight * wanted[0] ** 2
            sums[_POSTPROCESSED, 0] += weight * (postprocessed[cell, point] - wanted[0]) ** 2
            sums[_VOLUME, 0] += weight


def _by_component(values: np.ndarray, rule: Rule) -> np.ndarray:
    """Turn (cells, points or 1, components) into (components, cells, points). An `empty_stack` needs no copy."""
    values = values.transpose(2, 0, 1)
    return np.ascontiguousarray(values if values.shape[2] > 1 else values.repeat(len(rule.weights), axis=2))


def error_norms(solution: Solution) -> dict[str, float]:
    """Return each L2 error over the norm of the exact field, or by itself where that is zero. Collective."""
    problem, flow = solution.problem, solution.flow
    element, rock, rule, exact = problem.element, problem.rock, problem.rules.error, problem.exact
    assert exact is not None
    to_points = element.pressure_basis(rule.points).T
    divergence = (element.divergence_matrix() / element.gauss.weights[:, None]).T
    # For each name, the squared norms of the error and of the exact field. Then the volume.
    sums = np.zeros((len(NAMES) + 1, 2))

    with problem.comm.together():
        for chunk in chunks(problem.mesh.owned, len(rule.weights)):
            wanted = rock.fields.sample_pieces(exact.solution, chunk, rule.points, flow.time)
            samples = Samples(
                velocity=_by_component(solution.reference_velocity(chunk, rule.points), rule),
                divergence=flow.velocity[chunk].reshape(-1, len(divergence)) @ divergence @ to_points,
                pressure=flow.pressure[chunk] @ to_points + problem.hydrostatic(chunk, rule.points),
                postprocessed=solution.pressure(chunk, rule.points),
                exact=_by_component(wanted, rule),
            )
            corners = np.ascontiguousarray(problem.mesh.cells.corners[chunk])
            error_kernel(corners, rule.points, rule.weights, rock.thickness, samples, sums)
        sums[_POSTPROCESSED, 1] = sums[_PRESSURE, 1]

        points = element.gauss.points
        for chunk in chunks(problem.mesh.owned, len(points)):
            volumes = rock.cell_map(chunk, points).volume * element.gauss.weights
            wanted = rock.fields.sample(exact.pressure, chunk, points, flow.time)[..., 0]
            error = flow.pressure[chunk] + problem.hydrostatic(chunk, points) - wanted
            sums[_PRESSURE_GAUSS] += (volumes * error**2).sum(), (volumes * wanted**2).sum()

    norms = np.sqrt(problem.comm.sum(sums))
    (errors, sizes), root_volume = norms[:-1].T, norms[-1, 0]
    sinking = problem.comm.max(float(rock.largest.max(initial=0))) * np.abs(rock.weight).sum() / rock.viscosity
    length = (root_volume**2 / rock.thickness) ** (1 / element.dimension)
    noise = CANCELLED * np.array([sinking * root_volume, (sizes[0] + sinking * root_volume) / length, 0, 0, 0])
    return dict(zip(NAMES, (errors / np.where(sizes > noise, sizes, 1)).tolist(), strict=True))
