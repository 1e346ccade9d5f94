"""The paper's five error norms, against an exact pressure."""

import numpy as np

from parmfmfe.chunks import chunks
from parmfmfe.element.matrices import squared_lengths
from parmfmfe.results.solution import Solution

NAMES = ("velocity", "divergence", "pressure", "pressure_gauss", "pressure_postprocessed")
# An exact field that is smaller than this share of its own terms is zero but for round-off.
CANCELLED = 1e-12


def error_norms(solution: Solution) -> dict[str, float]:
    """Return each L2 error over the norm of the exact field, or by itself where that is zero. Collective."""
    problem, flow = solution.problem, solution.flow
    element, rock, rule, exact = problem.element, problem.rock, problem.rules.error, problem.exact
    assert exact is not None
    to_points = element.pressure_basis(rule.points).T
    divergence = (element.divergence_matrix() / element.gauss.weights[:, None]).T
    # For each name, the squared norms of the error and of the exact field. Then the volume.
    sums = np.zeros((len(NAMES) + 1, 2))

    def add(name: str, found: np.ndarray, wanted: np.ndarray, volumes: np.ndarray) -> None:
        for column, values in enumerate((found - wanted, wanted)):
            squares = squared_lengths(values) if values.ndim == 3 else values**2
            sums[NAMES.index(name), column] += np.vdot(np.broadcast_to(squares, volumes.shape), volumes)

    with problem.comm.together():
        for chunk in chunks(problem.mesh.owned, len(rule.weights)):
            mapped = rock.cell_map(chunk, rule.points)
            volumes = mapped.volume * rule.weights
            wanted = rock.fields.sample_pieces(exact.solution, chunk, rule.points, flow.time)
            reference_divergence = flow.velocity[chunk].reshape(-1, len(divergence)) @ divergence @ to_points
            pressure = flow.pressure[chunk] @ to_points + problem.hydrostatic(chunk, rule.points)
            add("velocity", solution.velocity(chunk, rule.points, mapped), wanted[..., 2:], volumes)
            add("divergence", reference_divergence / mapped.volume, wanted[..., 1], volumes)
            add("pressure", pressure, wanted[..., 0], volumes)
            add("pressure_postprocessed", solution.pressure(chunk, rule.points), wanted[..., 0], volumes)
            sums[-1] += volumes.sum()

        points = element.gauss.points
        for chunk in chunks(problem.mesh.owned, len(points)):
            volumes = rock.cell_map(chunk, points).volume * element.gauss.weights
            wanted = rock.fields.sample(exact.pressure, chunk, points, flow.time)[..., 0]
            add("pressure_gauss", flow.pressure[chunk] + problem.hydrostatic(chunk, points), wanted, volumes)

    norms = np.sqrt(problem.comm.sum(sums))
    (errors, sizes), root_volume = norms[:-1].T, norms[-1, 0]
    sinking = problem.comm.max(float(rock.largest.max(initial=0))) * np.abs(rock.weight).sum() / rock.viscosity
    length = (root_volume**2 / rock.thickness) ** (1 / element.dimension)
    noise = CANCELLED * np.array([sinking * root_volume, (sizes[0] + sinking * root_volume) / length, 0, 0, 0])
    return dict(zip(NAMES, (errors / np.where(sizes > noise, sizes, 1)).tolist(), strict=True))
