"""Where the head stands in an aquifer: beside a well under a water table, and where that calls for a warning."""

import numpy as np

from parmfmfe.discretisation.couplings.unconfined_wells import UnconfinedWells
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.problem import Problem
from parmfmfe.model.columns import elevations
from parmfmfe.model.saturation import bottom_and_thickness, saturation_integral

# A head may be this share of its cell's thickness below the top.
_SLACK = 1e-3


def unconfined_heads(
    problem: Problem, cells: np.ndarray, reference: np.ndarray, heads: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """Add to heads, (cells, 1), a change that was found for full cells. It is one of Girinskii's potential."""
    assert problem.water_table is not None
    bottom, thickness = bottom_and_thickness(problem.mesh.cells.corners[cells], reference)
    potential = saturation_integral(np.zeros(heads.shape), (heads - bottom) / thickness) + added / thickness
    level = np.where(potential > 0.5, potential + 0.5, np.sqrt(2 * np.maximum(potential, 0)))
    unconfined = np.where((added != 0) & (heads > bottom), bottom + thickness * level, heads)
    return np.where(problem.water_table.is_unconfined[cells, None], unconfined, heads + added)


def level_warnings(problem: Problem, flow: Flow) -> list[str]:
    """Return the warnings for one flow. Those of a transient case are the same in each step. Collective."""
    found = _below_top(problem, flow)
    if isinstance(wells := problem.wells, UnconfinedWells):
        is_dry = wells.bores(flow.pressure, flow.controls["wells"])[1]
        found += [
            f'Well "{wells.wells[number].name}" runs dry: the aquifer cannot give its rate. The rate is cut to what '
            "flows in with the water at the bottom of its lowest cell."
            for number in np.flatnonzero(is_dry)
        ]
    return found


def _below_top(problem: Problem, flow: Flow) -> list[str]:
    """A 2D model may be a plan, which has no top, so only 3D ones are checked."""
    case, mesh, table = problem.case, problem.mesh, problem.water_table
    if not case.groundwater or case.exact or mesh.dimension == 2:
        return []
    heights = mesh.cells.corners[:, :, -1]
    # Heads that start at or below the model's bottom, as from zero, are drawdowns.
    if problem.levels.values.max() <= mesh.comm.min(heights.min(initial=np.inf)):
        return []
    heads = flow.pressure @ problem.element.gauss.weights + problem.levels.of_cells(slice(mesh.owned))
    cells = np.arange(mesh.owned) if table is None else np.flatnonzero(~table.is_unconfined)
    cells = cells[heads[cells] < heights.max(initial=-np.inf)]
    bottom, top = (each[:, 0] for each in elevations(mesh.cells.corners[cells], np.full((1, 3), 0.5)))
    gaps = np.where(top - heads[cells] > _SLACK * (top - bottom), top - heads[cells], 0.0)
    worst = (gaps.max(), mesh.describe_cell(cells[gaps.argmax()])) if gaps.any() else (0.0, "")
    gap, place = max(mesh.comm.allgather(worst))
    if not gap:
        return []
    where = "in some steps" if case.time else f"by as much as {gap:.3g} m, in {place}"
    fix = "make them convertible" if case.simulation else "set water_table = true"
    return [
        f"The head falls below the top of confined cells, {where}. They conduct and store as if they were full. "
        f"If the heads are elevations and the aquifer drains there, {fix}."
    ]
