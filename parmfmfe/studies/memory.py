"""Estimating the peak memory of a steady solve, beyond the libraries' own, from the arrays that it will hold.

The sizes of our own arrays are counted. Those of multigrid and of temporaries are fitted to measured peaks.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from parmfmfe.case.model import Box, Case
from parmfmfe.discretisation.separable import SeparableOperator
from parmfmfe.solvers.flow import FlowSolver
from parmfmfe.solvers.preconditioners.coarse import strong_axes

# All are bytes. A pair has the values for 2D and for 3D.
CELL = {2: 270, 3: 550}  # The mesh, its topology and the rock.
PRESSURE = 190  # The Krylov vectors, the subgrid and the smoother.
MULTIGRID_ROW = {2: 330, 3: 500}
LAYOUT_DOF = 12  # For each velocity DOF of a cell that has node blocks.
FULL_SUBGRID_PRESSURE = {2: 560, 3: 2000}
# The column smoother has about this for each entry of one cell's block of S, and of a trace's with one cell.
COLUMN_ENTRY, TRACE_ENTRY = 30, 1500


@dataclass(frozen=True)
class Traits:
    """What the memory depends on, besides the size.

    has_blocks: whether the operator needs node blocks. matrix: the preconditioner's, as the summary names it.
    coarse_rows, overlaps: the mean numbers, for each cell, of multigrid's rows and of overlapping faces.
    """

    has_blocks: bool
    matrix: str = "two-point"
    coarse_rows: float = 1.0
    overlaps: float = 0.0


def guess_traits(case: Case, dimension: int) -> Traits:
    """Return the traits that are likely before the mesh is built. In doubt they are those that need less."""
    tensor, mesh = case.medium.permeability, case.mesh
    is_full = tensor is not None and len(tensor.entries) == dimension**2
    is_box = isinstance(mesh.source, Box) and mesh.map is None
    return Traits(has_blocks=case.scheme != "two-point" and (is_full or not is_box))


def find_traits(solver: FlowSolver) -> Traits:
    """Return the traits of an assembled problem. Collective."""
    problem, survey = solver.problem, solver.survey
    mesh, order = problem.mesh, problem.element.order
    has_blocks = mesh.comm.any(not isinstance(solver.system.operator, SeparableOperator))
    overlaps = mesh.comm.sum(0 if problem.traces is None else problem.traces.unknown_count) / order ** (
        mesh.dimension - 1
    )
    if survey.has_local_faults:
        return Traits(True, "column blocks", order, overlaps / mesh.global_count)
    if survey.is_skew and (mesh.dimension == 2 or not survey.is_oblique):
        return Traits(has_blocks, "full subgrid", 0)
    weak = ~(survey.is_even | strong_axes(solver.system.conductances.along_axes[: mesh.owned]))
    rows = mesh.comm.sum(float(np.sum(order ** weak.sum(axis=1)))) + overlaps * order ** (mesh.dimension - 1)
    return Traits(has_blocks, "two-point", rows / mesh.global_count)


def _block_entries(d: int, order: int) -> int:
    """Return the entries of the node blocks' triangles that fall to one cell of a logically rectangular mesh."""
    total = 0
    for shared in range(d + 1):  # The axes across which a node lies between two cells.
        size = shared * 2**shared // 2 + (d - shared) * 2**shared
        total += comb(d, shared) * (order - 1) ** (d - shared) * size * (size + 1) // 2
    return total


def memory_needed(cells: int, dimension: int, order: int, traits: Traits) -> int:
    """Estimate the bytes that a steady solve takes on all ranks together."""
    d, pressures, nodes = dimension, order**dimension, (order + 1) ** dimension
    each = CELL[d] + PRESSURE * pressures + 8 * (d + 1) * nodes + MULTIGRID_ROW[d] * traits.coarse_rows
    if traits.has_blocks:
        each += 8 * _block_entries(d, order) + LAYOUT_DOF * d * nodes
    if traits.matrix == "full subgrid":
        each += FULL_SUBGRID_PRESSURE[d] * pressures
    if traits.matrix == "column blocks":
        each += CELL[d] + COLUMN_ENTRY * pressures**2 + TRACE_ENTRY * traits.overlaps * pressures**2 / order
    return int(cells * each)
