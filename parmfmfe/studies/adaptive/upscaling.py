"""Adaptive refinement for effective permeabilities. Each is the energy of a flow, which is therefore its own dual."""

from functools import reduce
from typing import Any

import numpy as np

from parmfmfe.case.model import Case
from parmfmfe.discretisation.flow import Flow
from parmfmfe.discretisation.grid import Grid, make_grid
from parmfmfe.mesh.distributed import Mesh
from parmfmfe.model.plausibility import varies_in_cells
from parmfmfe.parallel.exchange import Route, fetch_rows, holder_of
from parmfmfe.progress import Progress
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.studies.adaptive.hierarchy import Hierarchy
from parmfmfe.studies.adaptive.indicators import SAFETY, ErrorGauge, Indicators
from parmfmfe.studies.adaptive.loop import Assessment, refine_until_accurate
from parmfmfe.studies.preparation import load_code
from parmfmfe.studies.upscaling.blocks import totals
from parmfmfe.studies.upscaling.tensors import Upscaled, upscale

# A flow whose energy is under this share of that of its block's strongest is round-off.
NO_FLOW = 1e-14

Tensors = tuple[Upscaled, Upscaled | None, Grid]


def _in_order(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Turn a row for each owned cell into this rank's even share of the rows, in the order of the cells' numbers."""
    numbers = mesh.cells.number[: mesh.owned]
    route = Route(mesh.comm, holder_of(mesh.comm.even_starts(mesh.global_count), numbers))
    return route.send(values)[np.argsort(route.send(numbers))]


class _Watcher:
    """Adds up, on a mesh, the relative errors of the flows through its blocks. All is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.is_sure = mesh, True
        self.flows: list[tuple[np.ndarray, Indicators, np.ndarray]] = []
        self._strongest: dict[int, np.ndarray] = {}

    def __call__(self, solver: FlowSolver, flow: Flow, kept: np.ndarray, block: np.ndarray, count: int) -> None:
        """The solver's mesh is of the `kept` cells, (owned,), in their order. block: that of each of its own cells."""
        mesh, problem, comm = self.mesh, solver.problem, self.mesh.comm
        self.is_sure &= not any(
            varies_in_cells(problem.rock.fields, piece) for piece in problem.rock.permeability.pieces
        )
        gauge = ErrorGauge(problem, solver.system.conductances)
        own, energies = gauge.measure(flow)
        errors, energy = totals(comm, block, np.column_stack([own.errors, energies + own.errors]), count).T
        self._strongest[count] = np.maximum(self._strongest.get(count, 0.0), energy)
        energy = np.maximum(energy + NO_FLOW * self._strongest[count], 1e-300)
        own = own.scaled(1 / energy[block])

        flags = _in_order(mesh, kept.astype(np.int64))
        numbers = comm.starts(int(flags.sum()))[comm.rank] + np.cumsum(flags) - 1
        numbers = fetch_rows(comm, numbers, mesh.cells.number[: mesh.owned])[kept]

        def on_mesh(values: np.ndarray) -> np.ndarray:
            result = np.zeros((mesh.owned, *values.shape[1:]))
            result[kept] = fetch_rows(comm, _in_order(problem.mesh, values), numbers)
            return result

        worst = (errors / energy)[block]
        self.flows.append((on_mesh(worst), Indicators(*map(on_mesh, own.columns)), on_mesh(gauge.urgencies(own))))


class _UpscalingStudy:
    def __init__(self, conditions: str, counts: tuple[int, ...] | None, progress: Progress) -> None:
        self.conditions, self.counts, self.progress = conditions, counts, progress

    def assess(self, hierarchy: Hierarchy, case: Case, before: Hierarchy | None) -> Assessment[Tensors]:
        assert case.accuracy is not None
        mesh, watcher = hierarchy.mesh, _Watcher(hierarchy.mesh)
        load_code(mesh.comm, mesh.dimension, case.order, self.progress)
        grid = make_grid(mesh, case.order)
        whole, blocks = upscale(grid, case, self.conditions, self.counts, self.progress, watcher)
        zeros = np.zeros(mesh.owned)
        flows = [
            (zeros, Indicators(zeros, zeros, zeros, np.zeros((mesh.owned, mesh.dimension))), zeros),
            *watcher.flows,
        ]
        estimated = SAFETY * mesh.comm.max(max(float(worst.max(initial=0.0)) for worst, _, _ in flows))
        # Every block that is short of the target is refined, all in the same round.
        leads = [np.minimum(SAFETY * worst / (min(case.accuracy, estimated) or 1.0), 1) ** 4 for worst, _, _ in flows]
        values = np.concatenate([each.along_axes for each in (whole, blocks) if each])
        return Assessment(
            result=(whole, blocks, grid),
            values=values.ravel(),
            scales=np.maximum(values, NO_FLOW**0.5 * values.max(axis=1, keepdims=True) + 1e-300).ravel(),
            estimated=estimated,
            floor=0.0,
            is_sure=watcher.is_sure,
            indicators=reduce(
                Indicators.__add__, (own.scaled(lead) for lead, (_, own, _) in zip(leads, flows, strict=True))
            ),
            urgencies=np.sum([lead * urgent for lead, (_, _, urgent) in zip(leads, flows, strict=True)], axis=0),
            is_free=np.ones((mesh.owned, mesh.dimension), bool),
        )


def upscale_accurately(
    grid: Grid, case: Case, conditions: str, counts: tuple[int, ...] | None, progress: Progress
) -> tuple[Tensors, dict[str, Any]]:
    """Return what `upscale` does, with the last grid, and the summary's `accuracy`. Collective."""
    return refine_until_accurate(grid.mesh, case, _UpscalingStudy(conditions, counts, progress), progress)
